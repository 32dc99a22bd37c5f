//! SCM's gRPC services.

pub mod addresses;
pub mod admin;
pub mod clients;
pub mod heartbeat;
pub mod locate;
pub mod views;
