//! How policies decide real requests.

use http::Method;
use ozone_e2e::s3::Request;
use ozone_e2e::{LocalCluster, S3Client};
use serde_json::{Value, json};

use super::fixture::{Bucket, new_user, ok, outcome, unique_name};

pub const DENIED: &str = "403 AccessDenied";

pub fn document(statements: Value) -> String {
    json!({"Version": "2012-10-17", "Statement": statements}).to_string()
}

pub fn arn(bucket: &Bucket, path: &str) -> String {
    format!("arn:aws:s3:::{}{path}", bucket.name)
}

pub async fn put_policy(bucket: &Bucket, statements: Value) {
    ok(bucket.put("").query("policy", "").body(document(statements))).await;
}

/// The same bucket, as another user reaches it.
pub fn seen_by(bucket: &Bucket, s3: &S3Client) -> Bucket {
    Bucket { s3: s3.clone(), name: bucket.name.clone() }
}

pub async fn give_policy(user: &str, statements: Value) {
    let cluster = LocalCluster::shared();
    let file = cluster.scratch().join(format!("{user}.json"));
    std::fs::write(&file, document(statements)).unwrap();
    cluster.ozone(&["user", "policy", user, "--file", file.to_str().unwrap()]).await;
}

pub async fn assert_outcomes(cases: Vec<(Request, &str)>) {
    for (position, (request, expected)) in cases.into_iter().enumerate() {
        assert_eq!(outcome(request).await, expected, "the case at position {position}");
    }
}

#[tokio::test]
async fn a_user_policy_limits_a_key_to_its_own_prefix() {
    let (name, s3) = new_user().await;
    let mine = |key: &str| format!("home/{name}/{key}");
    let bucket = Bucket::with_keys(&["home/other/a", &mine("a")]).await;
    let in_home = json!({"StringLike": {"s3:prefix": "home/${aws:username}/*"}});
    give_policy(
        &name,
        json!([
            {"Sid": "Home", "Effect": "Allow", "Action": "s3:*", "Resource": arn(&bucket, "/home/${aws:username}/*")},
            {"Effect": "Allow", "Action": "s3:ListBucket", "Resource": arn(&bucket, ""), "Condition": in_home},
            {"Effect": "Allow", "Action": "s3:GetBucketLocation", "Resource": arn(&bucket, "")},
        ]),
    )
    .await;
    let user = seen_by(&bucket, &s3);
    assert_outcomes(vec![
        (user.put(&mine("b")).body("x"), "200"),
        (user.put("home/other/b").body("x"), DENIED),
        (user.get(&mine("a")), "200"),
        (user.get("home/other/a"), DENIED),
        (user.get(&mine("missing")), "404 NoSuchKey"),
        (user.get("home/other/missing"), DENIED),
        (user.get("").query("prefix", mine("")), "200"),
        (user.get("").query("prefix", "home/"), DENIED),
        (user.get(""), DENIED),
        (user.put(&mine("c")).copy_of(&bucket.name, &mine("a")), "200"),
        (user.put(&mine("d")).copy_of(&bucket.name, "home/other/a"), DENIED),
        (user.put("home/other/d").copy_of(&bucket.name, &mine("a")), DENIED),
        (s3.request(Method::PUT, &unique_name(), ""), DENIED),
    ])
    .await;
    ok(s3.upload_parts(&bucket.name, &mine("parts"), &["x".into()]).await.unwrap()).await;
    assert_eq!(ok(s3.request(Method::GET, "", "")).await.all("Name"), [bucket.name.as_str()]);

    let objects =
        ["home/other/a".to_owned(), mine("a")].map(|key| format!("<Object><Key>{key}</Key></Object>")).concat();
    let deleted =
        ok(user.post("").query("delete", "").body(format!("<Delete><Quiet>true</Quiet>{objects}</Delete>"))).await;
    assert_eq!([deleted.all("Key"), deleted.all("Code")], [["home/other/a"], ["AccessDenied"]]);
    assert_eq!(bucket.keys().await, ["home/other/a".to_owned(), mine("b"), mine("c"), mine("parts")]);

    let can = async |key: &str| {
        LocalCluster::shared().ozone(&["user", "can", &name, "GetObject", &format!("{}/{key}", bucket.name)]).await
    };
    let yes = can(&mine("b")).await;
    assert_eq!([&yes["allowed"], &yes["statement"], &yes["sid"]], [&json!(true), &json!(1), &json!("Home")]);
    assert_eq!(yes["policy"], format!("user {name}"));
    assert_eq!(can("home/other/a").await["allowed"], false);
}

#[tokio::test]
async fn a_folder_is_public_without_its_listing_from_the_next_request_through_any_gateway() {
    let bucket = Bucket::with_keys(&["public/a", "private/a"]).await;
    let other = seen_by(&bucket, &LocalCluster::shared().s3_via(1));
    for _ in 0..3 {
        let allow = json!({"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": arn(&bucket, "/public/*")});
        put_policy(&bucket, json!([allow])).await;
        assert_outcomes(vec![
            (other.get("public/a").anonymous(), "200"),
            (other.get("public/missing").anonymous(), DENIED),
            (other.get("private/a").anonymous(), DENIED),
            (other.get("").query("prefix", "public/").anonymous(), DENIED),
            (other.put("public/b").anonymous(), DENIED),
        ])
        .await;
        ok(bucket.delete("").query("policy", "")).await;
        assert_eq!(outcome(other.get("public/a").anonymous()).await, DENIED);
    }
}

#[tokio::test]
async fn conditions_see_the_request_and_the_objects_tags() {
    let bucket = Bucket::with_keys(&["plain"]).await;
    ok(bucket.put("tagged").header("x-amz-tagging", "class=secret")).await;
    let denied_if = |action: &str, condition| json!([{"Effect": "Deny", "Principal": "*", "Action": action, "Resource": arn(&bucket, "/*"), "Condition": condition}]);
    let read = || bucket.get("plain");
    for (action, condition, request, expected) in [
        ("s3:GetObject", json!({"IpAddress": {"aws:SourceIp": "127.0.0.0/8"}}), read(), DENIED),
        (
            "s3:GetObject",
            json!({"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}),
            read().header("x-forwarded-for", "10.0.0.1"),
            "200",
        ),
        (
            "s3:GetObject",
            json!({"Bool": {"aws:SecureTransport": "false"}}),
            read().header("x-forwarded-proto", "https"),
            DENIED,
        ),
        ("s3:GetObject", json!({"StringNotLike": {"aws:Referer": "https://a.example/*"}}), read(), DENIED),
        (
            "s3:GetObject",
            json!({"StringNotLike": {"aws:Referer": "https://a.example/*"}}),
            read().header("referer", "https://a.example/b"),
            "200",
        ),
        ("s3:GetObject", json!({"StringEquals": {"s3:authType": "REST-QUERY-STRING"}}), read().presigned(60), DENIED),
        ("s3:GetObject", json!({"StringEquals": {"s3:ExistingObjectTag/class": "secret"}}), read(), "200"),
        (
            "s3:GetObject",
            json!({"StringEquals": {"s3:ExistingObjectTag/class": "secret"}}),
            bucket.get("tagged"),
            DENIED,
        ),
        (
            "s3:PutObject",
            json!({"StringEquals": {"s3:RequestObjectTag/class": "secret"}}),
            bucket.put("new").copy_of(&bucket.name, "tagged"),
            DENIED,
        ),
        (
            "s3:PutObject",
            json!({"StringLike": {"s3:x-amz-acl": "public*"}}),
            bucket.put("new").header("x-amz-acl", "public-read"),
            DENIED,
        ),
    ] {
        put_policy(&bucket, denied_if(action, condition.clone())).await;
        assert_eq!(outcome(request).await, expected, "{condition}");
    }
}

#[tokio::test]
async fn the_admin_lists_every_bucket_and_a_user_those_that_it_may_list() {
    let cluster = LocalCluster::shared();
    let (name, s3) = new_user().await;
    let own = Bucket::owned_by(s3.clone()).await;
    let [granted, written, public] = [Bucket::new().await, Bucket::new().await, Bucket::new().await];
    cluster.ozone(&["bucket", "grant", &granted.name, &name, "read"]).await;
    cluster.ozone(&["bucket", "grant", &written.name, &name, "write"]).await;
    cluster.ozone(&["bucket", "public", &public.name, "on"]).await;
    let mut expected = [own.name.clone(), granted.name];
    expected.sort();
    assert_eq!(ok(s3.request(Method::GET, "", "")).await.all("Name"), expected);
    assert!(ok(cluster.s3().request(Method::GET, "", "")).await.all("Name").contains(&own.name));
}

#[tokio::test]
async fn a_bucket_has_either_snapshots_or_ordinary_keys_under_their_prefix() {
    let cluster = LocalCluster::shared();
    let bucket = Bucket::new().await;
    let set =
        async |plain| cluster.try_ozone(&["bucket", "plain-snapshot-keys", &bucket.name, plain]).await.status.success();
    let takes_snapshot =
        async || cluster.try_ozone(&["snapshot", "create", &bucket.name, "old"]).await.status.success();
    let key = ".snapshot/old/key";
    assert_eq!(outcome(bucket.put(key).body("x")).await, DENIED);

    assert!(set("on").await);
    ok(bucket.put(key).body("x")).await;
    ok(bucket.put("copy").copy_of(&bucket.name, key)).await;
    assert_eq!([bucket.read(key).await, bucket.read("copy").await], ["x", "x"]);
    assert_eq!(ok(bucket.get("").query("prefix", ".snapshot/")).await.all("Key"), [key]);
    assert_eq!([takes_snapshot().await, set("off").await], [false, false]);

    ok(bucket.delete(key)).await;
    assert_eq!([set("off").await, takes_snapshot().await, set("on").await], [true, true, false]);
}

#[tokio::test]
async fn a_snapshot_gives_back_no_access_that_was_taken_since() {
    let cluster = LocalCluster::shared();
    let (name, s3) = new_user().await;
    let [bucket, other] = [Bucket::new().await, Bucket::new().await];
    cluster.ozone(&["bucket", "grant", &bucket.name, &name, "read"]).await;
    for key in ["closed", "deleted"] {
        ok(bucket.put(key).header("x-amz-acl", "public-read").body("x")).await;
    }
    cluster.ozone(&["snapshot", "create", &bucket.name, "old"]).await;
    ok(bucket.put("closed").query("acl", "").header("x-amz-acl", "private")).await;
    ok(bucket.delete("deleted")).await;
    let reader = seen_by(&bucket, &s3);
    assert_outcomes(vec![(reader.get(".snapshot/old/closed"), DENIED), (reader.get(".snapshot/old/deleted"), "200")])
        .await;

    cluster.ozone(&["snapshot", "restore", &bucket.name, "old"]).await;
    cluster.ozone(&["snapshot", "restore", &bucket.name, "old", "--to", &other.name]).await;
    assert_outcomes(vec![
        (bucket.get("closed").anonymous(), DENIED),
        (bucket.get("deleted").anonymous(), "200"),
        (other.get("deleted").anonymous(), DENIED),
    ])
    .await;
}
