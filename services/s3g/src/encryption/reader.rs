//! Reads a range of an object, and decrypts it if it is encrypted.

use std::ops::Range;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use ozone_cipher::{CipherError, Decryptor, RunsOfRange, runs_of_range};
use ozone_core::telemetry::Counter;
use ozone_proto::{Block, EncryptedRun, Reason, Refusal};

use super::protection::Protection;
use crate::request::call::Call;

type Pieces = BoxStream<'static, Result<Bytes, Refusal>>;

struct DecryptingReader {
    stored: Pieces,
    decryptor: Decryptor,
    failures: Counter,
}

fn undecryptable(failures: &Counter, cause: CipherError) -> Refusal {
    failures.inc();
    Reason::DataLost.because(format!("cannot decrypt the object: {cause}"))
}

impl DecryptingReader {
    async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        loop {
            if let Some(plaintext) = self.decryptor.decrypt().map_err(|cause| undecryptable(&self.failures, cause))? {
                return Ok(Some(plaintext));
            }
            match self.stored.try_next().await? {
                Some(piece) => self.decryptor.feed(piece),
                None => {
                    return self
                        .decryptor
                        .finish()
                        .map(|()| None)
                        .map_err(|cause| undecryptable(&self.failures, cause));
                }
            }
        }
    }
}

impl Protection {
    /// Streams a range of the plaintext of the object with this generation, these blocks and these runs. It fetches
    /// only the segments that cover the range. The stream ends after its first error.
    pub fn read(
        &self,
        call: &Call,
        generation: u64,
        blocks: Vec<Block>,
        runs: &[EncryptedRun],
        range: Range<u64>,
    ) -> Pieces {
        if self.encryption().is_none() && runs.is_empty() {
            return call.blocks().read(generation, blocks, range);
        }
        let failures = call.gateway.metrics.undecryptable_reads.clone();
        let RunsOfRange { runs, stored } = match runs_of_range(runs, &range) {
            Ok(found) => found,
            Err(cause) => return stream::iter([Err(undecryptable(&failures, cause))]).boxed(),
        };
        let stored = call.blocks().read(generation, blocks, stored);
        let reader = DecryptingReader { stored, decryptor: Decryptor::new(runs, self.object_key().cloned()), failures };
        stream::try_unfold(reader, |mut reader| async { Ok(reader.next().await?.map(|bytes| (bytes, reader))) }).boxed()
    }
}
