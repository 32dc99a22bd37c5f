//! `ozone admin datanode`.

use std::time::Duration;

use anyhow::Context;
use clap::Subcommand;
use ozone_client::{Cluster, Scm};
use ozone_core::clock::millis;
use ozone_proto::{DatanodeStatus, Duty, DutyRequest, Refusal, VolumeReport, required};
use serde_json::{Value, json};

use super::{parse_duration, wait_until};
use crate::output::{Output, details, table, timestamp};

const FIELDS: &[&str] = &[
    "name",
    "health",
    "duty",
    "zone",
    "rack",
    "host",
    "used_bytes",
    "free_bytes",
    "containers_left",
    "until",
    "obstacle",
];

#[derive(Subcommand)]
pub enum Command {
    /// Show each datanode's location, disk space and operational state (its duty).
    List,
    /// Copy a datanode's replicas to the other datanodes, so that it can be removed.
    Decommission {
        node: String,
        /// Wait until nothing depends on it.
        #[arg(long)]
        wait: bool,
    },
    /// Let a datanode be down for a while, without its replicas being rebuilt on other datanodes.
    Maintenance {
        node: String,
        /// How long the maintenance lasts, at most 30 days. If the datanode is still down then, it counts as dead.
        #[arg(long = "for", value_name = "TIME", default_value = "4h", value_parser = parse_duration)]
        length: Duration,
    },
    /// End a datanode's maintenance or decommission.
    Recommission { node: String },
    /// Forget a decommissioned datanode that has stopped.
    Remove {
        node: String,
        /// Also allow removing a dead datanode whose decommission cannot finish.
        #[arg(long)]
        force: bool,
    },
}

fn describe(status: &DatanodeStatus) -> Result<Value, Refusal> {
    let record = required(status.datanode.as_ref(), "datanode")?;
    let duty = required(status.duty, "duty")?;
    let sum = |size: fn(&VolumeReport) -> u64| status.volumes.iter().map(size).sum::<u64>();
    Ok(json!({
        "name": status.name(),
        "health": (duty.duty() != Duty::Decommissioned).then(|| status.health().name().to_lowercase()),
        "duty": duty.duty().name().to_lowercase(),
        "zone": record.zone,
        "rack": record.rack,
        "host": record.host,
        "volumes": status.volumes.len(),
        "total_bytes": sum(|volume| volume.capacity),
        "used_bytes": sum(|volume| volume.used),
        "free_bytes": sum(|volume| volume.room),
        "until": (duty.duty() == Duty::Maintenance).then(|| timestamp(duty.until_ms)),
        "containers_left": status.drain.as_ref().map(|drain| drain.containers_left),
        "obstacle": status.drain.as_ref().map(|drain| &drain.obstacle).filter(|obstacle| !obstacle.is_empty()),
    }))
}

fn is_in_state(status: &DatanodeStatus, duty: Duty) -> bool {
    status.duty.is_some_and(|record| record.duty() == duty)
}

async fn find(scm: &Scm, name: &str) -> anyhow::Result<DatanodeStatus> {
    let found = scm.overview().await?.datanodes.into_iter().find(|status| status.name().eq_ignore_ascii_case(name));
    found.with_context(|| format!("there is no datanode {name:?}"))
}

impl Command {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        let scm = cluster.scm();
        let (node, duty, length, wait) = match self {
            Self::List => {
                let list = scm.overview().await?.datanodes.iter().map(describe).collect::<Result<_, _>>()?;
                return output.show(&list, |list| table(list, &FIELDS[..FIELDS.len() - 1]));
            }
            Self::Remove { node, force } => {
                scm.remove_datanode(&node, force).await?;
                return output.show(&json!({"name": node, "removed": true}), |_| format!("Removed {node}."));
            }
            Self::Decommission { node, wait } => (node, Duty::Decommissioning, Duration::ZERO, wait),
            Self::Maintenance { node, length } => (node, Duty::Maintenance, length, false),
            Self::Recommission { node } => (node, Duty::InService, Duration::ZERO, false),
        };
        let datanode = node.clone();
        let duration_ms = millis(length);
        scm.set_duty(DutyRequest { datanode, duty: duty.into(), duration_ms, by_operator: false }).await?;
        let status = wait_until(async || match find(scm, &node).await {
            Ok(status) if wait && is_in_state(&status, Duty::Decommissioning) => Err(match status.drain {
                Some(drain) => format!("{} containers need {node}. {}", drain.containers_left, drain.obstacle),
                None => format!("SCM has not yet counted the containers that need {node}"),
            }),
            outcome => Ok(outcome),
        });
        let status = status.await?;
        output.show(&describe(&status)?, |value| details(value, FIELDS))?;
        let is_done = is_in_state(&status, Duty::Decommissioned);
        anyhow::ensure!(!wait || is_done, "{node} was recommissioned meanwhile");
        Ok(())
    }
}
