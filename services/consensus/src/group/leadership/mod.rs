//! Who leads the group: when an election starts, who gets a vote, and when a leader hands over.

pub mod failover;
pub mod fitness;
mod hand_over;
mod voting;
