//! A request as the handlers see it, and the conditions, grants and attributes that its headers carry.

pub mod attributes;
pub mod call;
pub mod conditions;
pub mod context;
pub mod copy_source;
pub mod facts;
pub mod grants;
pub mod object_lock;
pub mod rename_source;
