//! The tasks that run for as long as Recon does. They poll the cluster, export the metrics and scan for missing keys.

mod metrics;
pub mod polling;
pub mod scanner;
