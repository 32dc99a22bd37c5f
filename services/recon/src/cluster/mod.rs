//! What Recon learns about the cluster from SCM and OM: its nodes, containers, buckets, space and upgrade progress.

pub mod buckets;
pub mod containers;
pub mod history;
pub mod lifecycle;
pub mod nodes;
pub mod observation;
pub mod refusals;
pub mod upgrade;
