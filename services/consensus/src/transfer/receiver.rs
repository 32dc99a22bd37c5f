//! The member's side of a transfer.

use std::io::{self, Cursor, Read};
use std::path::PathBuf;
use std::sync::Arc;

use openraft::type_config::alias::SnapshotOf;
use ozone_core::node::blocking;
use ozone_proto::checkpoint_piece::Piece;
use ozone_proto::{CheckpointHeader, CheckpointPiece, RaftVote, TransferProgress};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::OwnedMutexGuard;
use tonic::Streaming;

use super::inbox::Inbox;
use super::{archive, invalid};
use crate::storage::state::{Checkpoint, State};
use crate::wire::Types;

#[derive(Clone)]
pub struct Receiver {
    state: State,
    /// The member's folder. One call at a time uses its inbox.
    root: Arc<tokio::sync::Mutex<PathBuf>>,
    progress: Arc<Mutex<Option<TransferProgress>>>,
}

/// Lets a thread read a stream.
struct Inlet {
    pieces: Streaming<CheckpointPiece>,
    piece: Cursor<Vec<u8>>,
}

impl Read for Inlet {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.position() == self.piece.get_ref().len() as u64 {
            match Handle::current().block_on(self.pieces.message()).map_err(io::Error::other)? {
                Some(CheckpointPiece { piece: Some(Piece::Tar(bytes)) }) => self.piece = Cursor::new(bytes),
                Some(_) => return Err(invalid("a batch has one header")),
                None => return Ok(0),
            }
        }
        self.piece.read(buffer)
    }
}

impl Receiver {
    pub fn new(state: State, root: PathBuf) -> Self {
        Self { state, root: Arc::new(root.into()), progress: Arc::default() }
    }

    pub fn progress(&self) -> Option<TransferProgress> {
        *self.progress.lock()
    }

    /// The turn goes with the work, which does not end when its caller hangs up.
    async fn with_inbox<T: Send + 'static>(
        &self,
        vote: Option<RaftVote>,
        work: impl FnOnce(&Inbox) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let root: OwnedMutexGuard<PathBuf> = self.root.clone().lock_owned().await;
        blocking(move || {
            let done = Inbox::open(&root, vote.unwrap_or_default().leader).and_then(|inbox| work(&inbox));
            if done.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::StorageFull) {
                // The member's own database needs room to go on, and to open again.
                Inbox::discard(&root)?;
            }
            done
        })
        .await
    }

    pub async fn held(&self, header: CheckpointHeader) -> io::Result<Vec<String>> {
        self.with_inbox(header.vote, |inbox| Ok(inbox.files()?.into_keys().collect())).await
    }

    /// Gives the whole state after the last batch.
    pub async fn take(
        &self,
        header: CheckpointHeader,
        pieces: Streaming<CheckpointPiece>,
    ) -> io::Result<Option<SnapshotOf<Types, Checkpoint>>> {
        let Self { state, progress, .. } = self.clone();
        self.with_inbox(header.vote, move |inbox| {
            *progress.lock() = header.progress;
            inbox.remove(&header.unwanted)?;
            let count = |bytes: u64| {
                progress
                    .lock()
                    .iter_mut()
                    .for_each(|so_far| so_far.received_bytes = so_far.received_bytes.saturating_add(bytes))
            };
            let mut inlet = Inlet { pieces, piece: Cursor::default() };
            let links = archive::read(&mut inlet, inbox, count)?;
            // An answer before the end of the request would reset the stream.
            io::copy(&mut inlet, &mut io::sink())?;
            let Some(links) = links else { return Ok(None) };
            inbox.assemble(&links, &state)?.into_snapshot().map(Some)
        })
        .await
    }

    /// For a member that needs no transfer any more. It leaves alone one that is under way.
    pub async fn discard(&self) -> io::Result<()> {
        let Ok(root) = self.root.clone().try_lock_owned() else { return Ok(()) };
        *self.progress.lock() = None;
        blocking(move || Inbox::discard(&root)).await
    }
}
