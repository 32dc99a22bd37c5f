//! The JSON of WebHDFS's answers.

use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};
use ozone_core::clock::now_ms;
use ozone_core::limits::MIB;
use s3s::Body;
use serde_json::{Value, json};

use crate::protocol::reply::{self, Reply};

/// Jobs split their input by this size. It is HDFS's default, and says nothing of how a file is stored.
pub const BLOCK_BYTES: u64 = 128 * MIB;

/// A file or a directory, as a client sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The length of a file. A directory has none.
    pub length: Option<u64>,
    /// This is zero if the time is not known.
    pub modified_at_ms: u64,
}

impl Entry {
    pub const UNDATED_DIRECTORY: Self = Self { length: None, modified_at_ms: 0 };

    pub fn is_directory(&self) -> bool {
        self.length.is_none()
    }

    /// The entry's `FileStatus`. Its permission is always open to all, because a mode restricts nobody here.
    pub fn file_status(&self, name: &str, owner: &str) -> Value {
        let (kind, permission, replication, block_bytes) =
            if self.is_directory() { ("DIRECTORY", "777", 0, 0) } else { ("FILE", "666", 1, BLOCK_BYTES) };
        // A time that is not known is the present, as in S3A, so that no cleaning job takes the directory for an old one.
        let modified_at_ms = if self.modified_at_ms == 0 { now_ms() } else { self.modified_at_ms };
        json!({
            "pathSuffix": name,
            "type": kind,
            "length": self.length.unwrap_or(0),
            "owner": owner,
            "group": owner,
            "permission": permission,
            "accessTime": 0,
            "modificationTime": modified_at_ms,
            "blockSize": block_bytes,
            "replication": replication,
        })
    }
}

pub fn reply(document: &Value) -> Reply {
    reply_with(document.to_string().into())
}

pub fn boolean(value: bool) -> Reply {
    reply(&json!({ "boolean": value }))
}

pub fn reply_with(body: Body) -> Reply {
    let mut reply = reply::empty(StatusCode::OK).map(|_| body);
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    reply
}
