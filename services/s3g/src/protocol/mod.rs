//! The vocabulary of S3 that the rest of the gateway shares: operations, parameters, headers, responses and errors.

pub mod error;
pub mod headers;
pub mod operations;
pub mod query;
pub mod reply;

/// The region that the gateway reports for every bucket.
pub const REGION: &str = "us-east-1";
