//! SCM's replicated state.

pub mod machine;
