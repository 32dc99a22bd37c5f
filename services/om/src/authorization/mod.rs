//! Decides whether an S3 request is allowed. Only the leader does this, and never while it applies an entry. So a fix
//! to these rules cannot make members diverge.
//!
//! `rules` loads what a decision rests on, `decide` weighs the policies and `acl` the grants. A [`Check`] asks them the
//! questions of one request, and `writes` records the answer in the log entry. `moves` has the questions of renames,
//! appends and recursive removals.

mod acl;
mod check;
mod decide;
mod explain;
mod moves;
mod object_acl;
mod object_facts;
mod rules;
mod writes;

pub use check::{Check, action_of};
pub use explain::explain;
pub use moves::require_to_append;
pub use rules::RuleCache;
pub use writes::decide_write;
