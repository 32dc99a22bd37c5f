//! What one member keeps on its disk: the Raft log, the replicated state, and the folder that holds them.

pub mod damage;
pub mod folder;
pub mod log;
#[cfg(test)]
mod openraft_suite;
pub mod space;
pub mod state;
