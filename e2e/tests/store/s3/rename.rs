//! RenameObject, in buckets of both layouts.

use futures::future::join_all;
use ozone_e2e::{LocalCluster, content, until};
use serde_json::json;

use super::decisions::{DENIED, arn, assert_outcomes, give_policy, seen_by};
use super::fixture::{Bucket, etag, new_user, ok, outcome};

const SOURCE: &str = "x-amz-rename-source";
const TOKEN: &str = "x-amz-client-token";
const PAST: &str = "Sat, 01 Jan 2000 00:00:00 GMT";
const FUTURE: &str = "Fri, 01 Jan 2100 00:00:00 GMT";

#[tokio::test]
async fn a_rename_keeps_the_blocks_and_attributes_and_replaces_its_target() {
    let cluster = LocalCluster::shared();
    for bucket in Bucket::of_each_layout().await {
        let body = content(1, 100_000);
        let put = bucket.put("old/key").header("x-amz-meta-a", "1").header("x-amz-tagging", "b=2");
        ok(put.header("content-type", "text/plain").body(body.clone())).await;
        ok(bucket.put("new/key").body("replaced")).await;
        let before = ok(bucket.head("old/key")).await;
        let blocks = cluster.blocks_of(&bucket.name, "old/key").await;

        let answer = ok(bucket.rename("old/key", "new/key")).await;
        assert_eq!((answer.status, answer.text()), (200, ""));
        assert_eq!(bucket.keys().await, ["new/key"]);
        let after = ok(bucket.get("new/key")).await;
        assert!(after.body == body);
        for name in ["etag", "last-modified", "content-type", "x-amz-meta-a", "x-amz-tagging-count"] {
            assert_eq!(after.header(name), Some(before.header(name).unwrap()), "{name}");
        }
        assert_eq!(cluster.blocks_of(&bucket.name, "new/key").await, blocks);
        let usage = ok(bucket.get("").query("quota", "")).await;
        assert_eq!([usage.all("UsedBytes"), usage.all("UsedKeys")], [["100000"], ["1"]]);

        ok(bucket.rename("new/key", "new/key")).await;
        assert!(bucket.read("new/key").await == body);
        let missing = bucket.rename("old/key", "new/key").exchange().await.unwrap();
        assert_eq!([missing.all("Code"), missing.all("Key")], [["NoSuchKey"], ["old/key"]]);

        let id = answer.header("x-amz-request-id").unwrap();
        let find = async || cluster.audit("s3g-0").into_iter().find(|record| record["request_id"] == id);
        let record = until("the record is written", find, Option::is_some).await.unwrap();
        assert_eq!([&record["operation"], &record["key"]], ["RenameObject", "new/key"]);
        assert!(record.to_string().contains("old/key"), "{record}");
    }
}

#[tokio::test]
async fn each_client_names_its_source_in_its_own_way() {
    let bucket = Bucket::new().await;
    let name = &bucket.name;
    let nested = format!("{name}/a%20b");
    for (key, source, agent) in [
        ("dir/a", "dir/a".to_owned(), "Boto3"),
        ("dir/a", "/dir/a".to_owned(), "Boto3"),
        ("dir/a b+c", format!("{name}/dir/a b+c"), "Boto3"),
        ("dir/a b+c", format!("/{name}/dir/a%20b%2Bc"), "Boto3"),
        ("100%", "100%".to_owned(), "Boto3"),
        ("한/x", "한/x".to_owned(), "Boto3"),
        (&nested, nested.clone(), "mountpoint-s3/1.19.0 mountpoint-s3-client/0.16.0 os/linux"),
    ] {
        ok(bucket.put(key).body(source.clone())).await;
        ok(bucket.put("moved").query("renameObject", "").header(SOURCE, &source).header("user-agent", agent)).await;
        assert_eq!(bucket.keys().await, ["moved"]);
        assert_eq!(bucket.read("moved").await, source);
    }
}

#[tokio::test]
async fn a_source_that_can_mean_another_key_that_exists_is_refused() {
    for bucket in Bucket::of_each_layout().await {
        let nested = format!("{}/a", bucket.name);
        for (sent, read) in [("a%20b", "a b"), (nested.as_str(), "a")] {
            for key in [sent, read] {
                ok(bucket.put(key).body(key.to_owned())).await;
            }
            let ambiguous = bucket.put("moved").query("renameObject", "").header(SOURCE, sent);
            assert_eq!(outcome(ambiguous).await, "400 InvalidArgument", "{sent}");
            for key in [read, sent] {
                ok(bucket.rename(key, "moved")).await;
                assert_eq!(bucket.read("moved").await, key);
            }
        }
    }
}

#[tokio::test]
async fn a_failed_condition_is_named_and_changes_nothing() {
    let [source_etag, target_etag] = [etag("source"), etag("target")];
    for bucket in Bucket::of_each_layout().await {
        for (name, failing, holding) in [
            ("If-Match", &*source_etag, &*target_etag),
            ("If-None-Match", "*", &source_etag),
            ("If-Modified-Since", FUTURE, PAST),
            ("If-Unmodified-Since", PAST, FUTURE),
            ("x-amz-rename-source-If-Match", &target_etag, &source_etag),
            ("x-amz-rename-source-If-None-Match", "*", &target_etag),
            ("x-amz-rename-source-If-Modified-Since", FUTURE, PAST),
            ("x-amz-rename-source-If-Unmodified-Since", PAST, FUTURE),
        ] {
            for key in ["source", "target"] {
                ok(bucket.put(key).body(key)).await;
            }
            let rename = |value| bucket.rename("source", "target").header(&name.to_ascii_lowercase(), value);
            let refused = rename(failing).exchange().await.unwrap();
            assert_eq!((refused.status, refused.first("Condition").as_deref()), (412, Some(name)));
            assert_eq!(bucket.read("target").await, "target");
            ok(rename(holding)).await;
            assert_eq!(bucket.read("target").await, "source");
        }
        let onto_nothing = |name, value| bucket.rename("target", "free").header(name, value);
        let both = onto_nothing("if-none-match", "*").header("x-amz-rename-source-if-match", &target_etag);
        assert_eq!(both.exchange().await.unwrap().all("Condition"), ["x-amz-rename-source-If-Match"]);
        assert_outcomes(vec![
            (onto_nothing("if-match", "*"), "412 PreconditionFailed"),
            (onto_nothing("if-modified-since", PAST), "412 PreconditionFailed"),
            (onto_nothing("if-unmodified-since", "yesterday"), "400 InvalidArgument"),
            (onto_nothing("if-unmodified-since", PAST), "200"),
        ])
        .await;
    }
}

#[tokio::test]
async fn a_repeat_with_the_same_token_changes_nothing_through_any_gateway() {
    for bucket in Bucket::of_each_layout().await {
        let other = bucket.via_second_gateway();
        ok(bucket.put("a").body("first")).await;
        let rename = |bucket: &Bucket, to| bucket.rename("a", to).header(TOKEN, "once").header("if-none-match", "*");
        ok(rename(&bucket, "b")).await;
        ok(bucket.put("a").body("second")).await;
        ok(rename(&other, "b")).await;
        assert_eq!([bucket.read("a").await, bucket.read("b").await], ["second", "first"]);
        assert_eq!(outcome(rename(&other, "c")).await, "400 IdempotencyParameterMismatch");
        assert_eq!(bucket.keys().await, ["a", "b"]);
    }
}

#[tokio::test]
async fn of_racing_renames_from_one_source_or_onto_one_free_key_exactly_one_wins() {
    for bucket in Bucket::of_each_layout().await {
        let gateways = [&bucket, &bucket.via_second_gateway()];
        ok(bucket.put("source").body("x")).await;
        let from_one = (0..8).map(|racer| outcome(gateways[racer % 2].rename("source", &format!("to/{racer}"))));
        let winner = only_winner(&join_all(from_one).await, "404 NoSuchKey");
        assert_eq!(bucket.keys().await, [format!("to/{winner}")]);

        join_all((0..8).map(|racer| ok(bucket.put(&format!("from/{racer}")).body(racer.to_string())))).await;
        let onto_one = (0..8).map(|racer| {
            outcome(gateways[racer % 2].rename(&format!("from/{racer}"), "lock").header("if-none-match", "*"))
        });
        let winner = only_winner(&join_all(onto_one).await, "412 PreconditionFailed");
        assert_eq!(bucket.read("lock").await, winner.to_string());
        assert_eq!(ok(bucket.get("").query("prefix", "from/")).await.all("Key").len(), 7);
    }
}

/// Returns the position of the one success. All other outcomes must be `lost`.
#[track_caller]
pub fn only_winner(outcomes: &[String], lost: &str) -> usize {
    assert_eq!(outcomes.iter().filter(|seen| *seen == lost).count(), outcomes.len() - 1, "{outcomes:?}");
    outcomes.iter().position(|seen| seen == "200").unwrap()
}

#[tokio::test]
async fn a_faulty_rename_is_refused_and_never_taken_for_a_put() {
    let bucket = Bucket::with_keys(&["dir/a", "key"]).await;
    let rename = || bucket.rename("dir/a", "key");
    assert_outcomes(vec![
        (bucket.put("key").query("renameObject", ""), "400 InvalidArgument"),
        (bucket.put("key").header(SOURCE, "dir/a"), "501 NotImplemented"),
        (bucket.rename("", "key"), "400 InvalidArgument"),
        (bucket.rename(&"a".repeat(1025), "key"), "400 KeyTooLongError"),
        (bucket.rename("dir/", "other/"), "404 NoSuchKey"),
        (bucket.rename("dir/a", ".snapshot/old/a"), DENIED),
        (rename().body("x"), "400 InvalidRequest"),
        (rename().header(TOKEN, "t".repeat(65)), "400 InvalidArgument"),
        (rename().header(TOKEN, "a b"), "400 InvalidArgument"),
        (rename().header("x-amz-meta-a", "1"), "501 NotImplemented"),
        (rename().header("x-ozone-keep-directory", "maybe"), "400 InvalidArgument"),
    ])
    .await;
    for status in ["Enabled", "Suspended"] {
        bucket.set_versioning(status).await;
        let error = rename().send().await.unwrap_err();
        assert!(error.code == "InvalidRequest" && error.message.contains("version"), "{error}");
    }
    assert_eq!(bucket.read("key").await, "key");
}

#[tokio::test]
async fn the_holder_of_a_presigned_rename_cannot_change_what_it_does() {
    let bucket = Bucket::with_keys(&["a", "secret"]).await;
    let without_source = || bucket.put("b").query("renameObject", "").presigned(60);
    let url = || without_source().query(SOURCE, format!("{}/a", bucket.name));
    assert_outcomes(vec![
        (without_source().unsigned_header(SOURCE, "secret"), DENIED),
        (url().unsigned_header(SOURCE, "secret"), DENIED),
        (url().unsigned_header(TOKEN, "token"), DENIED),
        (url().unsigned_header("x-ozone-keep-directory", true), DENIED),
        (url().unsigned_header("user-agent", "mountpoint-s3-client/0.16.0"), "200"),
    ])
    .await;
    assert_eq!(bucket.keys().await, ["b", "secret"]);
}

#[tokio::test]
async fn a_rename_needs_the_rights_to_delete_its_source_and_to_write_its_target() {
    let (name, s3) = new_user().await;
    for bucket in Bucket::of_each_layout().await {
        for key in ["inbox/a", "inbox/b", "archive/c"] {
            ok(bucket.put(key).body(key)).await;
        }
        let statements = json!([
            {"Effect": "Allow", "Action": "s3:*", "Resource": arn(&bucket, "/inbox/*")},
            {"Effect": "Allow", "Action": ["s3:GetObject", "s3:PutObject"], "Resource": arn(&bucket, "/archive/*")},
        ]);
        give_policy(&name, statements).await;
        let user = seen_by(&bucket, &s3);
        assert_outcomes(vec![
            (user.rename("inbox/a", "archive/a"), "200"),
            (user.rename("inbox/b", "elsewhere/b"), DENIED),
            (user.rename("archive/c", "inbox/c"), DENIED),
            (user.rename("elsewhere/missing", "inbox/c"), DENIED),
        ])
        .await;
        assert_eq!(bucket.keys().await, ["archive/a", "archive/c", "inbox/b"]);
    }
}
