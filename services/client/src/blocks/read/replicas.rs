//! Reads part of one chunk from its replicas. It moves to another replica if the chunk is missing, damaged or late.

use std::ops::Range;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use ozone_core::ids::NodeId;
use ozone_erasure::ReplicaIndex;
use ozone_proto::{ChunkData, ChunkId, ContainerLocation, DatanodeAddress, ReadChunkRequest, Reason, Refusal};
use tokio::time::{Instant, timeout};

use super::hedging::SentRead;
use crate::blocks::Shared;

/// The datanodes that may hold this replica index, each with its position in `location.nodes`.
pub fn holders(
    location: &ContainerLocation,
    replica_index: ReplicaIndex,
) -> impl Iterator<Item = (usize, &DatanodeAddress)> {
    let may_have =
        move |position: usize| location.indexes.get(position).is_none_or(|index| *index == replica_index.index());
    location.nodes.iter().enumerate().filter(move |(position, _)| may_have(*position))
}

/// Why the holders of a chunk have not given it.
#[derive(Default)]
struct Failures {
    causes: Vec<String>,
    /// A holder has failed in a way that does not show that it lacks the bytes.
    may_be_temporary: bool,
}

impl From<Failures> for Refusal {
    fn from(Failures { causes, may_be_temporary }: Failures) -> Self {
        let reason = if may_be_temporary { Reason::Unavailable } else { Reason::DataLost };
        reason.because(if causes.is_empty() { "SCM knows of no replica".to_owned() } else { causes.join("; ") })
    }
}

impl Shared {
    /// Returns a predicate for the datanodes to ask last: those that have just failed or been slow, and the laggards.
    pub(super) fn deprioritized(&self) -> impl Fn(&DatanodeAddress) -> bool {
        let now = Instant::now();
        let demoted = self.hedging.demoted(now);
        move |node| {
            let id = NodeId(node.id);
            self.failed_nodes.contains(id) || demoted.contains(&id) || self.laggards.includes(id, now)
        }
    }

    /// Reads `byte_range` of a chunk from a datanode that holds this replica index. The range must consist of whole
    /// checksum units. Fails with `DataLost` if every holder lacks the bytes or has them damaged, and with
    /// `Unavailable` otherwise.
    pub(super) async fn fetch_from_holders(
        &self,
        location: &ContainerLocation,
        chunk: ChunkId,
        replica_index: ReplicaIndex,
        byte_range: Range<usize>,
    ) -> Result<ChunkData, Refusal> {
        let byte_range = &byte_range;
        let read_from = |node| self.fetch_from(node, &location.read_token, chunk, replica_index, byte_range);
        let mut failures = Failures::default();
        let mut unasked: Vec<_> = holders(location, replica_index).collect();
        // An erasure-coded cell usually has one holder, so its read needs no timer and no choice of a node.
        if let [(_, only)] = unasked[..] {
            // The future is boxed so that it does not enlarge the future of a read with several holders.
            return Box::pin(read_from(only)).await.map_err(|refusal| {
                self.note_failure(&mut failures, only, &refusal);
                failures.into()
            });
        }
        let preferred = unasked.partition_point(|(position, _)| *position < location.preferred as usize);
        // A block is always read from the same replica, so each node caches a different part of the data.
        unasked[..preferred].rotate_left((chunk.local_id as usize).checked_rem(preferred).unwrap_or(0));
        let is_deprioritized = self.deprioritized();

        let delay = self.hedging.delay(byte_range.len());
        let mut calls = FuturesUnordered::new();
        let mut awaited: Vec<SentRead> = Vec::new();
        let mut asks_another = true;
        loop {
            if asks_another && !unasked.is_empty() {
                let best = unasked.iter().position(|(_, node)| !is_deprioritized(node));
                let (_, node) = unasked.remove(best.unwrap_or(0));
                awaited.push(SentRead { node: NodeId(node.id), at: Instant::now() });
                calls.push(read_from(node).map(move |outcome| (node, outcome)));
            }
            match timeout(delay, calls.next()).await {
                Ok(Some((node, Ok(content)))) => {
                    let outrun = awaited.iter().take_while(|asked| asked.node != NodeId(node.id));
                    outrun.for_each(|asked| self.hedging.note_hedge_won(*asked, Instant::now()));
                    return Ok(content);
                }
                Ok(Some((node, Err(refusal)))) => {
                    asks_another = true;
                    awaited.retain(|asked| asked.node != NodeId(node.id));
                    self.note_failure(&mut failures, node, &refusal);
                }
                Ok(None) => return Err(failures.into()),
                Err(_) => {
                    let overdue = awaited.last().filter(|_| !unasked.is_empty());
                    asks_another = overdue.is_some_and(|overdue| self.hedging.take_hedge(*overdue, Instant::now()));
                }
            }
        }
    }

    fn note_failure(&self, failures: &mut Failures, node: &DatanodeAddress, refusal: &Refusal) {
        if refusal.is_transient() {
            self.failed_nodes.note(NodeId(node.id));
        }
        failures.may_be_temporary |=
            !matches!(refusal.reason(), Reason::NoSuchChunk | Reason::NoSuchContainer | Reason::ChecksumMismatch);
        failures.causes.push(format!("{}: {refusal}", node.name));
    }

    async fn fetch_from(
        &self,
        node: &DatanodeAddress,
        token: &str,
        chunk: ChunkId,
        replica_index: ReplicaIndex,
        byte_range: &Range<usize>,
    ) -> Result<ChunkData, Refusal> {
        let datanode = self.datanodes.to(&node.address)?;
        let start = byte_range.start as u32;
        let end = byte_range.end as u32;
        let asked = SentRead { node: NodeId(node.id), at: Instant::now() };
        self.chunk_reads.inc();
        let content = datanode
            .read(token, ReadChunkRequest { chunk: Some(chunk), start, end, index: replica_index.index() })
            .await?;
        self.hedging.note_answer(asked, byte_range.len(), Instant::now());
        if content.data.len() == byte_range.len() && replica_index.matches(&content.data, &content.checksums) {
            return Ok(content);
        }
        tracing::warn!(node = node.name, ?chunk, "a chunk failed its checksum");
        datanode.report_damage(token, chunk);
        Err(Reason::ChecksumMismatch.because("the chunk failed its checksum"))
    }
}
