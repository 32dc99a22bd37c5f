//! Linearizable reads of the state, using Raft's ReadIndex. Reads that arrive while the leader is confirming its lead
//! are batched, and share the next confirmation.

use std::sync::Arc;

use openraft::ReadPolicy;
use openraft::errors::{LinearizableReadError, RaftError};
use ozone_core::node::blocking;
use ozone_proto::{Reason, Refusal};
use ozone_tables::Database;
use tokio::sync::{mpsc, oneshot};

use super::quorum::{QUORUM_LIMIT, RaftFailure, no_quorum};
use super::{Group, Raft};
use crate::machine::Fault;

const MAX_WAITING: usize = 8192;

type Waiter = oneshot::Sender<Result<(), Refusal>>;

/// Makes readers wait until a majority has confirmed that this member still leads.
pub struct ReadBarrier(mpsc::Sender<Waiter>);

/// Confirms the lead with a majority. It retries, because openraft gives up on a majority much sooner than the
/// followers give up on their leader.
async fn confirm_lead(raft: &Raft) -> Result<(), Refusal> {
    loop {
        match raft.ensure_linearizable(ReadPolicy::ReadIndex).await {
            Ok(_) => return Ok(()),
            Err(RaftError::APIError(LinearizableReadError::QuorumNotEnough(_))) => {}
            Err(error) => return Err(error.refusal()),
        }
    }
}

impl ReadBarrier {
    pub fn start(raft: Raft) -> Self {
        let (sender, mut waiting) = mpsc::channel::<Waiter>(MAX_WAITING);
        tokio::spawn(async move {
            let mut round = Vec::new();
            // A round starts after its readers arrived, so it covers every write acknowledged before them.
            while waiting.recv_many(&mut round, MAX_WAITING).await > 0 {
                let outcome = tokio::time::timeout(QUORUM_LIMIT, confirm_lead(&raft)).await;
                let outcome = outcome.unwrap_or_else(|_| Err(no_quorum()));
                for waiter in round.drain(..) {
                    // A reader that went away needs no answer.
                    let _ = waiter.send(outcome.clone());
                }
            }
        });
        Self(sender)
    }

    /// Returns once this member, as leader, has applied everything committed before the call.
    pub async fn wait(&self) -> Result<(), Refusal> {
        let (waiter, outcome) = oneshot::channel();
        self.0.send(waiter).await.map_err(|_| no_quorum())?;
        outcome.await.map_err(|_| no_quorum())?
    }
}

impl Group {
    /// The state, with every write that was acknowledged before this call. Fails on any member but the leader.
    pub async fn read(&self) -> Result<Arc<Database>, Refusal> {
        self.0.barrier.wait().await?;
        Ok(self.local())
    }

    /// Call this before proposing a command that retains a checkpoint. It checks only this member's disk, since the
    /// members' disks all fill at the same rate.
    pub async fn check_room_to_retain(&self) -> Result<(), Refusal> {
        let state = self.0.state.clone();
        blocking(move || state.check_room_to_retain()).await
    }

    /// Runs a query on a retained checkpoint, named by its key in [`crate::RETAINED_CHECKPOINTS`]. Returns `None` if it
    /// has been removed.
    pub async fn read_retained<T: Send + 'static>(
        &self,
        id: u64,
        query: impl FnOnce(&Database) -> T + Send + 'static,
    ) -> Result<Option<T>, Refusal> {
        Ok(self.0.state.read_retained(id, query).await?)
    }

    /// Runs a query on a temporary checkpoint, so that it sees `tables` as of one moment, however long it takes.
    pub async fn read_frozen<T: Send + 'static>(
        &self,
        tables: &'static [&'static str],
        query: impl FnOnce(&Database) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.0.barrier.wait().await?;
        let state = self.0.state.clone();
        blocking(move || {
            let checkpoint = state.checkpoint_database().map_err(|error| Reason::Internal.because(error))?;
            let database = Database::open_read_only(&checkpoint.path(), tables)?;
            Ok(query(&database)?)
        })
        .await
    }

    /// This member's copy of the state, which may be behind.
    pub fn local(&self) -> Arc<Database> {
        self.0.state.database()
    }
}
