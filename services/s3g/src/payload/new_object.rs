//! An object that a PUT, a form, a copy or a new upload is about to create: how it is stored, and its commit.

use ozone_core::limits::MIB;
use ozone_proto::write_request::{Operation, PutKey};
use ozone_proto::{
    Attributes, Bucket, ChecksumAlgorithm, Condition, Content, ErasureCode, Layout, Reason, WriteResponse,
    is_cold_class,
};

use super::upload;
use crate::encryption::{self, Protection, Requested, StoredBody};
use crate::protocol::error::{Code, Result};
use crate::protocol::reply::Reply;
use crate::protocol::version_headers;
use crate::request::call::Call;
use crate::request::{attributes, conditions};

/// The largest body that is read on the strength of an earlier write's success.
const MAX_UNCHECKED_BODY_BYTES: u64 = MIB;
/// Blocks that no key has yet are kept by their leases, so reading them needs no generation.
const NO_GENERATION: u64 = 0;

pub struct NewObject {
    pub attributes: Attributes,
    pub condition: Option<Condition>,
    pub protection: Protection,
    /// The erasure code of the bucket, or that of the object's storage class.
    pub code: ErasureCode,
}

/// An object or a part that OM has stored.
pub struct Committed {
    pub response: WriteResponse,
    pub protection: Protection,
}

impl Committed {
    /// Sets the headers that give the object's version, expiry and encryption.
    pub fn set_headers(&self, call: &Call, reply: &mut Reply) -> Result {
        version_headers::set_of_write(reply, &self.response)?;
        encryption::set_headers(call, reply, self.protection.encryption())
    }
}

impl NewObject {
    /// Reads a request that brings a body, and asks OM whether it is allowed. That spares the datanodes a body that OM
    /// would refuse. A body whose `length` is known to be small is not worth a call of its own. OM decides again at the
    /// commit.
    pub async fn of_request(call: &Call, length: Option<u64>) -> Result<Self> {
        let attributes = attributes::from_request(call)?;
        let condition = conditions::for_write(call)?;
        // A fault in these headers is reported after the access check, because a policy may deny the request for them.
        let requested = Requested::of(call);
        let is_usual = matches!(requested, Ok(Requested::Default | Requested::Store));
        let bucket = if matches!(length, Some(0..=MAX_UNCHECKED_BODY_BYTES)) && is_usual {
            call.gateway.check_bucket(&call.target).await?
        } else {
            let bucket = call.check_allowed().await?;
            // OM has checked the path, but does not know the length yet.
            if bucket.layout() == Layout::Directory && call.target.key.ends_with('/') && matches!(length, Some(1..)) {
                return Err(Code::InvalidPath.because("a key that ends in a slash is a directory, which takes no body"));
            }
            bucket.into()
        };
        Self::new(call, &bucket, attributes, condition, requested?).await
    }

    pub async fn new(
        call: &Call,
        bucket: &Bucket,
        mut attributes: Attributes,
        condition: Option<Condition>,
        requested: Requested,
    ) -> Result<Self> {
        let protection = Protection::for_new_object(&call.gateway, requested, bucket).await?;
        attributes.encryption = protection.encryption().cloned();
        let code = if is_cold_class(&attributes.storage_class) { bucket.cold_code() } else { bucket.code() };
        Ok(Self { attributes, condition, protection, code })
    }

    /// The same object under the bucket's present default encryption. Use this when OM answers `EncryptionRequired`.
    pub async fn with_present_default(self, call: &Call) -> Result<Self> {
        Self::new(call, &call.check_allowed().await?, self.attributes, self.condition, Requested::Default).await
    }

    /// The erasure code with which an object of this size is written.
    pub fn code_for(&self, call: &Call, size: u64) -> ErasureCode {
        call.gateway.blocks.code_for(self.code, size)
    }

    pub async fn commit(self, call: &Call, stored: StoredBody) -> Result<Committed> {
        if self.protection.encryption().is_some() {
            return self.commit_once(call, stored).await;
        }
        let put = put_key(stored.content.clone(), self.attributes.clone(), self.condition.clone());
        match call.gateway.write(call.target.clone(), put).await {
            // The future is boxed so that this rare path does not enlarge the future of every write.
            Err(refusal) if refusal.reason() == Reason::EncryptionRequired => {
                Box::pin(self.encrypt_and_commit(call, stored)).await
            }
            outcome => Ok(Committed { response: outcome?, protection: self.protection }),
        }
    }

    async fn commit_once(self, call: &Call, StoredBody { content, written }: StoredBody) -> Result<Committed> {
        let response = call.write(put_key(content, self.attributes, self.condition)).await?;
        drop(written);
        Ok(Committed { response, protection: self.protection })
    }

    /// The bucket has begun to encrypt since the gateway looked it up. The client's body is gone by now, so the bytes
    /// are read back from the datanodes. Their first blocks are never committed, and are deleted when their lease ends.
    async fn encrypt_and_commit(self, call: &Call, unencrypted: StoredBody) -> Result<Committed> {
        let object = self.with_present_default(call).await?;
        let Content { size, etag, checksum, blocks, .. } = unencrypted.content;
        let pieces = call.blocks().read(NO_GENERATION, blocks, 0..size);
        let code = object.code_for(call, size);
        let mut stored =
            upload::store_copy(call, pieces, size, &object.protection, ChecksumAlgorithm::None, code).await?;
        drop(unencrypted.written);
        stored.content = Content { etag, checksum, ..stored.content };
        object.commit_once(call, stored).await
    }
}

fn put_key(content: Content, attributes: Attributes, condition: Option<Condition>) -> Operation {
    Operation::PutKey(PutKey { content: Some(content), attributes: Some(attributes), condition })
}
