//! Limits the rate at which a move reads from its peers.

use std::time::Duration;

use ozone_proto::{ChunkData, ChunkId, Refusal};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::peer::Peer;

/// How far the reads may fall behind their schedule and still catch up. It covers the time between two batches, in
/// which the first is written.
const MAX_CREDIT: Duration = Duration::from_millis(250);

/// A rate that the reads from all peers of one copy share.
pub struct Pace {
    bytes_per_second: u64,
    /// When the reads that were asked for so far have all had their turn.
    due: Mutex<Instant>,
}

impl Pace {
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second: bytes_per_second.max(1), due: Mutex::new(Instant::now()) }
    }

    pub fn apply_to<P>(&self, peer: P) -> PacedPeer<'_, P> {
        PacedPeer { peer, pace: self }
    }

    fn take_turn(&self, bytes: u32) -> Instant {
        let mut due = self.due.lock();
        let earliest = Instant::now().checked_sub(MAX_CREDIT).unwrap_or(*due);
        *due = earliest.max(*due) + Duration::from_secs_f64(f64::from(bytes) / self.bytes_per_second as f64);
        *due
    }
}

/// A peer whose reads wait for their turn.
pub struct PacedPeer<'a, P> {
    peer: P,
    pace: &'a Pace,
}

impl<P: Peer> Peer for PacedPeer<'_, P> {
    fn name(&self) -> &str {
        self.peer.name()
    }

    async fn tree_file(&self) -> Result<Vec<u8>, Refusal> {
        self.peer.tree_file().await
    }

    async fn read(&self, chunk: ChunkId, index: u32, length: u32) -> Result<ChunkData, Refusal> {
        sleep_until(self.pace.take_turn(length)).await;
        self.peer.read(chunk, index, length).await
    }

    async fn report_damage(&self, chunk: ChunkId) {
        self.peer.report_damage(chunk).await;
    }
}
