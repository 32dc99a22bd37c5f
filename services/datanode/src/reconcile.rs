//! Brings a replica level with its peers. Copying a container is the same thing, from an empty replica.

use std::io;
use std::sync::Arc;

use futures::future::join_all;
use futures::{StreamExt, stream};
use ozone_core::checksum;
use ozone_core::disk::unseal;
use ozone_core::node::blocking;
use ozone_proto::{BlockTree, ChunkData, ChunkId, ContainerTree, FailureCause, Reason, Refusal};

use crate::replica::{Replica, refusal};
use crate::scanner::scan_now;
use crate::tree::{self, Wanted};

/// Of what is fetched before it is stored with one fsync.
const BATCH_BYTES: u64 = 16 << 20;
const BATCH_CHUNKS: usize = 1024;
const PARALLEL_FETCHES: usize = 8;

/// Another replica of the same container.
pub trait Peer: Sync {
    fn name(&self) -> &str;
    fn tree_file(&self) -> impl Future<Output = Result<Vec<u8>, Refusal>> + Send;
    fn read(&self, chunk: ChunkId, length: u32) -> impl Future<Output = Result<ChunkData, Refusal>> + Send;
    /// Tells the peer that what it sent was damaged.
    fn complain(&self, chunk: ChunkId) -> impl Future<Output = ()> + Send;
}

#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    pub bytes_fetched: u64,
    pub cause: FailureCause,
    /// Chunks that a peer claimed to hold and did not deliver.
    pub undelivered: u64,
}

async fn on_disk<T: Send + 'static>(
    replica: &Arc<Replica>,
    work: impl FnOnce(&Replica) -> io::Result<T> + Send + 'static,
) -> Result<T, Refusal> {
    let replica = replica.clone();
    blocking(move || work(&replica)).await.map_err(refusal)
}

async fn blocks_of<P: Peer>(peer: &P, container: u64) -> Option<(&P, Vec<BlockTree>)> {
    let parse = move |file: Vec<u8>| unseal(&file).filter(|tree: &ContainerTree| tree::is_sound(tree, container));
    let tree = async {
        let file = peer.tree_file().await?;
        blocking(move || parse(file)).await.ok_or_else(|| Reason::ChecksumMismatch.because("its tree is damaged"))
    };
    let tree =
        tree.await.inspect_err(|refusal| tracing::info!(container, peer = peer.name(), %refusal, "leaving a peer out"));
    Some((peer, tree.ok()?.blocks))
}

/// Tries each source, starting with a different one for each block so that they share the load.
async fn fetch<P: Peer>(peers: &[&P], chunk: ChunkId, wanted: &Wanted) -> Option<ChunkData> {
    let sources = wanted.sources.iter().cycle().skip((wanted.local_id as usize).checked_rem(wanted.sources.len())?);
    for peer in sources.take(wanted.sources.len()).filter_map(|source| peers.get(*source)) {
        let Ok(content) = peer.read(chunk, wanted.leaf.length).await else { continue };
        let hash = tree::leaf_hash(chunk.offset, content.data.len() as u32, &content.checksums);
        if hash == wanted.leaf.hash && checksum::matches(&content.data, &content.checksums) {
            return Some(content);
        }
        peer.complain(chunk).await;
    }
    None
}

fn batches(wanted: Vec<Wanted>) -> Vec<Vec<Wanted>> {
    let (mut batches, mut bytes) = (Vec::<Vec<Wanted>>::new(), 0);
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

async fn pull<P: Peer>(replica: &Arc<Replica>, peers: &[P]) -> Result<Outcome, Refusal> {
    let answers = join_all(peers.iter().map(|peer| blocks_of(peer, replica.id.0))).await;
    let (peers, trees): (Vec<_>, Vec<_>) = answers.into_iter().flatten().unzip();
    let mut outcome = Outcome::default();
    if peers.is_empty() {
        return Ok(Outcome { cause: FailureCause::NoPeerFound, ..outcome });
    }
    // Deleting comes first, as it makes room.
    let wanted = on_disk(replica, move |replica| {
        let diff = tree::diff(&replica.blocks()?, &trees);
        replica.bury(&diff.tombstones).map(|()| diff.wanted)
    });
    for batch in batches(wanted.await?) {
        let peers = &peers;
        let fetches = stream::iter(batch).map(|wanted| async move {
            let content = fetch(peers, replica.chunk_of(&wanted), &wanted).await;
            (wanted, content)
        });
        let mut fetched: Vec<_> = fetches.buffered(PARALLEL_FETCHES).collect().await;
        if fetched.iter().any(|(_, content)| content.is_none()) {
            outcome.cause = FailureCause::NoHealthyChunkFoundWithPeers;
        }
        // A chunk that did not arrive may do so next time, so it is not recorded as damaged.
        outcome.undelivered +=
            fetched.extract_if(.., |(wanted, content)| content.is_none() && !wanted.sources.is_empty()).count() as u64;
        outcome.bytes_fetched +=
            fetched.iter().flat_map(|(_, content)| content).map(|content| content.data.len() as u64).sum::<u64>();
        match on_disk(replica, move |replica| replica.store_fetched(&fetched)).await {
            Err(refusal) if refusal.reason() == Reason::NoSpace => {
                return Ok(Outcome { cause: FailureCause::NoSpace, ..outcome });
            }
            stored => stored?,
        }
    }
    Ok(outcome)
}

/// Only adds data, apart from applying peers' tombstones. Deleting the replica interrupts it.
pub async fn reconcile<P: Peer>(replica: &Arc<Replica>, peers: &[P]) -> Result<Outcome, Refusal> {
    if replica.is_open() {
        return Err(Reason::ContainerOpen.because(format!("container {} is open here", replica.id)));
    }
    let run = async {
        let _alone = replica.maintenance.lock().await;
        let outcome = pull(replica, peers).await?;
        let cause = outcome.cause;
        on_disk(replica, move |replica| replica.finish_reconciling(cause)).await?;
        if replica.record().needs_scan || replica.is_recovering() {
            scan_now(replica).await.map_err(refusal)?;
        }
        Ok(outcome)
    };
    let interrupted =
        || Err(Reason::NoSuchContainer.because(format!("container {} was removed meanwhile", replica.id)));
    replica.gone.run_until_cancelled(run).await.unwrap_or_else(interrupted)
}
