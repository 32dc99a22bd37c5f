//! Finds and deletes orphans, which are blocks on datanodes that nothing in OM refers to. They arise in two ways: a
//! block was written after the backup from which OM was restored, or a recovered SCM lost its pending deletion. Orphans
//! stay until an admin asks to delete them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use ozone_client::blocks::chunks_client;
use ozone_consensus::{COUNTERS, Fault};
use ozone_core::ids::ContainerId;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_core::token::request_with;
use ozone_core::transport::{Channels, within};
use ozone_proto::{
    Block, BlockDeletion, ContainerRecord, ContainerState, Counter, ListBlocksRequest, NodeHealth, Orphans, Refusal,
    SurveyedContainer,
};
use ozone_tables::{Database, Source, TableError, Transaction};

use crate::handle::Om;
use crate::tables::{CHANGES, GARBAGE, KEYS, LEASES, PARTS};

/// The counter that holds the next block id at the time of the last restore. Lower ids were handed out before the
/// restore, so no new key can come to refer to them.
const RESTORED_BELOW: &str = "restored-below";
/// Every table that can refer to a block.
pub const OWNER_TABLES: &[&str] = &[COUNTERS.name, KEYS.name, PARTS.name, CHANGES.name, GARBAGE.name, LEASES.name];
const LIST_TIMEOUT: Duration = Duration::from_secs(60);

/// Prepares a restored backup for use. Its leases are dropped without queuing any garbage. If they were left to expire,
/// OM would delete the blocks that were written under them after the backup.
pub fn prepare_restored(tables: &mut Transaction<'_>, next_block_id: u64) -> Result<(), TableError> {
    for entry in tables.database().scan(&LEASES, [])? {
        tables.delete(&LEASES, entry?.0);
    }
    tables.put(&COUNTERS, RESTORED_BELOW, &Counter { value: next_block_id });
    Ok(())
}

/// Calls `visit` for each block of a key, a part or a snapshot.
pub fn for_each_owned_block(database: &Database, mut visit: impl FnMut(&Block)) -> Result<(), TableError> {
    let keys = database.scan(&KEYS, [])?.values().map(|key| key.map(|key| key.content.unwrap_or_default().blocks));
    let parts =
        database.scan(&PARTS, [])?.values().map(|part| part.map(|part| part.content.unwrap_or_default().blocks));
    let changes = database.scan(&CHANGES, [])?.values().map(|change| change.map(|change| change.blocks));
    for blocks in keys.chain(parts).chain(changes) {
        blocks?.iter().for_each(&mut visit);
    }
    Ok(())
}

fn restored_below(database: &Database) -> Result<u64, TableError> {
    Ok(database.get(&COUNTERS, RESTORED_BELOW)?.map_or(0, |counter| counter.value))
}

/// The ids of the blocks that OM accounts for, as a sparse bitmap. Ids come in runs, so each takes little more than one
/// bit.
#[derive(Default)]
struct KnownBlocks {
    bits: HashMap<u64, u128>,
    restored_below: u64,
}

impl KnownBlocks {
    fn read(database: &Database) -> Result<Self, Fault> {
        let mut known = Self { restored_below: restored_below(database)?, ..Self::default() };
        for_each_owned_block(database, |block| known.add(block.local_id))?;
        for garbage in database.scan(&GARBAGE, [])?.values() {
            garbage?.blocks.iter().flat_map(|deletion| &deletion.local_ids).for_each(|id| known.add(*id));
        }
        for lease in database.scan(&LEASES, [])?.values() {
            let lease = lease?;
            (0..u64::from(lease.count)).for_each(|position| known.add(lease.first_local_id + position));
        }
        Ok(known)
    }

    fn add(&mut self, id: u64) {
        *self.bits.entry(id / 128).or_default() |= 1 << (id % 128);
    }

    fn has(&self, id: u64) -> bool {
        self.bits.get(&(id / 128)).is_some_and(|bits| bits & (1 << (id % 128)) != 0)
    }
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
            async { within(LIST_TIMEOUT, chunks_client(channels, &node.address)?.list_blocks(request)).await };
        if let Ok(listed) = listing.await {
            let orphans = listed.blocks.into_iter().filter(|block| is_orphan(block.local_id));
            found.get_or_insert_default().extend(orphans.map(|block| (block.local_id, block.length)));
        }
    }
    found
}

/// Whether OM has already recorded the lease of every block in this container that a key could ever refer to.
///
/// A rebuilt container qualifies while it is only quasi-closed, because it gets no new lease. Waiting for it to close
/// would not do: one that was revived from a damaged replica closes only after its orphans are deleted.
fn has_all_leases(record: &ContainerRecord) -> bool {
    record.state() == ContainerState::Closed || (record.rebuilt && record.state() == ContainerState::QuasiClosed)
}

impl Om {
    /// Returns the containers whose deletions SCM may have lost, and in which an orphan cannot be mistaken for a newly
    /// written block.
    async fn doubtful_containers(&self) -> Result<HashSet<u64>, Refusal> {
        let mut doubtful = HashSet::new();
        let mut after = 0;
        loop {
            let page = self.0.scm.list_containers(ContainerId(after)).await?;
            let Some(last) = page.iter().flat_map(|info| &info.record).next_back() else { return Ok(doubtful) };
            after = last.id;
            let records = page.iter().filter(|info| info.may_hold_orphans).flat_map(|info| &info.record);
            doubtful.extend(records.filter(|record| has_all_leases(record)).map(|record| record.id));
        }
    }

    pub(crate) async fn orphans(&self, delete: bool) -> Result<Orphans, Refusal> {
        let was_restored = restored_below(&*self.0.group.read().await?)? > 0;
        let doubtful = self.doubtful_containers().await?;
        let mut total = Orphans::default();
        let mut after = 0;
        if !was_restored && doubtful.is_empty() {
            return Ok(total);
        }
        let known = self.0.group.read_frozen(OWNER_TABLES, KnownBlocks::read).await?;
        loop {
            let page = self.0.scm.list_containers(ContainerId(after)).await?;
            let mut ids: Vec<_> = page.iter().flat_map(|info| &info.record).map(|record| record.id).collect();
            let Some(last) = ids.last() else { break };
            after = *last;
            ids.retain(|id| was_restored || doubtful.contains(id));
            for container in self.0.scm.locate_containers(ids).await?.containers {
                let is_doubtful = doubtful.contains(&container.id);
                let is_orphan = |id| (is_doubtful || id < known.restored_below) && !known.has(id);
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
            assert_eq!(has_all_leases(&record), expected, "{state:?}, rebuilt: {rebuilt}");
        }
    }
}
