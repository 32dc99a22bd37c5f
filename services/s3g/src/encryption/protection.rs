//! The encryption of one object together with its object key: making both for a new object, and unlocking a stored one.

use ozone_cipher::{CipherError, SecretKey, rewrap_runs};
use ozone_core::node::blocking;
use ozone_proto::{Bucket, ChecksumAlgorithm, EncryptedRun, Encryption, EncryptionKind, EncryptionRule};

use super::choice;
use super::headers::{KeyHeaders, Requested, customer_key};
use crate::gateway::Gateway;
use crate::key_service::KeyService;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::operations::SSE_CUSTOMER;
use crate::request::call::Call;

/// The associated data of an object key that a customer's key wraps.
const OBJECT_KEY: &[u8] = b"object key";

/// How an object or an upload is encrypted, with the key that reading or writing it needs. The default is no encryption.
#[derive(Clone, Default)]
pub struct Protection {
    encryption: Option<Encryption>,
    /// The key that wraps the object's data keys under SSE-KMS and SSE-C.
    object_key: Option<SecretKey>,
}

fn internal(cause: CipherError) -> Error {
    Code::InternalError.because(cause)
}

fn key_service(gateway: &Gateway) -> Result<&KeyService> {
    let missing = || Code::NotImplemented.because("SSE-KMS needs a key service, and this store has none");
    gateway.key_service.as_ref().ok_or_else(missing)
}

/// The object key of SSE-KMS. It depends on the encryption context, so that the stored context cannot be changed.
fn with_context(from_service: &SecretKey, context: &str) -> SecretKey {
    from_service.derive("context", context.as_bytes())
}

/// Checks a bucket's new rule of the kind SSE-KMS. As on AWS, the key need not exist yet.
pub async fn check_rule(call: &Call, rule: &EncryptionRule) -> Result {
    let owner = call.check_allowed().await?.owner;
    choice::key_name(&rule.kms_key, key_service(&call.gateway)?.default_key(), &owner).map(drop)
}

/// Checks that these headers carry the customer's key of this object if it has one, and no key otherwise. Returns the
/// object key that it unwraps.
pub fn check_customer_key(
    call: &Call,
    names: KeyHeaders,
    encryption: Option<&Encryption>,
) -> Result<Option<SecretKey>> {
    let by_customer = encryption.filter(|encryption| encryption.kind() == EncryptionKind::Customer);
    let key_header = names[1];
    match (by_customer, customer_key(call, names)?) {
        (None, None) => Ok(None),
        (None, Some(_)) => Err(Code::InvalidRequest
            .because(format!("the object is not encrypted with a customer's key, so {key_header} does not apply"))),
        (Some(_), None) => Err(Code::InvalidRequest
            .because(format!("the object is encrypted with a customer's key, so the request needs {key_header}"))),
        (Some(encryption), Some(key)) => match key.unwrap_key(&encryption.wrapped_object_key, OBJECT_KEY) {
            Ok(object_key) => Ok(Some(object_key)),
            Err(_) => Err(Code::InvalidArgument
                .because(format!("{key_header} is not the key with which the object is encrypted"))
                .with("ArgumentName", key_header)),
        },
    }
}

impl Protection {
    /// Chooses the encryption of a new object or upload in this bucket, and makes its object key.
    pub async fn for_new_object(gateway: &Gateway, requested: Requested, bucket: &Bucket) -> Result<Self> {
        let no_rule = EncryptionRule::default();
        let rule = bucket.encryption.as_ref().unwrap_or(&no_rule);
        // An OM that gives a default is known to support encryption.
        if rule.kind() == EncryptionKind::None && !matches!(requested, Requested::Default) {
            Box::pin(gateway.require_encryption()).await?;
        }
        Self::create(gateway, choice::apply_rule(requested, rule)?, &bucket.owner).await
    }

    /// The same for an object that is encrypted in the background. An admin has asked for that, so it may use any key.
    pub async fn for_rewrite(gateway: &Gateway, rule: &EncryptionRule) -> Result<Self> {
        Self::create(gateway, choice::apply_rule(Requested::Default, rule)?, "").await
    }

    /// Unlocks the object to which the request appends, unless the request asks for another encryption than it has.
    pub async fn for_append(call: &Call, of_object: Option<Encryption>) -> Result<Self> {
        if !choice::fits(&Requested::of(call)?, of_object.as_ref()) {
            let rule = "send its customer's key if it has one, and otherwise no encryption header";
            return Err(
                Code::EncryptionTypeMismatch.because(format!("an append must be encrypted as its object is: {rule}"))
            );
        }
        Self::unlock(call, SSE_CUSTOMER, of_object).await
    }

    async fn create(gateway: &Gateway, chosen: Requested, owner: &str) -> Result<Self> {
        let of_kind = |kind: EncryptionKind| Encryption { kind: kind.into(), ..Encryption::default() };
        let (encryption, object_key) = match chosen {
            Requested::Default => return Ok(Self::default()),
            Requested::Store => (of_kind(EncryptionKind::Store), None),
            Requested::Kms { key_name, context, bucket_key_enabled } => {
                let service = key_service(gateway)?;
                let key_name = choice::key_name(&key_name, service.default_key(), owner)?;
                let (key, wrapped_object_key) = Box::pin(service.generate_key(key_name)).await?;
                let object_key = with_context(&key, &context);
                let encryption = Encryption {
                    kind: EncryptionKind::Kms.into(),
                    kms_key: key_name.to_owned(),
                    kms_context: context,
                    wrapped_object_key,
                    bucket_key_enabled,
                };
                (encryption, Some(object_key))
            }
            Requested::Customer(key) => {
                let object_key = SecretKey::generate().map_err(internal)?;
                let wrapped_object_key = key.wrap(object_key.as_bytes(), OBJECT_KEY).map_err(internal)?;
                (Encryption { wrapped_object_key, ..of_kind(EncryptionKind::Customer) }, Some(object_key))
            }
        };
        Ok(Self { encryption: Some(encryption), object_key })
    }

    /// Unwraps the object key of a stored object or upload: by the customer's key in these headers, or by the key service.
    pub async fn unlock(call: &Call, names: KeyHeaders, encryption: Option<Encryption>) -> Result<Self> {
        let mut object_key = check_customer_key(call, names, encryption.as_ref())?;
        match encryption.as_ref().map(|encryption| (encryption.kind(), encryption)) {
            None | Some((EncryptionKind::Store | EncryptionKind::Customer, _)) => {}
            Some((EncryptionKind::Kms, Encryption { kms_key, kms_context, wrapped_object_key, .. })) => {
                let service = call.gateway.key_service.as_ref().ok_or_else(|| {
                    Code::ServiceUnavailable.because("the object needs a key service, and this gateway has none")
                })?;
                let key = Box::pin(service.unwrap_key(kms_key, wrapped_object_key)).await?;
                object_key = Some(with_context(&key, kms_context));
            }
            Some((EncryptionKind::None, _)) => {
                return Err(Code::InternalError.because("the object's encryption is of an unknown kind"));
            }
        }
        Ok(Self { encryption, object_key })
    }

    pub fn encryption(&self) -> Option<&Encryption> {
        self.encryption.as_ref()
    }

    pub(super) fn object_key(&self) -> Option<&SecretKey> {
        self.object_key.as_ref()
    }

    fn customer_object_key(&self) -> Option<&SecretKey> {
        self.object_key().filter(|_| self.encryption().is_some_and(|it| it.kind() == EncryptionKind::Customer))
    }

    /// The ETag of bytes with this MD5. Under SSE-C it must tell nothing to those who lack the key, such as a lister.
    pub fn etag(&self, md5: &[u8; 16]) -> String {
        match self.customer_object_key() {
            Some(key) => hex::encode(&key.derive("etag", md5).as_bytes()[..md5.len()]),
            None => hex::encode(md5),
        }
    }

    /// The checksum to store: the one that was asked for, or else `fallback`. A checksum is stored unencrypted, so an
    /// object under SSE-C gets none unasked.
    pub fn checksum_algorithm(
        &self,
        asked: Option<ChecksumAlgorithm>,
        fallback: ChecksumAlgorithm,
    ) -> ChecksumAlgorithm {
        asked.unwrap_or(if self.customer_object_key().is_some() { ChecksumAlgorithm::None } else { fallback })
    }

    /// Whether an object with this protection may share the stored bytes of `source`. That takes the same kind and the
    /// same named key, so that destroying a named key leaves no way to the bytes that it protected.
    pub fn can_share_with(&self, source: &Self) -> bool {
        self.encryption().map(|it| (it.kind, &it.kms_key)) == source.encryption().map(|it| (it.kind, &it.kms_key))
    }

    /// Makes runs of `source` into runs of this object, by wrapping their data keys under its object key.
    pub async fn adopt(&self, source: &Self, mut runs: Vec<EncryptedRun>) -> Result<Vec<EncryptedRun>> {
        let (Some(from), Some(to)) = (source.object_key.clone(), self.object_key.clone()) else { return Ok(runs) };
        // An object may have 10,000 runs, which are too many for an async thread.
        blocking(move || rewrap_runs(&mut runs, &from, &to).map(|()| runs)).await.map_err(internal)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// These values come from Python's `cryptography` package. Stored objects depend on them, so they never change.
    #[test]
    fn object_keys_and_etags_match_the_golden_vectors() {
        let key = SecretKey::from_bytes(&Vec::from_iter(0..32)).unwrap();
        let wrapped = "0107070707070707070707070707070707a3eed02a6f6f36b538863e47e26c739fb52b5b581f0198636f2c8da869d3d2\
                       d2a27362727f4eab0b57d21db3fc7c7d28";
        assert_eq!(key.unwrap_key(&hex::decode(wrapped).unwrap(), OBJECT_KEY).unwrap().as_bytes(), key.as_bytes());
        let of_context = "320baf2fca0aaff43247d7454598058445d9b23645a24212cbd3656d7e5c1579";
        assert_eq!(hex::encode(with_context(&key, "e30=").as_bytes()), of_context);
        let etag = |kind: EncryptionKind| {
            let encryption = Some(Encryption { kind: kind.into(), ..Encryption::default() });
            Protection { encryption, object_key: Some(key.clone()) }.etag(&[0; 16])
        };
        assert_eq!(etag(EncryptionKind::Customer), "072d171e7e51e508d85d9958dec40699");
        assert_eq!(etag(EncryptionKind::Kms), "0".repeat(32));
    }
}
