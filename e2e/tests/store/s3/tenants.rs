//! A tenant's limits hold against its own S3 keys.

use futures::future::join_all;
use http::Method;
use ozone_e2e::{LocalCluster, until};

use super::fixture::{Bucket, ok, outcome, unique_name};
use crate::assert_refused;

#[tokio::test]
async fn a_tenants_limits_hold_across_its_users_against_racing_requests_and_the_default_replication() {
    let cluster = LocalCluster::quick(1, "").await;
    let ozone = async |words: &str| cluster.ozone(&words.split(' ').collect::<Vec<_>>()).await;
    let first = Bucket::owned_by(cluster.s3_as(&ozone("user create first@team").await, 0)).await;
    let s3 = cluster.s3_as(&ozone("user create second@team").await, 0);
    ok(first.put("open").body(vec![0; 20])).await;
    ok(first.put("").query("acl", "").header("x-amz-acl", "public-read")).await;
    ok(first.get("open").anonymous()).await;

    let tenant = ozone("user limit team --bytes 100B --buckets 2 --private").await;
    assert_eq!([&tenant["bytes"], &tenant["max_bytes"], &tenant["buckets"]], [20, 100, 1]);
    assert_eq!(outcome(first.get("open").anonymous()).await, "403 AccessDenied");
    let names = [(); 8].map(|()| unique_name());
    let created = join_all(names.iter().map(|name| outcome(s3.request(Method::PUT, name, "")))).await;
    assert_eq!(created.iter().filter(|seen| *seen == "403 QuotaExceeded").count(), 7, "{created:?}");
    let name = names[created.iter().position(|seen| seen == "200").unwrap()].clone();
    let second = Bucket { s3, name };
    assert_eq!(outcome(second.put("").query("acl", "").header("x-amz-acl", "public-read")).await, "403 AccessDenied");
    let puts = (0..10).map(|key| outcome([&first, &second][key % 2].put(&key.to_string()).body(vec![0; 20])));
    assert_eq!(join_all(puts).await.iter().filter(|seen| *seen == "200").count(), 4);
    let refusal = first.put("more").body("x").exchange().await.unwrap();
    assert!(refusal.text().contains("the tenant team may have 100 bytes"), "{}", refusal.text());
    let metrics = async || cluster.ops("om-0", "/metrics").await;
    until("the usage is exported", metrics, |text| text.contains("ozone_om_tenant_bytes{tenant=\"team\"} 100\n")).await;

    ozone("user limit team --replication rs-3-2,rs-6-3").await;
    let by_default = cluster.try_ozone(&["bucket", "create", "third", "--owner", "first@team"]).await;
    assert_refused(&by_default, 1, "rs-3-2 or rs-6-3, and not copies");
    assert_refused(&cluster.try_ozone(&["user", "limit", "team"]).await, 2, "--remove");
    assert_refused(&cluster.try_ozone(&["user", "limit", "a@b", "--private"]).await, 1, "a tenant's name");
    assert_eq!(ozone("user tenants").await[0]["keys"], 5);
    ozone("user limit team --remove").await;
    ozone("bucket create third --owner first@team").await;
    until("the series are gone", metrics, |text| !text.contains("{tenant=")).await;
}
