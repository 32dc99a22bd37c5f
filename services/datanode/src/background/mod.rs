//! The tasks that run for the life of a datanode: volume health checks, checksum scans, the syncing of spares,
//! compaction, and the evening out of the volumes.

pub mod balancer;
pub mod compactor;
mod health;
mod scanner;
pub mod spares;
