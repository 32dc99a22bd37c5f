//! The health of a member: what it checks and reports about itself, and what it knows about the other members.

pub mod scrub;
mod space;
pub mod status;
pub mod survey;
