//! Describes OM's background work on buckets: its lifecycle passes, and the rewrites that they queue.

use std::cmp::Reverse;
use std::time::Duration;

use ozone_client::Om;
use ozone_proto::{LifecyclePass, LifecycleProgress, Refusal};
use serde_json::{Value, json};

use crate::output::{details, table, text_or_null, timestamp};

/// How long `admin status` waits for the progress. Its verdict does not depend on that, and must come quickly.
const SUMMARY_TIMEOUT: Duration = Duration::from_secs(1);
/// How many of the buckets that have work under way a summary names.
const MAX_BUSY_BUCKETS: usize = 10;

/// Returns `None` for a bucket that has never had rules or a request to encrypt.
pub async fn progress_of(om: &Om, bucket: &str) -> Result<Option<LifecycleProgress>, Refusal> {
    Ok(om.lifecycle_progress(Some(bucket)).await?.pop())
}

fn describe_pass(pass: &LifecyclePass) -> Value {
    json!({
        "started": timestamp(pass.started_at_ms),
        "ended": (pass.ended_at_ms != 0).then(|| timestamp(pass.ended_at_ms)),
        "examined": pass.examined,
        "expired": pass.expired,
        "aborted_uploads": pass.aborted_uploads,
        "locked": pass.locked,
        "queued": pass.queued,
        "encrypts": pass.encrypts,
        "held_by_snapshots": pass.held_by_snapshots,
        "held_by_locks": pass.held_by_locks,
    })
}

pub fn describe_progress(progress: &LifecycleProgress) -> Value {
    json!({
        "bucket": progress.bucket,
        "running": progress.running.as_ref().map(describe_pass),
        "last_pass": progress.last.as_ref().map(describe_pass),
        "last_encrypting_pass": progress.last_encrypting.as_ref().map(describe_pass),
        "pass_requested": progress.pass_requested,
        "encryption_requested": progress.encryption_requested,
        "pending_rewrites": progress.pending_rewrites,
        "finished_rewrites": progress.finished_rewrites,
        "failed_rewrites": progress.failed_rewrites,
        "last_failure": text_or_null(&progress.last_failure),
    })
}

/// Sums up the work on all buckets. The result is null if OM does not give it in time.
pub async fn summary(om: &Om) -> Value {
    match tokio::time::timeout(SUMMARY_TIMEOUT, om.lifecycle_progress(None)).await {
        Ok(Ok(all)) => summarize(&all),
        _ => Value::Null,
    }
}

fn summarize(all: &[LifecycleProgress]) -> Value {
    let sum = |count: fn(&LifecycleProgress) -> u64| all.iter().map(count).fold(0, u64::saturating_add);
    let ended = all.iter().filter_map(|progress| Some((&progress.bucket, progress.last.as_ref()?)));
    let last_pass = ended.max_by_key(|(_, pass)| pass.ended_at_ms).map(|(bucket, pass)| {
        let mut value = describe_pass(pass);
        value["bucket"] = json!(bucket);
        value
    });
    let mut busy: Vec<_> = all.iter().filter(|it| it.running.is_some() || it.pending_rewrites > 0).collect();
    busy.sort_by_key(|progress| Reverse((progress.running.is_some(), progress.pending_rewrites)));
    let describe_busy = |progress: &LifecycleProgress| {
        let examined = progress.running.as_ref().map(|pass| pass.examined);
        json!({"bucket": progress.bucket, "examined": examined, "pending_rewrites": progress.pending_rewrites})
    };
    json!({
        "buckets": all.len(),
        "running_passes": sum(|progress| progress.running.is_some().into()),
        "pending_rewrites": sum(|progress| progress.pending_rewrites),
        "failed_rewrites": sum(|progress| progress.failed_rewrites),
        "last_pass": last_pass,
        "busy": busy.into_iter().take(MAX_BUSY_BUCKETS).map(describe_busy).collect::<Value>(),
    })
}

/// Renders a summary, or returns `None` if no bucket has had such work.
pub fn render_summary(summary: &Value) -> Option<String> {
    summary["buckets"].as_u64().filter(|count| *count > 0)?;
    let pass = &summary["last_pass"];
    let last_pass = pass["bucket"].as_str().zip(pass["ended"].as_str()).map(|(bucket, ended)| {
        format!("{bucket} at {ended}: {} examined, {} expired", pass["examined"], pass["expired"])
    });
    let mut lines = summary.clone();
    lines["lifecycle_buckets"] = summary["buckets"].clone();
    lines["last_pass"] = json!(last_pass);
    let lines =
        details(&lines, &["lifecycle_buckets", "running_passes", "pending_rewrites", "failed_rewrites", "last_pass"]);
    Some(match summary["busy"] == json!([]) {
        true => lines,
        false => format!("{lines}\n\n{}", table(&summary["busy"], &["bucket", "examined", "pending_rewrites"])),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_summary_adds_up_all_buckets_and_names_the_busiest() {
        let bucket = |number: u64| LifecycleProgress {
            bucket: format!("b{number}"),
            running: (number == 0).then(|| LifecyclePass { examined: 7, ..LifecyclePass::default() }),
            last: Some(LifecyclePass { ended_at_ms: 1000 * (number % 12), expired: number, ..Default::default() }),
            pending_rewrites: number,
            ..LifecycleProgress::default()
        };
        let summary = summarize(&(0..15).map(bucket).collect::<Vec<_>>());
        assert_eq!(["buckets", "running_passes", "pending_rewrites"].map(|field| &summary[field]), [15, 1, 105]);
        let busy: Vec<_> =
            summary["busy"].as_array().unwrap().iter().map(|it| it["bucket"].as_str().unwrap()).collect();
        assert_eq!(busy.join(" "), "b0 b14 b13 b12 b11 b10 b9 b8 b7 b6");
        let text = render_summary(&summary).unwrap();
        assert!(text.contains("b11 at 1970-01-01T00:00:11Z: 0 examined, 11 expired"), "{text}");
        assert_eq!([summarize(&[]), Value::Null].map(|summary| render_summary(&summary)), [None, None]);
    }
}
