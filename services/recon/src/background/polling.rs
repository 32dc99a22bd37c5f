//! The loops that keep Recon's knowledge current.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::metrics::Metrics;
use crate::cluster::buckets::Usage;
use crate::cluster::containers::Census;
use crate::cluster::history::Sample;
use crate::cluster::nodes::NodeState;
use crate::cluster::observation::{Observation, pause};
use crate::cluster::refusals::explain;
use crate::state::Recon;
use crate::units::{Moment, Size};

const SAVE_PAUSE: Duration = Duration::from_secs(60);
/// Walks over all containers or buckets take at most this share of the time.
const WALK_SHARE: u32 = 10;

pub async fn cluster(recon: &Recon) {
    let (mut metrics, mut saved) = (Metrics::new(&recon.node.telemetry), Instant::now());
    // The last one in which SCM had counted the containers.
    let mut counted = recon.known().observation;
    loop {
        let observation = Arc::new(Observation::new(&recon.cluster.status().await, &counted));
        let known = {
            let mut known = recon.knowledge.lock();
            // A datanode that is briefly away would show as a dip.
            let whole = observation.containers.is_some() && observation.datanodes(NodeState::Stale) == 0;
            if let Some(capacity) = observation.capacity.filter(|capacity| whole && capacity.total_bytes > 0) {
                let (used_bytes, total_bytes) = (Size(capacity.used_bytes), Size(capacity.total_bytes));
                Arc::make_mut(&mut known.history).add(Sample { at: Moment::now(), used_bytes, total_bytes });
            }
            if !observation.suggests_trouble() {
                known.census = Arc::default();
            }
            known.observation = observation.clone();
            known.clone()
        };
        metrics.show(&known, &recon.verdict(&known));
        recon.node.telemetry.set_ready();
        if saved.elapsed() >= SAVE_PAUSE {
            save_history(recon).await;
            saved = Instant::now();
        }
        // While the cluster starts, the answer should not lag behind it.
        let hurry = if observation.blind.is_some() { 5 } else { 1 };
        if observation.containers.is_some() {
            counted = observation;
        }
        tokio::time::sleep(pause(&recon.node.settings) / hurry).await;
    }
}

pub async fn save_history(recon: &Recon) {
    if let Err(error) = recon.known().history.save(&recon.store).await {
        tracing::warn!(%error, "cannot save the trend of used space");
    }
}

pub async fn containers(recon: &Recon) {
    loop {
        let started = Instant::now();
        // If SCM does not answer, the observation says so, and the last census stands.
        if recon.known().observation.suggests_trouble()
            && let Ok(census) = Census::take(recon.cluster.scm()).await
        {
            let mut known = recon.knowledge.lock();
            if known.observation.suggests_trouble() {
                known.census = Arc::new(census);
            }
        }
        tokio::time::sleep((WALK_SHARE * started.elapsed()).max(recon.node.settings.heartbeat_interval)).await;
    }
}

pub async fn buckets(recon: &Recon) {
    loop {
        let started = Instant::now();
        let usage = Usage::measure(recon.cluster.om()).await;
        // Waiting for a leader is no work.
        let worked = if usage.is_ok() { started.elapsed() } else { Duration::ZERO };
        recon.knowledge.lock().usage = usage.map(Arc::new).map_err(|refusal| explain(&refusal));
        tokio::time::sleep((WALK_SHARE * worked).max(pause(&recon.node.settings))).await;
    }
}
