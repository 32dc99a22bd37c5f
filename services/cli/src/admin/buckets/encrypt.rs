//! `ozone bucket encrypt`.

use anyhow::{Context, ensure};
use ozone_client::Om;
use ozone_core::version::Feature;
use ozone_proto::config_change::Config;
use ozone_proto::{Empty, EncryptionKind, EncryptionRule, LifecycleProgress, Reason};
use serde_json::{Value, json};

use crate::admin::lifecycle::progress_of;
use crate::admin::{as_admin, encryption_name, set_config, wait_until};
use crate::output::{Output, details, format_cell};

#[derive(clap::Args)]
pub struct Args {
    bucket: String,
    /// Wait until the objects are rewritten, and say how many were. Exits with 1 if a rewrite failed.
    #[arg(long)]
    wait: bool,
}

/// Gives the bucket the default AES256, unless a default applies already. Returns the kind that applies.
async fn ensure_default(om: &Om, bucket: &str) -> anyhow::Result<EncryptionKind> {
    let mut rule: EncryptionRule = om.bucket(as_admin(bucket, "")).await?.encryption.unwrap_or_default();
    if rule.kind() == EncryptionKind::None {
        rule.set_kind(EncryptionKind::Store);
        om.write(as_admin(bucket, ""), set_config(Config::Encryption(rule.clone()))).await?;
    }
    Ok(rule.kind())
}

/// Waits until a pass has queued the unencrypted versions, and the gateways have emptied the queue.
async fn wait_for_rewrites(om: &Om, bucket: &str) -> anyhow::Result<LifecycleProgress> {
    wait_until(async || match progress_of(om, bucket).await {
        Ok(Some(progress)) if progress.encryption_requested || progress.pending_rewrites > 0 => {
            let examined = progress.running.map_or(0, |pass| pass.examined);
            let pass = if examined > 0 { format!("OM has examined {examined} versions, and ") } else { String::new() };
            Err(format!("{pass}{} rewrites wait for a gateway", progress.pending_rewrites))
        }
        Err(refusal) if matches!(refusal.reason(), Reason::Unavailable | Reason::NotLeader) => Err(refusal.message),
        outcome => Ok(outcome),
    })
    .await?
    .with_context(|| format!("the bucket {bucket} was deleted meanwhile"))
}

impl Args {
    pub async fn run(self, om: &Om, output: Output) -> anyhow::Result<()> {
        let Self { bucket, wait } = self;
        om.require(Feature::ENCRYPTION).await?;
        let encryption = encryption_name(ensure_default(om, &bucket).await?);
        let before = progress_of(om, &bucket).await?.unwrap_or_default();
        om.write(as_admin(&bucket, ""), set_config(Config::EncryptExisting(Empty {}))).await?;
        if !wait {
            let value = json!({"bucket": bucket, "encryption": encryption, "started": true});
            return output.show(&value, |_| format!("Started. `ozone bucket lifecycle {bucket}` shows the progress."));
        }

        let after = wait_for_rewrites(om, &bucket).await?;
        let pass = after.last_encrypting.unwrap_or_default();
        let failed = after.failed_rewrites.saturating_sub(before.failed_rewrites);
        let value = json!({
            "bucket": bucket,
            "encryption": encryption,
            "started": true,
            "examined": pass.examined,
            "rewritten": after.finished_rewrites.saturating_sub(before.finished_rewrites),
            "failed": failed,
            "last_failure": (failed > 0).then_some(&after.last_failure),
            "held_by_snapshots": pass.held_by_snapshots,
            "held_by_locks": pass.held_by_locks,
        });
        output.show(&value, render)?;
        let cause = format_cell("", &value["last_failure"]);
        ensure!(
            failed == 0,
            "{failed} rewrites failed; remove the cause, and run the command again. The last: {cause}"
        );
        Ok(())
    }
}

fn render(value: &Value) -> String {
    let fields = ["encryption", "examined", "rewritten", "failed", "held_by_snapshots", "held_by_locks"];
    let remark = match value["held_by_snapshots"] == 0 && value["held_by_locks"] == 0 {
        true => "",
        false => {
            "\n\nThe versions that are held stay unencrypted. Run the command again once their snapshots or locks are gone."
        }
    };
    format!("{}{remark}", details(value, &fields))
}
