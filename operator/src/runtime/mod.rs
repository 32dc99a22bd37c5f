//! What every controller runs on: the shared context, status conditions and leader election.

pub mod conditions;
pub mod context;
pub mod leader;
pub mod platform;
