//! Computes the MD5 and the S3 checksum of a body. A large body is hashed on another thread while it is being stored.

use bytes::Bytes;
use ozone_proto::{ChecksumAlgorithm as Algorithm, Content, ObjectChecksum};
use s3s::checksum::ChecksumHasher;
use s3s::crypto::{Checksum, Md5};
use tokio::task::JoinHandle;

use crate::encryption::Protection;
use crate::protocol::error::{Code, Result};

const BATCH_BYTES: usize = 512 << 10;
/// The most pieces in a batch. However small a piece is, it keeps alive the whole buffer that it was read into.
const BATCH_PIECES: usize = 64;
/// A batch up to this size is hashed on the calling thread, because handing it to another would cost about as much.
const INLINE_BYTES: usize = 64 << 10;

/// Computes one S3 checksum.
pub struct Hasher(ChecksumHasher);

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        Self(ChecksumHasher {
            crc32: (algorithm == Algorithm::Crc32).then(Checksum::new),
            crc32c: (algorithm == Algorithm::Crc32c).then(Checksum::new),
            crc64nvme: (algorithm == Algorithm::Crc64nvme).then(Checksum::new),
            sha1: (algorithm == Algorithm::Sha1).then(Checksum::new),
            sha256: (algorithm == Algorithm::Sha256).then(Checksum::new),
        })
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> Vec<u8> {
        fn digest(hasher: Option<impl Checksum>) -> Option<Vec<u8>> {
            hasher.map(|hasher| hasher.finalize().as_ref().to_vec())
        }
        let ChecksumHasher { crc32, crc32c, crc64nvme, sha1, sha256 } = self.0;
        digest(crc32).or(digest(crc32c)).or(digest(crc64nvme)).or(digest(sha1)).or(digest(sha256)).unwrap_or_default()
    }
}

/// The MD5 and the S3 checksum of a whole body.
pub struct Digests {
    pub md5: [u8; 16],
    pub checksum: ObjectChecksum,
}

impl Digests {
    /// Gives `content` the ETag and the checksum that these digests make under this protection.
    pub fn describe(self, content: Content, protection: &Protection) -> Content {
        let checksum = Some(self.checksum).filter(|checksum| checksum.algorithm() != Algorithm::None);
        Content { etag: protection.etag(&self.md5), checksum, ..content }
    }
}

struct Hashers {
    md5: Md5,
    checksum: Hasher,
}

impl Hashers {
    fn hash_batch(mut self: Box<Self>, batch: Vec<Bytes>) -> Box<Self> {
        for piece in batch {
            self.md5.update(&piece);
            self.checksum.update(&piece);
        }
        self
    }
}

/// The hashers, which are either idle or in use by a blocking task that hashes the previous batch.
enum HashingState {
    Done(Box<Hashers>),
    Running(JoinHandle<Box<Hashers>>),
}

impl HashingState {
    async fn wait(self) -> Result<Box<Hashers>> {
        match self {
            Self::Done(hashers) => Ok(hashers),
            Self::Running(task) => task.await.map_err(|_| Code::ServiceUnavailable.because("the gateway is stopping")),
        }
    }
}

/// Computes the [`Digests`] of a body in batches, as its pieces arrive.
pub struct Digester {
    algorithm: Algorithm,
    work: HashingState,
    batch: Vec<Bytes>,
    batch_bytes: usize,
}

impl Digester {
    pub fn new(algorithm: Algorithm) -> Self {
        let hashers = Hashers { md5: Md5::new(), checksum: Hasher::new(algorithm) };
        Self { algorithm, work: HashingState::Done(Box::new(hashers)), batch: Vec::new(), batch_bytes: 0 }
    }

    pub async fn update(mut self, piece: Bytes) -> Result<Self> {
        self.batch_bytes += piece.len();
        self.batch.push(piece);
        if self.batch_bytes >= BATCH_BYTES || self.batch.len() >= BATCH_PIECES { self.flush().await } else { Ok(self) }
    }

    pub async fn finish(self) -> Result<Digests> {
        let Self { algorithm, work, .. } = self.flush().await?;
        let Hashers { md5, checksum } = *work.wait().await?;
        let checksum = ObjectChecksum { algorithm: algorithm.into(), digest: checksum.finish(), composite: false };
        Ok(Digests { md5: md5.finalize(), checksum })
    }

    async fn flush(self) -> Result<Self> {
        let Self { algorithm, work, batch, batch_bytes } = self;
        let hashers = work.wait().await?;
        let work = match batch_bytes <= INLINE_BYTES {
            true => HashingState::Done(hashers.hash_batch(batch)),
            false => HashingState::Running(tokio::task::spawn_blocking(move || hashers.hash_batch(batch))),
        };
        Ok(Self { algorithm, work, batch: Vec::new(), batch_bytes: 0 })
    }
}
