//! Snapshots, their diffs and the scan for missing keys, in buckets whose keys are renamed.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::process::Stdio;

use futures::{StreamExt, stream};
use ozone_e2e::{LocalCluster, content, ozone_binary, until};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::assert_refused;

fn json_lines(bytes: &[u8]) -> Vec<Value> {
    std::str::from_utf8(bytes).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The lines of a diff, sorted by key.
async fn diff(cluster: &LocalCluster, bucket: &str, from: &str, to: &str) -> Value {
    let output = cluster.try_ozone(&["snapshot", "diff", bucket, from, to, "--json"]).await;
    assert!(output.status.success(), "{output:?}");
    let mut lines = json_lines(&output.stdout);
    lines.sort_by_key(|line| line["key"].as_str().unwrap().to_owned());
    lines.into()
}

#[tokio::test]
async fn a_snapshot_keeps_its_paths_and_its_diff_names_the_renames() {
    const BUCKET: &str = "diffed-directories";
    let cluster = LocalCluster::shared();
    let s3 = cluster.s3();
    s3.create_directory_bucket(BUCKET).await.unwrap();
    let keys = ["file", "gone/a", "gone/deep/b", "old/deep/kept", "old/grown"];
    for key in keys {
        s3.put(BUCKET, key, key.into()).await.unwrap();
    }
    cluster.ozone(&["snapshot", "create", BUCKET, "one"]).await;
    s3.rename(BUCKET, "old/", "new/").await.unwrap();
    s3.rename(BUCKET, "file", "new/file").await.unwrap();
    s3.append(BUCKET, "new/grown", 9, "!").await.unwrap();
    s3.remove(BUCKET, "gone/", true).await.unwrap();
    cluster.ozone(&["snapshot", "create", BUCKET, "two"]).await;

    let forward = json!([
        {"key": "gone/a", "change": "deleted"},
        {"key": "gone/deep/b", "change": "deleted"},
        {"key": "new/", "change": "renamed", "renamed_from": "old/"},
        {"key": "new/file", "change": "renamed", "renamed_from": "file"},
        {"key": "new/grown", "change": "modified"},
    ]);
    assert_eq!(diff(cluster, BUCKET, "one", "two").await, forward);
    let backward = json!([
        {"key": "file", "change": "renamed", "renamed_from": "new/file"},
        {"key": "gone/a", "change": "created"},
        {"key": "gone/deep/b", "change": "created"},
        {"key": "old/", "change": "renamed", "renamed_from": "new/"},
        {"key": "old/grown", "change": "modified"},
    ]);
    assert_eq!(diff(cluster, BUCKET, "two", "one").await, backward);
    let for_people = cluster.try_ozone(&["snapshot", "diff", BUCKET, "one", "two"]).await.stdout;
    assert!(String::from_utf8(for_people).unwrap().contains("renamed   old/ -> new/\n"));

    let restored = cluster.ozone(&["snapshot", "restore", BUCKET, "one"]).await;
    assert_eq!(restored["restored"], keys.len());
    for key in keys {
        let saved = format!(".snapshot/one/{key}");
        assert_eq!(s3.get(BUCKET, &saved).await.unwrap(), key);
        assert_eq!(s3.get(BUCKET, key).await.unwrap(), key);
        let blocks =
            async |path: &str| cluster.ozone(&["key", "info", &format!("{BUCKET}/{path}")]).await["blocks"].take();
        assert_eq!(blocks(key).await[0]["local_id"], blocks(&saved).await[0]["local_id"], "{key} shares no block");
    }
}

#[tokio::test]
async fn an_object_with_too_many_small_appends_to_share_its_blocks_is_restored() {
    const BUCKET: &str = "restored-appends";
    const APPENDS: u64 = 70;
    let cluster = LocalCluster::shared();
    let s3 = cluster.s3();
    s3.create_bucket(BUCKET).await.unwrap();
    for offset in 0..APPENDS {
        s3.append(BUCKET, "log", offset, offset.to_string()[..1].to_owned()).await.unwrap();
    }
    let state = async || (s3.get(BUCKET, "log").await.unwrap(), s3.path_status(BUCKET, "log").await.unwrap().etag);
    let saved = state().await;
    cluster.ozone(&["snapshot", "create", BUCKET, "one"]).await;
    s3.put(BUCKET, "log", "overwritten".into()).await.unwrap();

    for outcome in ["restored", "unchanged"] {
        assert_eq!(cluster.ozone(&["snapshot", "restore", BUCKET, "one"]).await[outcome], 1);
        assert_eq!(state().await, saved);
    }
}

#[tokio::test]
async fn renames_between_a_stop_and_a_resume_make_the_scan_neither_miss_nor_invent_a_key() {
    const KEYS: u64 = 2100;
    let cluster = LocalCluster::quick(1, "").await;
    let s3 = cluster.s3();
    s3.create_bucket("flat").await.unwrap();
    s3.create_directory_bucket("tree").await.unwrap();
    let path = |number: u64| format!("dir-{}/{number:04}", number / 700);
    for bucket in ["flat", "tree"] {
        let put = async |number| s3.put(bucket, &path(number), content(number, 10)).await.unwrap();
        put(0).await;
        put(700).await;
        stream::iter(0..KEYS).for_each_concurrent(32, put).await;
    }
    s3.put("tree", "deleted/held", content(0, 10)).await.unwrap();
    cluster.ozone(&["snapshot", "create", "tree", "before"]).await;
    s3.put("tree", "deleted/not-held", content(0, 10)).await.unwrap();
    s3.remove("tree", "deleted/", true).await.unwrap();
    for container in cluster.containers().await {
        let id = container["id"].to_string();
        cluster.container_job("close", &id).await;
        File::create(cluster.replica_dir("dn-0", &id).join("data")).unwrap();
    }

    for bucket in ["flat", "tree"] {
        let checkpoint = cluster.scratch().join(format!("{bucket}.checkpoint"));
        let report = cluster.scratch().join(format!("{bucket}.report"));
        let scan = || {
            let mut command = Command::new(ozone_binary());
            command.arg("--cluster").arg(cluster.dir()).args(["debug", "missing-keys", "--bucket", bucket]);
            command.arg("--checkpoint").arg(&checkpoint).arg("--output").arg(&report);
            command.stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
            command
        };
        let mut first = scan().arg("--rate=500").spawn().unwrap();
        let saved_keys = async || {
            let saved: Value = serde_json::from_slice(&fs::read(&checkpoint).ok()?).unwrap();
            saved["content"]["progress"]["position"]["totals"]["keys"].as_u64()
        };
        until("the scan is within the bucket", saved_keys, |keys| *keys > Some(0)).await;
        first.kill().await.unwrap();

        // One key jumps from ahead of the scan to behind it, and one the other way.
        let mut expected = BTreeSet::from_iter((0..KEYS - 1).map(path));
        s3.rename(bucket, &path(KEYS - 1), "behind").await.unwrap();
        s3.rename(bucket, &path(0), "dir-2/ahead").await.unwrap();
        expected.insert("behind".to_owned());
        if bucket == "tree" {
            s3.rename(bucket, "dir-2/", "a/").await.unwrap();
            expected.extend(
                [path(0), path(KEYS - 1), "deleted/held".to_owned()].map(|key| format!(".snapshot/before/{key}")),
            );
        }
        let output = scan().output().await.unwrap();
        assert!(output.stderr.starts_with(b"Resuming after"), "{output:?}");
        assert_refused(&output, 3, &format!("{} keys cannot be read", expected.len()));

        // The rows from before the stop have the paths of that time.
        let rows = json_lines(&fs::read(&report).unwrap());
        let keys = Vec::from_iter(rows.iter().map(|row| row["key"].as_str().unwrap()));
        assert_eq!(keys.contains(&"a/2098"), bucket == "tree");
        let before_rename =
            |key: &&str| key.strip_prefix("a/").map_or((*key).to_owned(), |rest| format!("dir-2/{rest}"));
        assert_eq!(keys.len(), expected.len());
        assert!(keys.iter().map(before_rename).collect::<BTreeSet<_>>() == expected);
    }
}
