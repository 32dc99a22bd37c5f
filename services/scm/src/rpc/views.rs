//! Builds the descriptions of containers and datanodes that SCM's services return.

use std::sync::Arc;
use std::time::Duration;

use ozone_core::ids::ContainerId;
use ozone_core::token::TokenKeys;
use ozone_proto::claims::Grant;
use ozone_proto::{
    BlockGrant, ContainerInfo, ContainerRow, ContainerSurvey, DatanodeRecord, DatanodeStatus, ErasureCode, Refusal,
    ReplicaInfo, ScmOverview, SurveyedContainer,
};
use ozone_tables::{Database, Source, TableError, number_key};

use crate::containers::{Containers, staleness};
use crate::datanodes::Datanodes;
use crate::decommission::Decommissioner;
use crate::fleet::{Datanode, Fleet, Holder};
use crate::placement;
use crate::replication::status::ReplicationStatus;
use crate::state::ContainerIds;
use crate::state::conversions::{container_record, duty_record};
use crate::state::machine::{self, CONTAINERS};

const READ_TOKEN_LIFETIME: Duration = Duration::from_secs(3600);

fn describe(record: ContainerRow, holders: Vec<Holder<'_>>) -> ContainerInfo {
    let replica = |Holder { node, report }| ReplicaInfo {
        node: node.address.name.clone(),
        node_health: node.health.into(),
        report: Some(report),
    };
    ContainerInfo {
        replicas: holders.into_iter().map(replica).collect(),
        may_hold_orphans: record.rebuilt,
        record: Some(container_record(record)),
    }
}

/// A token that lets its holder read every block of a container.
pub fn read_token(keys: &TokenKeys, container: ContainerId) -> String {
    let grant = BlockGrant { container: container.0, first_local_id: 0, last_local_id: u64::MAX, write: false };
    keys.mint(Grant::Blocks(grant), READ_TOKEN_LIFETIME)
}

/// Describes containers and the cluster, from the stored state and what the other parts know.
pub struct Views {
    pub keys: TokenKeys,
    pub datanodes: Arc<Datanodes>,
    pub containers: Arc<Containers>,
    pub status: Arc<ReplicationStatus>,
    pub decommissioner: Arc<Decommissioner>,
}

impl Views {
    pub fn info(&self, database: &Database, fleet: &Fleet, record: ContainerRow) -> Result<ContainerInfo, TableError> {
        let predates_recovery = record.id() <= machine::recovered_through(database)?;
        let holders = self.datanodes.holders(fleet, record.id());
        let info = describe(record, holders);
        Ok(ContainerInfo { may_hold_orphans: info.may_hold_orphans || predates_recovery, ..info })
    }

    pub fn summarize(&self, database: &Database) -> Result<ScmOverview, Refusal> {
        let fleet = self.datanodes.fleet(database)?;
        let counted = self.status.counted();
        let recovery_cause = staleness::recovery_cause(&self.datanodes, database)?;
        let safe_mode = match counted {
            _ if recovery_cause.is_some() => "it awaits its recovery".to_owned(),
            Some(_) => String::new(),
            None => self
                .status
                .safe_mode_reason(database, &fleet)?
                .unwrap_or_else(|| "looking at the containers".to_owned()),
        };
        let open = machine::open_containers(database)?;
        let obstacle =
            [self.containers.layout(ErasureCode::None), self.status.widest_layout()].into_iter().find_map(|layout| {
                let has_open =
                    || open.iter().any(|it| it.code() == layout.code && self.containers.takes_writes(it, &fleet));
                let refusal = placement::candidates(&fleet, layout, &[]).err();
                let Refusal { message, .. } = refusal.filter(|refusal| !refusal.is_transient() && !has_open())?;
                Some(if layout.code.is_coded() {
                    format!("in {} buckets, {message}", layout.code.name())
                } else {
                    message
                })
            });
        let describe = |node: &Datanode| DatanodeStatus {
            datanode: Some(DatanodeRecord {
                node: Some(node.address.clone()),
                zone: node.zone.clone(),
                host: node.host.clone(),
                rack: node.rack.clone(),
            }),
            health: node.health.into(),
            versions: node.versions,
            volumes: node.volumes.clone(),
            fenced: node.fenced.clone().unwrap_or_default(),
            duty: Some(duty_record(node.duty)),
            drain: self.decommissioner.drain_of(node),
        };
        let mut nodes: Vec<_> = fleet.nodes().collect();
        nodes.sort_by_key(|node| (node.address.name.len(), &node.address.name));
        Ok(ScmOverview {
            safe_mode,
            not_writable: recovery_cause.clone().or(obstacle).unwrap_or_default(),
            recovery_cause: recovery_cause.unwrap_or_default(),
            datanodes: nodes.into_iter().map(describe).collect(),
            others: self.datanodes.lock_roster().announced(),
            containers: counted.as_ref().map(|counted| counted.counts),
            counts_are_outdated: counted.is_some_and(|counted| counted.is_outdated_by(&fleet)),
            replication_factor: self.containers.replication_factor as u32,
            next_block_id: machine::next_block_id(database)?.0,
            finalization: Some(machine::requested_finalization(database)?),
        })
    }

    pub fn survey(&self, database: &Database, ids: &[ContainerId]) -> Result<ContainerSurvey, TableError> {
        let safe_mode = self.status.in_safe_mode();
        let fleet = self.datanodes.fleet(database)?;
        let unreported: Vec<_> = fleet.unreported().map(|node| node.address.name.clone()).collect();
        let survey = |id: &ContainerId| {
            // The roster is read once, so that `replica_nodes` and `info` list the same replicas.
            let holders = self.datanodes.holders(&fleet, *id);
            Ok(SurveyedContainer {
                id: id.0,
                replica_nodes: holders.iter().map(|holder| holder.node.address.clone()).collect(),
                info: database.get(&CONTAINERS, number_key(id.0))?.map(|record| describe(record, holders)),
                unreported: unreported.clone(),
                read_token: read_token(&self.keys, *id),
            })
        };
        Ok(ContainerSurvey { safe_mode, containers: ids.iter().map(survey).collect::<Result<_, TableError>>()? })
    }
}
