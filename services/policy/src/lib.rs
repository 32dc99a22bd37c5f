//! IAM's policy language, for the policies of buckets, users, groups and sessions. `docs/policies.md` describes it.
//!
//! [`Policy::parse`] does all the checking and compiling, so that [`Policy::evaluate`] cannot fail and is fast enough
//! for every request. How the verdicts of several policies combine is for the caller to decide.
//!
//! Stored policies are parsed again by later releases. So a text that one release accepts must stay accepted.

mod action;
mod arn;
mod condition;
mod error;
mod extent;
mod json;
mod key;
mod network;
mod pattern;
mod policy;
mod principal;
mod request;
mod resource;
mod statement;
#[cfg(test)]
mod tests;
mod text;

pub use action::Action;
pub use error::PolicyError;
pub use extent::Unknown;
pub use policy::{Policy, Verdict};
pub use request::Request;
pub use statement::{Effect, Kind};
pub use text::{MAX_FILE_BYTES, MAX_POLICY_BYTES, clean_text};
