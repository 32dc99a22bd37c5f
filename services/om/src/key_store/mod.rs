//! Where the keys of the `keyring` are kept: `held` has this member's in memory, and `rows` the replicated state.

pub mod cluster_keys;
pub mod held;
pub mod rows;
