//! OM's accounting of blocks.
//!
//! A block id starts in a lease. Committing it gives a key or a part the first reference to it, and each copy adds one.
//! A reference may move, from a part to a key or from a key to a snapshot, and ends in the garbage queue. The block is
//! deleted when its last reference leaves that queue.

pub mod census;
pub mod deletion_holds;
pub mod garbage;
pub mod leases;
pub mod owners;
pub mod sharing;
