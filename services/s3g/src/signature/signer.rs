//! Who signed a request, and in which way.

pub(super) const IN_HEADER: &str = "REST-HEADER";
pub(super) const IN_QUERY: &str = "REST-QUERY-STRING";
pub(super) const IN_FORM: &str = "POST";

/// The sender of a request whose signature has been verified. The default is the anonymous sender.
#[derive(Clone, Debug, Default)]
pub struct Signer {
    /// The user's name, which is empty for an anonymous request.
    pub user: String,
    pub access_key: String,
    /// Whether the signature covers `x-amz-content-sha256`, if the request has that header.
    pub covers_payload_hash: bool,
    /// The value of the condition key `s3:authType`: `REST-HEADER`, `REST-QUERY-STRING` or `POST`.
    pub auth_type: &'static str,
    /// The value of the condition key `s3:signatureversion`: `AWS4-HMAC-SHA256`, or `AWS` for version 2.
    pub signature_version: &'static str,
    /// When the request was signed. A version 2 URL or form does not say.
    pub signed_at_ms: Option<u64>,
    /// The region that a version 4 signature names.
    pub region: String,
}

impl Signer {
    pub fn is_anonymous(&self) -> bool {
        self.user.is_empty()
    }

    pub fn is_presigned(&self) -> bool {
        self.auth_type == IN_QUERY
    }
}
