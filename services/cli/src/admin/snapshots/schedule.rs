//! `ozone snapshot schedule`.

use ozone_client::Cluster;
use ozone_proto::{GetSnapshotScheduleResponse, SnapshotSchedule};
use serde_json::json;

use crate::output::{Output, details, timestamp};

#[derive(clap::Args)]
pub struct Args {
    bucket: String,
    /// When to take a snapshot: five cron fields in UTC, such as "0 3 * * *", or a word such as @hourly.
    #[arg(long, value_name = "EXPRESSION", requires = "keep")]
    cron: Option<String>,
    /// How many of the schedule's snapshots to keep. Snapshots that were taken by hand are never deleted.
    #[arg(long, value_name = "COUNT", requires = "cron")]
    keep: Option<u32>,
    /// Remove the schedule. Its snapshots stay.
    #[arg(long, conflicts_with_all = ["cron", "keep"])]
    remove: bool,
}

impl Args {
    pub async fn run(self, cluster: &Cluster, output: Output) -> anyhow::Result<()> {
        let Self { bucket, cron, keep, remove } = self;
        let wanted = cron.zip(keep).map(|(cron, keep)| SnapshotSchedule { cron, keep, declared: false });
        if remove || wanted.is_some() {
            cluster.om().set_snapshot_schedule(&bucket, wanted).await?;
        }
        let GetSnapshotScheduleResponse { schedule, next_at_ms } = cluster.om().snapshot_schedule(&bucket).await?;
        let (cron, keep) = schedule.map(|schedule| (schedule.cron, schedule.keep)).unzip();
        let next = (next_at_ms != 0).then(|| timestamp(next_at_ms));
        let value = json!({"bucket": bucket, "cron": cron, "keep": keep, "next": next});
        output.show(&value, |value| details(value, &["bucket", "cron", "keep", "next"]))
    }
}
