//! Evens out the use of the datanodes.

pub mod pause;
