//! Evens out the use of this datanode's volumes, one replica at a time and only while SCM allows it.

use std::sync::Arc;

use ozone_core::background::{Progress, Step, Worker};
use ozone_core::balance::{Balance, Choice, Usage, replica_bytes};
use ozone_core::telemetry::Counter;
use ozone_proto::{Refusal, ReplicaState};

use crate::datanode::Datanode;
use crate::replica::Replica;
use crate::store::moving::{VolumeMove, finish_interrupted_move, is_left_by_move};
use crate::volume::Volume;

const HEARTBEATS_BETWEEN_PASSES: u32 = 5;
/// A permission to move holds for this many heartbeats.
const HEARTBEATS_OF_PERMISSION: u32 = 3;

pub struct VolumeBalancer {
    datanode: Datanode,
    moved_bytes: Counter,
}

impl VolumeBalancer {
    pub fn new(datanode: &Datanode) -> Self {
        let telemetry = &datanode.0.node.telemetry;
        let moved_bytes = telemetry.counter("datanode_moved_bytes", "Bytes of the replicas that moved between volumes");
        Self { datanode: datanode.clone(), moved_bytes }
    }

    /// Returns the replica to move, its size, and the volume to move it to.
    fn choose(&self) -> Option<(Arc<Replica>, u64, Arc<Volume>)> {
        let store = &self.datanode.0.store;
        let (reports, volumes): (Vec<_>, Vec<_>) = store.working_volumes().into_iter().unzip();
        let usages = reports.iter().map(|report| Usage::of([report])).collect();
        let movable = |replica: Arc<Replica>| {
            let report = replica.report();
            let is_movable = report.state() == ReplicaState::Closed && store.is_only_replica(&replica);
            is_movable.then(|| (replica, replica_bytes(&report)))
        };
        let replicas_on = |at: usize| store.replicas_on(&volumes[at]).into_iter().filter_map(movable).collect();
        let balance = Balance::new(usages, self.datanode.0.node.settings.balance_threshold_percent);
        let Choice { replica, bytes, to, .. } =
            balance.choose(replicas_on, |_, _, targets| targets.first().copied())?;
        Some((replica, bytes, volumes[to].clone()))
    }
}

impl Worker for VolumeBalancer {
    const NAME: &'static str = "volume-balancer";
    const UNIT: &'static str = "replicas";

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        let shared = &self.datanode.0;
        let settings = &shared.node.settings;
        if !shared.move_permit.allows_start(settings.heartbeat_interval * HEARTBEATS_OF_PERMISSION) {
            return Ok(Step::Standby);
        }
        let is_stalled = |replica: &Replica| replica.volume.threads.is_stalled();
        let mut pairs = shared.store.spares();
        pairs.retain(|(served, spare)| is_left_by_move(served, spare) && !is_stalled(served) && !is_stalled(spare));
        if let Some((served, spare)) = pairs.into_iter().next() {
            progress.set_cursor(served.id.0);
            return finish_interrupted_move(&shared.store, &served, &spare).await.map(|()| Step::More);
        }
        let Some((source, bytes, target)) = self.choose() else { return Ok(Step::CaughtUp) };
        progress.set_cursor(source.id.0);
        let [from, to] = [&source.volume, &target].map(|volume| volume.path().display().to_string());
        tracing::info!(container = %source.id, from, to, "moving a replica to another volume");
        let moving = VolumeMove::begin(&shared.store, source, target).await?;
        let mut outcome = moving.fill(settings.balance_bytes_per_second, &shared.move_permit).await;
        if outcome.is_ok() {
            outcome = moving.switch().await;
        }
        outcome.and(moving.end().await)?;
        self.moved_bytes.inc_by(bytes);
        progress.add(1);
        Ok(Step::More)
    }

    async fn wait(&mut self) {
        tokio::time::sleep(self.datanode.0.node.settings.heartbeat_interval * HEARTBEATS_BETWEEN_PASSES).await;
    }
}
