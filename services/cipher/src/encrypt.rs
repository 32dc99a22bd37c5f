//! Encrypts a stream of bytes as one run.

use bytes::{Bytes, BytesMut};
use ozone_proto::EncryptedRun;

use crate::aead::{Aead, PLAIN_SEGMENT_BYTES, STORED_SEGMENT_BYTES, TAG_BYTES, segment_nonce};
use crate::{CipherError, SecretKey, runs};

/// Encrypts the bytes of one PUT or one part, into batches of whole segments. Each byte is copied once, into its
/// batch, and is encrypted there.
///
/// An encryptor makes its own data key and cannot be cloned or rewound, so no nonce can be used twice with a key.
pub struct Encryptor {
    data_key: SecretKey,
    aead: Aead,
    batch_bytes: usize,
    expected_length: u64,
    length: u64,
    sealed_segments: u64,
    /// Sealed segments, followed by the plaintext of the open one. That is sealed only when it is known whether it is
    /// the last.
    batch: BytesMut,
    open_bytes: usize,
}

fn whole_segments(bytes: usize) -> usize {
    bytes.max(1).next_multiple_of(STORED_SEGMENT_BYTES)
}

impl Encryptor {
    /// Every batch but the last has `batch_bytes`, rounded up to whole segments. `expected_length` is the likely
    /// length of the plaintext, and only keeps the buffers from being larger than needed.
    pub fn new(batch_bytes: usize, expected_length: u64) -> Result<Self, CipherError> {
        Self::with_key(SecretKey::generate()?, batch_bytes, expected_length)
    }

    pub(crate) fn with_key(data_key: SecretKey, batch_bytes: usize, expected_length: u64) -> Result<Self, CipherError> {
        Ok(Self {
            aead: Aead::new(data_key.as_bytes())?,
            data_key,
            batch_bytes: whole_segments(batch_bytes),
            expected_length,
            length: 0,
            sealed_segments: 0,
            batch: BytesMut::new(),
            open_bytes: 0,
        })
    }

    /// Takes bytes from the front of `plaintext` until a batch is full, and returns that batch. Call it again until it
    /// returns `None`, which means that it has taken all of them.
    pub fn encrypt(&mut self, plaintext: &mut &[u8]) -> Result<Option<Bytes>, CipherError> {
        while !plaintext.is_empty() {
            if self.open_bytes == PLAIN_SEGMENT_BYTES {
                self.seal_open_segment(false)?;
                if self.batch.len() == self.batch_bytes {
                    return Ok(Some(std::mem::take(&mut self.batch).freeze()));
                }
            }
            let (piece, rest) = plaintext.split_at(plaintext.len().min(PLAIN_SEGMENT_BYTES - self.open_bytes));
            self.make_room(piece.len(), plaintext.len());
            self.batch.extend_from_slice(piece);
            self.open_bytes += piece.len();
            self.length += piece.len() as u64;
            *plaintext = rest;
        }
        Ok(None)
    }

    /// Changes the size of this batch and of later ones. It never falls below what this batch holds already.
    pub fn set_batch_bytes(&mut self, batch_bytes: usize) {
        self.batch_bytes = whole_segments(batch_bytes.max(self.batch.len()));
    }

    /// Returns the sealed segments of the unfinished batch as a short batch. The encryptor keeps only its open segment,
    /// and none of the batch's memory.
    pub fn cut_batch(&mut self) -> Bytes {
        let sealed_bytes = self.batch.len() - self.open_bytes;
        let mut open = BytesMut::with_capacity(self.open_bytes + TAG_BYTES);
        open.extend_from_slice(&self.batch[sealed_bytes..]);
        self.batch.truncate(sealed_bytes);
        std::mem::replace(&mut self.batch, open).freeze()
    }

    /// Returns the last batch, and the record of the run, whose data key is wrapped by `object_key` if there is one. An
    /// empty plaintext has no run.
    pub fn finish(mut self, object_key: Option<&SecretKey>) -> Result<Option<(Bytes, EncryptedRun)>, CipherError> {
        if self.length == 0 {
            return Ok(None);
        }
        self.seal_open_segment(true)?;
        let key = runs::key_field(&self.data_key, object_key)?;
        let run = EncryptedRun { key, length: self.length, used_length: self.length, ..EncryptedRun::default() };
        Ok(Some((self.batch.freeze(), run)))
    }

    fn seal_open_segment(&mut self, is_last: bool) -> Result<(), CipherError> {
        let start = self.batch.len() - self.open_bytes;
        let tag = self.aead.seal(segment_nonce(self.sealed_segments, is_last), &[], &mut self.batch[start..])?;
        self.batch.extend_from_slice(tag.as_ref());
        self.sealed_segments += 1;
        self.open_bytes = 0;
        Ok(())
    }

    /// Makes room for `piece_bytes` more and a tag, when `at_hand` bytes of plaintext are waiting. A batch is allocated
    /// in full only once the sender has sent a good share of one, so that a sender who stalls at once holds little.
    fn make_room(&mut self, piece_bytes: usize, at_hand: usize) {
        if self.batch.len() + piece_bytes + TAG_BYTES <= self.batch.capacity() {
            return;
        }
        let small_bytes = self.batch_bytes as u64 / 16;
        let received = self.length + at_hand as u64;
        let limit = if received < small_bytes { small_bytes - self.length } else { self.batch_bytes as u64 };
        // If the plaintext is longer than expected, nothing is known about its end.
        let expected = if received <= self.expected_length { self.expected_length - self.length } else { limit };
        let coming = expected.min(limit) as usize;
        let tags = (self.open_bytes + coming).div_ceil(PLAIN_SEGMENT_BYTES) * TAG_BYTES;
        let mut larger = BytesMut::with_capacity((self.batch.len() + coming + tags).min(self.batch_bytes));
        larger.extend_from_slice(&self.batch);
        self.batch = larger;
    }
}
