//! Copies objects into one bucket: by sharing their blocks where OM allows it, and otherwise by moving their bytes.
//! Encrypted bytes are moved as they are stored, so no kind of encryption needs its key here.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use ozone_client::blocks::{BlockClient, ObjectWriter, WrittenBlocks};
use ozone_client::{Cluster, Om};
use ozone_core::settings::Settings;
use ozone_core::version::Feature;
use ozone_proto::write_request::{
    AbortUpload, ChosenPart, CompleteUpload, CopyKey, CreateUpload, Operation, PutKey, PutPart,
};
use ozone_proto::{
    Content, EncryptionKind, ErasureCode, ObjectChecksum, Part, Reason, Refusal, WriteResponse, is_cold_class, required,
};
use tokio::sync::{OnceCell, Semaphore};

use super::object::Object;
use super::stored::{StoredPart, cut};
use crate::admin::as_admin;

/// How many objects have their bytes moved at a time.
const MAX_MOVING_OBJECTS: usize = 4;
/// The memory for chunks in flight. It is small, because on Kubernetes the command shares its pod with a server.
const BUFFER_BYTES: u64 = 32 << 20;
/// The lowest `om.delete-after` that a cluster can have. The command must renew its holds on the objects that it reads
/// within that delay. It does not know the cluster's actual setting, so it assumes the shortest.
const SHORTEST_DELETE_AFTER: Duration = Duration::from_secs(1);

pub struct Copier {
    cluster: Cluster,
    destination: Destination,
    /// Whether the cluster's version and the two buckets' replication allow copies to share blocks.
    can_share: bool,
    /// The mover is created only when an object first needs it, because sharing needs neither SCM nor the datanodes.
    mover: OnceCell<Mover>,
}

/// The bucket that the copies are written to.
struct Destination {
    om: Om,
    bucket: String,
    code: ErasureCode,
    cold_code: ErasureCode,
    has_default_encryption: bool,
}

/// Reads objects from the datanodes and writes them anew. Their ETags and checksums are carried over and not computed
/// again, since every chunk is checked against its own checksum as it is read.
struct Mover {
    blocks: BlockClient,
    slots: Semaphore,
}

impl Copier {
    pub async fn between(cluster: &Cluster, source_bucket: &str, target_bucket: &str) -> Result<Self, Refusal> {
        let om = cluster.om();
        let source_code = om.bucket(as_admin(source_bucket, "")).await?.code();
        let target = om.bucket(as_admin(target_bucket, "")).await?;
        Ok(Self {
            cluster: cluster.clone(),
            destination: Destination {
                om: om.clone(),
                bucket: target_bucket.to_owned(),
                code: target.code(),
                cold_code: target.cold_code(),
                has_default_encryption: target
                    .encryption
                    .as_ref()
                    .is_some_and(|rule| rule.kind() != EncryptionKind::None),
            },
            can_share: target.code() == source_code && om.has_feature(Feature::SHARED_BLOCKS).await?,
            mover: OnceCell::new(),
        })
    }

    /// Whether `current` should stay in place of `saved`. An equal object in other blocks is read through, because
    /// either of the two may be the one whose data is lost. It stays if it is whole.
    pub async fn should_keep(&self, current: &Object, saved: &Object) -> Result<bool, Refusal> {
        if !current.is_same_as(saved) {
            return Ok(false);
        }
        if current.content.blocks == saved.content.blocks {
            return Ok(true);
        }
        self.mover().await?.reads_whole(current).await
    }

    /// Whether a copy of the object is unencrypted although the bucket encrypts its new objects.
    pub fn bypasses_encryption(&self, object: &Object) -> bool {
        self.destination.has_default_encryption && object.attributes.encryption.is_none()
    }

    async fn mover(&self) -> Result<&Mover, Refusal> {
        self.mover.get_or_try_init(|| Mover::new(&self.cluster)).await
    }

    /// Stores a copy of `object` under `key`, in place of any object that has that key.
    pub async fn copy(&self, object: Object, key: &str) -> Result<(), Refusal> {
        if self.can_share {
            let Object { source, content, attributes, parts } = object.clone();
            let copy = CopyKey {
                source: Some(source),
                content: Some(content),
                attributes: Some(attributes),
                condition: None,
                parts,
            };
            match self.destination.write(key, Operation::CopyKey(copy)).await {
                // Fall back to moving the bytes. OM refuses to share a source with very many small blocks, or to put a
                // slice of a block into a bucket with a byte quota.
                Err(refusal) if refusal.reason() == Reason::NotShareable => {}
                outcome => return outcome.map(drop),
            }
        }
        self.mover().await?.copy(object, &self.destination, key).await
    }

    /// Gives back the block leases, so that the blocks of failed copies are freed without waiting for them to expire.
    pub async fn close(&self) {
        if let Some(mover) = self.mover.get() {
            mover.blocks.close().await;
        }
    }
}

impl Destination {
    async fn write(&self, key: &str, operation: Operation) -> Result<WriteResponse, Refusal> {
        self.om.write(as_admin(&self.bucket, key), operation).await
    }
}

fn does_not_add_up() -> Refusal {
    Reason::Internal.because("the object's size is not that of its parts, or of its encrypted runs")
}

impl Mover {
    async fn new(cluster: &Cluster) -> Result<Self, Refusal> {
        let settings = Settings {
            replication_factor: cluster.scm().overview().await?.replication_factor.into(),
            s3g_buffer_bytes: BUFFER_BYTES,
            delete_after: SHORTEST_DELETE_AFTER,
            ..Settings::default()
        };
        Ok(Self { blocks: BlockClient::new(cluster.clone(), &settings), slots: Semaphore::new(MAX_MOVING_OBJECTS) })
    }

    /// Returns false if some of the object's data is lost, and an error if that cannot be told now.
    async fn reads_whole(&self, Object { source, content, .. }: &Object) -> Result<bool, Refusal> {
        let _slot = self.slots.acquire().await.map_err(|closed| Reason::Internal.because(closed))?;
        let stored_size = content.stored_size().ok_or_else(does_not_add_up)?;
        let stream = self.blocks.read(source.generation, content.blocks.clone(), 0..stored_size);
        match stream.try_for_each(|_| std::future::ready(Ok(()))).await {
            Err(refusal) if refusal.reason() == Reason::DataLost => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    async fn copy(&self, object: Object, destination: &Destination, key: &str) -> Result<(), Refusal> {
        let _slot = self.slots.acquire().await.map_err(|closed| Reason::Internal.because(closed))?;
        let is_upload = object.fits_an_upload();
        let Object { source, content, attributes, parts } = object;
        // The hold also covers the time between the reads of two parts.
        let _hold = self.blocks.hold(source.generation);
        let code = if is_cold_class(&attributes.storage_class) { destination.cold_code } else { destination.code };
        let write = async |code: ErasureCode, range: Range<u64>| {
            let stream = self.blocks.read(source.generation, content.blocks.clone(), range.clone());
            write_all(stream, self.blocks.writer(code), range.end - range.start).await
        };
        if !is_upload {
            let stored_size = content.stored_size().ok_or_else(does_not_add_up)?;
            let written = write(self.blocks.code_for(code, content.size), 0..stored_size).await?;
            let content = Some(Content { blocks: written.blocks.clone(), ..content.clone() });
            let put = PutKey { content, attributes: Some(attributes), condition: None };
            return destination.write(key, Operation::PutKey(put)).await.map(drop);
        }

        // Without sharing, the only way to keep the parts is a multipart upload.
        let described = |Part { number, content, .. }| Ok((number, required(content, "content of a part")?));
        let parts = parts.into_iter().map(described).collect::<Result<Vec<(u32, Content)>, Refusal>>()?;
        let stored_parts = cut(&content, parts.iter().map(|(_, part)| part.size)).ok_or_else(does_not_add_up)?;
        let checksum = content.checksum.clone().map(|whole| ObjectChecksum { digest: Default::default(), ..whole });
        let create = CreateUpload { attributes: Some(attributes), checksum };
        let upload_id = destination.write(key, Operation::CreateUpload(create)).await?.upload_id;
        let upload = async {
            let mut chosen = Vec::new();
            for ((number, part), StoredPart { range, runs }) in parts.into_iter().zip(stored_parts) {
                chosen.push(ChosenPart { number, etag: part.etag.clone() });
                let written = write(code, range).await?;
                let content = Some(Content { blocks: written.blocks.clone(), runs, ..part });
                destination
                    .write(key, Operation::PutPart(PutPart { upload_id: upload_id.clone(), number, content }))
                    .await?;
            }
            let Content { etag, checksum, .. } = content.clone();
            let complete =
                CompleteUpload { upload_id: upload_id.clone(), parts: chosen, etag, checksum, condition: None };
            destination.write(key, Operation::CompleteUpload(complete)).await
        };
        let Err(refusal) = upload.await else { return Ok(()) };
        match destination.write(key, Operation::AbortUpload(AbortUpload { upload_id: upload_id.clone() })).await {
            Ok(_) => Err(refusal),
            Err(_) => {
                Err(refusal.reason().because(format!("{refusal}; its upload {upload_id} may need to be aborted")))
            }
        }
    }
}

/// Writes a stream of `length` bytes to the datanodes. Keep the result until OM has committed its blocks.
async fn write_all(
    mut stream: BoxStream<'static, Result<Bytes, Refusal>>,
    mut writer: ObjectWriter,
    length: u64,
) -> Result<WrittenBlocks, Refusal> {
    let mut written = 0;
    while let Some(piece) = stream.try_next().await? {
        written += piece.len() as u64;
        writer.write(piece).await?;
    }
    if written != length {
        return Err(Reason::DataLost.because("the object lacks some of its blocks"));
    }
    writer.finish().await
}
