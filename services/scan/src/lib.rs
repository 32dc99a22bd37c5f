//! Finds the objects whose data is gone, without reading that data or changing anything. As in OM, "key" in this crate
//! means the record of an object.

mod batch;
mod batch_size;
mod buckets;
mod container_keys;
mod datanodes;
mod finding;
mod format;
mod judge;
mod options;
mod scan;

pub use container_keys::{ContainerKey, ContainerKeys, keys_in_container};
pub use finding::{Cause, Finding, Totals, Verdict};
pub use format::Format;
pub use options::Options;
pub use scan::{Position, Scan};
