//! The leader's side of a transfer. It needs no quorum, so it can serve the very member that it lacks for one.

use std::collections::HashSet;
use std::future::ready;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use ozone_core::node::{Node, blocking};
use ozone_core::telemetry::{Counter, Gauge, set_gauge};
use ozone_core::token::Credential;
use ozone_core::transport::within;
use ozone_proto::checkpoint_piece::Piece;
use ozone_proto::raft_client::RaftClient;
use ozone_proto::{CheckpointHeader, CheckpointPiece, LinkMap, RaftVote, Refusal};
use tokio::sync::{Notify, mpsc};
use tokio::time::Instant;
use tonic::transport::Channel;

use super::archive;
use super::planner::{File, Round, Shipment, batches};
use crate::storage::state::State;

const BATCH_BYTES: u64 = 256 << 20;
/// A state that changes as fast as it is sent would never get below the threshold.
const MAX_EARLY_ROUNDS: usize = 8;
const LOCK_LIMIT: Duration = Duration::from_secs(3);
const STALL_LIMIT: Duration = Duration::from_secs(120);
const SLOWEST_VERIFIED_BYTES_PER_SECOND: u64 = 1 << 20;
const PIECE_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub struct Sender {
    state: State,
    credential: Credential,
    last_batch_bytes: u64,
    bytes_per_second: u64,
    sent_bytes: Counter,
    lock_time: Gauge,
}

/// Hands what a thread writes to a stream.
struct Outlet(mpsc::Sender<Vec<u8>>);

impl Write for Outlet {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        self.0.blocking_send(piece.to_vec()).map(|()| piece.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Runs a step of the shipment off the async threads.
async fn look(
    mut shipment: Shipment,
    step: impl FnOnce(&mut Shipment) -> io::Result<Round> + Send + 'static,
) -> io::Result<(Shipment, Round)> {
    blocking(move || step(&mut shipment).map(|round| (shipment, round))).await
}

impl Sender {
    pub fn new(node: &Node, state: State) -> Self {
        let telemetry = &node.telemetry;
        Self {
            state,
            credential: node.credential.clone(),
            last_batch_bytes: node.settings.transfer_last_batch_bytes,
            bytes_per_second: node.settings.transfer_bytes_per_second,
            sent_bytes: telemetry.counter("raft_checkpoint_sent_bytes", "Bytes of checkpoints sent to members"),
            lock_time: telemetry.gauge("raft_checkpoint_lock_microseconds", "How long the last transfer held its lock"),
        }
    }

    /// Gives the member's vote once it has installed the state.
    pub async fn send(&self, client: RaftClient<Channel>, header: CheckpointHeader) -> io::Result<RaftVote> {
        let mut shipment = Shipment::new(self.state.clone(), header.vote.unwrap_or_default().leader);
        let next_header = |round: &mut Round| CheckpointHeader {
            progress: Some(round.progress),
            unwanted: std::mem::take(&mut round.unwanted),
            ..header.clone()
        };
        for _ in 0..MAX_EARLY_ROUNDS {
            let held = self.offer(client.clone(), &header).await?;
            let (listed, mut round) = look(shipment, move |shipment| shipment.early(&held)).await?;
            shipment = listed;
            if round.progress.total_bytes - round.progress.received_bytes <= self.last_batch_bytes {
                break;
            }
            for batch in batches(&round.files, BATCH_BYTES) {
                let header = next_header(&mut round);
                round.progress.received_bytes += batch.iter().map(|file| file.bytes).sum::<u64>();
                self.stream(client.clone(), header, batch, None).await?;
            }
        }
        let held = self.offer(client.clone(), &header).await?;
        let mut round = self.freeze(shipment, held).await?;
        let header = next_header(&mut round);
        let vote = self.stream(client, header, std::mem::take(&mut round.files), round.links.take()).await?;
        vote.ok_or_else(|| io::Error::other("the member did not get the end of the last batch"))
    }

    async fn freeze(&self, shipment: Shipment, held: HashSet<String>) -> io::Result<Round> {
        let lock = self.state.cache().lock(LOCK_LIMIT).await;
        let (lock, locked) = (lock.ok_or_else(|| io::Error::other("the snapshots stay in use"))?, Instant::now());
        let (_, round) = look(shipment, move |shipment| shipment.last(&held, lock)).await?;
        set_gauge(&self.lock_time, locked.elapsed().as_micros() as u64);
        Ok(round)
    }

    /// The whole state as it is now, in one batch.
    pub async fn whole(&self, leader: u64) -> io::Result<impl Stream<Item = io::Result<Piece>> + use<>> {
        // An early look lists the snapshots, so that this need not be done under the lock.
        let shipment = Shipment::new(self.state.clone(), leader);
        let (shipment, _) = look(shipment, |shipment| shipment.early(&HashSet::new())).await?;
        let (round, (outlet, inlet)) = (self.freeze(shipment, HashSet::new()).await?, mpsc::channel(2));
        let written = tokio::task::spawn_blocking(move || {
            let written = archive::write(
                &round.files,
                round.links.as_ref(),
                BufWriter::with_capacity(PIECE_BYTES, Outlet(outlet)),
            );
            // Only now, since it holds the files.
            drop(round);
            written
        });
        let failure =
            stream::once(written).filter_map(|joined| ready(joined.unwrap_or_else(|error| Err(error.into())).err()));
        Ok(self.paced(inlet, Arc::default()).map(Ok).chain(failure.map(Err)))
    }

    async fn offer(&self, mut client: RaftClient<Channel>, header: &CheckpointHeader) -> io::Result<HashSet<String>> {
        let held = within(STALL_LIMIT, client.offer_checkpoint(self.credential.request(header.clone()))).await;
        Ok(held.map_err(io::Error::other)?.ids.into_iter().collect())
    }

    fn paced(&self, inlet: mpsc::Receiver<Vec<u8>>, moved: Arc<Notify>) -> impl Stream<Item = Piece> + use<> {
        let (rate, sent) = (self.bytes_per_second as f64, self.sent_bytes.clone());
        let pieces = stream::unfold((inlet, Instant::now()), move |(mut inlet, due)| async move {
            let tar = inlet.recv().await?;
            // Time lost to a stall is not made up for in a burst.
            let due = (due + Duration::from_secs_f64(tar.len() as f64 / rate)).max(Instant::now());
            tokio::time::sleep_until(due).await;
            Some((tar, (inlet, due)))
        });
        pieces.map(move |tar| {
            sent.inc_by(tar.len() as u64);
            moved.notify_one();
            Piece::Tar(tar)
        })
    }

    async fn stream(
        &self,
        mut client: RaftClient<Channel>,
        header: CheckpointHeader,
        files: Vec<File>,
        links: Option<LinkMap>,
    ) -> io::Result<Option<RaftVote>> {
        let to_verify = header.progress.filter(|_| links.is_some()).map_or(0, |progress| progress.total_bytes);
        let patience = STALL_LIMIT + Duration::from_secs(to_verify / SLOWEST_VERIFIED_BYTES_PER_SECOND);
        let ((outlet, inlet), moved) = (mpsc::channel(2), Arc::new(Notify::new()));
        // Small enough for a low rate to be kept evenly.
        let sink = BufWriter::with_capacity(PIECE_BYTES.min(self.bytes_per_second as usize / 10), Outlet(outlet));
        let written = tokio::task::spawn_blocking(move || archive::write(&files, links.as_ref(), sink));
        let pieces = stream::iter([Piece::Header(header)]).chain(self.paced(inlet, moved.clone()));
        let request = self.credential.request(pieces.map(|piece| CheckpointPiece { piece: Some(piece) }));
        // A member whose disk hangs still answers pings, and the log is not compacted while it is waited for.
        let stalled = async { while tokio::time::timeout(patience, moved.notified()).await.is_ok() {} };
        let answer = tokio::select! {
            answer = client.send_checkpoint(request) => answer,
            () = stalled => return Err(io::Error::other(format!("the member has made no progress for {patience:?}"))),
        };
        // A file that cannot be read here looks to the member like a stream that was cut, or like its end.
        if (answer.is_ok() || written.is_finished())
            && let Err(error) = written.await?
            && error.kind() != io::ErrorKind::BrokenPipe
        {
            return Err(error);
        }
        Ok(answer.map_err(|status| io::Error::other(Refusal::from(status)))?.into_inner().vote)
    }
}
