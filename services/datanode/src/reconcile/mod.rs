//! Reconciliation: a replica compares its tree with its peers' trees, applies their tombstones, and fetches the chunks
//! that it lacks. Copying a container, or rebuilding a lost erasure-coded index, is a reconciliation that starts from
//! an empty replica.

mod paced;
mod peer;
mod remote;
mod sources;

use std::io;
use std::sync::Arc;

use futures::future::join_all;
use futures::{StreamExt, stream};
use ozone_core::node::blocking;
use ozone_erasure::ReplicaIndex;
use ozone_proto::{ContainerTree, FailureCause, Reason, Refusal, coverage};

pub use self::paced::Pace;
pub use self::peer::Peer;
pub use self::remote::RemotePeer;
use self::sources::Sources;
use crate::replica::full_scan::scan_now;
use crate::replica::{Replica, io_refusal};
use crate::tree::{self, WantedChunk};

/// The most data that is fetched before it is stored with one fsync.
const BATCH_BYTES: u64 = 16 << 20;
const BATCH_CHUNKS: usize = 1024;
const PARALLEL_FETCHES: usize = 8;
/// The value of `witnesses` for a peer on this node. The count is never reached, because two replicas on one node
/// cannot prove that a stripe was never acknowledged.
pub const NO_WITNESSES_SUFFICE: usize = usize::MAX;

/// The result of one reconciliation.
#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    pub bytes_fetched: u64,
    pub cause: FailureCause,
    /// The number of chunks that peers claimed to hold but did not deliver.
    pub undelivered: u64,
}

async fn tree_of<'a, P: Peer>(peer: &'a P, replica: &Replica) -> Option<((&'a P, ReplicaIndex), ContainerTree)> {
    let container = replica.id;
    let tree = async {
        let file = peer.tree_file().await?;
        let tree = blocking(move || tree::read(&file, container)).await;
        let tree = tree.ok_or_else(|| Reason::ChecksumMismatch.because("its tree is damaged"))?;
        Ok(((peer, ReplicaIndex::new(replica.replica_index.code().into(), tree.index)?), tree))
    };
    let leave_out = |refusal: &Refusal| tracing::info!(%container, peer = peer.name(), %refusal, "leaving a peer out");
    tree.await.inspect_err(leave_out).ok()
}

/// Applies the peers' tombstones, which frees space, and returns the chunks to fetch.
fn compare(replica: &Replica, peers: &[ContainerTree], witnesses: usize) -> io::Result<Vec<WantedChunk>> {
    let own =
        ContainerTree { blocks: replica.blocks()?, took_writes: replica.report().took_writes, ..Default::default() };
    let mut diff = tree::diff(&own.blocks, &peers.iter().map(|tree| &tree.blocks[..]).collect::<Vec<_>>());
    let code = replica.replica_index.code();
    let answering_indexes = peers.iter().map(|tree| tree.index).chain([replica.replica_index.index()]);
    let missing_indexes = code.width().saturating_sub(coverage(answering_indexes));
    // One copy of a replicated chunk is enough to repair the others, so only erasure-coded stripes can be void.
    for wanted in diff.wanted.iter_mut().filter(|_| code.is_coded()) {
        let max_cells = missing_indexes + coverage(wanted.sources.iter().map(|source| peers[*source].index));
        wanted.was_never_acknowledged =
            tree::was_never_acknowledged(peers.iter().chain([&own]), wanted, witnesses, max_cells < code.data());
    }
    replica.apply_tombstones(&diff.tombstones).map(|()| diff.wanted)
}

fn batches(wanted: Vec<WantedChunk>) -> Vec<Vec<WantedChunk>> {
    let mut batches = Vec::<Vec<WantedChunk>>::new();
    let mut bytes = 0;
    for chunk in wanted {
        bytes += u64::from(chunk.leaf.length);
        match batches.last_mut() {
            Some(batch) if batch.len() < BATCH_CHUNKS && bytes <= BATCH_BYTES => batch.push(chunk),
            _ => {
                bytes = chunk.leaf.length.into();
                batches.push(vec![chunk]);
            }
        }
    }
    batches
}

async fn pull<P: Peer>(replica: &Arc<Replica>, peers: &[P], witnesses: usize) -> Result<Outcome, Refusal> {
    let answers = join_all(peers.iter().map(|peer| tree_of(peer, replica))).await;
    let (peers, trees): (Vec<_>, Vec<_>) = answers.into_iter().flatten().unzip();
    let sources = &Sources { own: replica.replica_index, peers };
    let mut outcome = Outcome::default();
    if trees.is_empty() || (replica.is_recovering() && !sources.can_supply(&Vec::from_iter(0..trees.len()))) {
        return Ok(Outcome { cause: FailureCause::NoPeerFound, ..outcome });
    }
    for batch in
        batches(replica.run_blocking(move |replica| compare(replica, &trees, witnesses)).await.map_err(io_refusal)?)
    {
        let fetches = stream::iter(batch)
            .map(|wanted| async move { (sources.fetch(replica.chunk_of(&wanted), &wanted).await, wanted) });
        let mut fetched = Vec::new();
        for ((content, bytes), wanted) in fetches.buffered(PARALLEL_FETCHES).collect::<Vec<_>>().await {
            outcome.bytes_fetched += bytes;
            if content.is_none() && !wanted.was_never_acknowledged {
                outcome.cause = FailureCause::NoHealthyChunkFoundWithPeers;
                // A chunk that the peers hold but did not deliver may arrive next time, so it is not recorded as
                // damaged.
                if sources.can_supply(&wanted.sources) {
                    outcome.undelivered += 1;
                    continue;
                }
            }
            fetched.push((wanted, content));
        }
        match replica.run_blocking(move |replica| replica.store_fetched(&fetched)).await.map_err(io_refusal) {
            Err(refusal) if refusal.reason() == Reason::NoSpace => {
                return Ok(Outcome { cause: FailureCause::NoSpace, ..outcome });
            }
            stored => stored?,
        }
    }
    Ok(outcome)
}

/// Reconciles a replica that is not open with its peers. This only adds data, apart from applying the peers'
/// tombstones. Deleting the replica interrupts it.
///
/// `witnesses` is how many of the replicas that took writes must lack a stripe to prove that it was never acknowledged.
pub async fn reconcile<P: Peer>(replica: &Arc<Replica>, peers: &[P], witnesses: usize) -> Result<Outcome, Refusal> {
    if replica.is_open() {
        return Err(Reason::ContainerOpen.because(format!("container {} is open here", replica.id)));
    }
    let run = async {
        let _guard = replica.maintenance.lock().await;
        let outcome = pull(replica, peers, witnesses).await?;
        let cause = outcome.cause;
        replica.run_blocking(move |replica| replica.finish_reconciling(cause)).await.map_err(io_refusal)?;
        if replica.record().needs_scan || replica.is_recovering() {
            scan_now(replica).await.map_err(io_refusal)?;
        }
        Ok(outcome)
    };
    let interrupted =
        || Err(Reason::NoSuchContainer.because(format!("container {} was removed meanwhile", replica.id)));
    replica.removed.run_until_cancelled(run).await.unwrap_or_else(interrupted)
}
