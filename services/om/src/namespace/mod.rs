//! What S3 clients see: users, buckets, keys, their versions and multipart uploads, and who may use them.
//!
//! "Key" alone means the record of an object. A user's credential is an "access key".

pub mod access;
pub mod buckets;
pub mod configs;
mod copies;
pub mod decisions;
mod deletes;
pub mod excerpts;
#[cfg(test)]
mod excerpts_tests;
pub mod history;
pub mod key_blocks;
pub mod key_pages;
pub mod keys;
pub mod listing;
pub mod locks;
pub mod rewind;
mod settings;
pub mod uploads;
pub mod users;
pub mod version_listing;
pub mod versions;
