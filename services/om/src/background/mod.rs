//! Background tasks. Every member runs them, but they act only while it is the leader.
//!
//! One more such task, which keeps in touch with SCM, is in [`crate::scm_recovery`].

mod finalization;
mod maintenance;
pub mod purging;
