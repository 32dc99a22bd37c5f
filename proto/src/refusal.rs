//! Carries a [`Refusal`] through gRPC, so that the caller sees the reason that the server gave.

use std::fmt;

use prost::Message;
use tonic::{Code, Status};

use crate::{Reason, Refusal};

impl Reason {
    /// Builds a refusal with this reason and message.
    pub fn because(self, message: impl fmt::Display) -> Refusal {
        Refusal { reason: self.into(), message: message.to_string(), ..Refusal::default() }
    }
}

impl Refusal {
    /// Whether the same call may succeed a moment later, or on another member.
    pub fn is_transient(&self) -> bool {
        matches!(self.reason(), Reason::Unavailable | Reason::NotLeader)
    }
}

/// Unwraps a field that is optional in protobuf, but that the protocol requires.
pub fn required<T>(field: Option<T>, name: &str) -> Result<T, Refusal> {
    field.ok_or_else(|| Reason::InvalidArgument.because(format!("the message lacks its {name}")))
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal.reason() {
            Reason::Internal => Code::Internal,
            Reason::Unavailable | Reason::NotLeader => Code::Unavailable,
            Reason::BadToken => Code::Unauthenticated,
            Reason::AccessDenied => Code::PermissionDenied,
            Reason::InvalidArgument => Code::InvalidArgument,
            _ => Code::FailedPrecondition,
        };
        Status::with_details(code, refusal.reason().name(), refusal.encode_to_vec().into())
    }
}

impl From<Status> for Refusal {
    fn from(status: Status) -> Self {
        if !status.details().is_empty()
            && let Ok(refusal) = Refusal::decode(status.details())
        {
            return refusal;
        }
        // None of our handlers produced this status, so it comes from the transport.
        let reason = match status.code() {
            Code::Unimplemented => Reason::Unsupported,
            Code::OutOfRange => Reason::InvalidArgument,
            _ => Reason::Unavailable,
        };
        let mut cause: &dyn std::error::Error = &status;
        while let Some(deeper) = cause.source() {
            cause = deeper;
        }
        match cause.downcast_ref::<Status>() {
            Some(status) => reason.because(status.message()),
            None => reason.because(cause),
        }
    }
}
