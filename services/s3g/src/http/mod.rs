//! From a socket to a signed request: connections, limits and signatures.

mod address;
mod body;
mod chunks;
mod front;
mod pace;
mod places;
mod presigned_v2;
mod query;
mod screen;
mod server;
mod socket;

pub use front::Exchange;
pub use query::Query;
pub use screen::is_aws_chunked;
pub use server::serve;
