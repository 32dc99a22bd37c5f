//! The loops that poll SCM and OM to keep Recon's view of the cluster current.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::metrics::Metrics;
use crate::cluster::buckets::Usage;
use crate::cluster::containers::ContainerHealth;
use crate::cluster::history::Sample;
use crate::cluster::nodes::NodeState;
use crate::cluster::observation::{Observation, poll_interval};
use crate::cluster::refusals::explain;
use crate::state::Recon;
use crate::units::{Size, Timestamp};

const SAVE_INTERVAL: Duration = Duration::from_secs(60);
/// After reading all containers or all buckets, a loop sleeps at least this many times as long as the reading took.
/// This bounds the load on SCM and OM.
const SLEEP_FACTOR: u32 = 10;

/// Polls the cluster's status, and updates the capacity history and the metrics from it.
pub async fn poll_cluster(recon: &Recon) {
    let mut metrics = Metrics::new(&recon.node.telemetry);
    let mut saved_at = Instant::now();
    // The latest observation that had SCM's container counts. Newly dead datanodes are found by comparing with it.
    let mut last_with_counts = recon.current_view().observation;
    loop {
        let observation = Arc::new(Observation::new(&recon.cluster.status().await, &last_with_counts));
        let view = {
            let mut view = recon.view.lock();
            // Sample only while no datanode is stale, or a brief outage would show as a dip in the chart.
            let is_complete = observation.containers.is_some() && observation.datanodes(NodeState::Stale) == 0;
            if let Some(capacity) = observation.capacity.filter(|capacity| is_complete && capacity.total_bytes > 0) {
                let used_bytes = Size(capacity.used_bytes);
                let total_bytes = Size(capacity.total_bytes);
                Arc::make_mut(&mut view.history).add(Sample { at: Timestamp::now(), used_bytes, total_bytes });
            }
            if !observation.suggests_trouble() {
                view.container_health = Arc::default();
            }
            view.observation = observation.clone();
            view.clone()
        };
        metrics.update(&view, &recon.verdict(&view));
        recon.node.telemetry.set_ready();
        if saved_at.elapsed() >= SAVE_INTERVAL {
            save_history(recon).await;
            saved_at = Instant::now();
        }
        // Poll faster while the cluster's state is unknown, as during a start, so that the verdict does not lag.
        let speedup = if observation.unknown_reason.is_some() { 5 } else { 1 };
        if observation.containers.is_some() {
            last_with_counts = observation;
        }
        tokio::time::sleep(poll_interval(&recon.node.settings) / speedup).await;
    }
}

pub async fn save_history(recon: &Recon) {
    if let Err(error) = recon.current_view().history.save(&recon.store).await {
        tracing::warn!(%error, "cannot save the trend of used space");
    }
}

/// Reads the container list whenever the latest observation suggests that a container is unhealthy.
pub async fn poll_containers(recon: &Recon) {
    loop {
        let started = Instant::now();
        // If SCM does not answer, the previous result is kept. The observation already reports the failure.
        if recon.current_view().observation.suggests_trouble()
            && let Ok(container_health) = ContainerHealth::collect(recon.cluster.scm()).await
        {
            let mut view = recon.view.lock();
            if view.observation.suggests_trouble() {
                view.container_health = Arc::new(container_health);
            }
        }
        tokio::time::sleep((SLEEP_FACTOR * started.elapsed()).max(recon.node.settings.heartbeat_interval)).await;
    }
}

/// Measures the usage of all buckets, again and again.
pub async fn poll_buckets(recon: &Recon) {
    loop {
        let started = Instant::now();
        let usage = Usage::measure(recon.cluster.om()).await;
        // A failed attempt mostly waited for a leader, which is no load on OM, so it does not lengthen the sleep.
        let busy_time = if usage.is_ok() { started.elapsed() } else { Duration::ZERO };
        recon.view.lock().usage = usage.map(Arc::new).map_err(|refusal| explain(&refusal));
        tokio::time::sleep((SLEEP_FACTOR * busy_time).max(poll_interval(&recon.node.settings))).await;
    }
}
