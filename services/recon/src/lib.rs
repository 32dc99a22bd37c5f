//! Recon: one view of the whole cluster, exported as Prometheus metrics. It is never on the data path.

use ozone_client::{Cluster, ClusterStatus};
use ozone_core::node::Node;
use ozone_core::telemetry::{Gauge, Gauges, Telemetry, set_gauge};
use ozone_proto::Role;

struct Metrics {
    healthy: Gauge,
    writable: Gauge,
    nodes_up: Gauges,
    containers: Gauges,
    capacity: Gauges,
}

impl Metrics {
    fn register(telemetry: &Telemetry) -> Self {
        Self {
            healthy: telemetry.gauge("cluster_healthy", "1 if the cluster has no problem"),
            writable: telemetry.gauge("cluster_writable", "1 if a write can succeed"),
            nodes_up: telemetry.gauges("cluster_node_up", "1 for each node that is up"),
            containers: telemetry.gauges("cluster_containers", "Containers by condition"),
            capacity: telemetry.gauges("cluster_capacity_bytes", "Raw space on the datanodes that are up"),
        }
    }

    fn show(&self, status: &ClusterStatus) {
        set_gauge(&self.healthy, status.healthy.into());
        set_gauge(&self.writable, status.writable.into());
        self.nodes_up.clear();
        for node in &status.nodes {
            set_gauge(&self.nodes_up.get_or_create(&[("node", node.name.clone())]), node.up.into());
        }
        for (condition, count) in status.containers.by_name() {
            set_gauge(&self.containers.get_or_create(&[("condition", condition.to_owned())]), count);
        }
        let capacity = status.capacity;
        for (kind, bytes) in
            [("total", capacity.total_bytes), ("used", capacity.used_bytes), ("free", capacity.free_bytes)]
        {
            set_gauge(&self.capacity.get_or_create(&[("kind", kind.to_owned())]), bytes);
        }
    }
}

/// Runs Recon until the node stops.
pub async fn run(node: Node) {
    let (cluster, metrics) = (Cluster::of(&node), Metrics::register(&node.telemetry));
    let observe = async {
        loop {
            metrics.show(&cluster.status().await);
            node.telemetry.set_ready();
            tokio::time::sleep(5 * node.settings.heartbeat_interval).await;
        }
    };
    tokio::join!(node.stop.run_until_cancelled(observe), cluster.scm().announce_until_stopped(&node, Role::Recon));
}
