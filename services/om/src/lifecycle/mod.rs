//! Lifecycle rules, and the background work that they and `ozone bucket encrypt` cause.
//!
//! `check` admits a bucket's rules, and `schedule` says what they make due. The leader's `pass` over a bucket reads its
//! versions a step at a time, and `apply` takes each step on every member. Only the leader evaluates rules, so a fix to
//! that cannot make members diverge. What needs bytes moved goes into the queue of `rewrites`, which gateways work off.

mod apply;
pub mod check;
pub mod pass;
pub mod rewrites;
pub mod schedule;
