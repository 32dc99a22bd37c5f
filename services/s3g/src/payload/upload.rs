//! Writes a request's body to the datanodes, and checks it against its declared length and checksums.

use std::pin::pin;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryFutureExt};
use ozone_client::blocks::ObjectWriter;
use ozone_proto::{ChecksumAlgorithm as Algorithm, ErasureCode, Refusal};
use s3s::{Body, StdError};

use super::checksums;
use super::declared_checksums::DeclaredChecksums;
use super::digests::{Digester, Digests};
use crate::encryption::{ContentWriter, Protection, StoredBody};
use crate::protocol::error::{Code, Error, Result};
use crate::request::call::Call;
use crate::signature::TrailingHeaders;

/// A request's body and trailers, without any aws-chunked framing. The body's signature is verified only once
/// its stream has ended without an error.
pub struct Payload {
    pub body: Body,
    pub trailers: Option<TrailingHeaders>,
}

/// Reads a body piece by piece, and fails if it is longer or shorter than its declared length.
pub struct BodyReader {
    pub body: Body,
    pub left: Option<u64>,
}

impl BodyReader {
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        let piece = self.body.next().await.transpose().map_err(unbox)?;
        match (&mut self.left, &piece) {
            (Some(left), Some(piece)) => {
                let too_long = || Code::IncompleteBody.because("the body is longer than its declared length");
                *left = left.checked_sub(piece.len() as u64).ok_or_else(too_long)?;
            }
            (Some(left @ 1..), None) => {
                return Err(
                    Code::IncompleteBody.because(format!("the body ends {left} bytes before its declared length"))
                );
            }
            _ => {}
        }
        Ok(piece)
    }
}

/// Recovers the error that a body's stream gave, which `Body` has boxed.
fn unbox(cause: StdError) -> Error {
    cause.downcast().map_or_else(|other| Code::InternalError.because(other), |error| *error)
}

/// Hashes bytes on their way to the datanodes, before they are encrypted.
struct Sink<'a> {
    writer: ContentWriter<'a>,
    digester: Digester,
    protection: &'a Protection,
}

impl<'a> Sink<'a> {
    fn new(writer: ObjectWriter, length: u64, protection: &'a Protection, algorithm: Algorithm) -> Result<Self> {
        let writer = ContentWriter::new(writer, protection, length)?;
        Ok(Self { writer, digester: Digester::new(algorithm), protection })
    }

    async fn write(&mut self, piece: Bytes) -> Result<(), Refusal> {
        self.digester.update(piece.clone()).await;
        self.writer.write(piece).await
    }

    /// Finishes the write. A small body that fails `check` reaches no datanode. A large one has reached them already,
    /// so its last chunk is written while its MD5 catches up.
    async fn finish(self, check: impl FnOnce(&Digests) -> Result) -> Result<StoredBody> {
        let is_large = self.writer.has_sent_chunks();
        let checked = async {
            let digests = self.digester.finish().await;
            check(&digests).map(|()| digests)
        };
        let mut stored = pin!(self.writer.finish().err_into::<Error>());
        let (digests, StoredBody { content, written }) =
            if is_large { tokio::try_join!(checked, &mut stored)? } else { (checked.await?, stored.await?) };
        Ok(StoredBody { content: digests.describe(content, self.protection), written })
    }
}

pub async fn store_body(
    call: &Call,
    payload: Payload,
    declared: &DeclaredChecksums,
    protection: &Protection,
    code: ErasureCode,
) -> Result<StoredBody> {
    let mut pieces = BodyReader { body: payload.body, left: declared.length };
    let algorithm = protection.checksum_algorithm(declared.algorithm, checksums::DEFAULT);
    let mut sink = Sink::new(call.blocks().writer(code), declared.length.unwrap_or(u64::MAX), protection, algorithm)?;
    while let Some(piece) = sink.writer.await_piece(pieces.next()).await?? {
        call.gateway.metrics.received_bytes.inc_by(piece.len() as u64);
        sink.write(piece).await?;
    }
    sink.finish(|digests| declared.check(digests, payload.trailers.as_ref())).await
}

/// Stores bytes that are read from the datanodes, and fails unless they are `length` many.
pub async fn store_copy(
    call: &Call,
    mut source: impl Stream<Item = Result<Bytes, Refusal>> + Unpin,
    length: u64,
    protection: &Protection,
    algorithm: Algorithm,
    code: ErasureCode,
) -> Result<StoredBody> {
    let mut sink = Sink::new(call.blocks().copy_writer(code), length, protection, algorithm)?;
    while let Some(piece) = source.next().await.transpose()? {
        sink.write(piece).await?;
    }
    let stored = sink.finish(|_| Ok(())).await?;
    check_complete(length, stored.content.size)?;
    Ok(stored)
}

/// Fails unless a read of `length` stored bytes gave them all.
pub fn check_complete(length: u64, bytes_read: u64) -> Result {
    if bytes_read != length {
        return Err(Code::InternalError.because("the source lacks some of its blocks"));
    }
    Ok(())
}
