//! Why a step of an import failed.

use ozone_s3_client::Error;

#[derive(Clone, Debug)]
pub enum Fault {
    Source(Error),
    Target(Error),
    /// The object changed in one of the stores while it was being copied.
    Changed,
    /// Two reads of the same bytes gave different results.
    Inconsistent,
    Other(String),
}

fn is_about_path(error: &Error) -> bool {
    matches!(error.code(), Some("InvalidPath" | "NotADirectory" | "IsADirectory"))
}

impl Fault {
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Source(error) | Self::Target(error) if error.is_transient()) && !self.lacks_datanodes()
    }

    /// Whether the target is too small for an erasure code. It answers that with a 503, so only its message tells.
    pub fn lacks_datanodes(&self) -> bool {
        matches!(self, Self::Target(Error::Refused { message, .. }) if message.contains("datanodes, and the cluster has"))
    }

    /// Whether the target is a directory bucket, in which the key cannot be a path.
    pub fn is_about_path(&self) -> bool {
        matches!(self, Self::Target(error) if is_about_path(error))
    }

    /// The fault of a request to the source about an object that was there a moment ago.
    pub fn of_source_object(error: Error) -> Self {
        if matches!(error.status(), Some(404 | 412)) { Self::Changed } else { Self::Source(error) }
    }

    /// The fault of a request to the target that relies on what was there a moment ago.
    pub fn of_target_object(error: Error) -> Self {
        match &error {
            _ if is_about_path(&error) => Self::Target(error),
            Error::Refused { status: 404 | 409 | 412, code, .. } if code != "NoSuchBucket" => Self::Changed,
            _ => Self::Target(error),
        }
    }
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Source(error) if matches!(error.status(), Some(301 | 307)) => {
                write!(f, "at the source, {error}; use the endpoint and the --region of the bucket's own region")
            }
            Self::Source(error) => write!(f, "at the source, {error}"),
            // Unlike another store's messages, this store's quote no keys.
            Self::Target(error @ Error::Refused { message, .. }) if !message.is_empty() => {
                write!(f, "at the target, {error}: {message}")
            }
            Self::Target(error) => write!(f, "at the target, {error}"),
            Self::Changed => f.write_str("it kept changing while it was being copied"),
            Self::Inconsistent => f.write_str("the source sends other bytes each time that it is read"),
            Self::Other(reason) => f.write_str(reason),
        }
    }
}
