//! Writes the bytes of an object or a part, and encrypts them if its protection says so.

use std::pin::pin;

use bytes::Bytes;
use ozone_cipher::{CipherError, Encryptor};
use ozone_client::blocks::{ObjectWriter, WrittenBlocks};
use ozone_proto::{Content, Reason, Refusal};

use super::protection::Protection;

/// Bytes that are durable on the datanodes, but not yet committed to OM.
pub struct StoredBody {
    pub content: Content,
    /// Keep this until the commit has returned. Otherwise the blocks' leases may end first.
    pub written: WrittenBlocks,
}

/// A block writer that encrypts under a data key of its own. When the block writer has to send a chunk again, it sends
/// the same ciphertext, so nothing is encrypted twice.
pub struct ContentWriter<'a> {
    writer: ObjectWriter,
    protection: &'a Protection,
    encryptor: Option<Encryptor>,
    size: u64,
}

fn cannot_encrypt(cause: CipherError) -> Refusal {
    Reason::Internal.because(format!("cannot encrypt: {cause}"))
}

impl<'a> ContentWriter<'a> {
    /// `expected_length` only sizes the buffers.
    pub fn new(mut writer: ObjectWriter, protection: &'a Protection, expected_length: u64) -> Result<Self, Refusal> {
        writer.expect_bytes(expected_length);
        // Batches of exactly one chunk go to the datanodes without another copy.
        let encryptor = protection.encryption().map(|_| Encryptor::new(writer.chunk_bytes(), expected_length));
        Ok(Self { writer, protection, encryptor: encryptor.transpose().map_err(cannot_encrypt)?, size: 0 })
    }

    pub async fn write(&mut self, piece: Bytes) -> Result<(), Refusal> {
        self.size += piece.len() as u64;
        let Some(encryptor) = &mut self.encryptor else { return self.writer.write(piece).await };
        let mut rest = &piece[..];
        while !rest.is_empty() {
            self.writer.reserve_chunk(self.size).await?;
            encryptor.set_batch_bytes(self.writer.chunk_bytes());
            if let Some(batch) = encryptor.encrypt(&mut rest).map_err(cannot_encrypt)? {
                self.writer.write(batch).await?;
            }
        }
        Ok(())
    }

    /// Whether the bytes so far are more than a chunk, so that some have gone to the datanodes.
    pub fn has_sent_chunks(&self) -> bool {
        self.size > self.writer.chunk_bytes() as u64
    }

    /// Awaits the sender's next piece. If that takes long while memory is scarce, the unfinished chunk is sent meanwhile.
    pub async fn await_piece<T>(&mut self, next: impl Future<Output = T>) -> Result<T, Refusal> {
        let mut next = pin!(next);
        tokio::select! {
            biased;
            piece = &mut next => return Ok(piece),
            () = self.writer.memory_is_wanted() => {}
        }
        // The future is boxed so that this rare path does not enlarge the future of every write.
        Box::pin(self.shrink()).await?;
        Ok(next.await)
    }

    async fn shrink(&mut self) -> Result<(), Refusal> {
        if let Some(encryptor) = &mut self.encryptor {
            self.writer.write(encryptor.cut_batch()).await?;
        }
        self.writer.shrink().await
    }

    /// Returns once every byte is durable. The content has no ETag and no checksum yet.
    pub async fn finish(mut self) -> Result<StoredBody, Refusal> {
        let mut runs = Vec::new();
        if let Some(encryptor) = self.encryptor
            && let Some((batch, run)) = encryptor.finish(self.protection.object_key()).map_err(cannot_encrypt)?
        {
            self.writer.write(batch).await?;
            runs = vec![run];
        }
        let mut written = self.writer.finish().await?;
        let blocks = std::mem::take(&mut written.blocks);
        Ok(StoredBody { content: Content { size: self.size, blocks, runs, ..Content::default() }, written })
    }
}
