//! Decrypts the stored bytes of a list of runs.

use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};
use ozone_proto::{EncryptedRun, SEGMENT_BYTES};

use crate::aead::{Aead, TAG_BYTES, segment_nonce};
use crate::{CipherError, SecretKey, runs};

/// The run that is being decrypted.
struct OpenRun {
    aead: Aead,
    length: u64,
    /// The plaintext that is still wanted, as offsets into the run.
    wanted: Range<u64>,
}

impl OpenRun {
    fn next_index(&self) -> u64 {
        self.wanted.start / SEGMENT_BYTES
    }

    /// The stored length of the next segment.
    fn next_bytes(&self) -> usize {
        (self.length - self.next_index() * SEGMENT_BYTES).min(SEGMENT_BYTES) as usize + TAG_BYTES
    }

    /// Decrypts the wanted segments that lie whole at the front of `stored`, of which there must be one, and takes them
    /// out of it. Each moves forward over the tags before it, so the plaintext is one piece of the same buffer.
    fn open_segments(&mut self, stored: &mut BytesMut) -> Result<Bytes, CipherError> {
        let skipped = (self.wanted.start % SEGMENT_BYTES) as usize;
        let first_wanted = self.wanted.start;
        let mut read = 0;
        let mut written = 0;
        while !self.wanted.is_empty() && read + self.next_bytes() <= stored.len() {
            let index = self.next_index();
            let end = read + self.next_bytes();
            let plain_end = (index * SEGMENT_BYTES).saturating_add(SEGMENT_BYTES);
            let nonce = segment_nonce(index, plain_end >= self.length);
            let opened = self.aead.open(nonce, &[], &mut stored[written..end], read - written);
            written += opened.ok_or(CipherError::BadSegment(index))?;
            read = end;
            self.wanted.start = plain_end.min(self.wanted.end);
        }
        let mut plaintext = stored.split_to(read);
        plaintext.advance(skipped);
        plaintext.truncate((self.wanted.start - first_wanted) as usize);
        Ok(plaintext.freeze())
    }
}

/// Turns the segments of some runs into the plaintext of their used ranges. It returns no byte of a segment before the
/// segment's tag has been verified. It must not be used after an error.
pub struct Decryptor {
    unopened: std::vec::IntoIter<EncryptedRun>,
    object_key: Option<SecretKey>,
    open: Option<OpenRun>,
    /// The stored bytes that have been fed, and not yet decrypted.
    stored: BytesMut,
    /// The start of a segment that began in an earlier piece.
    partial: BytesMut,
}

impl Decryptor {
    /// `object_key` is the key that wraps the runs' data keys, if they are wrapped.
    pub fn new(runs: Vec<EncryptedRun>, object_key: Option<SecretKey>) -> Self {
        Self { unopened: runs.into_iter(), object_key, open: None, stored: BytesMut::new(), partial: BytesMut::new() }
    }

    /// Adds the next stored bytes. They are decrypted in place, unless something else refers to their buffer.
    pub fn feed(&mut self, piece: Bytes) {
        match self.stored.is_empty() {
            true => self.stored = piece.into(),
            false => self.stored.extend_from_slice(&piece),
        }
    }

    /// Returns the next plaintext, or `None` if that needs more stored bytes.
    pub fn decrypt(&mut self) -> Result<Option<Bytes>, CipherError> {
        if self.stored.is_empty() {
            return Ok(None);
        }
        let run = match self.open.take().filter(|run| !run.wanted.is_empty()) {
            Some(run) => run,
            None => self.open_next_run()?,
        };
        let run = self.open.insert(run);
        let missing = run.next_bytes() - self.partial.len();
        let plaintext = if self.partial.is_empty() && self.stored.len() >= missing {
            Some(run.open_segments(&mut self.stored)?)
        } else {
            self.partial.reserve(missing);
            self.partial.extend_from_slice(&self.stored.split_to(missing.min(self.stored.len())));
            (self.partial.len() == run.next_bytes()).then(|| run.open_segments(&mut self.partial)).transpose()?
        };
        if self.stored.is_empty() {
            // Even an empty remainder would keep the piece's whole buffer alive.
            self.stored = BytesMut::new();
        }
        Ok(plaintext)
    }

    /// Fails unless every run has been decrypted to its end. Call this when the stored bytes have ended.
    pub fn finish(&self) -> Result<(), CipherError> {
        let is_done = self.unopened.len() == 0 && self.open.as_ref().is_none_or(|run| run.wanted.is_empty());
        if is_done && self.stored.is_empty() { Ok(()) } else { Err(CipherError::WrongLength) }
    }

    fn open_next_run(&mut self) -> Result<OpenRun, CipherError> {
        let mut run = self.unopened.next().ok_or(CipherError::WrongLength)?;
        let aead = Aead::new(runs::take_data_key(&mut run, self.object_key.as_ref())?.as_bytes())?;
        run.stored_range().ok_or(CipherError::WrongLength)?;
        Ok(OpenRun { aead, length: run.length, wanted: run.used_offset..run.used_offset + run.used_length })
    }
}

impl Drop for Decryptor {
    fn drop(&mut self) {
        runs::wipe_keys(self.unopened.as_mut_slice());
    }
}
