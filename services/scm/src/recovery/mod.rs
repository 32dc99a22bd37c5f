//! `admin scm recover`: updates an empty or outdated state with what OM and the datanodes know. It erases nothing.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use ozone_client::{Cluster, require_software};
use ozone_consensus::{Group, apparent_version};
use ozone_core::clock::now_ms;
use ozone_core::ids::ContainerId;
use ozone_core::limits::LEASE_IDS;
use ozone_core::node::{Node, blocking};
use ozone_core::transport::{Channels, with_timeout};
use ozone_core::version::Feature;
use ozone_proto::replicas_client::ReplicasClient;
use ozone_proto::scm_command::{Command, RegisterDatanode};
use ozone_proto::{
    ContainerState, DatanodeAddress, Empty, NamedContainer, NodeHealth, OmKnowledge, Reason, Recovery, Refusal, UsedIds,
};
use ozone_tables::{Database, Source, TableError, number_key};

use crate::allocation::Allocator;
use crate::containers::{Containers, staleness};
use crate::datanodes::Datanodes;
use crate::fleet::{Datanode, Fleet};
use crate::state::machine::{self, CONTAINERS, DATANODES};
use crate::state::{self, ContainerIds};

/// A recovery skips this many ids, because a datanode that is down may hold higher ids than any that were reported.
const CONTAINER_IDS_SKIPPED: u64 = 1_000_000;
const BLOCK_IDS_SKIPPED: u64 = (1 << 24) * LEASE_IDS as u64;
/// An upper bound on the average rate at which a cluster uses ids.
const CONTAINER_IDS_PER_SECOND: u64 = 16;
const BLOCK_IDS_PER_SECOND: u64 = 1024 * LEASE_IDS as u64;
const RECORDS_PER_COMMAND: usize = 1000;
const USED_IDS_TIMEOUT: Duration = Duration::from_secs(60);
const POLL_PAUSE: Duration = Duration::from_millis(100);

fn has_yet_to_report(node: &&Datanode) -> bool {
    !node.reported && !node.is_decommissioned()
}

/// Returns the ids above which SCM allocates after a recovery. They have a minimum that grows with the clock. Otherwise
/// a second recovery from the same backup could hand out the same ids as the first, if the datanodes that hold them are
/// down.
fn ids_after_recovery(used: UsedIds, now_ms: u64) -> UsedIds {
    let seconds = now_ms / 1000;
    UsedIds {
        container: used.container.saturating_add(CONTAINER_IDS_SKIPPED).max(seconds * CONTAINER_IDS_PER_SECOND),
        block: used.block.saturating_add(BLOCK_IDS_SKIPPED).max(seconds * BLOCK_IDS_PER_SECOND),
    }
}

/// Runs recoveries of SCM's state, one at a time.
pub struct Recoverer {
    node: Node,
    group: Group,
    channels: Arc<Channels>,
    datanodes: Arc<Datanodes>,
    containers: Arc<Containers>,
    allocator: Arc<Allocator>,
    /// Held while the state is recovered.
    recovering: tokio::sync::Mutex<()>,
}

impl Recoverer {
    pub fn new(
        node: Node,
        group: Group,
        channels: Arc<Channels>,
        datanodes: Arc<Datanodes>,
        containers: Arc<Containers>,
        allocator: Arc<Allocator>,
    ) -> Self {
        Self { node, group, channels, datanodes, containers, allocator, recovering: tokio::sync::Mutex::default() }
    }

    /// Recovers the state. An interrupted run can be repeated, because SCM hands out no id until the last step.
    pub async fn recover(&self, om: Option<OmKnowledge>) -> Result<Recovery, Refusal> {
        let _one_at_a_time = self.recovering.lock().await;
        self.datanodes.lock_roster().note_used(om.as_ref().and_then(|om| om.used).unwrap_or_default());
        self.enable_recovery().await?;
        self.register_all(om.iter().flat_map(|om| &om.datanodes)).await?;
        let fleet = self.await_reports().await?;
        self.ask_for_block_ids(&fleet).await;

        let database = self.group.read().await?;
        let is_behind = staleness::recovery_cause(&self.datanodes, &database)?.is_some();
        if is_behind {
            // Close the open containers, because their leases and sizes are no longer known.
            for open in machine::open_containers(&database)? {
                self.containers.advance(open.id(), ContainerState::Closing, Vec::new()).await?;
            }
        }
        let named = om.map(|om| om.containers);
        let rebuilt = self.rebuild_missing_records(&fleet, named.as_deref().unwrap_or_default()).await?;
        if let Some(named) = named.filter(|_| fleet.nodes().all(Datanode::is_fully_known)) {
            self.delete_unused_containers(&fleet, &named).await?;
        }
        if is_behind {
            self.finish_recovery(&database).await?;
        }
        let containers = blocking(move || count_live(&database)).await?;
        let unheard = fleet.nodes().filter(has_yet_to_report).map(|node| node.address.name.clone()).collect();
        Ok(Recovery { containers, rebuilt, unheard, was_behind: is_behind })
    }

    /// Finalizes an outdated state to the software's version, because the log commands of a recovery need version 102.
    /// A state that is up to date is not finalized: that would needlessly end the chance to roll back.
    async fn enable_recovery(&self) -> Result<(), Refusal> {
        let database = self.group.read().await?;
        let apparent = apparent_version(&*database)?;
        let software = self.node.software.hdds;
        let is_ahead = |node: &Datanode| node.versions.is_some_and(|versions| versions.apparent > apparent.0);
        let is_behind = staleness::recovery_cause(&self.datanodes, &database)?.is_some()
            || self.datanodes.fleet(&database)?.nodes().any(is_ahead);
        if apparent == software || !is_behind {
            return Feature::SCM_RECOVERY.require(apparent);
        }
        require_software(&Cluster::of(&self.node).scm().members().await, software)
            .map_err(|why| Reason::NotFinalized.because(format!("cannot recover: {why}")))?;
        self.group.finalize(software).await
    }

    async fn register_all(&self, datanodes: impl Iterator<Item = &DatanodeAddress>) -> Result<(), Refusal> {
        for node in datanodes.cloned().collect::<Vec<_>>() {
            let database = self.group.local();
            // OM's datanodes are registered only while SCM's state is out of date. Otherwise a removed one could return.
            if staleness::recovery_cause(&self.datanodes, &database)?.is_some()
                && database.get(&DATANODES, &node.name)?.is_none()
            {
                let datanode = RegisterDatanode { node: Some(node), ..RegisterDatanode::default() };
                state::propose::<Empty>(&self.group, Command::RegisterDatanode(datanode)).await?;
            }
        }
        Ok(())
    }

    /// Waits for the running datanodes to register, and for the registered ones to report.
    async fn await_reports(&self) -> Result<Arc<Fleet>, Refusal> {
        let settings = &self.node.settings;
        let started = Instant::now();
        tokio::time::sleep(2 * settings.heartbeat_interval).await;
        loop {
            let fleet = self.datanodes.fleet(&*self.group.read().await?)?;
            let is_complete = fleet.nodes().len() > 0 && fleet.nodes().find(has_yet_to_report).is_none();
            if is_complete || started.elapsed() > settings.stale_after {
                return Ok(fleet);
            }
            tokio::time::sleep(POLL_PAUSE).await;
        }
    }

    /// Asks each healthy datanode for its highest ids. A missing answer is tolerated, because new ids start far above
    /// the highest known one.
    async fn ask_for_block_ids(&self, fleet: &Fleet) {
        let ask = async |node: &Datanode| {
            let mut client = ReplicasClient::new(self.channels.to(&node.address.address)?);
            with_timeout(USED_IDS_TIMEOUT, client.get_used_ids(self.node.credential.request(Empty {}))).await
        };
        let nodes: Vec<_> = fleet.nodes().filter(|node| node.health == NodeHealth::Healthy).collect();
        let mut calls = Vec::new();
        for node in &nodes {
            calls.push(ask(node));
        }
        for (node, answer) in nodes.iter().zip(join_all(calls).await) {
            match answer {
                Ok(used) => self.datanodes.lock_roster().note_used(used),
                Err(refusal) => tracing::warn!(node = node.address.name, %refusal, "cannot learn a datanode's ids"),
            }
        }
    }

    /// Rebuilds the missing records of containers that a datanode holds or OM names. Returns their number.
    async fn rebuild_missing_records(&self, fleet: &Fleet, named: &[NamedContainer]) -> Result<u64, Refusal> {
        // Wait until any container that is being opened has its record.
        let _not_opening = self.allocator.pause().await;
        let database = self.group.read().await?;
        let reported = self.datanodes.lock_roster().reported_containers();
        let reported = reported.into_iter().map(|id| (id, None));
        let named = named.iter().map(|container| (ContainerId(container.id), Some(container.code())));
        let mut seen = BTreeSet::new();
        let mut records = Vec::new();
        for (id, named_code) in reported.chain(named) {
            if !seen.contains(&id) && database.get(&CONTAINERS, number_key(id.0))?.is_none() {
                let record = self.containers.rebuild_record(fleet, id, named_code);
                seen.extend(record.as_ref().map(|_| id));
                records.extend(record);
            }
        }
        for batch in records.chunks(RECORDS_PER_COMMAND) {
            self.containers.store_rebuilt(batch.to_vec()).await?;
        }
        Ok(records.len() as u64)
    }

    /// Marks as deleting the containers that no datanode holds and OM does not name. They were deleted after the old
    /// state was saved, and would otherwise count as missing for ever. If a replica turns up later, its container is
    /// revived.
    async fn delete_unused_containers(&self, fleet: &Fleet, named: &[NamedContainer]) -> Result<(), Refusal> {
        let named: BTreeSet<_> = named.iter().map(|container| ContainerId(container.id)).collect();
        let database = self.group.read().await?;
        let datanodes = self.datanodes.clone();
        let fleet = fleet.clone();
        let unused = blocking(move || {
            let mut unused = Vec::new();
            for record in database.scan(&CONTAINERS, [])?.values() {
                let record = record?;
                let id = record.id();
                let is_sealed = (ContainerState::Closing..ContainerState::Deleting).contains(&record.state());
                if is_sealed && !named.contains(&id) && datanodes.holders(&fleet, id).is_empty() {
                    unused.push(id);
                }
            }
            Ok::<_, TableError>(unused)
        });
        for id in unused.await? {
            self.containers.advance(id, ContainerState::Deleting, Vec::new()).await?;
        }
        Ok(())
    }

    async fn finish_recovery(&self, database: &Database) -> Result<(), Refusal> {
        let used = self.datanodes.lock_roster().used_ids;
        let container = used.container.max(machine::last_container_id(database)?.0);
        let block = used.block.max(machine::next_block_id(database)?.0);
        let resume_above = ids_after_recovery(UsedIds { container, block }, now_ms());
        tracing::info!(container = resume_above.container, block = resume_above.block, "recovered; ids resume above");
        state::propose::<Empty>(&self.group, Command::FinishRecovery(resume_above)).await.map(drop)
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
        let first = ids_after_recovery(backup, NOW_MS);
        let an_hour_later = ids_after_recovery(backup, NOW_MS + 3_600_000);
        assert!(an_hour_later.container > first.container + 10_000);
        assert!(an_hour_later.block > first.block + 1_000_000_000);
    }

    #[test]
    fn ids_are_skipped_whatever_the_clock_says() {
        let used = ids_after_recovery(UsedIds::default(), NOW_MS);
        let skipped =
            UsedIds { container: used.container + CONTAINER_IDS_SKIPPED, block: used.block + BLOCK_IDS_SKIPPED };
        assert_eq!(ids_after_recovery(used, 0), skipped);
    }
}
