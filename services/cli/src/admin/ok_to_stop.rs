//! `ozone admin ok-to-stop`.

use ozone_client::Cluster;
use serde_json::json;

use crate::exit::ExitError;
use crate::output::Output;

pub async fn run(cluster: &Cluster, requested: &[String], output: Output) -> anyhow::Result<()> {
    let status = cluster.status().await;
    let mut names = Vec::new();
    for name in requested {
        // Unknown names are rejected here. A mistyped name holds no data, so the check would call it safe to stop.
        match status.nodes.iter().find(|node| node.name.eq_ignore_ascii_case(name)) {
            Some(node) => names.push(node.name.clone()),
            None if status.finalization.is_none() => {
                let reason = format!("SCM does not answer, so nothing is known of {name:?}");
                return report_unsafe(&reason, output);
            }
            None => {
                return Err(ExitError::Usage(format!("there is no node {name:?}; `admin status` lists them")).into());
            }
        }
    }
    let verdict = cluster.ok_to_stop(&names).await;
    if !verdict.ok {
        return report_unsafe(&verdict.reason, output);
    }
    output.show(&json!({"ok": true, "reason": verdict.reason}), |_| format!("Yes: {}.", verdict.reason))
}

fn report_unsafe(reason: &str, output: Output) -> anyhow::Result<()> {
    output.show(&json!({"ok": false, "reason": reason}), |_| "No.".to_owned())?;
    anyhow::bail!("not safe to stop: {reason}")
}
