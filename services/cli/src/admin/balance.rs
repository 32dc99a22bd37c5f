//! `ozone admin balance`.

use std::time::Duration;

use clap::Subcommand;
use ozone_client::Cluster;
use ozone_core::balance::Usage;
use ozone_proto::balance_status::{Move, NodeUsage};
use ozone_proto::{BalanceStatus, VolumeReport};
use serde_json::{Value, json};

use super::parse_duration;
use crate::output::{Output, details, table};

#[derive(Subcommand)]
pub enum Command {
    /// Show each datanode's use, the moves that are under way, and why the balancer is paused or stuck.
    Status,
    /// Start no move for a while. This replaces an earlier pause, and a change of SCM's leader ends it.
    Pause {
        /// How long the pause lasts, at most an hour. 0s ends a pause.
        #[arg(long = "for", value_name = "TIME", default_value = "1h", value_parser = parse_duration)]
        length: Duration,
    },
}

fn rounded(percent: f64) -> f64 {
    (percent * 100.0).round() / 100.0
}

fn describe(status: &BalanceStatus) -> Value {
    let describe_volume = |volume: &VolumeReport| {
        let used_percent = (!volume.failed).then(|| rounded(Usage::of([volume]).used_percent()));
        json!({"path": volume.path, "used_percent": used_percent})
    };
    let describe_node = |node: &NodeUsage| {
        json!({
            "name": node.name,
            "used_percent": rounded(node.used_percent),
            "within_threshold": node.within_threshold,
            "volumes_balanced": node.volumes_balanced,
            "volumes": node.volumes.iter().map(describe_volume).collect::<Value>(),
        })
    };
    let describe_move = |it: &Move| json!({"container": it.container, "from": it.from, "to": it.to, "bytes": it.bytes});
    json!({
        "balanced": status.balanced,
        "state": status.state().name().to_lowercase(),
        "reason": Some(&status.reason).filter(|reason| !reason.is_empty()),
        "used_percent": rounded(status.used_percent),
        "threshold_percent": status.threshold_percent,
        "nodes": status.nodes.iter().map(describe_node).collect::<Value>(),
        "moves": status.moves.iter().map(describe_move).collect::<Value>(),
    })
}

fn render(status: &Value) -> String {
    let mut parts = vec![
        details(status, &["balanced", "state", "reason", "used_percent", "threshold_percent"]),
        table(&status["nodes"], &["name", "used_percent", "within_threshold", "volumes_balanced"]),
    ];
    if status["moves"] != json!([]) {
        parts.push(table(&status["moves"], &["container", "from", "to", "bytes"]));
    }
    parts.join("\n\n")
}

impl Command {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        if let Self::Pause { length } = self {
            cluster.scm().pause_moves(length).await?;
        }
        output.show(&describe(&cluster.scm().balance().await?), render)
    }
}
