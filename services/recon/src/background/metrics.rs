//! Exports Recon's view as Prometheus gauges. An unknown value has no series, so that it is not mistaken for zero.

use std::collections::{HashMap, HashSet};

use ozone_core::telemetry::{Gauge, Telemetry, set_gauge};
use prometheus_client::metrics::family::Family;

use crate::cluster::buckets::Usage;
use crate::cluster::nodes::Node;
use crate::state::ClusterView;
use crate::verdict::{Level, SafetyVerdict};

type Labels = Vec<(&'static str, String)>;

/// The name and help text of each gauge. It is exported as `ozone_cluster_NAME`, and listed in docs/console.md.
const GAUGES: [(&str, &str); 23] = [
    ("healthy", "1 if the cluster has no problem"),
    ("writable", "1 if a write can succeed"),
    ("data_safety", "1 for the verdict that holds"),
    ("containers", "Containers by condition"),
    ("capacity_bytes", "Raw space on the datanodes that are up"),
    ("upgrade_in_progress", "1 from the first upgraded node until finalization ends"),
    ("node_up", "1 for each node that is up"),
    ("node_excused", "1 for each datanode that is in maintenance or decommissioned"),
    ("node_version", "Each node's software and apparent version"),
    ("raft_leader", "1 for each SCM and OM that leads its group"),
    ("raft_applied_index", "The last Raft entry that each SCM and OM has applied"),
    ("volume_bytes", "Space on each volume of the datanodes that are up"),
    ("volume_failed", "1 for each volume that has failed"),
    ("buckets", "The number of buckets"),
    ("keys", "The number of keys"),
    ("snapshots", "The number of snapshots"),
    ("object_bytes", "The size of all objects, before replication"),
    ("bucket_keys", "Keys in each of the largest buckets"),
    ("bucket_bytes", "Bytes in each of the largest buckets"),
    ("bucket_snapshots", "Snapshots of each of the largest buckets"),
    ("scan_running", "1 while a scan for missing keys runs"),
    ("scan_keys", "Keys that the last scan checked, found missing, and could not judge"),
    ("scan_finished_timestamp_seconds", "When the last scan ended"),
];

/// The registered gauges.
pub struct Metrics {
    families: HashMap<&'static str, Family<Labels, Gauge>>,
    /// The series that the latest update set. The next update removes those that it does not set again.
    exported: HashSet<(&'static str, Labels)>,
}

impl Metrics {
    pub fn new(telemetry: &Telemetry) -> Self {
        let register = |(name, help)| (name, telemetry.register(&format!("cluster_{name}"), help, Family::default()));
        Self { families: GAUGES.into_iter().map(register).collect(), exported: HashSet::new() }
    }

    fn set(&mut self, name: &'static str, labels: &[(&'static str, &str)], value: impl Into<u64>) {
        let labels: Labels = labels.iter().map(|(label, value)| (*label, (*value).to_owned())).collect();
        set_gauge(&self.families[name].get_or_create(&labels), value.into());
        self.exported.insert((name, labels));
    }

    pub fn update(&mut self, view: &ClusterView, verdict: &SafetyVerdict) {
        let before = std::mem::take(&mut self.exported);
        let observation = &view.observation;
        self.set("healthy", &[], observation.healthy);
        self.set("writable", &[], observation.writable);
        self.set("upgrade_in_progress", &[], observation.upgrade.in_progress);
        for level in Level::ALL {
            self.set("data_safety", &[("verdict", level.name())], level == verdict.level);
        }
        if let Some(counts) = observation.containers {
            let container_health = [
                ("unrepairable", view.container_health.unrepairable),
                ("unreachable", view.container_health.unreachable),
            ];
            for (condition, count) in counts.by_name().into_iter().chain(container_health) {
                self.set("containers", &[("condition", condition)], count);
            }
        }
        if let Some(space) = observation.capacity {
            for (kind, bytes) in [("total", space.total_bytes), ("used", space.used_bytes), ("free", space.free_bytes)]
            {
                self.set("capacity_bytes", &[("kind", kind)], bytes);
            }
        }
        observation.nodes.iter().for_each(|node| self.update_node(node));
        view.usage.iter().for_each(|usage| self.update_usage(usage));
        self.set("scan_running", &[], view.scans.running.is_some());
        if let Some(last) = view.scans.summary() {
            let totals = last.totals;
            for (kind, keys) in [("checked", totals.keys), ("missing", totals.missing), ("unknown", totals.unknown)] {
                self.set("scan_keys", &[("kind", kind)], keys);
            }
            self.set("scan_finished_timestamp_seconds", &[], last.finished_at.0 / 1000);
        }
        // Outdated series are removed last. If all were cleared first, a scrape could miss those that still apply.
        for (name, labels) in before.difference(&self.exported) {
            self.families[name].remove(labels);
        }
    }

    fn update_node(&mut self, node: &Node) {
        let name = ("node", node.name.as_str());
        self.set("node_up", &[name], node.is_up());
        self.set("node_excused", &[name], node.excused);
        for (kind, version) in [("software", node.software_version), ("apparent", node.apparent_version)] {
            version.into_iter().for_each(|version| self.set("node_version", &[name, ("kind", kind)], version));
        }
        if let Some(member) = &node.member {
            self.set("raft_leader", &[name], member.leader);
            self.set("raft_applied_index", &[name], member.applied_index);
        }
        for volume in node.volumes().iter().filter(|_| node.is_up()) {
            let path = ("volume", volume.path.as_str());
            self.set("volume_failed", &[name, path], volume.failed);
            for (kind, size) in
                [("total", volume.total_bytes), ("used", volume.used_bytes), ("free", volume.free_bytes)]
            {
                self.set("volume_bytes", &[name, path, ("kind", kind)], size.0);
            }
        }
    }

    fn update_usage(&mut self, usage: &Usage) {
        self.set("buckets", &[], usage.buckets.0);
        self.set("keys", &[], usage.keys.0);
        self.set("snapshots", &[], usage.snapshots.0);
        self.set("object_bytes", &[], usage.bytes.0);
        for bucket in &usage.largest {
            let name = [("bucket", bucket.name.as_str())];
            self.set("bucket_keys", &name, bucket.keys.0);
            self.set("bucket_bytes", &name, bucket.bytes.0);
            self.set("bucket_snapshots", &name, bucket.snapshots.0);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_manual_lists_every_gauge() {
        let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/console.md")).unwrap();
        for (name, _) in super::GAUGES {
            assert!(manual.contains(&format!("`ozone_cluster_{name}`")), "docs/console.md lacks {name}");
        }
    }
}
