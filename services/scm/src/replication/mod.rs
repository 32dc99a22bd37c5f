//! The replication manager, which closes, repairs, copies and deletes containers on the leader.
//!
//! `manager` runs `crate::schedule` on the real containers of `site`, and `jobs` carries out the steps.

pub mod inspector;
pub mod jobs;
pub mod manager;
pub mod reconcile;
pub mod site;
pub mod status;
