//! The aws-chunked encoding of a request body.

use bytes::Bytes;

use super::signer::{Signer, sha256_hex};

/// How to frame a body. The fields can contradict each other, to make a faulty request.
#[derive(Clone)]
pub struct Chunked {
    pub chunk_size: usize,
    pub signed: bool,
    /// The trailer that the `x-amz-trailer` header declares.
    pub declared_trailer: Option<String>,
    pub sent_trailer: Option<(String, String)>,
    /// Ends the body after this many chunks.
    pub cut_after: Option<usize>,
}

impl Chunked {
    pub fn signed(chunk_size: usize) -> Self {
        Self { chunk_size, signed: true, declared_trailer: None, sent_trailer: None, cut_after: None }
    }

    /// Unsigned chunks with a trailer, as SDKs send them over HTTPS.
    pub fn with_trailer(chunk_size: usize, name: &str, value: &str) -> Self {
        Self {
            signed: false,
            declared_trailer: Some(name.into()),
            sent_trailer: Some((name.into(), value.into())),
            ..Self::signed(chunk_size)
        }
    }

    pub(super) fn payload_hash(&self) -> &'static str {
        match (self.signed, &self.declared_trailer) {
            (true, None) => "STREAMING-AWS4-HMAC-SHA256-PAYLOAD",
            (true, Some(_)) => "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
            (false, _) => "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
        }
    }

    /// Frames `data`. `signature` is the request's own signature, which starts the chain of chunk signatures.
    pub(super) fn encode(&self, data: &[u8], signer: &Signer, mut signature: String) -> Bytes {
        let mut out = Vec::new();
        for (index, chunk) in data.chunks(self.chunk_size).chain([&[][..]]).enumerate() {
            if self.cut_after == Some(index) {
                return out.into();
            }
            out.extend(format!("{:x}", chunk.len()).bytes());
            if self.signed {
                signature = signer.sign("-PAYLOAD", &format!("{signature}\n{}\n{}", sha256_hex(""), sha256_hex(chunk)));
                out.extend(format!(";chunk-signature={signature}").bytes());
            }
            out.extend(b"\r\n");
            if !chunk.is_empty() {
                out.extend(chunk);
                out.extend(b"\r\n");
            }
        }
        if let Some((name, value)) = &self.sent_trailer {
            out.extend(format!("{name}:{value}\r\n").bytes());
            if self.signed {
                let subject = format!("{signature}\n{}", sha256_hex(format!("{name}:{value}\n")));
                out.extend(format!("x-amz-trailer-signature:{}\r\n", signer.sign("-TRAILER", &subject)).bytes());
            }
        }
        out.extend(b"\r\n");
        out.into()
    }
}
