//! Computes the MD5 and the S3 checksum of a body. The MD5 of a large body is computed on another thread
//! while it is being stored.

use bytes::Bytes;
use ozone_proto::{ChecksumAlgorithm as Algorithm, Content, ObjectChecksum};
use s3s::checksum::ChecksumHasher;
use s3s::crypto::Checksum;

use super::md5::Md5;
use crate::encryption::Protection;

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

/// Computes the [`Digests`] of a body as its pieces arrive.
pub struct Digester {
    algorithm: Algorithm,
    md5: Md5,
    checksum: Box<Hasher>,
}

impl Digester {
    pub fn new(algorithm: Algorithm) -> Self {
        Self { algorithm, md5: Md5::new(), checksum: Box::new(Hasher::new(algorithm)) }
    }

    pub async fn update(&mut self, piece: Bytes) {
        // The checksum is computed here, while the piece is still in the processor's cache.
        self.checksum.update(&piece);
        self.md5.update(piece).await;
    }

    pub async fn finish(self) -> Digests {
        let Self { algorithm, md5, checksum } = self;
        let checksum = ObjectChecksum { algorithm: algorithm.into(), digest: checksum.finish(), composite: false };
        Digests { md5: md5.finish().await, checksum }
    }
}
