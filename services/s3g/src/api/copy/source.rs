//! Finds the object that a copy names as its source, checks the conditions on it, and reads it.

use std::ops::Range;

use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use ozone_client::blocks::Hold;
use ozone_proto::write_request::CopySource;
use ozone_proto::{Attributes, ChecksumAlgorithm, Content, Key, Part, Refusal, Target};

use crate::encryption::Protection;
use crate::payload::digests::Digester;
use crate::payload::upload::check_complete;
use crate::protocol::error::{Result, required};
use crate::protocol::operations::{Operation, SOURCE_SSE_CUSTOMER};
use crate::request::call::{self, Call};
use crate::request::conditions::{self, Freshness};
use crate::request::copy_source;

const CONDITION_PREFIX: &str = "x-amz-copy-source-";

/// The object that a copy reads from.
pub struct Source {
    pub target: Target,
    generation: u64,
    /// The id of the version that was found. It is empty if the bucket has never had versions.
    pub version_id: String,
    pub content: Content,
    pub attributes: Attributes,
    /// The parts, if this is a multipart object.
    pub parts: Vec<Part>,
    pub protection: Protection,
}

impl Drop for Source {
    fn drop(&mut self) {
        ozone_cipher::wipe_keys(&mut self.content.runs);
    }
}

impl Source {
    pub async fn look_up(call: &Call) -> Result<Self> {
        let target = call.source_target(Operation::GetObject, copy_source::parse(&call.headers)?)?;
        let Key { generation, modified_at_ms, content, attributes, parts, version_id, .. } =
            call.gateway.om.key(target.clone()).await.map_err(|refusal| copy_source::explain(refusal, &target))?;
        let mut attributes = attributes.unwrap_or_default();
        let encryption = attributes.encryption.take();
        let content = required(content, "object's content")?;
        // This is built before the checks, so that the data keys of a refused copy are wiped too.
        let protection = Protection::default();
        let mut source = Self { target, generation, version_id, content, attributes, parts, protection };
        source.protection = Protection::unlock(call, SOURCE_SSE_CUSTOMER, encryption).await?;
        let freshness = conditions::check_read(call, CONDITION_PREFIX, &source.content.etag, modified_at_ms)?;
        if let Freshness::NotModified(condition) = freshness {
            return Err(conditions::failed(&format!("{CONDITION_PREFIX}{condition}")));
        }
        Ok(source)
    }

    /// Fails unless the caller may read the source's tags, which it could otherwise read from its copy.
    pub async fn check_tags_readable(&self, call: &Call) -> Result {
        let target = call::as_action(&self.target, Operation::GetObjectTagging);
        call.gateway.om.key_head(target).await.map(drop).map_err(|refusal| copy_source::explain(refusal, &self.target))
    }

    /// The source's bucket, key, version and generation, which OM checks at the commit.
    pub fn reference(&self) -> CopySource {
        let Target { bucket, key, version_id, .. } = self.target.clone();
        CopySource { bucket, key, generation: self.generation, version_id }
    }

    /// Keeps the source's blocks on the datanodes until the returned hold is dropped, even if the source is deleted. If
    /// OM refuses to share the blocks at the commit, the copy still has to read them.
    pub fn hold(&self, call: &Call) -> Hold {
        call.blocks().hold(self.generation)
    }

    pub fn read(&self, call: &Call, range: Range<u64>) -> BoxStream<'static, Result<Bytes, Refusal>> {
        self.protection.read(call, self.generation, self.content.blocks.clone(), &self.content.runs, range)
    }

    /// Reads a range to compute the size, ETag and checksum of a copy with this protection. The result has no blocks.
    pub async fn hash(
        &self,
        call: &Call,
        range: Range<u64>,
        algorithm: ChecksumAlgorithm,
        protection: &Protection,
    ) -> Result<Content> {
        let mut pieces = self.read(call, range.clone());
        let mut digester = Digester::new(algorithm);
        let mut size = 0;
        while let Some(piece) = pieces.try_next().await? {
            size += piece.len() as u64;
            digester.update(piece).await;
        }
        check_complete(range.end - range.start, size)?;
        Ok(digester.finish().await.describe(Content { size, ..Content::default() }, protection))
    }
}
