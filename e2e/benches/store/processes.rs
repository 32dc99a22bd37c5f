//! The memory and the CPU time of a store's processes, from /proc.

use std::fs;
use std::time::Duration;

use ozone_e2e::LocalCluster;
use ozone_proto::Role;
use serde_json::Value;

/// The unit of the times in /proc, on every Linux.
const TICK: Duration = Duration::from_millis(10);

/// The parts into which [`Processes::by_role`] divides a cluster.
pub const ROLES: [&str; 6] = ["Gateway", "OM leader", "OM followers", "Datanodes", "SCMs", "Recon"];

/// The process ids of a store, or of one of its nodes.
pub struct Processes(pub Vec<u32>);

fn pid(node: &Value) -> u32 {
    node["pid"].as_u64().unwrap() as u32
}

/// Returns the time that the machine's cores have spent idle or waiting for a disk, and their time in all.
pub fn idle_and_total_time() -> [Duration; 2] {
    let text = fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> = text.split_whitespace().skip(1).take(8).map(|ticks| ticks.parse().unwrap()).collect();
    [ticks[3] + ticks[4], ticks.iter().sum()].map(|ticks| TICK.mul_f64(ticks))
}

impl Processes {
    pub fn of(cluster: &LocalCluster) -> Self {
        Self(cluster.summary()["nodes"].as_array().unwrap().iter().map(pid).collect())
    }

    /// Divides the cluster's processes as [`ROLES`] does, by who leads OM now.
    pub async fn by_role(cluster: &LocalCluster) -> [Self; ROLES.len()] {
        let leader = cluster.leader("om").await;
        let summary = cluster.summary();
        let part = |(role, leads): (Role, bool)| {
            let nodes = summary["nodes"].as_array().unwrap().iter();
            Self(
                nodes
                    .filter(|node| node["role"] == role.name() && (node["name"] == leader) == leads)
                    .map(pid)
                    .collect(),
            )
        };
        let parts = [
            (Role::Gateway, false),
            (Role::Om, true),
            (Role::Om, false),
            (Role::Datanode, false),
            (Role::Scm, false),
            (Role::Recon, false),
        ];
        parts.map(part)
    }

    pub fn of_node(node: &Value) -> Self {
        Self(vec![pid(node)])
    }

    fn read(&self, file: &str) -> impl Iterator<Item = String> {
        self.0.iter().map(move |pid| fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap())
    }

    /// Sums a field such as `VmRSS:` of `/proc/PID/<file>` over the processes, in MiB.
    pub fn mebibytes(&self, file: &str, field: &str) -> u64 {
        let kib = |text: String| {
            text.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse::<u64>().ok())
        };
        self.read(file).map(|text| kib(text).unwrap()).sum::<u64>() >> 10
    }

    pub fn cpu_time(&self) -> Duration {
        let ticks = |text: String| {
            let after_name = text.rsplit_once(") ").unwrap().1;
            after_name.split(' ').skip(11).take(2).map(|ticks| ticks.parse::<u32>().unwrap()).sum::<u32>()
        };
        TICK * self.read("stat").map(ticks).sum()
    }
}
