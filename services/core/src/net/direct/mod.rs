//! Direct calls: unary gRPC calls without HTTP/2.
//!
//! HTTP/2 passes each call through several tasks on both sides, and on a busy machine that costs more than the work of
//! a small call. A direct connection carries one call at a time, so the calling task writes and reads the socket itself,
//! and the server answers in the task that read the call. It uses the same port, TLS, services and token checks.
//!
//! No call waits for a direct connection. When none is free, or the server is too old to have them, it goes by HTTP/2.

mod attachment;
mod client;
mod pool;
mod server;
#[cfg(test)]
mod tests;
mod wire;

pub use self::attachment::{Attachment, DirectCall, FileRange};
pub use self::client::{DirectChannel, DirectConnection};
pub(super) use self::server::serve_connection;
pub(super) use self::wire::GREETING;
