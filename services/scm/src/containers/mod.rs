//! Containers and their records.

pub mod layout;
pub mod rebuild;
pub mod staleness;
