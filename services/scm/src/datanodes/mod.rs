//! What the datanodes report, and the commands for them.

pub mod admission;
pub mod mailbox;
pub mod roster;
