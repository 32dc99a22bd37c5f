//! Refuses the headers that ask for something that the operation would not do, so that none succeeds silently.

use http::HeaderMap;

use super::error::{Code, Error, Result};
use super::headers::AMZ;
use super::operations::Operation;
use super::query::Query;

impl Operation {
    /// Fails if a parameter that this operation reads is repeated, or if a header asks for a guarantee that it lacks.
    pub fn check_supported(self, query: &Query, headers: &HeaderMap) -> Result {
        if let Some(name) = query.names().find(|name| query.is_repeated(name) && self.accepts(name)) {
            return Err(Code::InvalidArgument
                .because(format!("the parameter {name} is given twice"))
                .with("ArgumentName", name));
        }
        match headers.iter().find(|(name, value)| !self.can_take(name.as_str(), value.as_bytes())) {
            Some((name, _)) => {
                Err(Error::unsupported(format!("the header {name}, as given to {},", self.name())).with("Header", name))
            }
            None => Ok(()),
        }
    }

    fn can_take(self, name: &str, value: &[u8]) -> bool {
        match name {
            // With these, MinIO reads a file within an archive, unpacks an archive, and deletes a whole prefix.
            "x-minio-extract" | "x-amz-meta-snowball-auto-extract" if value == b"true" => false,
            "x-minio-force-delete" if value == b"true" => self != Self::DeleteObject,
            // A version 2 URL for GetObjectAttributes may sign only this header. It must not serve to read the object.
            "x-amz-object-attributes" => self.accepts(name),
            // A read changes nothing, so it is refused only if the client could misread its answer.
            _ if self.definition().method.is_safe() => {
                !(name == "if-match" || name.starts_with("x-amz-server-side-encryption-customer-"))
                    || self.accepts(name)
            }
            // RFC 9110 says to ignore these on a write.
            "if-modified-since" | "if-range" => true,
            _ if asks_for_something(name) => is_default(name, value) || self.accepts(name),
            _ => true,
        }
    }
}

/// Whether this header belongs to one of the families with which S3 asks a write to do more. Whole families are
/// matched, so that a new member, such as another checksum, is refused too. Like S3, the gateway ignores any other
/// header.
fn asks_for_something(name: &str) -> bool {
    const FAMILIES: [&str; 21] = [
        "acl",
        "bucket-",
        "checksum-",
        "confirm-",
        "copy-",
        "grant-",
        "if-",
        "meta",
        "mfa",
        "mp-",
        "object-",
        "rename-",
        "replication-",
        "restore",
        "server-side-",
        "source-",
        "storage-",
        "tagging",
        "version-",
        "website-",
        "write-",
    ];
    match name.strip_prefix(AMZ) {
        Some(rest) => FAMILIES.iter().any(|family| rest.starts_with(family)),
        None => name.starts_with("if-") || name == "content-range",
    }
}

/// Whether this header asks for what every operation does anyway.
fn is_default(name: &str, value: &[u8]) -> bool {
    match name {
        "x-amz-checksum-mode" | "x-amz-object-annotation-directive" => true,
        "x-amz-acl" => matches!(value, b"" | b"private" | b"bucket-owner-full-control"),
        "x-amz-bucket-namespace" => value == b"global",
        "x-amz-bucket-object-lock-enabled" | "x-amz-confirm-remove-self-bucket-access" => {
            value.eq_ignore_ascii_case(b"false")
        }
        "x-amz-object-lock-legal-hold" => value == b"OFF",
        "x-amz-object-ownership" => value == b"BucketOwnerEnforced",
        "x-amz-storage-class" => matches!(value, b"" | b"STANDARD"),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::Operation::*;

    #[test]
    fn a_header_is_refused_only_if_ignoring_it_would_break_a_promise() {
        for (operation, name, value, expected) in [
            (PutObject, "x-amz-server-side-encryption", "AES256", true),
            (PutObject, "x-amz-server-side-encryption-unheard-of", "1", false),
            (PutObjectTagging, "x-amz-server-side-encryption", "AES256", false),
            (PutObject, "x-amz-unheard-of", "1", true),
            (PutObject, "x-amz-checksum-unheard-of", "1", false),
            (PutObject, "x-amz-object-lock-legal-hold", "ON", true),
            (PutObject, "x-amz-object-lock-event-hold", "ON", false),
            (PutObjectAcl, "x-amz-object-lock-legal-hold", "ON", false),
            (PutObjectAcl, "x-amz-object-lock-legal-hold", "OFF", true),
            (PutBucketVersioning, "x-amz-mfa", "serial 123456", false),
            (PutObject, "x-amz-meta-snowball-auto-extract", "true", false),
            (PutObject, "x-amz-meta-colour", "true", true),
            (PutObject, "if-unmodified-since", "Sat, 01 Jan 2000 00:00:00 GMT", false),
            (PutObject, "if-modified-since", "Sat, 01 Jan 2000 00:00:00 GMT", true),
            (PutObject, "x-amz-rename-source", "key", false),
            (RenameObject, "x-amz-rename-source-if-match", "*", true),
            (RenameObject, "x-amz-meta-colour", "red", false),
            (CopyObject, "x-amz-write-offset-bytes", "0", false),
            (UploadPart, "x-amz-acl", "public-read", true),
            (UploadPart, "if-none-match", "*", false),
            (PutBucketPolicy, "x-amz-confirm-remove-self-bucket-access", "true", false),
            (DeleteObject, "x-minio-force-delete", "true", false),
            (DeleteBucket, "x-minio-force-delete", "true", true),
            (GetObject, "x-amz-unheard-of", "1", true),
            (GetObject, "x-amz-server-side-encryption-customer-key", "a2V5", true),
            (ListObjects, "x-amz-server-side-encryption-customer-key", "a2V5", false),
            (GetObject, "x-amz-object-attributes", "ETag", false),
            (GetObjectAttributes, "x-amz-object-attributes", "ETag", true),
            (GetObject, "x-minio-extract", "true", false),
            (GetObject, "if-match", "*", true),
            (ListObjects, "if-match", "\"a\"", false),
            (ListObjects, "if-none-match", "\"a\"", true),
        ] {
            assert_eq!(operation.can_take(name, value.as_bytes()), expected, "{operation:?} {name}: {value}");
        }
    }
}
