//! From a socket to a signed request: connections, limits and signatures.

mod address;
mod body;
mod chunks;
mod front;
mod query;
mod screen;
mod server;
mod socket;

use std::time::Duration;

pub use front::Exchange;
pub use query::Query;
pub use screen::is_aws_chunked;
pub use server::serve;

/// How long a client may neither send nor take a byte in the middle of a body.
const STALL_LIMIT: Duration = Duration::from_secs(30);
