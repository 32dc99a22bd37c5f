//! `admin scm recover`: brings a state that is empty or old up to what OM and the datanodes know. It erases nothing.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures::future::join_all;
use ozone_client::{Cluster, require_software};
use ozone_consensus::apparent_version;
use ozone_core::clock::now_ms;
use ozone_core::ids::ContainerId;
use ozone_core::limits::LEASE_IDS;
use ozone_core::node::blocking;
use ozone_core::transport::within;
use ozone_core::version::Feature;
use ozone_proto::replicas_client::ReplicasClient;
use ozone_proto::scm_command::{Command, RebuiltContainers};
use ozone_proto::{
    ContainerRecord, ContainerState, DatanodeAddress, DatanodeRecord, Empty, ErasureCode, NamedContainer, NodeHealth,
    OmKnowledge, Reason, Recovery, Refusal, UsedIds,
};
use ozone_tables::{Database, Source, TableError, number_key};

use crate::Scm;
use crate::containers::rebuild::rebuilt_record;
use crate::fleet::{Datanode, Fleet};
use crate::state::machine::{self, CONTAINERS, DATANODES};

/// A datanode that is not heard from may know of higher ids than all the others, so this many are left unused.
const CONTAINER_IDS_SKIPPED: u64 = 1_000_000;
const BLOCK_IDS_SKIPPED: u64 = (1 << 24) * LEASE_IDS as u64;
/// A cluster uses fewer ids than this, on average.
const CONTAINER_IDS_A_SECOND: u64 = 16;
const BLOCK_IDS_A_SECOND: u64 = 1024 * LEASE_IDS as u64;
const RECORDS_A_COMMAND: usize = 1000;
const ASK_LIMIT: Duration = Duration::from_secs(60);
const POLL_PAUSE: Duration = Duration::from_millis(100);

fn is_unheard(node: &&Datanode) -> bool {
    !node.reported && !node.is_decommissioned()
}

/// The ids above which new ones start. An earlier recovery may have skipped from the same ids, and only the silent
/// datanodes may know of it. The clock puts this recovery's ids above that one's.
fn resume_above(used: UsedIds, now_ms: u64) -> UsedIds {
    let seconds = now_ms / 1000;
    UsedIds {
        container: used.container.saturating_add(CONTAINER_IDS_SKIPPED).max(seconds * CONTAINER_IDS_A_SECOND),
        block: used.block.saturating_add(BLOCK_IDS_SKIPPED).max(seconds * BLOCK_IDS_A_SECOND),
    }
}

impl Scm {
    /// A run that is cut short can be repeated: SCM hands out no id until its last step.
    pub(crate) async fn recover(&self, om: Option<OmKnowledge>) -> Result<Recovery, Refusal> {
        let _one_at_a_time = self.0.recovering.lock().await;
        self.0.roster.lock().note_used(om.as_ref().and_then(|om| om.used).unwrap_or_default());
        self.enable_recovery().await?;
        self.register_all(om.iter().flat_map(|om| &om.datanodes)).await?;
        let fleet = self.await_reports().await?;
        self.ask_for_block_ids(&fleet).await;

        let database = self.0.group.read().await?;
        let is_behind = self.recovery_cause(&database)?.is_some();
        if is_behind {
            // Their leases and sizes are no longer known.
            for open in machine::open_containers(&database)? {
                self.advance(ContainerId(open.id), ContainerState::Closing, Vec::new()).await?;
            }
        }
        let named = om.map(|om| om.containers);
        let rebuilt = self.record_unknown(&fleet, named.as_deref().unwrap_or_default()).await?;
        if let Some(named) = named.filter(|_| fleet.nodes().all(Datanode::is_fully_known)) {
            self.retire_unused(&fleet, &named).await?;
        }
        if is_behind {
            self.resume_ids(&database).await?;
        }
        let containers = blocking(move || count_live(&database)).await?;
        let unheard = fleet.nodes().filter(is_unheard).map(|node| node.address.name.clone()).collect();
        Ok(Recovery { containers, rebuilt, unheard, was_behind: is_behind })
    }

    /// The commands of a recovery need version 102, so a state from before that is finalized. A sound one is not, as
    /// that would end the chance to roll back for nothing.
    async fn enable_recovery(&self) -> Result<(), Refusal> {
        let database = self.0.group.read().await?;
        let apparent = apparent_version(&*database)?;
        let software = self.0.node.software.hdds;
        let is_ahead = |node: &Datanode| node.versions.is_some_and(|versions| versions.apparent > apparent.0);
        let is_behind = self.recovery_cause(&database)?.is_some() || self.fleet(&database)?.nodes().any(is_ahead);
        if apparent == software || !is_behind {
            return Feature::SCM_RECOVERY.require(apparent);
        }
        require_software(&Cluster::of(&self.0.node).scm().members().await, software)
            .map_err(|why| Reason::NotFinalized.because(format!("cannot recover: {why}")))?;
        self.0.group.finalize(software).await
    }

    async fn register_all(&self, datanodes: impl Iterator<Item = &DatanodeAddress>) -> Result<(), Refusal> {
        for node in datanodes.cloned().collect::<Vec<_>>() {
            let database = self.0.group.local();
            // A sound state knows better than OM which datanodes were removed.
            if self.recovery_cause(&database)?.is_some() && database.get(&DATANODES, &node.name)?.is_none() {
                let record = DatanodeRecord { node: Some(node), ..DatanodeRecord::default() };
                self.propose::<Empty>(Command::RegisterDatanode(record)).await?;
            }
        }
        Ok(())
    }

    /// Gives every datanode that is up the time to register, and those that are registered the time to report.
    async fn await_reports(&self) -> Result<Fleet, Refusal> {
        let settings = &self.0.node.settings;
        let started = Instant::now();
        tokio::time::sleep(2 * settings.heartbeat_interval).await;
        loop {
            let fleet = self.fleet(&*self.0.group.read().await?)?;
            let is_complete = fleet.nodes().len() > 0 && fleet.nodes().find(is_unheard).is_none();
            if is_complete || started.elapsed() > settings.stale_after {
                return Ok(fleet);
            }
            tokio::time::sleep(POLL_PAUSE).await;
        }
    }

    /// A datanode that does not answer is covered by the ids that are skipped.
    async fn ask_for_block_ids(&self, fleet: &Fleet) {
        let ask = async |node: &Datanode| {
            let mut client = ReplicasClient::new(self.0.channels.to(&node.address.address)?);
            within(ASK_LIMIT, client.get_used_ids(self.0.node.credential.request(Empty {}))).await
        };
        let nodes: Vec<_> = fleet.nodes().filter(|node| node.health == NodeHealth::Healthy).collect();
        let mut calls = Vec::new();
        for node in &nodes {
            calls.push(ask(node));
        }
        for (node, answer) in nodes.iter().zip(join_all(calls).await) {
            match answer {
                Ok(used) => self.0.roster.lock().note_used(used),
                Err(refusal) => tracing::warn!(node = node.address.name, %refusal, "cannot learn a datanode's ids"),
            }
        }
    }

    /// Records the containers that a datanode holds or OM names, and that have no record. Gives their number.
    async fn record_unknown(&self, fleet: &Fleet, named: &[NamedContainer]) -> Result<u64, Refusal> {
        // A container that is being opened gets its record first.
        let _not_opening = self.0.allocating.lock().await;
        let database = self.0.group.read().await?;
        let reported = self.0.roster.lock().reported_containers();
        let reported = reported.into_iter().map(|id| (id, None));
        let named = named.iter().map(|container| (ContainerId(container.id), Some(container.code())));
        let (mut seen, mut records) = (BTreeSet::new(), Vec::new());
        for (id, named_code) in reported.chain(named) {
            if !seen.contains(&id) && database.get(&CONTAINERS, number_key(id.0))?.is_none() {
                let record = self.rebuild_record(fleet, id, named_code);
                seen.extend(record.as_ref().map(|_| id));
                records.extend(record);
            }
        }
        for batch in records.chunks(RECORDS_A_COMMAND) {
            self.store_rebuilt(batch.to_vec()).await?;
        }
        Ok(records.len() as u64)
    }

    /// Gives nothing if neither a replica nor `named_code` says what kind of container it is.
    pub(crate) fn rebuild_record(
        &self,
        fleet: &Fleet,
        id: ContainerId,
        named_code: Option<ErasureCode>,
    ) -> Option<ContainerRecord> {
        let holders = self.holders(fleet, id);
        let code = holders.first().map(|holder| holder.report.code()).or(named_code)?;
        Some(rebuilt_record(id, self.layout(code), &holders))
    }

    pub(crate) async fn store_rebuilt(&self, records: Vec<ContainerRecord>) -> Result<(), Refusal> {
        let ids: Vec<_> = records.iter().map(|record| ContainerId(record.id)).collect();
        self.propose::<Empty>(Command::RebuildContainers(RebuiltContainers { records })).await?;
        self.0.rebuilt_containers.inc_by(ids.len() as u64);
        self.look_at(ids);
        Ok(())
    }

    /// An old state lists containers that have been deleted since, and would count them as missing for ever. They are
    /// those that no datanode holds and OM does not name. Should a replica turn up after all, it is revived.
    async fn retire_unused(&self, fleet: &Fleet, named: &[NamedContainer]) -> Result<(), Refusal> {
        let named: BTreeSet<_> = named.iter().map(|container| container.id).collect();
        let (database, scm, fleet) = (self.0.group.read().await?, self.clone(), fleet.clone());
        let unused = blocking(move || {
            let mut unused = Vec::new();
            for record in database.scan(&CONTAINERS, [])?.values() {
                let record = record?;
                let id = ContainerId(record.id);
                let is_sealed = (ContainerState::Closing..ContainerState::Deleting).contains(&record.state());
                if is_sealed && !named.contains(&id.0) && scm.holders(&fleet, id).is_empty() {
                    unused.push(id);
                }
            }
            Ok::<_, TableError>(unused)
        });
        for id in unused.await? {
            self.advance(id, ContainerState::Deleting, Vec::new()).await?;
        }
        Ok(())
    }

    async fn resume_ids(&self, database: &Database) -> Result<(), Refusal> {
        let used = self.0.roster.lock().used_ids;
        let container = used.container.max(machine::last_container_id(database)?);
        let block = used.block.max(machine::next_block_id(database)?);
        let resume_above = resume_above(UsedIds { container, block }, now_ms());
        tracing::info!(container = resume_above.container, block = resume_above.block, "recovered; ids resume above");
        self.propose::<Empty>(Command::FinishRecovery(resume_above)).await.map(drop)
    }
}

fn count_live(database: &Database) -> Result<u64, TableError> {
    let mut records = database.scan(&CONTAINERS, [])?.values();
    records.try_fold(0, |count, record| Ok(count + u64::from(record?.state() < ContainerState::Deleting)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW_MS: u64 = 1_800_000_000_000;

    #[test]
    fn a_second_recovery_from_the_same_backup_resumes_above_the_ids_that_followed_the_first() {
        let backup = UsedIds { container: 5, block: 9000 };
        let first = resume_above(backup, NOW_MS);
        let an_hour_later = resume_above(backup, NOW_MS + 3_600_000);
        assert!(an_hour_later.container > first.container + 10_000);
        assert!(an_hour_later.block > first.block + 1_000_000_000);
    }

    #[test]
    fn ids_are_skipped_whatever_the_clock_says() {
        let used = resume_above(UsedIds::default(), NOW_MS);
        let skipped =
            UsedIds { container: used.container + CONTAINER_IDS_SKIPPED, block: used.block + BLOCK_IDS_SKIPPED };
        assert_eq!(resume_above(used, 0), skipped);
    }
}
