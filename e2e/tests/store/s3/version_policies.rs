//! How policies decide the requests about versions, locks and encryption.

use std::time::Duration;

use ozone_e2e::s3::{Form, Request};
use serde_json::{Value, json};

use super::decisions::{DENIED, arn, assert_outcomes, put_policy, seen_by};
use super::fixture::{Bucket, new_user, ok};
use super::multipart::Upload;
use super::object_lock::{BYPASS, HOLD, LATE, MODE, UNTIL, from_now};
use super::versions::{TAGS, id_of};

/// A statement about everyone's actions on the keys that match a pattern. The actions are given without `s3:`.
fn statement(bucket: &Bucket, effect: &str, actions: &str, keys: &str) -> Value {
    let actions: Vec<_> = actions.split(' ').map(|action| format!("s3:{action}")).collect();
    json!({"Effect": effect, "Principal": "*", "Action": actions, "Resource": arn(bucket, &format!("/{keys}"))})
}

fn on_condition(mut statement: Value, condition: Value) -> Value {
    statement["Condition"] = condition;
    statement
}

#[tokio::test]
async fn a_request_that_names_a_version_needs_the_action_for_versions() {
    let bucket = Bucket::versioned().await;
    let user = seen_by(&bucket, &new_user().await.1);
    let id = bucket.write("key", "x").await;
    for (request, plain, by_id) in [
        (user.get("key"), "GetObject", "GetObjectVersion"),
        (user.get("key").query("tagging", ""), "GetObjectTagging", "GetObjectVersionTagging"),
        (user.put("key").query("tagging", "").body(TAGS), "PutObjectTagging", "PutObjectVersionTagging"),
        (user.delete("key").query("tagging", ""), "DeleteObjectTagging", "DeleteObjectVersionTagging"),
        (user.get("key").query("acl", ""), "GetObjectAcl", "GetObjectVersionAcl"),
        (user.put("key").query("acl", "").header("x-amz-acl", "private"), "PutObjectAcl", "PutObjectVersionAcl"),
        (user.delete("key"), "DeleteObject", "DeleteObjectVersion"),
    ] {
        let with_id = request.clone().query("versionId", &id);
        for (action, allowed, denied) in [(plain, &request, &with_id), (by_id, &with_id, &request)] {
            put_policy(&bucket, json!([statement(&bucket, "Allow", action, "*")])).await;
            assert_eq!(denied.clone().exchange().await.unwrap().status, 403, "{action}");
            allowed.clone().send().await.unwrap_or_else(|error| panic!("{action}: {error}"));
        }
    }
}

#[tokio::test]
async fn a_copy_and_each_key_of_a_batch_delete_are_judged_with_their_version() {
    let bucket = Bucket::versioned().await;
    let user = seen_by(&bucket, &new_user().await.1);
    let secret = bucket.write("key", "secret").await;
    let open = bucket.write("key", "open").await;
    bucket.write("key", "current").await;
    let only_open = json!({"StringEquals": {"s3:VersionId": open}});
    put_policy(
        &bucket,
        json!([
            statement(&bucket, "Allow", "PutObject", "copy"),
            statement(&bucket, "Allow", "GetObject DeleteObject", "key"),
            on_condition(statement(&bucket, "Allow", "GetObjectVersion DeleteObjectVersion", "key"), only_open),
        ]),
    )
    .await;
    let upload = Upload::create(&user, "copy", &[]).await;
    let copy_part = |id| upload.part(1).header("x-amz-copy-source", format!("{}/key?versionId={id}", bucket.name));
    assert_outcomes(vec![
        (user.get("key").query("versionId", &open), "200"),
        (user.get("key").query("versionId", &secret), DENIED),
        (user.copy_version("copy", "key", &open), "200"),
        (user.copy_version("copy", "key", &secret), DENIED),
        (user.copy_version("elsewhere", "key", &open), DENIED),
        (copy_part(&open), "200"),
        (copy_part(&secret), DENIED),
        (user.remove("key", &secret), DENIED),
    ])
    .await;
    let answer = ok(user.remove_many(&[("key", &secret), ("key", &open), ("key", ""), ("copy", "")])).await;
    assert_eq!(answer.all("Code"), ["AccessDenied"; 2]);
    let left = bucket.ids("key").await;
    assert!(left.len() == 3 && left.contains(&secret) && !left.contains(&open), "{left:?}");
}

#[tokio::test]
async fn an_old_version_is_judged_by_its_own_tags_and_a_marker_is_hidden_from_a_stranger() {
    let bucket = Bucket::versioned().await;
    let user = seen_by(&bucket, &new_user().await.1);
    let private = bucket.write("key", "private").await;
    let shared = id_of(&ok(bucket.put("key").header("x-amz-tagging", "shared=yes")).await);
    let marker = bucket.hide("key").await;
    let is_shared = json!({"StringEquals": {"s3:ExistingObjectTag/shared": "yes"}});
    let read = statement(&bucket, "Allow", "GetObject GetObjectVersion", "*");
    put_policy(&bucket, json!([on_condition(read, is_shared)])).await;
    ok(user.get("key").query("versionId", &shared)).await;
    for request in
        [user.get("key"), user.get("key").query("versionId", private), user.get("key").query("versionId", marker)]
    {
        let answer = request.exchange().await.unwrap();
        assert_eq!((answer.status, answer.version_id()), (403, None));
    }
}

#[tokio::test]
async fn setting_reading_and_bypassing_a_lock_each_need_their_own_action() {
    let bucket = Bucket::locked().await;
    let user = seen_by(&bucket, &new_user().await.1);
    let locking =
        "PutObjectRetention PutObjectLegalHold GetObjectRetention GetObjectLegalHold BypassGovernanceRetention";
    put_policy(
        &bucket,
        json!([
            statement(&bucket, "Allow", "PutObject GetObject DeleteObjectVersion", "*"),
            statement(&bucket, "Allow", locking, "trusted"),
        ]),
    )
    .await;
    let retained = |bucket: &Bucket, key| bucket.put(key).header(MODE, "GOVERNANCE").header(UNTIL, LATE);
    assert_outcomes(vec![(retained(&user, "other"), DENIED), (user.put("other").header(HOLD, "ON"), DENIED)]).await;
    let trusted = id_of(&ok(retained(&user, "trusted").header(HOLD, "OFF")).await);
    let other = id_of(&ok(retained(&bucket, "other").header(HOLD, "OFF")).await);
    assert_eq!(user.lock_of("trusted").await, ["GOVERNANCE", LATE, "OFF"]);
    assert_eq!(user.lock_of("other").await, ["", "", ""]);

    let answer = ok(user.remove_many(&[("trusted", &trusted), ("other", &other)]).header(BYPASS, true)).await;
    assert_eq!(answer.all("Code"), ["AccessDenied"]);
    assert_eq!(bucket.ids("").await, [other]);
}

#[tokio::test]
async fn a_policy_can_bound_a_retention_and_demand_a_kind_of_encryption() {
    const SSE: &str = "x-amz-server-side-encryption";
    let bucket = Bucket::locked().await;
    bucket.write("key", "x").await;
    let deny = |actions, keys, condition| on_condition(statement(&bucket, "Deny", actions, keys), condition);
    put_policy(
        &bucket,
        json!([
            deny(
                "PutObjectRetention",
                "*",
                json!({"NumericGreaterThan": {"s3:object-lock-remaining-retention-days": 10}})
            ),
            deny("PutObjectLegalHold", "*", json!({"StringEquals": {"s3:object-lock-legal-hold": "OFF"}})),
            deny("PutObject", "locked", json!({"StringNotEquals": {"s3:object-lock-mode": "GOVERNANCE"}})),
            deny("PutObject", "secret", json!({"StringNotEquals": {format!("s3:{SSE}"): "AES256"}})),
        ]),
    )
    .await;
    let within = from_now(Duration::from_hours(10 * 24));
    let beyond = from_now(Duration::from_hours(10 * 24 + 1));
    let retained = |request: Request, until| request.header(MODE, "GOVERNANCE").header(UNTIL, until);
    let form = Form::new("key", "x").field(MODE, "GOVERNANCE").field(UNTIL, &beyond);
    assert_outcomes(vec![
        (bucket.retain("key", "GOVERNANCE", &within), "200"),
        (bucket.retain("key", "GOVERNANCE", &beyond), DENIED),
        (retained(bucket.put("locked"), &within), "200"),
        (retained(bucket.put("locked"), &beyond), DENIED),
        (retained(bucket.post("key").query("uploads", ""), &beyond), DENIED),
        (bucket.post("").form(form), DENIED),
        (bucket.put("locked"), DENIED),
        (bucket.hold("key", "ON"), "200"),
        (bucket.hold("key", "OFF"), DENIED),
        (bucket.put("secret").body("x"), DENIED),
        (bucket.put("secret").header(SSE, "AES256").body("x"), "200"),
    ])
    .await;
    // The later requests of an upload are judged by the headers of its first.
    for (key, headers) in [("locked", &[(MODE, "GOVERNANCE"), (UNTIL, &within)][..]), ("secret", &[(SSE, "AES256")])] {
        let upload = Upload::create(&bucket, key, headers).await;
        ok(upload.part(1).body("x")).await;
        ok(upload.complete(&[(1, &"x".into())])).await;
    }
}
