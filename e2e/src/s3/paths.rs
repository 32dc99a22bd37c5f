//! The requests about directory buckets, renames and appends.

use bytes::Bytes;
use http::Method;

use super::{Request, S3Client, S3Error};

const DIRECTORY_BUCKET: &str =
    "<CreateBucketConfiguration><Bucket><Type>Directory</Type></Bucket></CreateBucketConfiguration>";

/// What a path names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathStatus {
    pub is_directory: bool,
    /// The size of a directory is zero.
    pub size: u64,
    /// The ETag has its quotes. A directory has none.
    pub etag: Option<String>,
    /// The bucket's layout: `flat` or `directory`.
    pub layout: String,
}

impl S3Client {
    pub async fn create_directory_bucket(&self, bucket: &str) -> Result<(), S3Error> {
        self.request(Method::PUT, bucket, "").body(DIRECTORY_BUCKET).send().await.map(drop)
    }

    /// Returns the unsent RenameObject request, to which conditions can be added as headers.
    pub fn rename_request(&self, bucket: &str, from: &str, to: &str) -> Request {
        self.request(Method::PUT, bucket, to).rename_of(bucket, from)
    }

    pub async fn rename(&self, bucket: &str, from: &str, to: &str) -> Result<(), S3Error> {
        self.rename_request(bucket, from, to).send().await.map(drop)
    }

    /// Returns the unsent PUT that appends `body` to an object of `offset` bytes.
    pub fn append_request(&self, bucket: &str, key: &str, offset: u64, body: impl Into<Bytes>) -> Request {
        self.request(Method::PUT, bucket, key).header("x-amz-write-offset-bytes", offset).body(body)
    }

    /// Appends to an object of `offset` bytes, and returns its new size.
    pub async fn append(&self, bucket: &str, key: &str, offset: u64, body: impl Into<Bytes>) -> Result<u64, S3Error> {
        let response = self.append_request(bucket, key, offset, body).send().await?;
        Ok(response.header("x-amz-object-size").expect("the reply to an append has a size").parse().unwrap())
    }

    /// An empty path is the bucket's root. A path that names nothing is the error `NoSuchKey`.
    pub async fn path_status(&self, bucket: &str, path: &str) -> Result<PathStatus, S3Error> {
        let response = self.request(Method::GET, bucket, path).query("x-ozone-path", "").send().await?;
        let field = |name| response.first(name).unwrap_or_else(|| panic!("no {name} in {}", response.text()));
        Ok(PathStatus {
            is_directory: field("Type") == "directory",
            size: field("Size").parse().unwrap(),
            etag: response.first("ETag"),
            layout: field("Layout"),
        })
    }

    /// Deletes as a file system would, in a directory bucket. A path that ends in a slash names a directory.
    pub async fn remove(&self, bucket: &str, path: &str, recursive: bool) -> Result<(), S3Error> {
        let mode = if recursive { "recursive" } else { "" };
        self.request(Method::DELETE, bucket, path).query("x-ozone-remove", mode).send().await.map(drop)
    }
}
