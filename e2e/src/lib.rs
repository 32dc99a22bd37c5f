//! Support for the tests that run real processes.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

pub mod s3;

pub use s3::{S3Client, S3Error};
