//! The replication manager.

pub mod jobs;
pub mod manager;
pub mod reconcile;
pub mod status;
