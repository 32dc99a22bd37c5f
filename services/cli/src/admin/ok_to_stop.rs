//! `ozone admin ok-to-stop`.

use ozone_client::Cluster;
use serde_json::json;

use crate::exit::Exit;
use crate::output::Output;

pub async fn run(cluster: &Cluster, asked: &[String], output: Output) -> anyhow::Result<()> {
    let (status, mut names) = (cluster.status().await, Vec::new());
    for name in asked {
        // A name that is mistyped holds no data, and would get a yes.
        match status.nodes.iter().find(|node| node.name.eq_ignore_ascii_case(name)) {
            Some(node) => names.push(node.name.clone()),
            None if status.finalization.is_none() => {
                let reason = format!("SCM does not answer, so nothing is known of {name:?}");
                return refuse(&reason, output);
            }
            None => return Err(Exit::Usage(format!("there is no node {name:?}; `admin status` lists them")).into()),
        }
    }
    let verdict = cluster.ok_to_stop(&names).await;
    if !verdict.ok {
        return refuse(&verdict.reason, output);
    }
    output.show(&json!({"ok": true, "reason": verdict.reason}), |_| format!("Yes: {}.", verdict.reason))
}

fn refuse(reason: &str, output: Output) -> anyhow::Result<()> {
    output.show(&json!({"ok": false, "reason": reason}), |_| "No.".to_owned())?;
    anyhow::bail!("not safe to stop: {reason}")
}
