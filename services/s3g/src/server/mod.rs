//! The HTTP server. It accepts connections, authenticates each request and passes it to its handler.

mod address;
mod body_monitor;
mod cors;
mod listener;
mod pipeline;
mod proxies;
pub mod stopping;
mod sts_route;
mod traced_body;
mod webhdfs_route;

pub use listener::{Listeners, serve};
