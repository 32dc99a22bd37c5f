//! Serves reads of chunks by the cheapest path: from the page cache at once, or else on a thread of the volume.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use futures::future::join_all;
use ozone_core::telemetry::BatchHops;
use ozone_core::transport::{Attachment, DirectCall};
use ozone_proto::claims::Grant;
use ozone_proto::{ChunkData, ReadChunkRequest, Reason, Refusal, Replies, SmallRead, required};
use tonic::Response;
use tracing::Span;

use super::{Access, check_small};
use crate::datanode::Datanode;
use crate::replica::Replica;

/// How many small reads share one blocking thread. A higher number would save thread switches, but would keep a disk
/// from seeking in parallel.
const READS_PER_THREAD: usize = 8;
/// A read of up to this size is copied from the page cache on the async thread. A larger one is worth a thread switch,
/// after which the kernel can send it without a copy.
const INLINE_READ_BYTES: usize = 128 << 10;

/// A read that has passed its access check, with the replica that serves it.
type AdmittedRead = (Arc<Replica>, ReadChunkRequest);

impl Datanode {
    pub(super) async fn read_one(
        &self,
        grant: Grant,
        request: ReadChunkRequest,
        direct: Option<&DirectCall>,
    ) -> Result<Response<ChunkData>, Refusal> {
        let replica = self.admit_read(grant, &request)?;
        let is_direct = direct.is_some();
        if let Some(content) = self.read_cached(&replica, &request) {
            return Ok(response_with(content, is_direct));
        }
        let sends_file = direct.is_some_and(DirectCall::can_send_files) && range_of(&request).len() > INLINE_READ_BYTES;
        let volume = replica.volume.clone();
        let datanode = self.clone();
        let span = Span::current();
        let read = move || {
            let _entered = span.enter();
            match sends_file.then(|| datanode.read_as_file(&replica, &request)).flatten() {
                Some(response) => Ok(response),
                None => datanode.read(&replica, request).map(|content| response_with(content, is_direct)),
            }
        };
        volume.threads.read(read).await?
    }

    pub(super) async fn read_batch(&self, reads: Vec<SmallRead>, hops: &BatchHops) -> Replies {
        let mut answers = Vec::with_capacity(reads.len());
        let mut by_volume = BTreeMap::<_, Vec<_>>::new();
        for (position, read) in reads.into_iter().enumerate() {
            match self.admit_small_read(read) {
                Ok(read) => match self.read_cached(&read.0, &read.1) {
                    Some(content) => answers.push((position, Ok(content))),
                    None => by_volume.entry(Arc::as_ptr(&read.0.volume).addr()).or_default().push((position, read)),
                },
                Err(refusal) => answers.push((position, Err(refusal))),
            }
        }
        let mut groups = Vec::new();
        for reads in by_volume.values() {
            groups.extend(reads.chunks(READS_PER_THREAD).map(|group| self.read_together(group, hops)));
        }
        answers.extend(join_all(groups).await.into_iter().flatten());
        answers.sort_unstable_by_key(|(position, _)| *position);
        answers.iter().for_each(|(position, answer)| hops.note(*position, answer));
        answers.into_iter().map(|(_, answer)| answer).collect()
    }

    fn admit_read(&self, grant: Grant, request: &ReadChunkRequest) -> Result<Arc<Replica>, Refusal> {
        let chunk = request.chunk.unwrap_or_default();
        let replica = self.replica_for(grant, chunk.container, Access::Read(chunk.local_id))?;
        if request.index != replica.replica_index.index() {
            // A reader that predates erasure coding names no index.
            let reason = if request.index == 0 { Reason::Unsupported } else { Reason::NoSuchChunk };
            let index = replica.replica_index.index();
            let code = replica.replica_index.code().name();
            return Err(reason.because(format!("the replica here is index {index} of {code}")));
        }
        Ok(replica)
    }

    fn admit_small_read(&self, SmallRead { token, request }: SmallRead) -> Result<AdmittedRead, Refusal> {
        let request = required(request, "request")?;
        check_small(request.end.saturating_sub(request.start) as usize)?;
        Ok((self.admit_read(self.0.keys.verify(&token)?, &request)?, request))
    }

    fn read(&self, replica: &Replica, request: ReadChunkRequest) -> Result<ChunkData, Refusal> {
        let content = self.query(replica, |it| it.read(request.chunk.unwrap_or_default(), range_of(&request)))?;
        self.0.metrics.read_bytes.inc_by(content.data.len() as u64);
        Ok(content)
    }

    fn read_cached(&self, replica: &Replica, request: &ReadChunkRequest) -> Option<ChunkData> {
        let range = Some(range_of(request)).filter(|range| range.len() <= INLINE_READ_BYTES)?;
        let content = replica.read_cached(request.chunk?, range).filter(|_| !replica.removed.is_cancelled())?;
        self.0.metrics.read_bytes.inc_by(content.data.len() as u64);
        Some(content)
    }

    /// Answers a read with a range of the data file, which the kernel sends.
    fn read_as_file(&self, replica: &Replica, request: &ReadChunkRequest) -> Option<Response<ChunkData>> {
        let loaded = replica.load_range(request.chunk?, range_of(request));
        let (range, checksums) = loaded.filter(|_| !replica.removed.is_cancelled())?;
        self.0.metrics.read_bytes.inc_by(range.length as u64);
        let mut response = Response::new(ChunkData { checksums, ..ChunkData::default() });
        response.extensions_mut().insert(range);
        Some(response)
    }

    /// Runs reads of one volume on one of its threads. Each read and each answer is paired with its position in the
    /// request.
    async fn read_together(
        &self,
        reads: &[(usize, AdmittedRead)],
        hops: &BatchHops,
    ) -> Vec<(usize, Result<ChunkData, Refusal>)> {
        let Some((_, (first, _))) = reads.first() else { return Vec::new() };
        let datanode = self.clone();
        let owned: Vec<_> =
            reads.iter().map(|(position, read)| (*position, hops.span(*position), read.clone())).collect();
        let read = move |(position, span, (replica, request)): (usize, Span, AdmittedRead)| {
            (position, span.in_scope(|| datanode.read(&replica, request)))
        };
        let work = move || owned.into_iter().map(read).collect();
        let refuse_all =
            |refusal: Refusal| reads.iter().map(|(position, _)| (*position, Err(refusal.clone()))).collect();
        first.volume.threads.read(work).await.unwrap_or_else(refuse_all)
    }
}

fn range_of(request: &ReadChunkRequest) -> Range<usize> {
    request.start as usize..request.end as usize
}

/// The response to a read. On a direct connection, the data goes beside the message.
fn response_with(content: ChunkData, is_direct: bool) -> Response<ChunkData> {
    let mut response = Response::new(content);
    if is_direct {
        let data = std::mem::take(&mut response.get_mut().data);
        response.extensions_mut().insert(Attachment(data));
    }
    response
}
