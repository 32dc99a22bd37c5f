//! Bucket snapshots, through the commands and S3.

mod restore;
mod schedules;

use http::Method;
use ozone_e2e::{Disk, LocalCluster, S3Client, content, until};
use serde_json::{Value, json};

use crate::{MIB, assert_refused};

async fn bucket_with(name: &str, keys: &[&str]) -> (&'static LocalCluster, S3Client) {
    let cluster = LocalCluster::shared();
    let s3 = cluster.s3();
    s3.create_bucket(name).await.unwrap();
    for key in keys {
        s3.put(name, key, format!("first {key}").into()).await.unwrap();
    }
    (cluster, s3)
}

/// The keys and common prefixes of all pages.
async fn list(s3: &S3Client, bucket: &str, prefix: &str, delimiter: &str, page_size: u32) -> Vec<String> {
    let mut all = Vec::new();
    let mut token = None;
    loop {
        let request = s3.request(Method::GET, bucket, "").query("list-type", "2").query("prefix", prefix);
        let request = request.query("delimiter", delimiter).query("max-keys", page_size.to_string());
        let page = token.into_iter().fold(request, |request, token: String| request.query("continuation-token", token));
        let page = page.send().await.unwrap();
        let prefixes = page
            .text()
            .split("<CommonPrefixes><Prefix>")
            .skip(1)
            .map(|rest| rest.split('<').next().unwrap().to_owned());
        let mut entries: Vec<_> = page.all("Key").into_iter().chain(prefixes).collect();
        assert!(entries.len() <= page_size as usize);
        entries.sort();
        all.extend(entries);
        token = page.first("NextContinuationToken");
        if token.is_none() {
            return all;
        }
    }
}

#[tokio::test]
async fn the_aws_cli_restores_a_bucket_from_a_snapshot_that_nobody_can_change() {
    let (cluster, s3) = bucket_with("restored", &["a b+c", "dir/한", "kept"]).await;
    assert_eq!(cluster.ozone(&["snapshot", "create", "restored", "monday"]).await["keys"], 3);
    s3.put("restored", "a b+c", "second".into()).await.unwrap();
    s3.delete("restored", "dir/한").await.unwrap();
    s3.put("restored", "later", "later".into()).await.unwrap();
    assert_eq!(s3.list("restored").await.unwrap(), ["a b+c", "kept", "later"]);
    assert_eq!(s3.put("restored", ".snapshot/monday/kept", "x".into()).await.unwrap_err().code, "AccessDenied");
    assert_eq!(s3.delete("restored", ".snapshot/monday/kept").await.unwrap_err().code, "AccessDenied");
    for key in [".snapshot/monday/later", ".snapshot/tuesday/kept", ".snapshot/monday/", ".snapshot/"] {
        assert_eq!(s3.get("restored", key).await.unwrap_err().code, "NoSuchKey", "{key}");
    }
    let user = cluster.ozone(&["user", "create", "snapshot-stranger"]).await;
    let stranger =
        S3Client::new(cluster.endpoint(), user["access_key"].as_str().unwrap(), user["secret_key"].as_str().unwrap());
    assert_eq!(stranger.get("restored", ".snapshot/monday/kept").await.unwrap_err().code, "AccessDenied");
    let listing = stranger.request(Method::GET, "restored", "").query("prefix", ".snapshot/").send().await;
    assert_eq!(listing.unwrap_err().code, "AccessDenied");

    let restore = ["s3", "cp", "--recursive", "s3://restored/.snapshot/monday/", "s3://restored/"];
    let restored = cluster.aws(&restore).output().await.unwrap();
    assert!(restored.status.success(), "{restored:?}");
    for key in ["a b+c", "dir/한", "kept"] {
        assert_eq!(s3.get("restored", key).await.unwrap(), format!("first {key}"));
    }
}

#[tokio::test]
async fn listings_under_the_snapshot_prefix_are_those_of_a_bucket_that_holds_the_same_keys() {
    let (cluster, s3) = bucket_with("listed", &[]).await;
    s3.create_bucket("listed-model").await.unwrap();
    let mut keys = Vec::new();
    for (name, key) in [("s", "d/1"), ("s-1", "d/2"), ("s0", "a-"), ("t-1", "e")] {
        s3.put("listed", key, "x".into()).await.unwrap();
        cluster.ozone(&["snapshot", "create", "listed", name]).await;
        keys.push(key);
        for key in &keys {
            s3.put("listed-model", &format!("_snapshot/{name}/{key}"), "x".into()).await.unwrap();
        }
    }
    for prefix in ["", "s", "s-1", "s-1/", "s0/d", "s0/d/", "u/", "s/z"] {
        for delimiter in ["", "/", "-"] {
            let expected = list(&s3, "listed-model", &format!("_snapshot/{prefix}"), delimiter, 1000).await;
            let expected: Vec<_> = expected.iter().map(|name| name.replacen('_', ".", 1)).collect();
            for page_size in [1, 3, 1000] {
                let listed = list(&s3, "listed", &format!(".snapshot/{prefix}"), delimiter, page_size).await;
                assert_eq!(listed, expected, "{prefix:?} {delimiter:?} {page_size}");
            }
        }
    }
}

#[tokio::test]
async fn a_diff_names_each_changed_key_once_and_the_commands_refuse_what_does_not_exist() {
    let (cluster, s3) = bucket_with("diffed", &["deleted", "modified", "same"]).await;
    cluster.ozone(&["snapshot", "create", "diffed", "one"]).await;
    s3.delete("diffed", "deleted").await.unwrap();
    for key in ["modified", "created\n", "passing"] {
        s3.put("diffed", key, "second".into()).await.unwrap();
    }
    cluster.ozone(&["snapshot", "create", "diffed", "between"]).await;
    s3.delete("diffed", "passing").await.unwrap();
    cluster.add_metadata("diffed", 0..1100, 0).await;
    cluster.ozone(&["snapshot", "create", "diffed", "two"]).await;

    let diff = cluster.try_ozone(&["snapshot", "diff", "diffed", "one", "two", "--json"]).await;
    let lines: Vec<Value> =
        String::from_utf8(diff.stdout).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let expected = [("created\n", "created"), ("deleted", "deleted"), ("modified", "modified")];
    assert_eq!(lines.len(), 1103);
    assert_eq!(
        [0, 1, 1102].map(|at| lines[at].clone()),
        expected.map(|(key, change)| json!({"key": key, "change": change}))
    );

    let snapshot = async |arguments: &[&str]| cluster.try_ozone(&[&["snapshot"], arguments].concat()).await;
    assert!(snapshot(&["diff", "diffed", "two", "one"]).await.stdout.starts_with(b"deleted   created\\n\n"));
    assert_refused(&snapshot(&["diff", "diffed", "one", "three"]).await, 1, "has no snapshot \"three\"");
    assert_refused(&snapshot(&["delete", "diffed", "three"]).await, 1, "has no snapshot");
    assert_refused(&snapshot(&["create", "diffed", "one"]).await, 1, "already");
    assert_refused(&snapshot(&["create", "diffed", "a/b"]).await, 1, "a snapshot's name has");
    assert_refused(&snapshot(&["list", "no-such-bucket"]).await, 1, "there is no bucket");
}

#[tokio::test]
async fn data_stays_on_disk_through_a_crash_while_a_snapshot_holds_it_and_goes_with_the_last() {
    let cluster = LocalCluster::quick(1, "").await;
    let s3 = cluster.s3();
    s3.create_bucket("held").await.unwrap();
    s3.put("held", "key", content(1, 4 * MIB)).await.unwrap();
    for name in ["one", "two"] {
        cluster.ozone(&["snapshot", "create", "held", name]).await;
    }
    s3.put("held", "key", content(2, 8 * MIB)).await.unwrap();
    cluster.ozone(&["snapshot", "delete", "held", "two"]).await;
    cluster.kill("om-0").await;
    cluster.start_node("om-0").await;
    // OM frees blocks in order. So once this version is gone, anything that was wrongly freed earlier is gone too.
    s3.delete("held", "key").await.unwrap();
    let stored = async || cluster.stored_bytes("dn-0") as usize;
    until("the later version is freed", stored, |bytes| *bytes < 6 * MIB).await;
    assert_eq!(s3.get("held", ".snapshot/one/key").await.unwrap(), content(1, 4 * MIB));
    assert_refused(&cluster.try_ozone(&["bucket", "delete", "held"]).await, 1, "still has snapshots");

    cluster.ozone(&["snapshot", "delete", "held", "one"]).await;
    cluster.ozone(&["bucket", "delete", "held"]).await;
    until("the first version is freed", stored, |bytes| *bytes < MIB).await;
    let folders = async || std::fs::read_dir(cluster.state_dir("om-0").join("snapshots")).unwrap().count();
    until("the checkpoints are gone", folders, |count| *count == 0).await;
}

#[tokio::test]
async fn a_snapshot_is_refused_while_it_could_fill_the_metadata_disk() {
    let cluster = LocalCluster::quick(1, "").await;
    let _disk = Disk::under(&cluster, "om-0", 64).await;
    cluster.s3().create_bucket("tight").await.unwrap();
    assert_refused(&cluster.try_ozone(&["snapshot", "create", "tight", "one"]).await, 1, "free on the metadata disk");
}
