//! Buckets and who may use them.

use http::Method;
use ozone_e2e::LocalCluster;

use super::fixture::{Bucket, new_user, ok, outcome, unique_name};

#[tokio::test]
async fn a_bucket_is_created_once_and_deleted_only_when_empty() {
    let bucket = Bucket::with_keys(&["key"]).await;
    assert_eq!(ok(bucket.head("")).await.header("x-amz-bucket-region"), Some("us-east-1"));
    assert_eq!(outcome(bucket.put("")).await, "409 BucketAlreadyOwnedByYou");
    assert_eq!(outcome(bucket.delete("")).await, "409 BucketNotEmpty");
    ok(bucket.delete("key")).await;
    assert_eq!(outcome(bucket.delete("")).await, "204");
    assert_eq!(outcome(bucket.head("")).await, "404");
    for request in [bucket.get(""), bucket.get("key"), bucket.put("key").body("x"), bucket.delete("")] {
        assert_eq!(outcome(request).await, "404 NoSuchBucket");
    }
}

#[tokio::test]
async fn a_bucket_that_was_just_missing_takes_writes_once_it_is_made() {
    let bucket = Bucket { s3: LocalCluster::shared().s3(), name: unique_name() };
    assert_eq!(outcome(bucket.put("key").body("x")).await, "404 NoSuchBucket");
    LocalCluster::shared().s3_via(1).create_bucket(&bucket.name).await.unwrap();
    assert_eq!(outcome(bucket.put("key").body("x")).await, "200");
}

#[tokio::test]
async fn a_bad_bucket_name_is_refused() {
    let s3 = LocalCluster::shared().s3();
    for name in ["ab", "Upper", "under_score", "-dash", "two..dots", "192.168.5.4", &"x".repeat(64)] {
        assert_eq!(outcome(s3.request(Method::PUT, name, "")).await, "400 InvalidBucketName", "{name}");
    }
}

#[tokio::test]
async fn a_user_lists_its_own_buckets_page_by_page() {
    let (user, s3) = new_user().await;
    let names = ["a", "b", "c"].map(|last| format!("{user}-{last}"));
    for name in &names {
        s3.create_bucket(name).await.unwrap();
    }
    let _of_admin = Bucket::new().await;
    let list = || s3.request(Method::GET, "", "");
    let all = ok(list()).await;
    assert_eq!((all.all("Name"), all.first("ID")), (names.to_vec(), Some(user)));

    let first = ok(list().query("max-buckets", 2)).await;
    let rest = ok(list().query("continuation-token", first.first("ContinuationToken").unwrap())).await;
    assert_eq!((first.all("Name"), rest.all("Name")), (names[..2].to_vec(), names[2..].to_vec()));
    assert_eq!(rest.first("ContinuationToken"), None);
    assert_eq!(ok(list().query("prefix", &names[1])).await.all("Name"), names[1..2]);
}

#[tokio::test]
async fn a_stranger_can_do_nothing_with_a_bucket_and_admin_can() {
    let owned = Bucket::owned_by(new_user().await.1).await;
    ok(owned.put("key").body("secret")).await;
    let own = Bucket::owned_by(new_user().await.1).await;
    let foreign = Bucket { s3: own.s3.clone(), name: owned.name.clone() };
    for request in [
        foreign.get(""),
        foreign.get("").query("location", ""),
        foreign.get("key"),
        foreign.get("key").query("tagging", ""),
        foreign.put("key").body("mine"),
        foreign.post("key").query("uploads", ""),
        foreign.delete("key"),
        foreign.delete(""),
        own.put("stolen").header("x-amz-copy-source", format!("{}/key", owned.name)),
    ] {
        assert_eq!(outcome(request).await, "403 AccessDenied");
    }
    assert_eq!(outcome(foreign.put("")).await, "409 BucketAlreadyExists");
    assert_eq!(LocalCluster::shared().s3().get(&owned.name, "key").await.unwrap(), "secret");
}

#[tokio::test]
async fn what_clients_ask_of_any_bucket_is_answered() {
    let bucket = Bucket { s3: LocalCluster::shared().s3(), name: unique_name() };
    let region =
        "<CreateBucketConfiguration><LocationConstraint>eu-west-1</LocationConstraint></CreateBucketConfiguration>";
    ok(bucket.put("").region("eu-west-1").header("x-amz-acl", "private").body(region)).await;
    assert!(ok(bucket.get("").query("location", "")).await.text().ends_with("\"></LocationConstraint>"));
    assert!(ok(bucket.get("").query("versioning", "")).await.text().ends_with("\"></VersioningConfiguration>"));
}

#[tokio::test]
async fn a_configuration_that_a_bucket_lacks_reads_as_it_does_on_aws() {
    let bucket = Bucket::new().await;
    let stranger = Bucket { s3: new_user().await.1, name: bucket.name.clone() };
    for (name, status, expected) in [
        ("accelerate", 200, "\"></AccelerateConfiguration>"),
        ("encryption", 404, "<Code>ServerSideEncryptionConfigurationNotFoundError<"),
        ("lifecycle", 404, "<Code>NoSuchLifecycleConfiguration<"),
        ("logging", 200, "\"></BucketLoggingStatus>"),
        ("notification", 200, "\"></NotificationConfiguration>"),
        ("object-lock", 404, "<Code>ObjectLockConfigurationNotFoundError<"),
        ("replication", 404, "<Code>ReplicationConfigurationNotFoundError<"),
        ("requestPayment", 200, "<Payer>BucketOwner<"),
        ("website", 404, "<Code>NoSuchWebsiteConfiguration<"),
    ] {
        let answer = bucket.get("").query(name, "").exchange().await.unwrap();
        assert!(answer.status == status && answer.text().contains(expected), "{name}: {answer:?}");
        assert_eq!(outcome(stranger.get("").query(name, "")).await, "403 AccessDenied", "{name}");
        assert_eq!(
            outcome(bucket.s3.request(Method::GET, &unique_name(), "").query(name, "")).await,
            "404 NoSuchBucket"
        );
    }
}

#[tokio::test]
async fn a_request_that_expects_another_owner_is_denied() {
    const OWNER: &str = "x-amz-expected-bucket-owner";
    const SOURCE_OWNER: &str = "x-amz-source-expected-bucket-owner";
    let (user, s3) = new_user().await;
    let source = Bucket::owned_by(s3).await;
    ok(source.put("key")).await;
    let bucket = Bucket::with_keys(&["key"]).await;
    let copy = || bucket.put("copy").copy_of(&source.name, "key");
    for request in [
        bucket.get(""),
        bucket.get("").query("acl", ""),
        bucket.get("key"),
        bucket.put("new").body("x"),
        bucket.post("new").query("uploads", ""),
        copy().header(SOURCE_OWNER, &user),
        bucket.delete("new"),
    ] {
        assert_eq!(outcome(request.clone().header(OWNER, &user)).await, "403 AccessDenied");
        ok(request.header(OWNER, "admin")).await;
    }
    assert_eq!(outcome(copy().header(SOURCE_OWNER, "admin")).await, "403 AccessDenied");
    ok(copy().header(OWNER, "admin")).await;
}
