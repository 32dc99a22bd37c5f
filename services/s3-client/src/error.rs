//! Why a request failed, and whether it is worth repeating.

use serde::Deserialize;

/// The longest message of a store that is kept.
const MAX_MESSAGE_CHARS: usize = 500;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The message is not displayed, because another store's can quote the access key. The answer to a HEAD has neither
    /// a code nor a message.
    #[error("the S3 store answers {status}{}{code}", if code.is_empty() { "" } else { " " })]
    Refused { status: u16, code: String, message: String },
    #[error("no answer from the S3 store: {0}")]
    NoAnswer(String),
    #[error("the answer is not one of S3: {0}")]
    Malformed(&'static str),
    #[error("the request cannot be sent: {0}")]
    Unsendable(String),
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ErrorDocument {
    code: String,
    #[serde(default)]
    message: String,
}

impl Error {
    /// Returns the refusal in an answer. A copy or a completion can answer 200, and then report an error in its body.
    pub(crate) fn in_answer(status: http::StatusCode, body: &[u8], may_fail_late: bool) -> Option<Self> {
        let document = || quick_xml::de::from_reader::<_, ErrorDocument>(body).ok();
        let ErrorDocument { code, message } = match status.is_success() {
            true => may_fail_late.then(document)??,
            false => document().unwrap_or_default(),
        };
        Some(Self::Refused {
            status: status.as_u16(),
            code: code.chars().filter(char::is_ascii_alphanumeric).take(64).collect(),
            message: message.chars().take(MAX_MESSAGE_CHARS).collect(),
        })
    }

    pub(crate) fn no_answer(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::NoAnswer(anyhow::Error::from_boxed(error.into()).root_cause().to_string())
    }

    pub(crate) fn timed_out(limit: std::time::Duration) -> Self {
        Self::NoAnswer(format!("nothing came for {} s", limit.as_secs()))
    }

    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Refused { status, .. } => Some(*status),
            _ => None,
        }
    }

    /// The S3 error code of a refusal, such as `NoSuchKey`.
    pub fn code(&self) -> Option<&str> {
        match self {
            Self::Refused { code, .. } => Some(code),
            _ => None,
        }
    }

    /// Whether the store lacks the operation.
    pub fn is_unsupported(&self) -> bool {
        matches!(self.status(), Some(405 | 501))
    }

    /// Whether the same request may succeed a little later.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Refused { status, code, .. } => {
                ["BadDigest", "InternalError", "RequestTimeout", "ServiceUnavailable", "SlowDown"].contains(&&**code)
                    || matches!(status, 408 | 429 | 500 | 502..=504 | 520..)
            }
            Self::NoAnswer(_) => true,
            Self::Malformed(_) | Self::Unsendable(_) => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_is_a_success_a_passing_failure_or_a_lasting_one() {
        let document = |code| format!("<Error><Code>{code}</Code><Message>about AKIA123</Message></Error>");
        for (status, body, wanted) in [
            (200, "<CopyObjectResult><ETag>a</ETag></CopyObjectResult>".to_owned(), None),
            (200, String::new(), None),
            (200, format!("  \n{}", document("InternalError")), Some(("200 InternalError", true))),
            (200, document("InvalidPart"), Some(("200 InvalidPart", false))),
            (301, document("PermanentRedirect"), Some(("301 PermanentRedirect", false))),
            (400, document("RequestTimeout"), Some(("400 RequestTimeout", true))),
            (404, String::new(), Some(("404", false))),
            (501, document("NotImplemented"), Some(("501 NotImplemented", false))),
            (502, "<html>".to_owned(), Some(("502", true))),
            (507, document("InsufficientStorage"), Some(("507 InsufficientStorage", false))),
        ] {
            let error = Error::in_answer(status.try_into().unwrap(), body.as_bytes(), true);
            let wanted = wanted.map(|(text, is_transient)| (format!("the S3 store answers {text}"), is_transient));
            assert_eq!(error.map(|error| (error.to_string(), error.is_transient())), wanted);
        }
    }

    #[test]
    fn an_object_that_looks_like_an_error_is_none() {
        assert!(Error::in_answer(http::StatusCode::OK, b"<Error><Code>SlowDown</Code></Error>", false).is_none());
    }
}
