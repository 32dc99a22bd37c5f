//! The HTTP server. It accepts connections, authenticates each request and passes it to its handler.

mod address;
mod aws_chunked;
mod body_monitor;
mod cors;
mod listener;
mod pipeline;
pub mod stopping;
mod traced_body;

pub use listener::serve;
