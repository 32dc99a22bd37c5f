//! The leader's side of a transfer. It needs no quorum, so it can serve the very member that it lacks for one.

use std::collections::HashSet;
use std::io::{self, BufWriter, Write};
use std::time::Duration;

use futures::{StreamExt, stream};
use ozone_core::node::{Node, blocking};
use ozone_core::telemetry::{Counter, Gauge, set_gauge};
use ozone_core::token::Credential;
use ozone_core::transport::within;
use ozone_proto::checkpoint_piece::Piece;
use ozone_proto::raft_client::RaftClient;
use ozone_proto::{CheckpointHeader, CheckpointPiece, LinkMap, RaftVote, Refusal};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tonic::transport::Channel;

use super::archive;
use super::shipment::{File, Round, Shipment, batches};
use crate::state::State;

const BATCH_BYTES: u64 = 256 << 20;
/// A state that changes as fast as it is sent would never get below the threshold.
const MAX_EARLY_ROUNDS: usize = 8;
const LOCK_LIMIT: Duration = Duration::from_secs(3);
const OFFER_LIMIT: Duration = Duration::from_secs(60);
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
    pub async fn send(&self, client: RaftClient<Channel>, mut header: CheckpointHeader) -> io::Result<RaftVote> {
        let mut shipment = Shipment::new(self.state.clone(), header.vote.unwrap_or_default().leader);
        for _ in 0..MAX_EARLY_ROUNDS {
            let (held, round);
            held = self.offer(client.clone(), header).await?;
            (shipment, round) = look(shipment, move |shipment| shipment.early(&held)).await?;
            let mut progress = round.progress;
            if progress.total_bytes - progress.received_bytes <= self.last_batch_bytes {
                break;
            }
            for batch in batches(&round.files, BATCH_BYTES) {
                header.progress = Some(progress);
                progress.received_bytes += batch.iter().map(|file| file.bytes).sum::<u64>();
                self.stream(client.clone(), header, batch, None).await?;
            }
        }
        let held = self.offer(client.clone(), header).await?;
        let lock = self.state.cache().lock(LOCK_LIMIT).await;
        let (lock, locked) = (lock.ok_or_else(|| io::Error::other("the snapshots stay in use"))?, Instant::now());
        let (_, mut round) = look(shipment, move |shipment| shipment.last(&held, lock)).await?;
        set_gauge(&self.lock_time, locked.elapsed().as_micros() as u64);
        header.progress = Some(round.progress);
        let vote = self.stream(client, header, std::mem::take(&mut round.files), round.links.take()).await?;
        vote.ok_or_else(|| io::Error::other("the member did not get the end of the last batch"))
    }

    async fn offer(&self, mut client: RaftClient<Channel>, header: CheckpointHeader) -> io::Result<HashSet<String>> {
        let held = within(OFFER_LIMIT, client.offer_checkpoint(self.credential.request(header))).await;
        Ok(held.map_err(io::Error::other)?.ids.into_iter().collect())
    }

    async fn stream(
        &self,
        mut client: RaftClient<Channel>,
        header: CheckpointHeader,
        files: Vec<File>,
        links: Option<LinkMap>,
    ) -> io::Result<Option<RaftVote>> {
        let (outlet, inlet) = mpsc::channel(2);
        let rate = self.bytes_per_second;
        // Small enough for a low rate to be kept evenly.
        let sink = BufWriter::with_capacity(PIECE_BYTES.min(rate as usize / 10), Outlet(outlet));
        let written = tokio::task::spawn_blocking(move || archive::write(&files, links.as_ref(), sink));
        let paced = stream::unfold(
            (inlet, Instant::now(), self.sent_bytes.clone()),
            move |(mut inlet, due, sent)| async move {
                let tar: Vec<u8> = inlet.recv().await?;
                // Time lost to a stall is not made up for in a burst.
                let due = (due + Duration::from_secs_f64(tar.len() as f64 / rate as f64)).max(Instant::now());
                tokio::time::sleep_until(due).await;
                sent.inc_by(tar.len() as u64);
                Some((Piece::Tar(tar), (inlet, due, sent)))
            },
        );
        let pieces =
            stream::iter([Piece::Header(header)]).chain(paced).map(|piece| CheckpointPiece { piece: Some(piece) });
        // No time limit: a batch may take any time, and pings notice a peer that is gone.
        match client.send_checkpoint(self.credential.request(pieces)).await {
            Ok(receipt) => Ok(receipt.into_inner().vote),
            Err(status) => {
                // A file that cannot be read here looks to the member like a stream that was cut.
                let own = if written.is_finished() { written.await?.err() } else { None };
                let own = own.filter(|error| error.kind() != io::ErrorKind::BrokenPipe);
                Err(own.unwrap_or_else(|| io::Error::other(Refusal::from(status))))
            }
        }
    }
}
