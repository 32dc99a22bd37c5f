//! A request as the handlers see it, and the conditions and object attributes that its headers carry.

pub mod attributes;
pub mod call;
pub mod conditions;
pub mod context;
