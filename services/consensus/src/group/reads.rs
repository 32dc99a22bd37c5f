//! Linearizable reads of the state. `read_index` has the messages that make them so.

use std::sync::Arc;
use std::time::Duration;

use ozone_core::node::blocking;
use ozone_proto::{Reason, Refusal};
use ozone_tables::Database;
use tokio::time::timeout;

use super::Group;
use super::quorum::{QUORUM_LIMIT, no_quorum};
use crate::machine::Fault;

/// How long a follower tries to catch up for a read. Its caller has asked the leader long before then.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(1);

impl Group {
    /// The state, with every write that was acknowledged before this call. Fails on any member but the leader.
    pub async fn read(&self) -> Result<Arc<Database>, Refusal> {
        timeout(QUORUM_LIMIT, self.0.reads.as_leader.share(|| self.prove_lead())).await.map_err(|_| no_quorum())??;
        Ok(self.local())
    }

    /// Like [`Self::read`], but a follower can answer too. Use it only for a query that needs nothing from the leader's
    /// memory, such as the running [clock](Self::clock_ms).
    pub async fn read_on_any_member(&self) -> Result<Arc<Database>, Refusal> {
        if self.0.raft.is_leader() {
            return self.read().await;
        }
        let caught_up = timeout(CATCH_UP_LIMIT, self.0.reads.as_follower.share(|| self.catch_up_with_leader())).await;
        caught_up.map_err(|_| Reason::Unavailable.because("this follower cannot catch up with a leader"))??;
        self.0.reads.follower_reads.inc();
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

    /// Runs a query on two retained checkpoints at once. Returns `None` if either has been removed.
    pub async fn read_retained_pair<T: Send + 'static>(
        &self,
        ids: [u64; 2],
        query: impl FnOnce([&Database; 2]) -> T + Send + 'static,
    ) -> Result<Option<T>, Refusal> {
        Ok(self.0.state.read_retained_pair(ids, query).await?)
    }

    /// Runs a query on a temporary checkpoint, so that it sees `tables` as of one moment, however long it takes.
    pub async fn read_frozen<T: Send + 'static>(
        &self,
        tables: &'static [&'static str],
        query: impl FnOnce(&Database) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.read().await?;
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
