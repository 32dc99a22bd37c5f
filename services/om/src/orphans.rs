//! Finds and deletes orphans, which are blocks on datanodes that nothing in OM refers to. They arise in two ways: a
//! block was written after the backup from which OM was restored, or a recovered SCM lost its pending deletion. Orphans
//! stay until an admin asks to delete them.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use ozone_client::blocks::chunks_client;
use ozone_consensus::{COUNTERS, Fault};
use ozone_core::ids::ContainerId;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_core::token::request_with;
use ozone_core::transport::{Channels, with_timeout};
use ozone_proto::{
    BlockDeletion, ContainerRecord, ContainerState, Counter, ListBlocksRequest, NodeHealth, Orphans, Reason, Refusal,
    SurveyedContainer,
};
use ozone_tables::{Database, Source, TableError, Transaction};

use crate::blocks::census::Census;
use crate::blocks::deletion_holds;
use crate::blocks::owners::OWNER_TABLES;
use crate::handle::Om;
use crate::tables::LEASES;

/// The counter that holds the next block id at the time of the last restore. Lower ids were handed out before the
/// restore, so no new key can come to refer to them.
const RESTORED_BELOW: &str = "restored-below";
const LIST_TIMEOUT: Duration = Duration::from_secs(60);

/// Prepares a restored backup for use. Its leases are dropped without queuing any garbage. If they were left to expire,
/// OM would delete the blocks that were written under them after the backup.
pub fn prepare_restored(tables: &mut Transaction<'_>, next_block_id: u64) -> Result<(), TableError> {
    for entry in tables.scan(&LEASES, [])? {
        tables.delete(&LEASES, entry?.0);
    }
    tables.put(&COUNTERS, RESTORED_BELOW, &Counter { value: next_block_id });
    Ok(())
}

fn restored_below(database: &Database) -> Result<u64, TableError> {
    Ok(database.get(&COUNTERS, RESTORED_BELOW)?.map_or(0, |counter| counter.value))
}

/// Refuses the deletion of orphans while a deletion hold lasts. After a restore, the orphans include the blocks of
/// every later backup. A hold that is placed after this check needs no orphan, since nothing refers to one.
fn check_not_held(database: &Database) -> Result<(), Refusal> {
    let holds = deletion_holds::rows(database)?;
    let Some(last) = holds.iter().max_by_key(|hold| hold.ends_clock_ms) else { return Ok(()) };
    Err(Reason::NotSafe.because(format!(
        "a backup may need the orphans; delete them once the deletion holds have ended or are released (the last of {} is {})",
        holds.len(),
        last.name
    )))
}

/// Returns the length of each orphan in the container, by block id, or `None` if no datanode answers.
async fn orphans_in(
    container: &SurveyedContainer,
    is_orphan: impl Fn(u64) -> bool,
    channels: &Channels,
) -> Option<BTreeMap<u64, u64>> {
    let mut found = None::<BTreeMap<_, _>>;
    let replicas = container.info.iter().flat_map(|info| &info.replicas).zip(&container.replica_nodes);
    for (_, node) in replicas.filter(|(replica, _)| replica.node_health() == NodeHealth::Healthy) {
        let request = request_with(&container.read_token, ListBlocksRequest { container: container.id });
        let listing =
            async { with_timeout(LIST_TIMEOUT, chunks_client(channels, &node.address)?.list_blocks(request)).await };
        if let Ok(listed) = listing.await {
            let orphans = listed.blocks.into_iter().filter(|block| is_orphan(block.local_id));
            found.get_or_insert_default().extend(orphans.map(|block| (block.local_id, block.length)));
        }
    }
    found
}

/// Whether the container is past getting new leases, so that OM already knows of every block in it that a key could
/// ever refer to.
///
/// A container whose record SCM has rebuilt gets no new lease, so it qualifies as soon as it is quasi-closed. Waiting
/// for it to close could take forever: if it was revived from a damaged replica, it closes only after its orphans are
/// deleted.
fn gets_no_new_lease(record: &ContainerRecord) -> bool {
    record.state() == ContainerState::Closed || (record.rebuilt && record.state() == ContainerState::QuasiClosed)
}

impl Om {
    /// Returns the containers whose deletions SCM may have lost, and in which an orphan cannot be mistaken for a newly
    /// written block.
    async fn containers_with_lost_deletions(&self) -> Result<HashSet<u64>, Refusal> {
        let mut doubtful = HashSet::new();
        let mut after = 0;
        loop {
            let page = self.0.scm.list_containers(ContainerId(after)).await?;
            let Some(last) = page.iter().flat_map(|info| &info.record).next_back() else { return Ok(doubtful) };
            after = last.id;
            let records = page.iter().filter(|info| info.may_hold_orphans).flat_map(|info| &info.record);
            doubtful.extend(records.filter(|record| gets_no_new_lease(record)).map(|record| record.id));
        }
    }

    pub(crate) async fn orphans(&self, delete: bool) -> Result<Orphans, Refusal> {
        // The read fails on a follower, so only the leader asks SCM.
        let database = self.0.group.read().await?;
        if delete {
            check_not_held(&database)?;
        }
        // The containers are listed before the census is taken, so that the census includes all of their leases.
        let doubtful = self.containers_with_lost_deletions().await?;
        let read = |database: &Database| Ok::<_, Fault>((Census::take(database)?, restored_below(database)?));
        let (census, restored_below) = self.0.group.read_frozen(OWNER_TABLES, read).await?;
        let was_restored = restored_below > 0;
        let mut total =
            Orphans { shared_blocks: census.shared, miscounted_blocks: census.miscounted, ..Orphans::default() };
        let mut after = 0;
        if !was_restored && doubtful.is_empty() {
            return Ok(total);
        }
        loop {
            let page = self.0.scm.list_containers(ContainerId(after)).await?;
            let mut ids: Vec<_> = page.iter().flat_map(|info| &info.record).map(|record| record.id).collect();
            let Some(last) = ids.last() else { break };
            after = *last;
            ids.retain(|id| was_restored || doubtful.contains(id));
            for container in self.0.scm.locate_containers(ids).await?.containers {
                let is_doubtful = doubtful.contains(&container.id);
                let is_orphan = |id| (is_doubtful || id < restored_below) && !census.accounts_for(id);
                let found = orphans_in(&container, is_orphan, &self.0.channels).await;
                total.unchecked_containers += u64::from(found.is_none());
                let Some(found) = found.filter(|found| !found.is_empty()) else { continue };
                total.blocks += found.len() as u64;
                total.bytes += found.values().sum::<u64>();
                total.containers.extend((total.containers.len() < MAX_PAGE_ENTRIES as usize).then_some(container.id));
                if delete {
                    let deletion = BlockDeletion { container: container.id, local_ids: found.into_keys().collect() };
                    self.0.scm.delete_blocks(vec![deletion]).await?;
                }
            }
        }
        Ok(total)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn orphans_are_sought_only_in_containers_that_get_no_new_lease() {
        use ContainerState::{Closed, Open, QuasiClosed};
        for (state, rebuilt, expected) in
            [(Closed, false, true), (QuasiClosed, true, true), (QuasiClosed, false, false), (Open, false, false)]
        {
            let record = ContainerRecord { state: state.into(), rebuilt, ..ContainerRecord::default() };
            assert_eq!(gets_no_new_lease(&record), expected, "{state:?}, rebuilt: {rebuilt}");
        }
    }
}
