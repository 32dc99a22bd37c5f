//! The tasks that run for the life of a datanode: volume health checks, checksum scans, the syncing of spares, and the
//! evening out of the volumes.

pub mod balancer;
mod health;
mod scanner;
pub mod spares;
