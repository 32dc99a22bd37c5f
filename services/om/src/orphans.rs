//! Blocks that were written after the backup from which OM was restored. No key names them, and they stay until an
//! admin asks for them to go.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use ozone_client::blocks::chunks_client;
use ozone_consensus::{COUNTERS, Fault};
use ozone_core::ids::ContainerId;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_core::token::request_with;
use ozone_core::transport::{Channels, within};
use ozone_proto::{BlockDeletion, Counter, ListBlocksRequest, NodeHealth, Orphans, Refusal, SurveyedContainer};
use ozone_tables::{Database, Source, TableError, Transaction};

use crate::Om;
use crate::tables::{CHANGES, GARBAGE, KEYS, LEASES, PARTS};

/// Block ids below this were given out before the last restore, so no key can come to name them.
const RESTORED_BELOW: &str = "restored-below";
const TABLES: &[&str] = &[COUNTERS.name, KEYS.name, PARTS.name, CHANGES.name, GARBAGE.name];
const LIST_LIMIT: Duration = Duration::from_secs(60);

/// The backup's leases go without a trace. Left to expire, they would have the blocks deleted that came after it.
pub fn prepare_restored(tables: &mut Transaction<'_>, next_block_id: u64) -> Result<(), TableError> {
    for entry in tables.database().scan(&LEASES, [])? {
        tables.delete(&LEASES, entry?.0);
    }
    tables.put(&COUNTERS, RESTORED_BELOW, &Counter { value: next_block_id });
    Ok(())
}

/// The blocks that OM accounts for. Their ids come in runs, so each takes little more than a bit.
#[derive(Default)]
struct Known {
    bits: HashMap<u64, u128>,
    all_from: u64,
}

impl Known {
    fn read(database: &Database) -> Result<Self, Fault> {
        let all_from = database.get(&COUNTERS, RESTORED_BELOW)?.unwrap_or_default().value;
        let mut known = Self { all_from, ..Self::default() };
        if all_from == 0 {
            return Ok(known);
        }
        let keys = database.scan(&KEYS, [])?.values().map(|key| key.map(|key| key.content.unwrap_or_default().blocks));
        let parts =
            database.scan(&PARTS, [])?.values().map(|part| part.map(|part| part.content.unwrap_or_default().blocks));
        let changes = database.scan(&CHANGES, [])?.values().map(|change| change.map(|change| change.blocks));
        for blocks in keys.chain(parts).chain(changes) {
            blocks?.iter().for_each(|block| known.add(block.local_id));
        }
        for garbage in database.scan(&GARBAGE, [])?.values() {
            garbage?.blocks.iter().flat_map(|deletion| &deletion.local_ids).for_each(|id| known.add(*id));
        }
        Ok(known)
    }

    fn add(&mut self, id: u64) {
        *self.bits.entry(id / 128).or_default() |= 1 << (id % 128);
    }

    fn has(&self, id: u64) -> bool {
        id >= self.all_from || self.bits.get(&(id / 128)).is_some_and(|bits| bits & (1 << (id % 128)) != 0)
    }
}

/// The lengths of the container's orphans, by id. `None` if no datanode answers.
async fn orphans_in(container: &SurveyedContainer, known: &Known, channels: &Channels) -> Option<BTreeMap<u64, u64>> {
    let mut found = None::<BTreeMap<_, _>>;
    let replicas = container.info.iter().flat_map(|info| &info.replicas).zip(&container.replica_nodes);
    for (_, node) in replicas.filter(|(replica, _)| replica.node_health() == NodeHealth::Healthy) {
        let request = request_with(&container.read_token, ListBlocksRequest { container: container.id });
        let listing = async { within(LIST_LIMIT, chunks_client(channels, &node.address)?.list_blocks(request)).await };
        if let Ok(listed) = listing.await {
            let orphans = listed.blocks.into_iter().filter(|block| !known.has(block.local_id));
            found.get_or_insert_default().extend(orphans.map(|block| (block.local_id, block.length)));
        }
    }
    found
}

impl Om {
    pub(crate) async fn orphans(&self, delete: bool) -> Result<Orphans, Refusal> {
        let known = self.0.group.read_frozen(TABLES, Known::read).await?;
        let (mut total, mut after) = (Orphans::default(), 0);
        if known.all_from == 0 {
            return Ok(total);
        }
        loop {
            let page = self.0.scm.list_containers(ContainerId(after)).await?;
            let ids: Vec<_> = page.iter().flat_map(|info| &info.record).map(|record| record.id).collect();
            let Some(last) = ids.last() else { break };
            after = *last;
            for container in self.0.scm.locate_containers(ids).await?.containers {
                let found = orphans_in(&container, &known, &self.0.channels).await;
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
