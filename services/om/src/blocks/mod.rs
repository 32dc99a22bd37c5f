//! OM's accounting of blocks. A block id starts in a lease, may be committed to a key or a part, and enters the garbage
//! queue when nothing refers to it any more.

pub mod garbage;
pub mod leases;
