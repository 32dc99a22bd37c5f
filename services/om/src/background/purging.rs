//! The leader's task that purges deleted snapshots. It runs apart from the other background work, so nothing there can
//! delay it. The buckets take turns, one batch at a time.

use std::time::Duration;

use ozone_core::node::blocking;
use ozone_proto::om_command::{Command, PurgeSnapshot};
use ozone_proto::{Empty, Refusal};
use ozone_tables::{Database, TableError, number_at};

use crate::handle::Om;
use crate::tables::{PURGES, snapshot_key};

const IDLE_INTERVAL: Duration = Duration::from_secs(1);

/// Returns the oldest purge of the first bucket after `bucket_id` that has one, wrapping around after the last bucket.
///
/// Within a bucket the oldest purge goes first, so that each change is moved only once. Only the bucket's newest
/// snapshot receives new changes.
pub fn next_purge(database: &Database, bucket_id: u64) -> Result<Option<PurgeSnapshot>, TableError> {
    let first_from = |bucket_id| database.scan(&PURGES, [])?.starting_at(snapshot_key(bucket_id, 0)).next().transpose();
    let next = match first_from(bucket_id.saturating_add(1))? {
        None => first_from(0)?,
        later => later,
    };
    Ok(next.map(|(key, _)| PurgeSnapshot { bucket_id: number_at(&key, 0), id: number_at(&key, 1) }))
}

impl Om {
    pub(crate) async fn purge_snapshots(self) {
        let mut last_bucket = 0;
        loop {
            match self.purge_next_batch(last_bucket).await {
                Ok(Some(bucket_id)) => {
                    last_bucket = bucket_id;
                    continue;
                }
                Ok(None) => {}
                Err(refusal) => tracing::warn!(%refusal, "the purge of a deleted snapshot is put off"),
            }
            tokio::time::sleep(IDLE_INTERVAL).await;
        }
    }

    /// Proposes one batch of the next purge. Returns its bucket's id, or `None` if there was nothing to do.
    async fn purge_next_batch(&self, last_bucket: u64) -> Result<Option<u64>, Refusal> {
        if self.0.group.leader_term().is_none() {
            return Ok(None);
        }
        let database = self.0.group.local();
        let Some(purge) = blocking(move || next_purge(&database, last_bucket)).await? else { return Ok(None) };
        self.propose::<Empty>(Vec::new(), Command::PurgeSnapshot(purge)).await?;
        Ok(Some(purge.bucket_id))
    }
}
