//! The supported operations, with every parameter and header that each one honours. Anything else is refused.
//!
//! S3 tells operations apart by their parameters, so to ignore one is to run another operation: a
//! `PUT ?renameObject` would empty the object.

use http::{HeaderMap, Method};

use super::error::{Error, Result};
use super::query::Query;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Service,
    Bucket,
    Object,
}

struct Shape {
    method: Method,
    scope: Scope,
    /// The parameters and headers that tell this operation from those below it in the table.
    marks: &'static [&'static str],
    /// Groups of further parameters and headers.
    takes: &'static [&'static [&'static str]],
}

macro_rules! operations {
    ($($name:ident: $method:ident $scope:ident $marks:expr, $takes:expr;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Operation {
            $($name,)+
        }

        impl Operation {
            pub const ALL: &[Self] = &[$(Self::$name,)+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)+
                }
            }

            fn shape(self) -> Shape {
                match self {
                    $(Self::$name => Shape { method: Method::$method, scope: Scope::$scope, marks: &$marks, takes: &$takes },)+
                }
            }
        }
    };
}

pub const COPY_SOURCE: &str = "x-amz-copy-source";
pub const METADATA_PREFIX: &str = "x-amz-meta-";

pub const CANNED_ACL: &str = "x-amz-acl";
pub const GRANT_READ: &str = "x-amz-grant-read";
pub const GRANT_WRITE: &str = "x-amz-grant-write";
pub const GRANT_ALL: &str = "x-amz-grant-full-control";

const ACL: &[&str] = &[CANNED_ACL, GRANT_READ, GRANT_WRITE, GRANT_ALL];
const ATTRIBUTES: &[&str] = &[METADATA_PREFIX, "x-amz-tagging"];
const CHECKSUMS: &[&str] = &[
    "x-amz-checksum-algorithm",
    "x-amz-checksum-crc32",
    "x-amz-checksum-crc32c",
    "x-amz-checksum-crc64nvme",
    "x-amz-checksum-sha1",
    "x-amz-checksum-sha256",
    "x-amz-checksum-type",
];
const COPY: &[&str] = &[
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-modified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-unmodified-since",
];
const DATES: &[&str] = &["if-modified-since", "if-unmodified-since"];
const DIRECTIVES: &[&str] = &["x-amz-checksum-algorithm", "x-amz-metadata-directive", "x-amz-tagging-directive"];
const ETAGS: &[&str] = &["if-match", "if-none-match"];
const LISTING: &[&str] = &["delimiter", "encoding-type", "prefix"];
const READ: &[&str] = &[
    "if-range",
    "partNumber",
    "response-cache-control",
    "response-content-disposition",
    "response-content-encoding",
    "response-content-language",
    "response-content-type",
    "response-expires",
];
const VERSION: &[&str] = &["versionId"];

operations! {
    ListBuckets: GET Service [], [&["bucket-region", "continuation-token", "max-buckets", "prefix"]];

    GetBucketAcl: GET Bucket ["acl"], [];
    PutBucketAcl: PUT Bucket ["acl"], [ACL, CHECKSUMS];
    GetBucketCors: GET Bucket ["cors"], [];
    PutBucketCors: PUT Bucket ["cors"], [CHECKSUMS];
    DeleteBucketCors: DELETE Bucket ["cors"], [];
    GetBucketQuota: GET Bucket ["quota"], [];
    PutBucketQuota: PUT Bucket ["quota"], [&["bytes", "keys"]];
    CreateBucket: PUT Bucket [], [ACL, CHECKSUMS];
    HeadBucket: HEAD Bucket [], [];
    DeleteBucket: DELETE Bucket [], [];
    DeleteObjects: POST Bucket ["delete"], [CHECKSUMS];
    GetBucketLocation: GET Bucket ["location"], [];
    GetBucketVersioning: GET Bucket ["versioning"], [];
    ListMultipartUploads: GET Bucket ["uploads"], [LISTING, &["key-marker", "max-uploads", "upload-id-marker"]];
    ListObjectVersions: GET Bucket ["versions"], [LISTING, &["key-marker", "max-keys", "version-id-marker"]];
    ListObjectsV2: GET Bucket ["list-type"], [LISTING, &["continuation-token", "fetch-owner", "max-keys", "start-after"]];
    ListObjects: GET Bucket [], [LISTING, &["marker", "max-keys"]];

    GetObjectAttributes: GET Object ["attributes"],
        [ETAGS, DATES, VERSION, &["x-amz-max-parts", "x-amz-object-attributes", "x-amz-part-number-marker"]];
    GetObjectTagging: GET Object ["tagging"], [VERSION];
    ListParts: GET Object ["uploadId"], [&["max-parts", "part-number-marker"]];
    GetObject: GET Object [], [ETAGS, DATES, READ, VERSION];
    HeadObject: HEAD Object [], [ETAGS, DATES, READ, VERSION];
    PutObjectTagging: PUT Object ["tagging"], [CHECKSUMS, VERSION];
    UploadPartCopy: PUT Object ["uploadId", COPY_SOURCE], [COPY, &["partNumber", "x-amz-copy-source-range"]];
    UploadPart: PUT Object ["uploadId"], [CHECKSUMS, &["partNumber"]];
    CopyObject: PUT Object [COPY_SOURCE], [ATTRIBUTES, COPY, DIRECTIVES, ETAGS];
    PutObject: PUT Object [], [ATTRIBUTES, CHECKSUMS, ETAGS];
    CreateMultipartUpload: POST Object ["uploads"], [ATTRIBUTES, &["x-amz-checksum-algorithm", "x-amz-checksum-type"]];
    CompleteMultipartUpload: POST Object ["uploadId"], [CHECKSUMS, ETAGS, &["x-amz-mp-object-size"]];
    DeleteObjectTagging: DELETE Object ["tagging"], [VERSION];
    AbortMultipartUpload: DELETE Object ["uploadId"], [];
    DeleteObject: DELETE Object [], [VERSION, &["if-match"]];
}

/// Headers of the protocol itself, and those that ask for what is so anyway.
fn is_harmless(name: &str, value: &[u8]) -> bool {
    match name {
        "x-amz-api-version"
        | "x-amz-bypass-governance-retention"
        | "x-amz-checksum-mode"
        | "x-amz-content-sha256"
        | "x-amz-date"
        | "x-amz-decoded-content-length"
        | "x-amz-optional-object-attributes"
        | "x-amz-request-payer"
        | "x-amz-sdk-checksum-algorithm"
        | "x-amz-te"
        | "x-amz-trailer"
        | "x-amz-user-agent" => true,
        "x-amz-acl" => matches!(value, b"" | b"private" | b"bucket-owner-full-control"),
        "x-amz-bucket-object-lock-enabled" => value.eq_ignore_ascii_case(b"false"),
        "x-amz-object-ownership" => value == b"BucketOwnerEnforced",
        "x-amz-storage-class" => matches!(value, b"" | b"STANDARD"),
        _ => false,
    }
}

impl Operation {
    pub fn of(method: &Method, scope: Scope, query: &Query, headers: &HeaderMap) -> Option<Self> {
        let present = |mark: &&str| if *mark == COPY_SOURCE { headers.contains_key(*mark) } else { query.has(mark) };
        Self::ALL.iter().copied().find(|operation| {
            let shape = operation.shape();
            shape.scope == scope && shape.method == method && shape.marks.iter().all(present)
        })
    }

    #[cfg(test)]
    pub fn marks(self) -> &'static [&'static str] {
        self.shape().marks
    }

    pub fn check_supported(self, query: &Query, headers: &HeaderMap) -> Result {
        let Shape { marks, takes, .. } = self.shape();
        let taken = |name: &str| marks.contains(&name) || takes.iter().any(|group| group.contains(&name));
        // S3 leaves parameters that start with `x-` to the client, for its logs.
        if let Some(name) = query.names().find(|name| !name.starts_with("x-") && !taken(name)) {
            return Err(Error::unsupported(format!("the parameter {name} of this request")));
        }
        for (name, value) in headers {
            let name = name.as_str();
            let has_meaning = name.starts_with("x-amz-") || name.starts_with("if-") || name == "content-range";
            let listed_as = if name.starts_with(METADATA_PREFIX) { METADATA_PREFIX } else { name };
            if has_meaning && !is_harmless(name, value.as_bytes()) && !taken(listed_as) {
                return Err(Error::unsupported(format!("the header {name}, as given to {},", self.name())));
            }
        }
        Ok(())
    }

    /// Whether a request without a signature is looked at. The bucket must still be public.
    pub fn can_be_anonymous(self) -> bool {
        let Shape { method, scope, .. } = self.shape();
        scope != Scope::Service && method.is_safe()
    }

    pub fn changes_its_key(self) -> bool {
        let Shape { method, scope, .. } = self.shape();
        scope == Scope::Object && !method.is_safe()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_operation_hides_one_below_it() {
        for (position, operation) in Operation::ALL.iter().enumerate() {
            let shape = operation.shape();
            for above in Operation::ALL[..position].iter().map(|above| above.shape()) {
                let hides = above.marks.iter().all(|mark| shape.marks.contains(mark));
                assert!(!hides || (above.method, above.scope) != (shape.method.clone(), shape.scope), "{operation:?}");
            }
        }
    }

    #[test]
    fn the_manual_lists_every_operation() {
        let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/s3.md")).unwrap();
        for operation in Operation::ALL {
            assert!(manual.contains(&format!("`{}`", operation.name())), "docs/s3.md lacks {operation:?}");
        }
    }
}
