//! `ozone admin scm`.

use clap::Subcommand;
use ozone_client::Cluster;
use ozone_proto::{Recovery, Role};
use serde_json::{Value, json};

use super::wait_until;
use crate::output::{Output, details};

#[derive(Subcommand)]
pub enum Command {
    /// Rebuild SCM's state from OM and the datanodes, after every SCM lost its disk or started on an old copy of it.
    /// It deletes no data.
    Recover {
        /// Return only when every SCM is caught up and safe mode has ended.
        #[arg(long)]
        wait: bool,
    },
}

pub fn describe(recovery: &Recovery) -> Value {
    let Recovery { containers, rebuilt, unheard, was_behind } = recovery;
    json!({"containers": containers, "rebuilt": rebuilt, "not_heard_from": unheard, "was_needed": was_behind})
}

pub fn render(recovery: &Value) -> String {
    let outcome = match recovery["was_needed"] == true {
        true => "SCM is recovered.",
        false => "SCM's state was not behind the cluster's.",
    };
    let unheard: Vec<_> =
        recovery["not_heard_from"].as_array().into_iter().flatten().filter_map(Value::as_str).collect();
    let datanodes = match unheard.is_empty() {
        true => "Every datanode that SCM or OM knows of has reported.".to_owned(),
        false => format!("Not heard from: {}. Their containers are taken in when they report.", unheard.join(", ")),
    };
    format!("{outcome}\n\n{}\n\n{datanodes}", details(recovery, &["containers", "rebuilt"]))
}

/// Waits until every SCM has caught up and safe mode has ended. It does not wait for safe mode if some datanodes have
/// not reported, because safe mode can then last until they count as dead.
pub async fn wait_until_serving(cluster: &Cluster, recovery: &Recovery) {
    wait_until(async || {
        let status = cluster.status().await;
        let all_caught_up = status.nodes.iter().all(|node| node.role != Role::Scm || node.caught_up);
        let is_serving = status.overview.is_some() && (!status.safe_mode || !recovery.unheard.is_empty());
        if all_caught_up && is_serving { Ok(()) } else { Err(status.problems_text()) }
    })
    .await;
}

impl Command {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        let Self::Recover { wait } = self;
        let recovery = cluster.recover_scm().await?;
        if wait {
            wait_until_serving(cluster, &recovery).await;
        }
        output.show(&describe(&recovery), render)
    }
}
