//! Versions, object locks and lifecycle rules, together with the rest of the store. The S3 calls themselves are tested
//! in the module `s3`.

mod backups;
mod expiry;
mod locks;
mod model;
mod quotas;
mod transitions;
mod upgrade;

use std::time::Duration;

use http::Method;
use ozone_client::Om;
use ozone_core::clock::{now_ms, time_of};
use ozone_core::limits::ADMIN_USER;
use ozone_e2e::s3::{Request, Response};
use ozone_e2e::{BlockIds, S3Client, eventually, ids_of, until};
use ozone_proto::{Key, LifecycleProgress, Target};

const SHORT_DAY: &str = "om.lifecycle-day=1s";
/// With `SHORT_DAY`, a rule of one day is due for everything after this long: the day, and the rest of the next one.
const DUE_AFTER_MS: u64 = 2000;
const DAY: Duration = Duration::from_hours(24);
const BYPASS: &str = "x-amz-bypass-governance-retention";
const DENIED: &str = "403 AccessDenied";
/// An expiration that is due at once.
const EXPIRE_NOW: &str = "<Expiration><Date>2020-01-01T00:00:00Z</Date></Expiration>";

/// An enabled lifecycle rule with this content in its `Filter`.
fn rule(filter: &str, actions: &str) -> String {
    format!("<Rule><Filter>{filter}</Filter><Status>Enabled</Status>{actions}</Rule>")
}

/// A response's status, followed by its error code if it has one.
fn outcome_of(response: &Response) -> String {
    let code = (response.status >= 300).then(|| response.first("Code")).flatten();
    code.map_or(response.status.to_string(), |code| format!("{} {code}", response.status))
}

async fn outcome(request: Request) -> String {
    outcome_of(&request.exchange().await.unwrap())
}

fn date_of(ms: u64) -> String {
    humantime::format_rfc3339_seconds(time_of(ms)).to_string()
}

/// Makes a PUT give its version a retention.
fn retained(request: Request, mode: &str, until_ms: u64) -> Request {
    request.header("x-amz-object-lock-mode", mode).header("x-amz-object-lock-retain-until-date", date_of(until_ms))
}

async fn create_versioned(s3: &S3Client, bucket: &str) {
    s3.create_bucket(bucket).await.unwrap();
    s3.set_versioning(bucket, "Enabled").await.unwrap();
}

async fn remove_rules(s3: &S3Client, bucket: &str) {
    s3.request(Method::DELETE, bucket, "").query("lifecycle", "").send().await.unwrap();
}

async fn progress(om: &Om, bucket: &str) -> LifecycleProgress {
    let listed = eventually("OM answers", async || om.lifecycle_progress(Some(bucket)).await).await;
    listed.into_iter().next().unwrap_or_default()
}

/// Waits until a pass that started at `since_ms` or later has ended, and no rewrite is queued.
async fn await_pass(om: &Om, bucket: &str, since_ms: u64) -> LifecycleProgress {
    let is_over = |seen: &LifecycleProgress| {
        seen.last.is_some_and(|pass| pass.started_at_ms >= since_ms) && seen.pending_rewrites == 0
    };
    until("a lifecycle pass is over", async || progress(om, bucket).await, is_over).await
}

/// Returns a time that is after every write so far, and before every later one.
async fn moment() -> u64 {
    let moment = now_ms();
    while now_ms() == moment {
        tokio::task::yield_now().await;
    }
    moment
}

/// A version as OM has it.
async fn stored_version(om: &Om, bucket: &str, key: &str, id: &str) -> Key {
    om.key(Target { version_id: id.to_owned(), ..Target::new(ADMIN_USER, bucket, key) }).await.unwrap()
}

async fn blocks_of_version(om: &Om, bucket: &str, key: &str, id: &str) -> BlockIds {
    ids_of(&stored_version(om, bucket, key, id).await.content.unwrap().blocks)
}
