//! Carries out the steps that the manager has decided on.

use std::sync::Arc;

use ozone_consensus::Group;
use ozone_core::ids::{ContainerId, NodeId};
use ozone_proto::datanode_command::{Action, DeleteBlocks, IfChecksum, Replicate};
use ozone_proto::scm_command::{Command, EndMove, FinishDeletions};
use ozone_proto::{ContainerRow, Empty, Reason, Refusal};
use ozone_tables::{Source, number_at, number_key};

use crate::containers::Containers;
use crate::datanodes::Datanodes;
use crate::decide::{Situation, Step, decide, plan_block_deletion};
use crate::fleet::{Fleet, Holder};
use crate::replication::inspector::Inspector;
use crate::replication::reconcile::Reconciler;
use crate::state::machine::{self, DELETIONS, MOVES};
use crate::state::{self, ContainerIds};

const DELETIONS_PER_COMMAND: usize = 100_000;

/// A step, with the state that it was decided on.
pub struct Job {
    pub container: ContainerRow,
    pub fleet: Arc<Fleet>,
    pub step: Step,
    /// For a copy, the node that gets the new replica, and the replica's index.
    pub target: Option<(NodeId, u32)>,
}

fn failed(why: impl std::fmt::Display) -> Refusal {
    Reason::Unavailable.because(why)
}

/// Carries out a job, by sending commands to datanodes and changing the container's record.
pub struct JobRunner {
    pub group: Group,
    pub datanodes: Arc<Datanodes>,
    pub containers: Arc<Containers>,
    pub inspector: Arc<Inspector>,
    pub reconciler: Arc<Reconciler>,
    /// The rate limit of each copy that is made for a move.
    pub move_bytes_per_second: u64,
}

impl JobRunner {
    pub async fn perform(&self, job: Job) -> Result<(), Refusal> {
        let id = job.container.id();
        let holders = self.datanodes.holders(&job.fleet, id);
        let on = |nodes: &[NodeId]| {
            holders.iter().filter(|holder| nodes.contains(&holder.node.id())).collect::<Vec<_>>().into_iter()
        };
        let delete = |root: &[u8]| Action::DeleteReplica(IfChecksum { checksum: root.to_vec() });
        match &job.step {
            Step::Advance(state, checksum) => {
                tracing::info!(container = %id, state = state.name(), "advancing");
                self.containers.advance(id, *state, checksum.clone()).await
            }
            Step::Seal(nodes) => self.datanodes.command_each(id, on(nodes), |_| Action::Seal(Empty {})).await,
            Step::Close(nodes, root) => {
                self.datanodes
                    .command_each(id, on(nodes), |_| Action::Close(IfChecksum { checksum: root.clone() }))
                    .await
            }
            Step::Copy => self.copy(&job, &holders, job.target, 0).await,
            Step::CopyForMove => self.copy_for_move(&job, &holders).await,
            Step::EndMove => self.end_move(id).await,
            Step::Reconcile => {
                let outcome = self.reconciler.reconcile(id, false).await?;
                if outcome.converged { Ok(()) } else { Err(failed(outcome.cause)) }
            }
            Step::DeleteBlocks => self.delete_queued_blocks(&job, &holders).await,
            Step::DeleteReplicas(roots) => {
                // The node may hold a different replica by now, so the command carries the root that was decided on,
                // not the latest reported one.
                let nodes = Vec::from_iter(roots.keys().copied());
                self.datanodes.command_each(id, on(&nodes), |holder| delete(&roots[&holder.node.id()])).await
            }
            Step::Revive(node) => {
                // The report may be outdated. Sealing a sealed replica changes nothing, but its result comes with a
                // fresh report.
                self.datanodes.command_each(id, on(&[*node]), |_| Action::Seal(Empty {})).await?;
                self.confirm(id, |_, again| *again == job.step).await?;
                tracing::warn!(container = %id, "a replica with live blocks has turned up, so the container is kept");
                self.containers
                    .store_rebuilt(Vec::from_iter(self.containers.rebuild_record(&job.fleet, id, None)))
                    .await
            }
            Step::Trim { surplus, kept } => {
                self.datanodes.command_each(id, on(&[*kept]), |_| Action::Scan(Empty {})).await?;
                // A new leader may not have heard yet that its predecessor removed another replica. Sealing a sealed
                // replica changes nothing, but fails if it is gone.
                let relied_on: Vec<_> =
                    holders.iter().filter(|it| it.is_reachable() && it.is_cleanly_sealed()).collect();
                self.datanodes.command_each(id, relied_on.into_iter(), |_| Action::Seal(Empty {})).await?;
                self.confirm(id, |now, again| matches!(again, Step::Trim { .. }) && now.is_still_surplus(*surplus))
                    .await?;
                tracing::info!(container = %id, "removing a surplus replica");
                self.datanodes.command_each(id, on(&[*surplus]), |holder| delete(&holder.report.checksum)).await
            }
        }
    }

    /// Fails unless the step is still needed after its first command. It confirms that this member leads, and decides
    /// again on the latest reports.
    async fn confirm(&self, id: ContainerId, is_same: impl Fn(&Situation<'_>, &Step) -> bool) -> Result<(), Refusal> {
        let database = self.group.read().await?;
        let fleet = self.datanodes.fleet(&database)?;
        let container = machine::container(&*database, id)?;
        let has_step = |now: &Situation<'_>| decide(now).steps.iter().any(|step| is_same(now, step));
        let is_needed = self.inspector.with_situation(&database, &fleet, &container, has_step)?;
        if is_needed { Ok(()) } else { Err(failed("the step is no longer needed")) }
    }

    async fn copy_for_move(&self, job: &Job, holders: &[Holder<'_>]) -> Result<(), Refusal> {
        let id = job.container.id();
        let moving = self.group.local().get(&MOVES, number_key(id.0))?.ok_or_else(|| failed("the move has ended"))?;
        let source = holders.iter().find(|holder| holder.node.id().0 == moving.from);
        let source = source.ok_or_else(|| failed("the replica to move is gone"))?;
        tracing::info!(container = %id, from = source.node.address.name, "moving a replica");
        let target = NodeId(moving.to);
        let copied = self.copy(job, holders, Some((target, source.report.index)), self.move_bytes_per_second).await;
        // The command also fails if the target is still making the copy that an earlier leader asked for.
        if copied.is_err() && self.datanodes.holders(&job.fleet, id).iter().all(|holder| holder.node.id() != target) {
            self.end_move(id).await?;
        }
        copied
    }

    async fn end_move(&self, id: ContainerId) -> Result<(), Refusal> {
        state::propose::<Empty>(&self.group, Command::EndMove(EndMove { container: id.0 })).await.map(drop)
    }

    /// Has `target` make a replica with the given index. A rate of zero means full speed.
    async fn copy(
        &self,
        job: &Job,
        holders: &[Holder<'_>],
        target: Option<(NodeId, u32)>,
        bytes_per_second: u64,
    ) -> Result<(), Refusal> {
        let id = job.container.id();
        let target = target.and_then(|(node, index)| Some((job.fleet.get(node)?, index)));
        let (target, index) = target.ok_or_else(|| failed("no datanode can take a copy"))?;
        tracing::info!(container = %id, index, to = target.address.name, "copying");
        let bytes = holders.iter().map(|holder| holder.report.live_bytes).max().unwrap_or(0);
        let copy = Replicate {
            sources: Some(self.reconciler.sources(&job.container, holders, target)),
            bytes,
            code: job.container.code,
            index,
            bytes_per_second,
        };
        let result = self.datanodes.command(target, id, Action::Replicate(copy)).await;
        if result.error.is_empty() { Ok(()) } else { Err(failed(format!("{}: {}", target.address.name, result.error))) }
    }

    async fn delete_queued_blocks(&self, job: &Job, holders: &[Holder<'_>]) -> Result<(), Refusal> {
        let id = job.container.id();
        let mut local_ids = Vec::new();
        let mut through = 0;
        for entry in self.group.local().scan(&DELETIONS, number_key(id.0))? {
            let (key, deletion) = entry?;
            through = number_at(&key, 1);
            local_ids.extend(deletion.local_ids);
            if local_ids.len() >= DELETIONS_PER_COMMAND {
                break;
            }
        }
        local_ids.sort_unstable();
        let plan = plan_block_deletion(&job.container, holders, &job.fleet);
        let command = DeleteBlocks { local_ids, mark_absent: plan.mark_absent };
        let present = holders.iter().filter(|holder| holder.is_counted() && holder.is_reachable());
        self.datanodes.command_each(id, present, |_| Action::DeleteBlocks(command.clone())).await?;
        if let Some(absent) = plan.awaited {
            return Err(failed(format!("{} has yet to delete its blocks", absent.address.name)));
        }
        state::propose::<Empty>(&self.group, Command::FinishDeletions(FinishDeletions { container: id.0, through }))
            .await
            .map(drop)
    }
}
