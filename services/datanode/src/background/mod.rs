//! The tasks that run for the life of a datanode: volume health checks, checksum scans, and the syncing of spares.

mod health;
mod scanner;
pub mod spares;
