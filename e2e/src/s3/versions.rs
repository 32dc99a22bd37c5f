//! The requests about versions, and those that configure a bucket's lock, lifecycle and encryption.

use bytes::Bytes;
use http::Method;

use super::{Response, S3Client, S3Error, xml};

/// A version or a delete marker in a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedVersion {
    pub key: String,
    pub id: String,
    pub is_latest: bool,
    pub is_marker: bool,
    /// The ETag has its quotes. A delete marker has neither an ETag nor a storage class.
    pub etag: Option<String>,
    pub storage_class: Option<String>,
}

impl Response {
    pub fn version_id(&self) -> Option<&str> {
        self.header("x-amz-version-id")
    }

    /// The versions and delete markers of a page of ListObjectVersions, in the page's order.
    pub fn versions(&self) -> Vec<ListedVersion> {
        let text = self.text();
        let entries = |name| xml::elements(text, name).into_iter().map(move |entry| (entry, name == "DeleteMarker"));
        let mut entries: Vec<_> = entries("Version").chain(entries("DeleteMarker")).collect();
        // Each entry is a slice of the page, so its address gives its place.
        entries.sort_by_key(|(entry, _)| entry.as_ptr());
        let parse = |(entry, is_marker)| {
            let field = |name| xml::texts(entry, name).pop();
            ListedVersion {
                key: field("Key").unwrap(),
                id: field("VersionId").unwrap(),
                is_latest: field("IsLatest").unwrap() == "true",
                is_marker,
                etag: field("ETag"),
                storage_class: field("StorageClass"),
            }
        };
        entries.into_iter().map(parse).collect()
    }
}

impl S3Client {
    async fn configure(&self, bucket: &str, subresource: &str, document: String) -> Result<(), S3Error> {
        self.request(Method::PUT, bucket, "").query(subresource, "").body(document).with_md5().send().await.map(drop)
    }

    /// Sets a bucket's versioning to `Enabled` or `Suspended`.
    pub async fn set_versioning(&self, bucket: &str, status: &str) -> Result<(), S3Error> {
        let document = format!("<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>");
        self.configure(bucket, "versioning", document).await
    }

    /// Turns on the object lock of a versioned bucket, with no default retention.
    pub async fn enable_object_lock(&self, bucket: &str) -> Result<(), S3Error> {
        let document =
            "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled></ObjectLockConfiguration>";
        self.configure(bucket, "object-lock", document.to_owned()).await
    }

    /// Replaces a bucket's lifecycle rules with these `Rule` elements.
    pub async fn put_lifecycle(&self, bucket: &str, rules: &str) -> Result<(), S3Error> {
        self.configure(bucket, "lifecycle", format!("<LifecycleConfiguration>{rules}</LifecycleConfiguration>")).await
    }

    /// Makes SSE-S3 the bucket's own default.
    pub async fn encrypt_by_default(&self, bucket: &str) -> Result<(), S3Error> {
        let document = "<ServerSideEncryptionConfiguration><Rule><ApplyServerSideEncryptionByDefault>\
            <SSEAlgorithm>AES256</SSEAlgorithm></ApplyServerSideEncryptionByDefault></Rule>\
            </ServerSideEncryptionConfiguration>";
        self.configure(bucket, "encryption", document.to_owned()).await
    }

    /// Puts an object into a bucket whose versioning is enabled, and returns its version id.
    pub async fn put_version(&self, bucket: &str, key: &str, body: Bytes) -> Result<String, S3Error> {
        let response = self.request(Method::PUT, bucket, key).body(body).send().await?;
        Ok(response.version_id().expect("the reply names no version").to_owned())
    }

    pub async fn get_version(&self, bucket: &str, key: &str, id: &str) -> Result<Bytes, S3Error> {
        Ok(self.request(Method::GET, bucket, key).query("versionId", id).send().await?.body)
    }

    pub async fn delete_version(&self, bucket: &str, key: &str, id: &str) -> Result<(), S3Error> {
        self.request(Method::DELETE, bucket, key).query("versionId", id).send().await.map(drop)
    }

    /// Every version and delete marker under a prefix, from all pages.
    pub async fn list_versions(&self, bucket: &str, prefix: &str) -> Result<Vec<ListedVersion>, S3Error> {
        let first = self.request(Method::GET, bucket, "").query("versions", "").query("prefix", prefix);
        let mut request = first.clone();
        let mut versions = Vec::new();
        loop {
            let page = request.send().await?;
            versions.extend(page.versions());
            if page.first("IsTruncated").unwrap() == "false" {
                return Ok(versions);
            }
            request = (first.clone().query("key-marker", page.first("NextKeyMarker").unwrap()))
                .query("version-id-marker", page.first("NextVersionIdMarker").unwrap());
        }
    }
}
