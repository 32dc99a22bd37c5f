//! The import of versions, locks, lifecycle rules, encryption and cold classes.

use base64::prelude::{BASE64_STANDARD, Engine};
use futures::{StreamExt, stream};
use http::Method;
use md5::{Digest, Md5};
use ozone_e2e::{AtRest, LocalCluster, S3Client, content};
use serde_json::{Value, json};

use super::{BUCKET, HOLD, Stores, Tap, counts, losses, part, put, put_parts, report_of, tags};
use crate::MIB;
use crate::commands::fields;

const DATE: &str = "2100-01-01T00:00:00Z";
const LATER_DATE: &str = "2101-01-01T00:00:00Z";

/// A key's history with the oldest entry first: the body of each version, and `-` for a delete marker.
async fn history(s3: &S3Client, key: &str) -> String {
    let mut words = Vec::new();
    for version in s3.list_versions(BUCKET, key).await.unwrap().into_iter().rev().filter(|it| it.key == key) {
        words.push(match version.is_marker {
            true => "-".to_owned(),
            false => String::from_utf8_lossy(&s3.get_version(BUCKET, key, &version.id).await.unwrap()).into_owned(),
        });
    }
    words.join(" ")
}

/// Adds entries, which are given as [`history`] gives them.
async fn write(s3: &S3Client, key: &str, entries: &str) {
    for entry in entries.split(' ') {
        let written = if entry == "-" {
            s3.delete(BUCKET, key).await
        } else {
            s3.put(BUCKET, key, entry.to_owned().into()).await
        };
        written.unwrap();
    }
}

/// The id of a key's entry, counted from the oldest.
async fn id_of(s3: &S3Client, key: &str, position: usize) -> String {
    s3.list_versions(BUCKET, key).await.unwrap().into_iter().filter(|it| it.key == key).nth_back(position).unwrap().id
}

async fn set(s3: &S3Client, key: &str, version: Option<usize>, subresource: &str, body: String) {
    let mut request = put(s3, key).query(subresource, "");
    if let Some(position) = version {
        request = request.query("versionId", id_of(s3, key, position).await);
    }
    request.body(body).with_md5().send().await.unwrap();
}

async fn assert_same_listing(stores: &Stores) {
    let mut listings = Vec::new();
    for s3 in [stores.source.s3(), stores.target.s3()] {
        let versions = s3.list_versions(BUCKET, "").await.unwrap().into_iter();
        listings.push(versions.map(|it| (it.key, it.is_marker, it.etag, it.storage_class)).collect::<Vec<_>>());
    }
    assert_eq!(listings[0], listings[1]);
}

#[tokio::test]
async fn histories_arrive_in_order_and_later_runs_add_only_what_is_new_and_spare_what_was_written_here() {
    let stores = Stores::start().await;
    let [source, target] = [stores.source.s3(), stores.target.s3()];
    write(&source, "early", "0").await;
    stores.import(&[], 0).await;
    source.set_versioning(BUCKET, "Enabled").await.unwrap();
    for (key, entries) in [("early", "1"), ("a +%\u{1}", "- 1 - - 2"), ("same", "1 1"), ("undeleted", "1 -")] {
        write(&source, key, entries).await;
    }
    for key in ["here", "restored", "trimmed"] {
        write(&source, key, "1 2").await;
    }
    let report = stores.import(&["--dry-run"], 0).await;
    assert_eq!((counts(&report), &report["buckets"][0]["delete_markers"]), ([12, 0, 1, 0, 0], &json!(4)));
    assert_eq!(stores.target.ozone(&["bucket", "info", BUCKET]).await["versioning"], "off");
    assert_eq!(stores.import(&[], 0).await["buckets"], report["buckets"]);
    assert_same_listing(&stores).await;
    assert_eq!(counts(&stores.import(&[], 0).await), [0, 0, 13, 0, 0]);
    assert_same_listing(&stores).await;

    write(&source, "same", "1 -").await;
    for (key, position) in [("undeleted", 1), ("trimmed", 1), ("early", 0)] {
        source.delete_version(BUCKET, key, &id_of(&source, key, position).await).await.unwrap();
    }
    write(&target, "here", "own").await;
    let first = format!("{BUCKET}/restored?versionId={}", id_of(&target, "restored", 0).await);
    put(&target, "restored").header("x-amz-copy-source", first).send_copy().await.unwrap();
    write(&source, "here", "3").await;
    let report = stores.import(&[], 4).await;
    assert_eq!(losses(&report), ["deleted trimmed", "kept here restored"]);
    assert_eq!(counts(&stores.import(&["--overwrite"], 0).await)[0], 2);
    for key in ["restored", "undeleted"] {
        write(&source, key, "3").await;
    }
    assert_eq!(counts(&stores.import(&[], 0).await)[0], 2);
    for (key, wanted) in [
        ("early", "0 1"),
        ("here", "1 2 own 3"),
        ("restored", "1 2 1 2 3"),
        ("same", "1 1 1 -"),
        ("trimmed", "1 2 1"),
        ("undeleted", "1 - 1 3"),
    ] {
        assert_eq!(history(&target, key).await, wanted, "{key}");
    }

    // Each `null` version of a suspended source replaces the last, and is a version of its own here.
    source.set_versioning(BUCKET, "Suspended").await.unwrap();
    for (body, mode, code) in [("a", "replace", 0), ("b", "add", 4)] {
        write(&source, "null", body).await;
        stores.import(&["--prefix", "null", "--settings", mode], code).await;
        stores.assert_same("", Some("versioning")).await;
    }
    assert_eq!(history(&target, "null").await, "a b");
}

#[tokio::test]
async fn a_killed_import_resumes_within_a_history_that_spans_pages_and_an_unreadable_version_stops_it_until_asked() {
    let source = LocalCluster::quick(1, "s3g.proxy-ends-tls=true").await;
    let stores = Stores::of(source, LocalCluster::quick(1, "").await).await;
    let [source, target] = [stores.source.s3(), stores.target.s3()];
    let tap = Tap::start(&stores.source).await;
    source.set_versioning(BUCKET, "Enabled").await.unwrap();
    // The first page of the listing ends within the last key.
    stream::iter(0..998)
        .for_each_concurrent(32, async |number| write(&source, &format!("a{}", number % 50), "-").await)
        .await;
    write(&source, "large", "1 -").await;
    put_parts(&source, "large", &[part(5 * MIB, 1, 1), part(100, 1, HOLD)]).await;
    write(&source, "large", "- 2").await;

    assert_eq!(stores.import(&["--prefix", "a"], 0).await["buckets"][0]["delete_markers"], 998);
    tap.hold_import(&stores).await.kill().await.unwrap();
    tap.release();
    assert_eq!(history(&target, "large").await, "1 -");
    let sent = stores.source.metric("s3g-0", "ozone_s3_sent_bytes").await;
    assert_eq!(counts(&report_of(stores.spawn(&tap.endpoint, &[]), 0).await), [2, 0, 1, 0, 0]);
    assert_eq!(stores.source.metric("s3g-0", "ozone_s3_sent_bytes").await - sent, 101);
    assert_same_listing(&stores).await;

    write(&source, "secret", "1").await;
    let name = "x-amz-server-side-encryption-customer";
    let with_key = (put(&source, "secret").header(&format!("{name}-algorithm"), "AES256"))
        .header(&format!("{name}-key"), BASE64_STANDARD.encode([7; 32]))
        .header(&format!("{name}-key-md5"), BASE64_STANDARD.encode(Md5::digest([7; 32])));
    let unreadable = with_key.body("2").send().await.unwrap().version_id().unwrap().to_owned();
    write(&source, "secret", "3").await;
    let report = stores.import(&["--prefix", "secret"], 1).await;
    assert!(report.to_string().contains(&format!("{unreadable} cannot be read")), "{report}");
    assert_eq!(history(&target, "secret").await, "1");
    for flag in ["--skip-unreadable-versions", "--recheck"] {
        let report = stores.import(&["--prefix", "secret", flag], 4).await;
        assert_eq!(losses(&report), ["versions secret"]);
        assert_eq!(report["not_carried"][0]["objects"][0]["version_id"], unreadable);
        assert_eq!(history(&target, "secret").await, "1 3");
    }
}

fn retention(mode: &str, date: &str) -> String {
    format!("<Retention><Mode>{mode}</Mode><RetainUntilDate>{date}</RetainUntilDate></Retention>")
}

fn legal_hold(status: &str) -> String {
    format!("<LegalHold><Status>{status}</Status></LegalHold>")
}

async fn lock_of(cluster: &LocalCluster, key: &str, position: usize) -> Value {
    let id = id_of(&cluster.s3(), key, position).await;
    let info = cluster.ozone(&["key", "info", &format!("{BUCKET}/{key}"), "--version-id", &id]).await;
    fields(&info, "retention_mode retain_until legal_hold")
}

#[tokio::test]
async fn each_version_gets_its_own_lock_and_not_the_default_and_a_recheck_only_strengthens_locks() {
    let stores = Stores::start().await;
    let [source, target] = [stores.source.s3(), stores.target.s3()];
    source.set_versioning(BUCKET, "Enabled").await.unwrap();
    source.enable_object_lock(BUCKET).await.unwrap();
    write(&source, "key", "free governed held").await;
    write(&source, "later", "free").await;
    set(&source, "key", Some(1), "retention", retention("GOVERNANCE", DATE)).await;
    set(&source, "key", Some(2), "legal-hold", legal_hold("ON")).await;
    let default = "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule><DefaultRetention>\
                   <Mode>COMPLIANCE</Mode><Years>10</Years></DefaultRetention></Rule></ObjectLockConfiguration>";
    set(&source, "", None, "object-lock", default.to_owned()).await;

    stores.import(&["--prefix", "key"], 0).await;
    stores.assert_same("", Some("object-lock")).await;
    for position in 0..3 {
        assert_eq!(lock_of(&stores.target, "key", position).await, lock_of(&stores.source, "key", position).await);
    }
    // The default is in force here by now.
    let rule = "<Rule><Status>Enabled</Status><Filter/><Expiration><Days>9</Days></Expiration></Rule>";
    source.put_lifecycle(BUCKET, rule).await.unwrap();
    assert!(stores.import(&[], 4).await.to_string().contains("a last run with --recheck"));
    assert_eq!(lock_of(&stores.target, "later", 0).await[0], "GOVERNANCE");
    assert_eq!(stores.target.ozone(&["bucket", "info", BUCKET]).await["has_lifecycle"], false);
    stores.import(&["--recheck"], 0).await;
    stores.assert_same("", Some("lifecycle")).await;

    set(&source, "key", Some(0), "legal-hold", legal_hold("ON")).await;
    set(&source, "key", Some(0), "tagging", tags("new")).await;
    set(&source, "key", Some(1), "retention", retention("GOVERNANCE", LATER_DATE)).await;
    set(&source, "key", Some(2), "legal-hold", legal_hold("OFF")).await;
    set(&source, "later", Some(0), "retention", retention("COMPLIANCE", DATE)).await;
    for wanted in [[0, 3, 1, 0, 0], [0, 0, 4, 0, 0]] {
        let report = stores.import(&["--recheck"], 4).await;
        assert_eq!((counts(&report), losses(&report)), (wanted, vec!["locks key".to_owned()]));
    }
    for (key, position, wanted) in [
        ("key", 0, json!([null, null, true])),
        ("key", 1, json!(["GOVERNANCE", LATER_DATE, null])),
        ("key", 2, json!([null, null, true])),
        ("later", 0, json!(["COMPLIANCE", DATE, null])),
    ] {
        assert_eq!(lock_of(&stores.target, key, position).await, wanted, "{key} {position}");
    }
    let get_tags = target.request(Method::GET, BUCKET, "key").query("tagging", "");
    assert_eq!(get_tags.query("versionId", id_of(&target, "key", 0).await).send().await.unwrap().all("Value"), ["new"]);
    assert_same_listing(&stores).await;
}

#[tokio::test]
async fn rules_come_only_when_they_are_safe_and_what_a_small_unencrypted_cluster_lacks_is_listed() {
    let target = LocalCluster::quick(3, AtRest::Plain.setting()).await;
    let stores = Stores::of(LocalCluster::quick(5, "").await, target).await;
    let [source, target] = [stores.source.s3(), stores.target.s3()];
    let rule = |id, action| {
        format!("<Rule><ID>{id}</ID><Status>Enabled</Status><Filter><Prefix>{id}/</Prefix></Filter>{action}</Rule>")
    };
    let rules = [
        rule("cool", "<Transition><Days>30</Days><StorageClass>STANDARD_IA</StorageClass></Transition>"),
        rule("past", "<Expiration><Date>2020-01-01T00:00:00Z</Date></Expiration>"),
    ];
    source.put_lifecycle(BUCKET, &rules.concat()).await.unwrap();
    let cold = |key, size| put(&source, key).header("x-amz-storage-class", "GLACIER_IR").body(content(1, size));
    cold("a-tiny", 10).send().await.unwrap();
    cold("large", MIB).send().await.unwrap();
    target.create_bucket(BUCKET).await.unwrap();
    target.put(BUCKET, "past/own", "text".into()).await.unwrap();
    let rules_here = async || stores.target.ozone(&["bucket", "lifecycle", BUCKET]).await["rules"].clone();

    let report = stores.import(&["--jobs", "1"], 4).await;
    assert_eq!(losses(&report), ["lifecycle", "storage-class large"]);
    assert!(report.to_string().contains("held back, because the bucket here has objects of its own"), "{report}");
    for (key, class) in [("a-tiny", "GLACIER_IR"), ("large", "STANDARD")] {
        let info = stores.target.ozone(&["key", "info", &format!("{BUCKET}/{key}")]).await;
        assert_eq!(fields(&info, "storage_class encryption"), json!([class, "AES256"]));
    }
    target.delete(BUCKET, "past/own").await.unwrap();

    stores.source.ozone(&["bucket", "plain-snapshot-keys", BUCKET, "on"]).await;
    source.put(BUCKET, ".snapshot/refused", "text".into()).await.unwrap();
    assert!(stores.import(&[], 1).await.to_string().contains("held back, because not everything was copied"));
    assert_eq!(rules_here().await, json!([]));
    source.delete(BUCKET, ".snapshot/refused").await.unwrap();

    source.encrypt_by_default(BUCKET).await.unwrap();
    for _ in 0..2 {
        let report = stores.import(&[], 4).await;
        assert_eq!(counts(&report), [0, 0, 2, 0, 0]);
        assert!(report.to_string().contains(r#"the rule \"cool\" is left out"#), "{report}");
        assert_eq!(
            rules_here().await,
            json!([stores.source.ozone(&["bucket", "lifecycle", BUCKET]).await["rules"][1]])
        );
    }
    stores.assert_same("", Some("encryption")).await;
}
