//! The supported operations: how each is recognized, which action authorizes it, and what it honours.

use http::Method;

/// What a request addresses: the whole service, a bucket or an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Service,
    Bucket,
    Object,
}

/// One row of the table of operations.
pub(super) struct Definition {
    pub method: Method,
    pub scope: Scope,
    /// The parameters and headers that identify this operation. The first row whose selectors are all present wins.
    pub selectors: &'static [&'static str],
    action: &'static str,
    /// The other parameters and headers that the operation accepts, in groups.
    accepts: &'static [&'static [&'static str]],
}

macro_rules! operations {
    ($($name:ident: $method:ident $scope:ident $selectors:expr, $action:literal, $accepts:expr;)+) => {
        /// An S3 operation that the gateway supports.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Operation {
            $($name,)+
        }

        static DEFINITIONS: [Definition; Operation::ALL.len()] = [$(Definition {
            method: Method::$method,
            scope: Scope::$scope,
            selectors: &$selectors,
            action: $action,
            accepts: &$accepts,
        },)+];

        impl Operation {
            pub const ALL: &[Self] = &[$(Self::$name,)+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)+
                }
            }
        }
    };
}

pub const COPY_SOURCE: &str = "x-amz-copy-source";
pub const WRITE_OFFSET: &str = "x-amz-write-offset-bytes";
pub const RENAME_SOURCE: &str = "x-amz-rename-source";
pub const CLIENT_TOKEN: &str = "x-amz-client-token";
/// This header of a rename is our own, and so is the parameter after it.
pub const KEEP_DIRECTORY: &str = "x-ozone-keep-directory";
pub const REMOVE: &str = "x-ozone-remove";
pub const METADATA_PREFIX: &str = "x-amz-meta-";
pub const TAGGING: &str = "x-amz-tagging";
pub const METADATA_DIRECTIVE: &str = "x-amz-metadata-directive";
pub const TAGGING_DIRECTIVE: &str = "x-amz-tagging-directive";
pub const WEBSITE_REDIRECT: &str = "x-amz-website-redirect-location";
pub const OWNERSHIP: &str = "x-amz-object-ownership";
pub const EXPECTED_OWNER: &str = "x-amz-expected-bucket-owner";
pub const EXPECTED_SOURCE_OWNER: &str = "x-amz-source-expected-bucket-owner";
pub const IF_SIZE: &str = "x-amz-if-match-size";
pub const IF_MODIFIED_AT: &str = "x-amz-if-match-last-modified-time";
pub const IF_INITIATED_AT: &str = "x-amz-if-match-initiated-time";
pub const MINIMUM_TRANSITION_SIZE: &str = "x-amz-transition-default-minimum-object-size";

pub const BUCKET_LOCK: &str = "x-amz-bucket-object-lock-enabled";
pub const BYPASS_GOVERNANCE: &str = "x-amz-bypass-governance-retention";
pub const LEGAL_HOLD: &str = "x-amz-object-lock-legal-hold";
pub const LOCK_MODE: &str = "x-amz-object-lock-mode";
pub const RETAIN_UNTIL: &str = "x-amz-object-lock-retain-until-date";

pub const SSE: &str = "x-amz-server-side-encryption";
pub const SSE_KMS_KEY: &str = "x-amz-server-side-encryption-aws-kms-key-id";
pub const SSE_CONTEXT: &str = "x-amz-server-side-encryption-context";
pub const SSE_BUCKET_KEY: &str = "x-amz-server-side-encryption-bucket-key-enabled";
/// The headers that give a customer's key: its algorithm, the key and its MD5, in this order.
pub const SSE_CUSTOMER: [&str; 3] = [
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-server-side-encryption-customer-key",
    "x-amz-server-side-encryption-customer-key-md5",
];
/// The same headers for the source of a copy.
pub const SOURCE_SSE_CUSTOMER: [&str; 3] = [
    "x-amz-copy-source-server-side-encryption-customer-algorithm",
    "x-amz-copy-source-server-side-encryption-customer-key",
    "x-amz-copy-source-server-side-encryption-customer-key-md5",
];

pub const CANNED_ACL: &str = "x-amz-acl";
/// The headers that grant READ, WRITE, READ_ACP, WRITE_ACP and FULL_CONTROL, in this order.
pub const GRANTS: [&str; 5] = [
    "x-amz-grant-read",
    "x-amz-grant-write",
    "x-amz-grant-read-acp",
    "x-amz-grant-write-acp",
    "x-amz-grant-full-control",
];

const ACL: &[&str] = &[CANNED_ACL, GRANTS[0], GRANTS[1], GRANTS[2], GRANTS[3], GRANTS[4]];
/// Some clients repeat these headers and the ACL on each request of a multipart upload. Only those of its first request
/// have an effect, as in S3.
const ATTRIBUTES: &[&str] = &[
    METADATA_PREFIX,
    TAGGING,
    WEBSITE_REDIRECT,
    super::storage_class::HEADER,
    LEGAL_HOLD,
    LOCK_MODE,
    RETAIN_UNTIL,
    SSE,
    SSE_BUCKET_KEY,
    SSE_CONTEXT,
    SSE_KMS_KEY,
];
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
    EXPECTED_SOURCE_OWNER,
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-modified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-unmodified-since",
    SOURCE_SSE_CUSTOMER[0],
    SOURCE_SSE_CUSTOMER[1],
    SOURCE_SSE_CUSTOMER[2],
];
const CUSTOMER_KEY: &[&str] = &SSE_CUSTOMER;
const DATES: &[&str] = &["if-modified-since", "if-unmodified-since"];
const DIRECTIVES: &[&str] = &["x-amz-checksum-algorithm", METADATA_DIRECTIVE, TAGGING_DIRECTIVE];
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
const RENAME: &[&str] = &[
    CLIENT_TOKEN,
    KEEP_DIRECTORY,
    RENAME_SOURCE,
    "x-amz-rename-source-if-match",
    "x-amz-rename-source-if-modified-since",
    "x-amz-rename-source-if-none-match",
    "x-amz-rename-source-if-unmodified-since",
];
const VERSION: &[&str] = &["versionId"];

operations! {
    Sts: POST Service [], "", [];
    ListBuckets: GET Service [], "s3:ListAllMyBuckets",
        [&["bucket-region", "continuation-token", "max-buckets", "prefix"]];

    GetBucketAcl: GET Bucket ["acl"], "s3:GetBucketAcl", [];
    PutBucketAcl: PUT Bucket ["acl"], "s3:PutBucketAcl", [ACL, CHECKSUMS];
    GetBucketCors: GET Bucket ["cors"], "s3:GetBucketCORS", [];
    PutBucketCors: PUT Bucket ["cors"], "s3:PutBucketCORS", [CHECKSUMS];
    DeleteBucketCors: DELETE Bucket ["cors"], "s3:PutBucketCORS", [];
    GetBucketOwnershipControls: GET Bucket ["ownershipControls"], "s3:GetBucketOwnershipControls", [];
    PutBucketOwnershipControls: PUT Bucket ["ownershipControls"], "s3:PutBucketOwnershipControls", [CHECKSUMS];
    DeleteBucketOwnershipControls: DELETE Bucket ["ownershipControls"], "s3:PutBucketOwnershipControls", [];
    GetBucketPolicy: GET Bucket ["policy"], "s3:GetBucketPolicy", [];
    PutBucketPolicy: PUT Bucket ["policy"], "s3:PutBucketPolicy", [CHECKSUMS];
    DeleteBucketPolicy: DELETE Bucket ["policy"], "s3:DeleteBucketPolicy", [];
    GetBucketPolicyStatus: GET Bucket ["policyStatus"], "s3:GetBucketPolicyStatus", [];
    GetPublicAccessBlock: GET Bucket ["publicAccessBlock"], "s3:GetBucketPublicAccessBlock", [];
    PutPublicAccessBlock: PUT Bucket ["publicAccessBlock"], "s3:PutBucketPublicAccessBlock", [CHECKSUMS];
    DeletePublicAccessBlock: DELETE Bucket ["publicAccessBlock"], "s3:PutBucketPublicAccessBlock", [];
    GetBucketQuota: GET Bucket ["quota"], "s3:GetBucketQuota", [];
    PutBucketQuota: PUT Bucket ["quota"], "s3:PutBucketQuota", [&["bytes", "keys"]];
    GetBucketTagging: GET Bucket ["tagging"], "s3:GetBucketTagging", [];
    PutBucketTagging: PUT Bucket ["tagging"], "s3:PutBucketTagging", [CHECKSUMS];
    DeleteBucketTagging: DELETE Bucket ["tagging"], "s3:PutBucketTagging", [];
    GetBucketVersioning: GET Bucket ["versioning"], "s3:GetBucketVersioning", [];
    PutBucketVersioning: PUT Bucket ["versioning"], "s3:PutBucketVersioning", [CHECKSUMS];
    GetObjectLockConfiguration: GET Bucket ["object-lock"], "s3:GetBucketObjectLockConfiguration", [];
    PutObjectLockConfiguration: PUT Bucket ["object-lock"], "s3:PutBucketObjectLockConfiguration",
        [CHECKSUMS, &["x-amz-bucket-object-lock-token"]];
    GetBucketLifecycleConfiguration: GET Bucket ["lifecycle"], "s3:GetLifecycleConfiguration", [];
    PutBucketLifecycleConfiguration: PUT Bucket ["lifecycle"], "s3:PutLifecycleConfiguration",
        [CHECKSUMS, &[MINIMUM_TRANSITION_SIZE]];
    DeleteBucketLifecycle: DELETE Bucket ["lifecycle"], "s3:PutLifecycleConfiguration", [];
    GetBucketEncryption: GET Bucket ["encryption"], "s3:GetEncryptionConfiguration", [];
    PutBucketEncryption: PUT Bucket ["encryption"], "s3:PutEncryptionConfiguration", [CHECKSUMS];
    DeleteBucketEncryption: DELETE Bucket ["encryption"], "s3:PutEncryptionConfiguration", [];

    GetBucketAccelerateConfiguration: GET Bucket ["accelerate"], "s3:GetAccelerateConfiguration", [];
    GetBucketLocation: GET Bucket ["location"], "s3:GetBucketLocation", [];
    GetBucketLogging: GET Bucket ["logging"], "s3:GetBucketLogging", [];
    GetBucketNotificationConfiguration: GET Bucket ["notification"], "s3:GetBucketNotification", [];
    GetBucketReplication: GET Bucket ["replication"], "s3:GetReplicationConfiguration", [];
    GetBucketRequestPayment: GET Bucket ["requestPayment"], "s3:GetBucketRequestPayment", [];
    GetBucketWebsite: GET Bucket ["website"], "s3:GetBucketWebsite", [];

    CreateBucket: PUT Bucket [], "s3:CreateBucket", [ACL, CHECKSUMS, &[BUCKET_LOCK, OWNERSHIP]];
    HeadBucket: HEAD Bucket [], "s3:ListBucket", [];
    DeleteBucket: DELETE Bucket [], "s3:DeleteBucket", [];
    DeleteObjects: POST Bucket ["delete"], "s3:DeleteObject", [CHECKSUMS, &[BYPASS_GOVERNANCE]];
    PostObject: POST Bucket [], "s3:PutObject", [ACL, ATTRIBUTES, CUSTOMER_KEY, CHECKSUMS, ETAGS];
    GetRootPath: GET Bucket ["x-ozone-path"], "s3:ListBucket", [];
    ListMultipartUploads: GET Bucket ["uploads"], "s3:ListBucketMultipartUploads",
        [LISTING, &["key-marker", "max-uploads", "upload-id-marker"]];
    ListObjectVersions: GET Bucket ["versions"], "s3:ListBucketVersions",
        [LISTING, &["key-marker", "max-keys", "metadata", "version-id-marker"]];
    ListObjectsV2: GET Bucket ["list-type"], "s3:ListBucket",
        [LISTING, &["continuation-token", "fetch-owner", "max-keys", "metadata", "start-after"]];
    ListObjects: GET Bucket [], "s3:ListBucket", [LISTING, &["marker", "max-keys"]];

    GetObjectAcl: GET Object ["acl"], "s3:GetObjectAcl", [VERSION];
    GetObjectAttributes: GET Object ["attributes"], "s3:GetObject",
        [ETAGS, DATES, CUSTOMER_KEY, VERSION, &["x-amz-max-parts", "x-amz-object-attributes", "x-amz-part-number-marker"]];
    GetObjectLegalHold: GET Object ["legal-hold"], "s3:GetObjectLegalHold", [VERSION];
    GetObjectRetention: GET Object ["retention"], "s3:GetObjectRetention", [VERSION];
    GetObjectTagging: GET Object ["tagging"], "s3:GetObjectTagging", [VERSION];
    ListParts: GET Object ["uploadId"], "s3:ListMultipartUploadParts",
        [CUSTOMER_KEY, &["max-parts", "part-number-marker"]];
    GetPath: GET Object ["x-ozone-path"], "s3:GetObject", [];
    GetObject: GET Object [], "s3:GetObject", [ETAGS, DATES, CUSTOMER_KEY, READ, VERSION];
    HeadObject: HEAD Object [], "s3:GetObject", [ETAGS, DATES, CUSTOMER_KEY, READ, VERSION];
    PutObjectAcl: PUT Object ["acl"], "s3:PutObjectAcl", [ACL, CHECKSUMS, VERSION];
    PutObjectLegalHold: PUT Object ["legal-hold"], "s3:PutObjectLegalHold", [CHECKSUMS, VERSION];
    PutObjectRetention: PUT Object ["retention"], "s3:PutObjectRetention", [CHECKSUMS, VERSION, &[BYPASS_GOVERNANCE]];
    PutObjectTagging: PUT Object ["tagging"], "s3:PutObjectTagging", [CHECKSUMS, VERSION];
    RenameObject: PUT Object ["renameObject"], "s3:PutObject", [ETAGS, DATES, RENAME];
    UploadPartCopy: PUT Object ["uploadId", COPY_SOURCE], "s3:PutObject",
        [ACL, ATTRIBUTES, CUSTOMER_KEY, COPY, DIRECTIVES, &["partNumber", "x-amz-copy-source-range"]];
    UploadPart: PUT Object ["uploadId"], "s3:PutObject", [ACL, ATTRIBUTES, CUSTOMER_KEY, CHECKSUMS, &["partNumber"]];
    CopyObject: PUT Object [COPY_SOURCE], "s3:PutObject", [ACL, ATTRIBUTES, CUSTOMER_KEY, COPY, DIRECTIVES, ETAGS];
    AppendObject: PUT Object [WRITE_OFFSET], "s3:PutObject", [ACL, ATTRIBUTES, CUSTOMER_KEY, CHECKSUMS, ETAGS];
    PutObject: PUT Object [], "s3:PutObject", [ACL, ATTRIBUTES, CUSTOMER_KEY, CHECKSUMS, ETAGS];
    CreateMultipartUpload: POST Object ["uploads"], "s3:PutObject",
        [ACL, ATTRIBUTES, CUSTOMER_KEY, &["x-amz-checksum-algorithm", "x-amz-checksum-type"]];
    CompleteMultipartUpload: POST Object ["uploadId"], "s3:PutObject",
        [ACL, ATTRIBUTES, CUSTOMER_KEY, CHECKSUMS, ETAGS, &["x-amz-mp-object-size"]];
    RestoreObject: POST Object ["restore"], "s3:RestoreObject", [CHECKSUMS, VERSION];
    DeleteObjectTagging: DELETE Object ["tagging"], "s3:DeleteObjectTagging", [VERSION];
    AbortMultipartUpload: DELETE Object ["uploadId"], "s3:AbortMultipartUpload", [&[IF_INITIATED_AT]];
    RemovePath: DELETE Object [REMOVE], "s3:DeleteObject", [];
    DeleteObject: DELETE Object [], "s3:DeleteObject", [ETAGS, VERSION, &[BYPASS_GOVERNANCE, IF_MODIFIED_AT, IF_SIZE]];
}

impl Operation {
    pub(super) fn definition(self) -> &'static Definition {
        &DEFINITIONS[self as usize]
    }

    /// The action that a policy must allow for this operation, such as `s3:GetObject`. STS has none.
    pub fn action(self) -> &'static str {
        self.definition().action
    }

    #[cfg(test)]
    pub fn selectors(self) -> &'static [&'static str] {
        self.definition().selectors
    }

    /// Whether this parameter or header selects the operation, or is one that it takes.
    pub fn accepts(self, name: &str) -> bool {
        let Definition { selectors, accepts, .. } = self.definition();
        let name = if name.starts_with(METADATA_PREFIX) { METADATA_PREFIX } else { name };
        selectors.contains(&name) || accepts.iter().any(|group| group.contains(&name))
    }

    pub fn reads_object(self) -> bool {
        matches!(self, Self::GetObject | Self::HeadObject)
    }

    /// Whether this operation may be sent without a signature. OM then decides whether it is allowed.
    pub fn can_be_anonymous(self) -> bool {
        self.definition().scope != Scope::Service && self != Self::CreateBucket
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_operation_hides_one_below_it() {
        for (position, operation) in Operation::ALL.iter().enumerate() {
            let definition = operation.definition();
            for above in &DEFINITIONS[..position] {
                let hides = above.selectors.iter().all(|selector| definition.selectors.contains(selector));
                assert!(
                    !hides || (&above.method, above.scope) != (&definition.method, definition.scope),
                    "{operation:?}"
                );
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
