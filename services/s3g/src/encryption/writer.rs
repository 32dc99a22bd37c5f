//! Writes the bytes of an object or a part, and encrypts them if its protection says so.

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
    pub fn new(writer: ObjectWriter, protection: &'a Protection, expected_length: u64) -> Result<Self, Refusal> {
        // Batches of exactly one chunk go to the datanodes without another copy.
        let encryptor = protection.encryption().map(|_| Encryptor::new(writer.chunk_bytes(), expected_length));
        Ok(Self { writer, protection, encryptor: encryptor.transpose().map_err(cannot_encrypt)?, size: 0 })
    }

    pub async fn write(&mut self, piece: Bytes) -> Result<(), Refusal> {
        self.size += piece.len() as u64;
        let Some(encryptor) = &mut self.encryptor else { return self.writer.write(piece).await };
        let mut rest = &piece[..];
        while let Some(batch) = encryptor.encrypt(&mut rest).map_err(cannot_encrypt)? {
            self.writer.write(batch).await?;
        }
        Ok(())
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
