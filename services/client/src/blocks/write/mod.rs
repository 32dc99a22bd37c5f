//! The write path. `writer` has `chunker` cut an object into chunks, takes block ids from `leases`, and has `replicate`
//! send each chunk to the datanodes.

pub mod budgets;
mod chunker;
pub mod leases;
pub mod missed_writes;
pub mod replicate;
#[cfg(test)]
mod tests;
pub mod writer;
