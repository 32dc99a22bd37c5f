//! The replication manager, which closes, repairs, copies and deletes containers on the leader.
//!
//! `manager` runs `crate::schedule` on `live_containers`, and `jobs` carries out the steps.

pub mod inspector;
pub mod jobs;
pub mod live_containers;
pub mod manager;
pub mod reconcile;
pub mod status;
