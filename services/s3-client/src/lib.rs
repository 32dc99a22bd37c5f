//! A client of any S3 store. It sends path-style requests with version 4 signatures to the one endpoint that it is
//! given. It follows no redirect, and looks for credentials nowhere.

mod checksum;
mod client;
mod error;
mod listing;
mod multipart;
mod request;
mod signature;
mod streaming;
mod versions;

pub use checksum::{Checksum, Hasher};
pub use client::{Endpoint, MAX_ANSWER_BYTES, S3Client};
pub use error::Error;
pub use listing::{ListedObject, Listing, bare_etag};
pub use multipart::{ListedPart, MultipartUpload};
pub use request::{Answer, Request, encode_path, encode_value, parse};
pub use signature::Credentials;
pub use streaming::{Download, Upload};
pub use versions::{Histories, History, ListedVersion, MAX_HISTORY_VERSIONS};
