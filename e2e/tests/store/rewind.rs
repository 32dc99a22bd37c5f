//! `ozone bucket rewind`.

use std::process::Output;

use futures::{StreamExt, stream};
use http::Method;
use ozone_core::clock::{now_ms, time_of};
use ozone_e2e::{LocalCluster, S3Client, content, ids_of, until};
use serde_json::{Value, json};

use crate::assert_refused;
use crate::commands::{fields, text_of};

const COUNTS: &str = "restored deleted unchanged gone raced";

async fn versioned_bucket(name: &str) -> (&'static LocalCluster, S3Client) {
    let cluster = LocalCluster::shared();
    cluster.s3().create_bucket(name).await.unwrap();
    cluster.s3().set_versioning(name, "Enabled").await.unwrap();
    (cluster, cluster.s3())
}

/// Returns a time that lies after every earlier write, and before every later one.
async fn moment() -> String {
    let next_ms = async |after: u64| until("the clock has moved", async || now_ms(), |now| *now > after).await;
    let moment = next_ms(now_ms()).await;
    next_ms(moment).await;
    humantime::format_rfc3339_millis(time_of(moment)).to_string()
}

async fn try_rewind(cluster: &LocalCluster, bucket: &str, to: &str, flags: &[&str]) -> Output {
    cluster.try_ozone(&[&["bucket", "rewind", bucket, "--to", to], flags].concat()).await
}

async fn rewind(cluster: &LocalCluster, bucket: &str, to: &str, flags: &[&str]) -> Value {
    fields(&cluster.ozone(&[&["bucket", "rewind", bucket, "--to", to], flags].concat()).await, COUNTS)
}

/// Each current object as `KEY=BODY`.
async fn state(s3: &S3Client, bucket: &str) -> Vec<String> {
    let mut state = Vec::new();
    for key in s3.list(bucket).await.unwrap() {
        state.push(format!("{key}={}", String::from_utf8_lossy(&s3.get(bucket, &key).await.unwrap())));
    }
    state
}

#[tokio::test]
async fn a_rewind_shares_the_old_blocks_removes_no_version_and_can_be_repeated_and_undone() {
    const BUCKET: &str = "rewound";
    let (cluster, s3) = versioned_bucket(BUCKET).await;
    for key in ["deleted", "revived", "same", "site/index\n"] {
        let put = s3.request(Method::PUT, BUCKET, key).header("x-amz-meta-age", "old").header("x-amz-tagging", "a=b");
        put.body("good").send().await.unwrap();
    }
    s3.delete(BUCKET, "revived").await.unwrap();
    let blocks = ids_of(&cluster.blocks_of(BUCKET, "deleted").await);
    let good = (moment().await, state(&s3, BUCKET).await);
    s3.delete(BUCKET, "deleted").await.unwrap();
    for key in ["added", "revived", "site/index\n", "site/index\n"] {
        s3.put(BUCKET, key, "bad".into()).await.unwrap();
    }
    let bad = (moment().await, state(&s3, BUCKET).await);
    let versions = s3.list_versions(BUCKET, "").await.unwrap();

    assert_eq!(rewind(cluster, BUCKET, &good.0, &["--dry-run"]).await, json!([2, 2, 1, 0, 0]));
    let text = text_of(cluster, &["bucket", "rewind", BUCKET, "--to", &good.0, "--dry-run"]).await;
    let listed = "deleted   added\nrestored  deleted\ndeleted   revived\nrestored  site/index\\n\n";
    assert!(text.starts_with(listed) && text.contains("nothing was written"), "{text}");
    assert_eq!(s3.list_versions(BUCKET, "").await.unwrap(), versions);

    assert_eq!(rewind(cluster, BUCKET, &good.0, &["--prefix", "site/"]).await, json!([1, 0, 0, 0, 0]));
    assert_eq!(rewind(cluster, BUCKET, &good.0, &[]).await, json!([1, 2, 2, 0, 0]));
    assert_eq!(state(&s3, BUCKET).await, good.1);
    assert_eq!(ids_of(&cluster.blocks_of(BUCKET, "deleted").await), blocks);
    let restored = s3.request(Method::GET, BUCKET, "deleted").send().await.unwrap();
    assert_eq!(["x-amz-meta-age", "x-amz-tagging-count"].map(|name| restored.header(name)), [Some("old"), Some("1")]);
    assert_eq!(rewind(cluster, BUCKET, &good.0, &[]).await, json!([0, 0, 5, 0, 0]));
    assert_eq!(s3.list_versions(BUCKET, "").await.unwrap().len(), versions.len() + 4);

    assert_eq!(rewind(cluster, BUCKET, &bad.0, &[]).await, json!([3, 1, 1, 0, 0]));
    assert_eq!(state(&s3, BUCKET).await, bad.1);
}

#[tokio::test]
async fn a_key_whose_version_is_gone_is_named_and_left_and_the_others_on_every_page_are_rewound() {
    const BUCKET: &str = "rewound-many";
    const KEYS: u64 = 1100;
    let (cluster, s3) = versioned_bucket(BUCKET).await;
    let removed = s3.put_version(BUCKET, "gone", "good".into()).await.unwrap();
    let to = moment().await;
    s3.put(BUCKET, "gone", "bad".into()).await.unwrap();
    s3.delete_version(BUCKET, "gone", &removed).await.unwrap();
    let put = async |number: u64| s3.put(BUCKET, &format!("new/{number}"), content(0, 0)).await.unwrap();
    stream::iter(0..KEYS).for_each_concurrent(32, put).await;

    let output = try_rewind(cluster, BUCKET, &to, &["--json"]).await;
    assert_refused(&output, 1, "1 of 1101 keys cannot be made as they were");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(fields(&report, COUNTS), json!([0, KEYS, 0, 1, 0]));
    assert_eq!(fields(&report, "to not_rewound"), json!([to, [{"key": "gone", "outcome": "gone"}]]));
    assert_eq!(state(&s3, BUCKET).await, ["gone=bad"]);
    let output = try_rewind(cluster, BUCKET, &to, &[]).await;
    assert_refused(&output, 1, "removed for good");
    assert_refused(&output, 1, &format!("Rewinding to {to}."));
    assert!(output.stdout.starts_with(b"gone      gone\n"), "{output:?}");
}

#[tokio::test]
async fn a_rewind_needs_versioning_and_a_time_in_the_past() {
    const BUCKET: &str = "rewound-never";
    let (cluster, s3) = versioned_bucket(BUCKET).await;
    s3.put(BUCKET, "key", "text".into()).await.unwrap();
    assert_eq!(rewind(cluster, BUCKET, "1h", &["--dry-run"]).await, json!([0, 1, 0, 0, 0]));
    assert_refused(&try_rewind(cluster, BUCKET, "2200-01-01T00:00:00+02:00", &[]).await, 1, "future");
    assert_refused(&try_rewind(cluster, BUCKET, "2026-01-01T10:00:00", &[]).await, 2, "with its offset");
    assert_refused(&try_rewind(cluster, "rewound-absent", "1h", &[]).await, 1, "there is no bucket");
    s3.set_versioning(BUCKET, "Suspended").await.unwrap();
    assert_refused(&try_rewind(cluster, BUCKET, "1h", &[]).await, 1, "versioning");
    assert_eq!(state(&s3, BUCKET).await, ["key=text"]);
}
