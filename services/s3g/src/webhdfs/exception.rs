//! WebHDFS's errors. Each names a Java exception, which Hadoop's client throws again and fsspec turns into Python's.

use std::fmt::Display;

use http::StatusCode;
use ozone_proto::Refusal;
use serde_json::json;

use super::json;
use crate::protocol::error::{Code, Error};
use crate::protocol::reply::Reply;

pub type Result<T = (), E = Exception> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    AccessControl,
    /// The gateway is at one of its limits.
    Busy,
    EndOfFile,
    FileAlreadyExists,
    FileNotFound,
    IllegalArgument,
    /// The source of a rename is the root, or holds its target.
    Immovable,
    Internal,
    /// A refusal for which Hadoop has no class of its own.
    Io,
    NotEmpty,
    ParentNotDirectory,
    Quota,
    Unavailable,
    Unsupported,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Exception {
    pub class: Class,
    pub message: String,
}

impl Class {
    pub fn because(self, message: impl Display) -> Exception {
        Exception { class: self, message: message.to_string() }
    }

    fn java_name(self) -> &'static str {
        match self {
            Self::AccessControl => "org.apache.hadoop.security.AccessControlException",
            Self::Busy | Self::Unavailable => "org.apache.hadoop.ipc.RetriableException",
            Self::EndOfFile => "java.io.EOFException",
            Self::FileAlreadyExists => "org.apache.hadoop.fs.FileAlreadyExistsException",
            Self::FileNotFound => "java.io.FileNotFoundException",
            Self::IllegalArgument => "java.lang.IllegalArgumentException",
            Self::Immovable | Self::Internal | Self::Io => "java.io.IOException",
            Self::NotEmpty => "org.apache.hadoop.fs.PathIsNotEmptyDirectoryException",
            Self::ParentNotDirectory => "org.apache.hadoop.fs.ParentNotDirectoryException",
            Self::Quota => "org.apache.hadoop.hdfs.protocol.DSQuotaExceededException",
            Self::Unsupported => "java.lang.UnsupportedOperationException",
        }
    }

    /// HDFS answers 403 for most exceptions. None gets 401, for which Hadoop's client drops the message.
    fn status(self) -> StatusCode {
        match self {
            Self::IllegalArgument | Self::Unsupported => StatusCode::BAD_REQUEST,
            Self::FileNotFound => StatusCode::NOT_FOUND,
            Self::Internal => StatusCode::INTERNAL_SERVER_ERROR,
            Self::Busy | Self::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::FORBIDDEN,
        }
    }
}

impl Exception {
    /// Logs the exception if the cluster is at fault, and not the client.
    pub fn log(&self, request_id: &str) {
        if matches!(self.class, Class::Internal | Class::Unavailable) {
            tracing::warn!(request_id, error = %self, "a request failed");
        }
    }

    pub fn reply(&self) -> Reply {
        let java_name = self.class.java_name();
        let mut reply = json::reply(&json!({ "RemoteException": {
            "exception": java_name.rsplit('.').next(),
            "javaClassName": java_name,
            // A message may quote a path, and clients print it to a terminal.
            "message": self.message.replace(char::is_control, "\u{fffd}"),
        }}));
        *reply.status_mut() = self.class.status();
        reply
    }
}

impl From<Error> for Exception {
    fn from(error: Error) -> Self {
        let class = match error.code {
            Code::AccessDenied | Code::InvalidAccessKeyId => Class::AccessControl,
            Code::DirectoryNotEmpty => Class::NotEmpty,
            Code::InternalError | Code::InsufficientStorage => Class::Internal,
            Code::InvalidArgument | Code::InvalidPath | Code::KeyTooLongError => Class::IllegalArgument,
            Code::IsADirectory | Code::PreconditionFailed => Class::FileAlreadyExists,
            Code::NoSuchBucket | Code::NoSuchKey => Class::FileNotFound,
            Code::NotADirectory => Class::ParentNotDirectory,
            Code::NotImplemented => Class::Unsupported,
            Code::QuotaExceeded => Class::Quota,
            Code::ServiceUnavailable => Class::Unavailable,
            Code::SlowDown => Class::Busy,
            _ => Class::Io,
        };
        class.because(error.message)
    }
}

impl From<Refusal> for Exception {
    fn from(refusal: Refusal) -> Self {
        Error::from(refusal).into()
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;
    use ozone_proto::Reason;
    use serde_json::Value;

    use super::*;

    #[tokio::test]
    async fn a_refusal_becomes_the_exception_that_clients_know() {
        for (reason, status, name) in [
            (Reason::AccessDenied, 403, "AccessControlException"),
            (Reason::NoSuchAccessKey, 403, "AccessControlException"),
            (Reason::NoSuchBucket, 404, "FileNotFoundException"),
            (Reason::DirectoryNotEmpty, 403, "PathIsNotEmptyDirectoryException"),
            (Reason::NotInThisBucket, 403, "IOException"),
            (Reason::NotFinalized, 400, "UnsupportedOperationException"),
            (Reason::DataLost, 500, "IOException"),
            (Reason::Unavailable, 503, "RetriableException"),
        ] {
            let reply = Exception::from(reason.because("a\u{1b}\"b")).reply();
            assert_eq!(reply.status(), status, "{reason:?}");
            let text = BodyExt::collect(reply.into_body()).await.unwrap().to_bytes();
            let exception = &serde_json::from_slice::<Value>(&text).unwrap()["RemoteException"];
            assert_eq!(exception["exception"], name);
            assert_eq!(exception["message"], "a\u{fffd}\"b");
        }
    }
}
