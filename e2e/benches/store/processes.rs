//! The memory and the CPU time of a store's processes, from /proc.

use std::fs;
use std::time::Duration;

use ozone_e2e::LocalCluster;
use serde_json::Value;

/// The unit of the times in /proc, on every Linux.
const TICK: Duration = Duration::from_millis(10);

/// The process ids of a store, or of one of its nodes.
pub struct Processes(pub Vec<u32>);

fn pid(node: &Value) -> u32 {
    node["pid"].as_u64().unwrap() as u32
}

impl Processes {
    pub fn of(cluster: &LocalCluster) -> Self {
        Self(cluster.summary()["nodes"].as_array().unwrap().iter().map(pid).collect())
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
