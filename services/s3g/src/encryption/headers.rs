//! The headers with which a request asks for encryption, and those with which a response reports it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderMap;
use ozone_cipher::{SecretKey, Zeroizing};
use ozone_proto::{Encryption, EncryptionKind};
use s3s::crypto::{Checksum, Md5};
use serde_json::{Map, Value};

use crate::protocol::error::{Code, Error, Result};
use crate::protocol::headers::header;
use crate::protocol::operations::{SSE, SSE_BUCKET_KEY, SSE_CONTEXT, SSE_CUSTOMER, SSE_KMS_KEY};
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;

const AES256: &str = "AES256";
const KMS: &str = "aws:kms";
const MAX_CONTEXT_BYTES: usize = 2 << 10;

/// The names of the headers that carry a customer's algorithm, key and the key's MD5.
pub type KeyHeaders = [&'static str; 3];

/// The encryption that a request asks for.
#[derive(Debug)]
pub enum Requested {
    /// The request leaves it to the bucket.
    Default,
    Store,
    /// An empty `key_name` names no key.
    Kms {
        key_name: String,
        context: String,
        bucket_key_enabled: bool,
    },
    Customer(SecretKey),
}

/// An error about a header. It never quotes the value, which may be a key that was sent in the wrong place.
fn invalid(name: &str, rule: impl std::fmt::Display) -> Error {
    Code::InvalidArgument.because(format!("{name} {rule}")).with("ArgumentName", name)
}

/// Whether a customer's key has been protected on its way here.
fn is_secure(call: &Call) -> bool {
    call.context.is_secure || call.gateway.proxy_ends_tls
}

/// Reads the customer's key from these headers, if the request has any of them.
pub fn customer_key(call: &Call, names: KeyHeaders) -> Result<Option<SecretKey>> {
    parse_customer_key(&call.headers, names, is_secure(call))
}

fn parse_customer_key(headers: &HeaderMap, names: KeyHeaders, is_secure: bool) -> Result<Option<SecretKey>> {
    if !names.iter().any(|name| headers.contains_key(*name)) {
        return Ok(None);
    }
    let [algorithm_header, key_header, md5_header] = names;
    if !is_secure {
        let remedy = "behind a proxy that ends TLS, set s3g.trusted-proxies or s3g.proxy-ends-tls";
        return Err(invalid(key_header, format!("must be sent over HTTPS; {remedy}")));
    }
    let needed = |name| header(headers, name)?.ok_or_else(|| invalid(name, "is needed with a customer's key"));
    if needed(algorithm_header)? != AES256 {
        return Err(Code::InvalidEncryptionAlgorithmError
            .because(format!("{algorithm_header} must be {AES256}"))
            .with("ArgumentName", algorithm_header));
    }
    let bytes = BASE64_STANDARD.decode(&*needed(key_header)?).ok().map(Zeroizing::new);
    let key = bytes.and_then(|bytes| SecretKey::from_bytes(&bytes).ok());
    let key = key.ok_or_else(|| invalid(key_header, "must be 32 bytes in Base64"))?;
    let mut md5 = Md5::new();
    md5.update(key.as_bytes());
    if needed(md5_header)? != BASE64_STANDARD.encode(md5.finalize()) {
        return Err(invalid(md5_header, "is not the MD5 of the key"));
    }
    Ok(Some(key))
}

fn is_context(text: &str) -> bool {
    let pairs = BASE64_STANDARD.decode(text).ok().and_then(|json| serde_json::from_slice::<Map<_, _>>(&json).ok());
    text.len() <= MAX_CONTEXT_BYTES && pairs.is_some_and(|pairs| pairs.values().all(Value::is_string))
}

impl Requested {
    pub fn of(call: &Call) -> Result<Self> {
        Self::parse(&call.headers, is_secure(call))
    }

    fn parse(headers: &HeaderMap, is_secure: bool) -> Result<Self> {
        let value = |name| Ok::<_, Error>(header(headers, name)?.filter(|value| !value.is_empty()));
        let algorithm = value(SSE)?;
        if algorithm.as_deref() != Some(KMS) {
            for name in [SSE_KMS_KEY, SSE_CONTEXT] {
                if value(name)?.is_some() {
                    return Err(invalid(name, format!("needs {SSE}: {KMS}")));
                }
            }
        }
        let bucket_key_enabled = value(SSE_BUCKET_KEY)?.map_or(Ok(false), |text| text.to_ascii_lowercase().parse());
        let bucket_key_enabled = bucket_key_enabled.map_err(|_| invalid(SSE_BUCKET_KEY, "must be true or false"))?;
        match (algorithm.as_deref(), parse_customer_key(headers, SSE_CUSTOMER, is_secure)?) {
            (None, None) => Ok(Self::Default),
            (None, Some(key)) => Ok(Self::Customer(key)),
            (Some(_), Some(_)) => Err(invalid(SSE, "cannot be combined with a customer's key")),
            (Some(AES256), None) => Ok(Self::Store),
            (Some(KMS), None) => {
                let context = value(SSE_CONTEXT)?.unwrap_or_default().into_owned();
                if !context.is_empty() && !is_context(&context) {
                    let rule =
                        format!("must be a JSON object of strings, in at most {MAX_CONTEXT_BYTES} bytes of Base64");
                    return Err(invalid(SSE_CONTEXT, rule));
                }
                let key_name = value(SSE_KMS_KEY)?.unwrap_or_default().into_owned();
                Ok(Self::Kms { key_name, context, bucket_key_enabled })
            }
            (Some("aws:kms:dsse"), None) => Err(Error::unsupported("dual-layer encryption").with("Header", SSE)),
            (Some(_), None) => Err(invalid(SSE, format!("must be {AES256} or {KMS}"))),
        }
    }
}

/// Refuses a read that names an encryption, as S3 does. Its sender might think that the object is checked against it.
pub fn check_read_headers(call: &Call) -> Result {
    match [SSE, SSE_KMS_KEY].into_iter().find(|name| call.headers.contains_key(*name)) {
        Some(name) => Err(invalid(name, "is for writes: a read needs it for no kind of encryption")),
        None => Ok(()),
    }
}

/// Refuses a part that names another kind of encryption than its upload has. Its sender would think that it got that
/// kind. The name of a key is ignored, as ceph/s3-tests requires, and the response has the upload's.
pub fn check_part_headers(call: &Call, of_upload: Option<&Encryption>) -> Result {
    let Some(named) = call.header(SSE)?.filter(|named| !named.is_empty()) else { return Ok(()) };
    match (&*named, of_upload.map(Encryption::kind)) {
        (AES256, Some(EncryptionKind::Store)) | (KMS, Some(EncryptionKind::Kms)) => Ok(()),
        _ => Err(invalid(SSE, "differs from the encryption with which the upload was created")),
    }
}

/// Tells the client how an object is encrypted. Any customer's key in the request must have been checked.
pub fn set_headers(call: &Call, reply: &mut Reply, encryption: Option<&Encryption>) -> Result {
    let Some(encryption) = encryption else { return Ok(()) };
    match encryption.kind() {
        EncryptionKind::None => Ok(()),
        EncryptionKind::Store => reply::set(reply, SSE, AES256),
        EncryptionKind::Kms => {
            if encryption.bucket_key_enabled {
                reply::set(reply, SSE_BUCKET_KEY, "true")?;
            }
            if !encryption.kms_context.is_empty() && call.headers.contains_key(SSE_CONTEXT) {
                reply::set(reply, SSE_CONTEXT, &encryption.kms_context)?;
            }
            reply::set(reply, SSE_KMS_KEY, &encryption.kms_key)?;
            reply::set(reply, SSE, KMS)
        }
        EncryptionKind::Customer => {
            let [algorithm_header, _, md5_header] = SSE_CUSTOMER;
            if let Some(md5) = call.header(md5_header)? {
                reply::set(reply, md5_header, md5)?;
            }
            reply::set(reply, algorithm_header, AES256)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A key of 32 zeros, and its MD5.
    const KEY: &str = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";
    const MD5: &str = "cLyPS3KoaSFGi/joRB3OUQ==";

    fn parse(headers: &[(&'static str, &str)], is_secure: bool) -> String {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        match Requested::parse(&headers, is_secure) {
            Ok(Requested::Kms { key_name, context, bucket_key_enabled }) => {
                format!("Kms {key_name} {context} {bucket_key_enabled}")
            }
            Ok(other) => format!("{other:?}"),
            Err(error) => {
                assert!(!format!("{error:?}").contains(&KEY[..20]), "{error:?}");
                error.code.name().to_owned()
            }
        }
    }

    #[test]
    fn a_request_asks_for_exactly_one_kind_of_encryption() {
        let [algorithm, key, md5] = SSE_CUSTOMER;
        let customer = [(algorithm, AES256), (key, KEY), (md5, MD5)];
        for (headers, expected) in [
            (&[][..], "Default"),
            (&[(SSE, ""), (SSE_BUCKET_KEY, "false")], "Default"),
            (&[(SSE, AES256)], "Store"),
            (&[(SSE, KMS)], "Kms   false"),
            (&[(SSE, KMS), (SSE_KMS_KEY, "a"), (SSE_CONTEXT, "e30="), (SSE_BUCKET_KEY, "True")], "Kms a e30= true"),
            (&customer, "Customer(SecretKey(..))"),
            (&[(SSE, "aws:kms:dsse")], "NotImplemented"),
            (&[(SSE, KEY)], "InvalidArgument"),
            (&[(SSE_KMS_KEY, "a")], "InvalidArgument"),
            (&[(SSE, AES256), (SSE_CONTEXT, "e30=")], "InvalidArgument"),
            (&[(SSE, KMS), (SSE_CONTEXT, "W10=")], "InvalidArgument"),
            (&[(SSE, KMS), (SSE_BUCKET_KEY, "yes")], "InvalidArgument"),
            (&[(SSE, AES256), customer[0], customer[1], customer[2]], "InvalidArgument"),
            (&customer[..2], "InvalidArgument"),
            (&customer[1..], "InvalidArgument"),
            (&[(algorithm, "AES192"), customer[1], customer[2]], "InvalidEncryptionAlgorithmError"),
            (&[customer[0], (key, &KEY[4..]), customer[2]], "InvalidArgument"),
            (&[customer[0], customer[1], (md5, KEY)], "InvalidArgument"),
        ] {
            assert_eq!(parse(headers, true), expected, "{headers:?}");
        }
        assert_eq!(parse(&customer, false), "InvalidArgument");
        assert_eq!(parse(&[(SSE, AES256)], false), "Store");
    }
}
