//! S3's error codes, and which of them each refusal from the cluster becomes.

use std::fmt::Display;

use http::header::{ALLOW, LAST_MODIFIED};
use http::{HeaderName, StatusCode};
use ozone_proto::{DeleteMarker, Reason, Refusal, Target};

use super::dates::http_date;

pub const DELETE_MARKER: HeaderName = HeaderName::from_static("x-amz-delete-marker");
pub const VERSION_ID: HeaderName = HeaderName::from_static("x-amz-version-id");

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// An S3 error, as it is sent to the client.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}: {message}", code.name())]
pub struct Error {
    pub code: Code,
    pub message: String,
    /// Further elements of the error's document. Clients read some of them, such as `ActualObjectSize`.
    pub elements: Vec<(&'static str, String)>,
    /// The headers that HTTP requires with the status, such as `Allow`.
    pub headers: Vec<(HeaderName, String)>,
}

macro_rules! codes {
    ($($status:ident: $($code:ident)+;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code {
            $($($code,)+)+
        }

        impl Code {
            pub fn name(self) -> &'static str {
                let name = match self {
                    $($(Self::$code => stringify!($code),)+)+
                };
                // This error comes from AWS's key service, whose names are no identifiers.
                if self == Self::KmsNotFound { "KMS.NotFoundException" } else { name }
            }

            pub fn status(self) -> StatusCode {
                match self {
                    $($(Self::$code)|+ => StatusCode::$status,)+
                }
            }
        }
    };
}

codes! {
    BAD_REQUEST: AccessControlListNotSupported InvalidBucketAclWithObjectOwnership InvalidRedirectLocation
        InvalidStorageClass MalformedPolicy UnresolvableGrantByEmailAddress
        AuthorizationHeaderMalformed AuthorizationQueryParametersError BadDigest EntityTooLarge EntityTooSmall
        IncompleteBody InvalidArgument InvalidBucketName InvalidDigest InvalidPart
        InvalidPartOrder InvalidRequest InvalidTag InvalidURI KeyTooLongError MalformedACLError MalformedTrailerError MalformedXML
        MaxMessageLengthExceeded MetadataTooLarge RequestHeaderSectionTooLarge RequestTimeout XAmzContentSHA256Mismatch
        ExpiredToken InvalidPolicyDocument InvalidToken MalformedPOSTRequest MaxPostPreDataLengthExceededError
        InvalidEncryptionAlgorithmError InvalidRetentionPeriod KmsNotFound
        EncryptionTypeMismatch IdempotencyParameterMismatch InvalidPath InvalidWriteOffset TooManyParts;
    FORBIDDEN: AccessDenied AccessForbidden InvalidAccessKeyId InvalidObjectState QuotaExceeded RequestTimeTooSkewed
        SignatureDoesNotMatch;
    NOT_FOUND: NoSuchBucket NoSuchCORSConfiguration NoSuchKey NoSuchUpload NoSuchBucketPolicy
        NoSuchLifecycleConfiguration NoSuchPublicAccessBlockConfiguration NoSuchTagSet NoSuchWebsiteConfiguration
        ObjectLockConfigurationNotFoundError OwnershipControlsNotFoundError ReplicationConfigurationNotFoundError
        ServerSideEncryptionConfigurationNotFoundError NoSuchObjectLockConfiguration NoSuchVersion;
    METHOD_NOT_ALLOWED: MethodNotAllowed;
    CONFLICT: BucketAlreadyExists BucketAlreadyOwnedByYou BucketNotEmpty InvalidBucketState DirectoryNotEmpty
        IsADirectory NotADirectory;
    LENGTH_REQUIRED: MissingContentLength;
    PRECONDITION_FAILED: PreconditionFailed;
    RANGE_NOT_SATISFIABLE: InvalidPartNumber InvalidRange;
    INTERNAL_SERVER_ERROR: InternalError;
    NOT_IMPLEMENTED: NotImplemented;
    SERVICE_UNAVAILABLE: ServiceUnavailable SlowDown;
    INSUFFICIENT_STORAGE: InsufficientStorage;
}

impl Code {
    pub fn because(self, message: impl Display) -> Error {
        Error { code: self, message: message.to_string(), elements: Vec::new(), headers: Vec::new() }
    }
}

impl Error {
    /// Adds an element to the error's document, unless it already has one of that name.
    pub fn with(mut self, element: &'static str, text: impl Display) -> Self {
        if self.elements.iter().all(|(name, _)| *name != element) {
            self.elements.push((element, text.to_string()));
        }
        self
    }

    /// Names the parameter or header that is at fault, and its value.
    pub fn with_argument(self, name: &str, value: &str) -> Self {
        self.with("ArgumentName", name).with("ArgumentValue", value)
    }

    pub fn with_header(mut self, name: HeaderName, value: String) -> Self {
        self.headers.push((name, value));
        self
    }

    /// Names the key or the bucket, if the error says that it is missing, lacks something or is in the way.
    pub fn about(self, target: &Target) -> Self {
        match (self.code, self.code.status()) {
            (Code::NoSuchKey, _) => self.with("Key", &target.key).with("BucketName", &target.bucket),
            (Code::NoSuchVersion, _) => self.with("Key", &target.key).with("VersionId", &target.version_id),
            (_, StatusCode::NOT_FOUND | StatusCode::CONFLICT) => self.with("BucketName", &target.bucket),
            _ => self,
        }
    }

    /// Names the delete marker that the request has met. One that was asked for by its id can only be deleted.
    fn at_marker(self, marker: DeleteMarker) -> Self {
        let error = self.with_header(DELETE_MARKER, "true".to_owned()).with_header(VERSION_ID, marker.version_id);
        if error.code != Code::MethodNotAllowed {
            return error;
        }
        error
            .with("ResourceType", "DeleteMarker")
            .with_header(ALLOW, "DELETE".to_owned())
            .with_header(LAST_MODIFIED, http_date(marker.modified_at_ms))
    }

    pub fn unsupported(what: impl Display) -> Self {
        Code::NotImplemented.because(format!("{what} is not supported"))
    }

    pub fn sha256_mismatch() -> Self {
        Code::XAmzContentSHA256Mismatch.because("the body does not match its x-amz-content-sha256")
    }

    /// Logs the error if the cluster is at fault, and not the client.
    pub fn log(&self, request_id: &str) {
        if self.code.status().is_server_error() && !matches!(self.code, Code::NotImplemented | Code::SlowDown) {
            tracing::warn!(request_id, error = %self, "a request failed");
        }
    }
}

/// Unwraps a field that OM's answer must have. Its absence is the cluster's fault, and not the client's.
pub fn required<T>(field: Option<T>, name: &str) -> Result<T> {
    field.ok_or_else(|| Code::InternalError.because(format!("OM's answer lacks the {name}")))
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal.reason() {
            Reason::NoSpace => {
                return Code::InsufficientStorage.because(format!("the cluster is out of space: {refusal}"));
            }
            Reason::AccessDenied | Reason::NoSuchUser | Reason::ObjectLocked => Code::AccessDenied,
            Reason::AclInUse => Code::InvalidBucketAclWithObjectOwnership,
            Reason::AclsDisabled => Code::AccessControlListNotSupported,
            Reason::BucketExists => Code::BucketAlreadyExists,
            Reason::BucketNotEmpty => Code::BucketNotEmpty,
            Reason::BucketOwnedByYou => Code::BucketAlreadyOwnedByYou,
            Reason::BucketState => Code::InvalidBucketState,
            Reason::DeleteMarker => Code::MethodNotAllowed,
            Reason::DirectoryNotEmpty => Code::DirectoryNotEmpty,
            Reason::InvalidArgument => Code::InvalidArgument,
            Reason::InvalidBucketName => Code::InvalidBucketName,
            Reason::InvalidPart => Code::InvalidPart,
            Reason::InvalidPartOrder => Code::InvalidPartOrder,
            Reason::InvalidPath => Code::InvalidPath,
            Reason::InvalidRequest | Reason::NotInThisBucket => Code::InvalidRequest,
            Reason::InvalidWriteOffset => Code::InvalidWriteOffset,
            Reason::IsADirectory => Code::IsADirectory,
            Reason::KeyTooLong => Code::KeyTooLongError,
            Reason::MalformedPolicy => Code::MalformedPolicy,
            Reason::NoSuchAccessKey => Code::InvalidAccessKeyId,
            Reason::NoSuchBucket => Code::NoSuchBucket,
            Reason::NoSuchKey | Reason::NoSuchSnapshot => Code::NoSuchKey,
            Reason::NoSuchUpload => Code::NoSuchUpload,
            Reason::NoSuchVersion => Code::NoSuchVersion,
            Reason::NotADirectory => Code::NotADirectory,
            Reason::PartTooSmall => Code::EntityTooSmall,
            Reason::PreconditionFailed | Reason::SourcePreconditionFailed => Code::PreconditionFailed,
            Reason::QuotaExceeded => Code::QuotaExceeded,
            Reason::TokenReused => Code::IdempotencyParameterMismatch,
            Reason::TooManyAppends => Code::TooManyParts,
            Reason::NotFinalized | Reason::Unsupported => Code::NotImplemented,
            Reason::EncryptionRequired
            | Reason::LeaseExpired
            | Reason::NeedsRecovery
            | Reason::NotLeader
            | Reason::StaleDecision
            | Reason::TooFewDatanodes
            | Reason::Unavailable => Code::ServiceUnavailable,
            _ => Code::InternalError,
        };
        let error = code.because(refusal.message);
        match refusal.marker {
            Some(marker) => error.at_marker(*marker),
            None => error,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn faults_of_the_cluster_tell_a_client_whether_to_try_again() {
        for (reason, status) in [
            (Reason::Unavailable, 503),
            (Reason::TooFewDatanodes, 503),
            (Reason::LeaseExpired, 503),
            (Reason::EncryptionRequired, 503),
            (Reason::DataLost, 500),
            (Reason::BadToken, 500),
            (Reason::NoSpace, 507),
        ] {
            assert_eq!(Error::from(reason.because("why")).code.status(), status, "{reason:?}");
        }
        assert!(Error::from(Reason::NoSpace.because("why")).message.contains("out of space"));
    }
}
