//! The read path. `reader` cuts a range of an object into `pieces`, and `fetch` gets each piece from the datanodes.

mod fetch;
pub mod hedging;
pub mod holds;
pub mod locations;
mod loss;
mod pieces;
pub mod reader;
mod replicas;
mod stripes;
