//! The write path. `writer` has `chunker` cut an object into chunks, takes block ids from `leases`, and has `replicate`
//! send each chunk to the datanodes.

mod chunker;
pub mod leases;
pub mod missed_writes;
pub mod replicate;
pub mod writer;
