//! The replication manager, which closes, repairs, copies and deletes containers on the leader.
//!
//! `manager` schedules the steps that `crate::decide` asks for, and `jobs` carries them out.

pub mod inspector;
pub mod jobs;
pub mod manager;
pub mod reconcile;
pub mod status;
