//! Carries out the steps that the manager has decided on.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use ozone_consensus::apparent_version;
use ozone_core::clock::now_ms;
use ozone_core::ids::{ContainerId, NodeId};
use ozone_proto::claims::Grant;
use ozone_proto::datanode_command::{Action, DeleteBlocks, IfChecksum, Reconcile, Replicate};
use ozone_proto::scm_command::{Command, FinishDeletions};
use ozone_proto::{ContainerRecord, Empty, Reason, Refusal};
use ozone_tables::{Database, TableError, number_in, number_key};

use crate::Scm;
use crate::containers::layout::witnesses;
use crate::decide::{Situation, Step, decide, plan_block_deletion};
use crate::fleet::{Datanode, Fleet, Holder, common_version};
use crate::state::machine::{self, DELETIONS};

/// Long enough to copy the largest container over a slow link.
const TOKEN_LIFETIME: Duration = Duration::from_secs(6 * 3600);
const DELETIONS_A_COMMAND: usize = 100_000;

/// A step, with the state that it was decided on.
pub struct Job {
    pub container: ContainerRecord,
    pub fleet: Arc<Fleet>,
    pub step: Step,
    /// For a copy: where it goes, and its index.
    pub target: Option<(NodeId, u32)>,
}

fn failed(why: impl std::fmt::Display) -> Refusal {
    Reason::Unavailable.because(why)
}

impl Scm {
    pub(crate) fn holders<'a>(&self, fleet: &'a Fleet, id: ContainerId) -> Vec<Holder<'a>> {
        fleet.holders(self.0.roster.lock().replicas_of(id))
    }

    /// Gives `judge` the container's situation as it is now.
    pub(crate) fn judge<T>(
        &self,
        database: &Database,
        fleet: &Fleet,
        container: &ContainerRecord,
        judge: impl FnOnce(&Situation<'_>) -> T,
    ) -> Result<T, TableError> {
        let has_deletions = database.scan(&DELETIONS, number_key(container.id))?.next().transpose()?.is_some();
        let (holders, auto_reconcile) =
            (&self.holders(fleet, ContainerId(container.id)), self.0.node.settings.auto_reconcile);
        let apparent = apparent_version(database)?;
        Ok(judge(&Situation { container, holders, fleet, now_ms: now_ms(), apparent, auto_reconcile, has_deletions }))
    }

    /// What a datanode needs to read from the sealed replicas that are within reach, its own aside.
    pub(crate) fn sources(&self, container: &ContainerRecord, holders: &[Holder<'_>], reader: &Datanode) -> Reconcile {
        let sealed = holders.iter().filter(|holder| holder.is_reachable() && holder.is_sealed());
        let peers = sealed.map(|holder| holder.node).filter(|node| node.id() != reader.id());
        Reconcile {
            witnesses: witnesses(container, holders) as u32,
            version: common_version(peers.clone().chain([reader])).0,
            peers: peers.map(|node| node.address.clone()).collect(),
            token: self.0.keys.mint(Grant::Container(container.id), TOKEN_LIFETIME),
        }
    }

    /// Waits for all of them, and fails if any did.
    pub(crate) async fn command_each<'a>(
        &self,
        id: ContainerId,
        holders: impl Iterator<Item = &'a Holder<'a>>,
        action: impl Fn(&Holder<'_>) -> Action,
    ) -> Result<(), Refusal> {
        let (names, commands): (Vec<_>, Vec<_>) =
            holders.map(|holder| (&holder.node.address.name, self.command(holder.node, id, action(holder)))).unzip();
        let failure = names.into_iter().zip(join_all(commands).await).find(|(_, result)| !result.error.is_empty());
        failure.map_or(Ok(()), |(name, result)| Err(failed(format!("{name}: {}", result.error))))
    }

    pub(crate) async fn perform(&self, job: Job) -> Result<(), Refusal> {
        let id = ContainerId(job.container.id);
        let holders = self.holders(&job.fleet, id);
        let on = |nodes: &[NodeId]| {
            holders.iter().filter(|holder| nodes.contains(&holder.node.id())).collect::<Vec<_>>().into_iter()
        };
        let delete = |root: &[u8]| Action::DeleteReplica(IfChecksum { checksum: root.to_vec() });
        match &job.step {
            Step::Advance(state, checksum) => {
                tracing::info!(container = %id, state = state.name(), "advancing");
                self.advance(id, *state, checksum.clone()).await
            }
            Step::Seal(nodes) => self.command_each(id, on(nodes), |_| Action::Seal(Empty {})).await,
            Step::Close(nodes, root) => {
                self.command_each(id, on(nodes), |_| Action::Close(IfChecksum { checksum: root.clone() })).await
            }
            Step::Copy => self.copy(&job, &holders).await,
            Step::Reconcile => {
                let outcome = self.reconcile(id, false).await?;
                if outcome.converged { Ok(()) } else { Err(failed(outcome.cause)) }
            }
            Step::DeleteBlocks => self.delete_queued_blocks(&job, &holders).await,
            Step::DeleteReplicas(roots) => {
                // A node may report another replica by now, so the root is the decision's and not the report's.
                let nodes = Vec::from_iter(roots.keys().copied());
                self.command_each(id, on(&nodes), |holder| delete(&roots[&holder.node.id()])).await
            }
            Step::Revive(node) => {
                // The report may be old. This changes nothing in a sealed replica, and its answer brings a new one.
                self.command_each(id, on(&[*node]), |_| Action::Seal(Empty {})).await?;
                self.confirm(id, |again| *again == job.step).await?;
                tracing::warn!(container = %id, "a replica with live blocks has turned up, so the container is kept");
                self.store_rebuilt(Vec::from_iter(self.rebuild_record(&job.fleet, id, None))).await
            }
            Step::Trim { surplus, witness } => {
                self.command_each(id, on(&[*witness]), |_| Action::Scan(Empty {})).await?;
                self.confirm(id, |again| matches!(again, Step::Trim { surplus: same, .. } if same == surplus)).await?;
                tracing::info!(container = %id, "removing a surplus replica");
                self.command_each(id, on(&[*surplus]), |holder| delete(&holder.report.checksum)).await
            }
        }
    }

    /// Decides again, as a proven leader and on what is known after a step's first command.
    async fn confirm(&self, id: ContainerId, is_same: impl Fn(&Step) -> bool) -> Result<(), Refusal> {
        let database = self.0.group.read().await?;
        let steps = self.judge(&database, &self.fleet(&database)?, &machine::container(&*database, id)?, decide)?.steps;
        if steps.iter().any(is_same) { Ok(()) } else { Err(failed("the step is no longer needed")) }
    }

    async fn copy(&self, job: &Job, holders: &[Holder<'_>]) -> Result<(), Refusal> {
        let id = ContainerId(job.container.id);
        let target = job.target.and_then(|(node, index)| Some((job.fleet.get(node)?, index)));
        let (target, index) = target.ok_or_else(|| failed("no datanode can take a copy"))?;
        tracing::info!(container = %id, index, to = target.address.name, "copying");
        let bytes = holders.iter().map(|holder| holder.report.live_bytes).max().unwrap_or(0);
        let copy = Replicate {
            sources: Some(self.sources(&job.container, holders, target)),
            bytes,
            code: job.container.code,
            index,
        };
        let result = self.command(target, id, Action::Replicate(copy)).await;
        if result.error.is_empty() { Ok(()) } else { Err(failed(format!("{}: {}", target.address.name, result.error))) }
    }

    async fn delete_queued_blocks(&self, job: &Job, holders: &[Holder<'_>]) -> Result<(), Refusal> {
        let id = ContainerId(job.container.id);
        let (mut local_ids, mut through) = (Vec::new(), 0);
        for entry in self.0.group.local().scan(&DELETIONS, number_key(id.0))? {
            let (key, deletion) = entry?;
            through = number_in(&key, 1);
            local_ids.extend(deletion.local_ids);
            if local_ids.len() >= DELETIONS_A_COMMAND {
                break;
            }
        }
        local_ids.sort_unstable();
        let plan = plan_block_deletion(&job.container, holders, &job.fleet);
        let command = DeleteBlocks { local_ids, mark_absent: plan.mark_absent };
        let present = holders.iter().filter(|holder| holder.counts() && holder.is_reachable());
        self.command_each(id, present, |_| Action::DeleteBlocks(command.clone())).await?;
        if let Some(absent) = plan.awaited {
            return Err(failed(format!("{} has yet to delete its blocks", absent.address.name)));
        }
        self.propose::<Empty>(Command::FinishDeletions(FinishDeletions { container: id.0, through })).await.map(drop)
    }
}
