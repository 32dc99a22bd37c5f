//! What reconciliation needs from another replica, and how a replica on another volume of this node provides it.

use std::sync::Arc;

use ozone_proto::{ChunkData, ChunkId, Refusal};

use crate::replica::Replica;

/// Another replica of the same container.
pub trait Peer: Sync {
    fn name(&self) -> &str;
    fn tree_file(&self) -> impl Future<Output = Result<Vec<u8>, Refusal>> + Send;
    fn read(&self, chunk: ChunkId, index: u32, length: u32) -> impl Future<Output = Result<ChunkData, Refusal>> + Send;
    /// Tells the peer that the chunk it sent was damaged, so that it checks its own copy.
    fn report_damage(&self, chunk: ChunkId) -> impl Future<Output = ()> + Send;
}

impl Peer for Arc<Replica> {
    fn name(&self) -> &str {
        "another volume"
    }

    async fn tree_file(&self) -> Result<Vec<u8>, Refusal> {
        self.volume.threads.unless_stalled(self.run_blocking(Replica::tree_file)).await?
    }

    async fn read(&self, chunk: ChunkId, _index: u32, length: u32) -> Result<ChunkData, Refusal> {
        let replica = self.clone();
        self.volume.threads.read(move || Replica::read(&replica, chunk, 0..length as usize)).await?
    }

    async fn report_damage(&self, chunk: ChunkId) {
        // If this fails, the background scanner finds the damage.
        let _ = self.volume.threads.unless_stalled(self.run_blocking(move |replica| replica.recheck(chunk))).await;
    }
}
