//! `ozone admin status`.

use ozone_client::{Cluster, NodeStatus, Problem};
use ozone_proto::Role;
use serde_json::{Map, Value, json};

use super::lifecycle;
use crate::output::{Output, details, table};

pub fn describe(node: &NodeStatus) -> Value {
    json!({
        "name": node.name,
        "role": node.role.name(),
        "up": node.up,
        "leader": node.leader,
        "caught_up": node.caught_up,
        "software_version": node.versions.map(|versions| versions.software),
        "apparent_version": node.versions.map(|versions| versions.apparent),
        "fenced": node.fenced,
        "duty": (node.role == Role::Datanode).then(|| node.duty.duty().name().to_lowercase()),
        "transfer": node.transfer.map(|it| json!({"received_bytes": it.received_bytes, "total_bytes": it.total_bytes})),
    })
}

fn list(problems: &[Problem]) -> String {
    problems.iter().map(|problem| format!("\n  - {}\n    {}", problem.text, problem.next_step)).collect()
}

/// Prints the cluster's status. An unhealthy cluster is not an error: the command fails only if no node answers.
pub async fn run(cluster: &Cluster, output: Output) -> anyhow::Result<()> {
    let status = cluster.status().await;
    let capacity = status.capacity;
    let has_om_leader = status.nodes.iter().any(|node| node.role == Role::Om && node.leader);
    let lifecycle = if has_om_leader { lifecycle::summary(cluster.om()).await } else { Value::Null };
    let value = json!({
        "healthy": status.healthy,
        "writable": status.writable,
        "safe_mode": status.safe_mode,
        "problems": status.problems.iter().map(|problem| problem.text.as_str()).collect::<Value>(),
        "next_steps": status.problems.iter().map(|problem| problem.next_step).collect::<Value>(),
        "warnings": status.warnings.iter().map(|warning| warning.text.as_str()).collect::<Value>(),
        "nodes": status.nodes.iter().map(describe).collect::<Value>(),
        "capacity": {
            "total_bytes": capacity.total_bytes,
            "used_bytes": capacity.used_bytes,
            "free_bytes": capacity.free_bytes,
            "low_space": capacity.low_space,
        },
        "containers": status.containers.by_name().into_iter().map(|(name, count)| (name.to_owned(), count.into())).collect::<Map<_, _>>(),
        "lifecycle": lifecycle,
    });
    output.show(&value, |value| {
        let nodes = table(
            &value["nodes"],
            &["name", "role", "up", "leader", "caught_up", "software_version", "apparent_version"],
        );
        let space = details(&value["capacity"], &["total_bytes", "used_bytes", "free_bytes", "low_space"]);
        let lifecycle = lifecycle::render_summary(&value["lifecycle"]).map_or(String::new(), |text| text + "\n\n");
        let verdict = if status.healthy { "healthy." } else { "not healthy:" };
        let heading = if status.warnings.is_empty() { "" } else { "\n\nWarnings:" };
        let problems = list(&status.problems);
        let warnings = list(&status.warnings);
        format!("{nodes}\n\n{space}\n\n{lifecycle}The cluster is {verdict}{problems}{heading}{warnings}")
    })?;
    anyhow::ensure!(status.nodes.iter().any(|node| node.up), "no node answers; is the cluster running?");
    Ok(())
}
