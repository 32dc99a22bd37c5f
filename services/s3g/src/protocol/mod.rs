//! The vocabulary of S3 that the rest of the gateway shares: operations, parameters, headers, responses and errors.

pub mod dates;
pub mod element;
pub mod error;
mod guarantees;
pub mod headers;
pub mod operations;
pub mod query;
pub mod range;
pub mod reply;
pub mod routing;
pub mod storage_class;
mod unsupported;
pub mod version_headers;

/// The region that the gateway reports for every bucket.
pub const REGION: &str = "us-east-1";
