//! What every controller runs on: the shared context, status conditions, their metrics, and leader election.

pub mod condition_metrics;
pub mod conditions;
pub mod context;
pub mod leader;
pub mod platform;
