//! The form in which datanodes hold an object's bytes, which is ciphertext if the object is encrypted.

use bytes::Bytes;
use futures::TryStreamExt;
use ozone_client::blocks::BlockClient;
use ozone_core::limits::ADMIN_USER;
use ozone_core::settings::Settings;
use ozone_proto::{Encryption, EncryptionKind, Role, SEGMENT_BYTES, SEGMENT_TAG_BYTES, Target};

use crate::LocalCluster;

const SEGMENT: usize = SEGMENT_BYTES as usize;
const TAG: usize = SEGMENT_TAG_BYTES as usize;

/// Whether a cluster encrypts the objects whose requests and buckets do not say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AtRest {
    /// This is the default of a new cluster.
    Encrypted,
    Plain,
}

impl AtRest {
    /// The cluster's setting for this. `Encrypted` needs none, so tests that use it test the default.
    pub const fn setting(self) -> &'static str {
        match self {
            Self::Encrypted => "",
            Self::Plain => "om.default-encryption=none",
        }
    }

    /// How many bytes are stored for a PUT or a part of this length.
    pub const fn stored_len(self, body_len: usize) -> usize {
        match self {
            Self::Encrypted => body_len + body_len.div_ceil(SEGMENT) * TAG,
            Self::Plain => body_len,
        }
    }

    /// The length of the shortest body for which at least this many bytes are stored. Exactly so many are, unless an
    /// encrypted body's last segment would then have room only for its tag.
    pub const fn body_len(self, stored_len: usize) -> usize {
        let rest = stored_len % (SEGMENT + TAG);
        let whole_segments = stored_len / (SEGMENT + TAG) * SEGMENT;
        match (self, rest) {
            (Self::Plain, _) => stored_len,
            (Self::Encrypted, 0) => whole_segments,
            (Self::Encrypted, 1..=TAG) => whole_segments + 1,
            (Self::Encrypted, _) => whole_segments + rest - TAG,
        }
    }
}

impl LocalCluster {
    /// What an object that is written past the gateways must say about its encryption, in a bucket without SSE-KMS.
    pub async fn default_encryption(&self, bucket: &str) -> Option<Encryption> {
        let found = self.client(Role::Gateway).om().bucket(Target::new(ADMIN_USER, bucket, "")).await.unwrap();
        let rule = found.encryption.filter(|rule| rule.kind() != EncryptionKind::None)?;
        Some(Encryption { kind: rule.kind, ..Encryption::default() })
    }

    /// Reads the bytes that an object's blocks hold, without any key. These are the bytes to look for in a replica's
    /// files. The object must still be readable, so call this before damaging it.
    pub async fn stored_form(&self, bucket: &str, key: &str) -> Bytes {
        let found = self.client(Role::Admin).om().key(Target::new(ADMIN_USER, bucket, key)).await.unwrap();
        let content = found.content.unwrap();
        let length = content.stored_size().unwrap();
        let reader = BlockClient::new(self.client(Role::Gateway), &Settings::default());
        let pieces: Vec<_> = reader.read(found.generation, content.blocks, 0..length).try_collect().await.unwrap();
        pieces.concat().into()
    }
}
