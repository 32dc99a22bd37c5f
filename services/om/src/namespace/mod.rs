//! What S3 clients see: users, buckets, keys, their versions and multipart uploads, and who may use them.
//!
//! "Key" alone means the record of an object. A user's credential is an "access key".

pub mod access;
pub mod appends;
pub mod buckets;
pub mod configs;
mod copies;
pub mod decisions;
mod deletes;
pub mod directories;
pub mod directory_cache;
pub mod excerpts;
#[cfg(test)]
mod excerpts_tests;
pub mod history;
mod in_place;
pub mod key_blocks;
pub mod key_pages;
pub mod keys;
pub mod listing;
pub mod locks;
pub mod lookup;
pub mod path_cache;
pub mod paths;
pub mod removal;
pub mod rename_tokens;
pub mod renamed;
pub mod renames;
pub mod rewind;
mod settings;
pub mod snapshot_comparison;
pub mod snapshot_search;
mod tree_walk;
pub mod uploads;
pub mod users;
pub mod version_listing;
pub mod versions;
