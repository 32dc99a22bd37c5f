//! A locked version is removed by no path, and no wrong clock ends a lock or an age early.

use std::time::SystemTime;

use http::Method;
use ozone_client::Om;
use ozone_core::clock::{millis, now_ms};
use ozone_core::limits::ADMIN_USER;
use ozone_core::token::{Credential, TokenKeys};
use ozone_e2e::{BlockIds, LocalCluster, S3Client, content, eventually, until};
use ozone_proto::write_request::{DeleteKey, DeleteKeys, Operation, SetRetention};
use ozone_proto::{Empty, Reason, RewindRequest, Role, Target};

use super::{
    BYPASS, DAY, DENIED, DUE_AFTER_MS, EXPIRE_NOW, SHORT_DAY, await_pass, blocks_of_version, create_versioned, date_of,
    moment, outcome, remove_rules, retained, rule,
};
use crate::tokens::secret;

const VAULT: &str = "vault";
const EXPIRE_NONCURRENT: &str =
    "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>";

async fn create_vault(s3: &S3Client) {
    create_versioned(s3, VAULT).await;
    s3.enable_object_lock(VAULT).await.unwrap();
}

/// Puts a version whose body is its key, under a retention or else a legal hold. Returns its id.
async fn put_locked(s3: &S3Client, key: &'static str, retention: Option<(&str, u64)>) -> String {
    let put = s3.request(Method::PUT, VAULT, key).body(key).with_md5();
    let put = match retention {
        Some((mode, until_ms)) => retained(put, mode, until_ms),
        None => put.header("x-amz-object-lock-legal-hold", "ON"),
    };
    put.send().await.unwrap().version_id().unwrap().to_owned()
}

/// Asks OM directly, with an admin's token and a bypass, to remove a version. Returns whether OM reports it as locked.
async fn is_kept_from_admin(om: &Om, key: &str, id: &str) -> bool {
    let keys = vec![DeleteKey { key: key.to_owned(), condition: None, version_id: id.to_owned() }];
    let delete = Operation::DeleteKeys(DeleteKeys { keys, bypass_governance: true });
    om.write(Target::new(ADMIN_USER, VAULT, ""), delete).await.unwrap().locked == [0]
}

async fn ids_in(s3: &S3Client, bucket: &str, prefix: &str) -> Vec<String> {
    s3.list_versions(bucket, prefix).await.unwrap().into_iter().map(|version| version.id).collect()
}

#[tokio::test]
async fn neither_the_admin_nor_a_rule_nor_a_command_removes_a_locked_version() {
    let cluster = LocalCluster::quick(1, SHORT_DAY).await;
    let s3 = cluster.s3();
    let om = cluster.client(Role::Admin).om().clone();
    create_vault(&s3).await;
    let while_empty = moment().await;
    let tomorrow = now_ms() + millis(DAY);
    let mut locked = Vec::new();
    let mut locked_blocks = BlockIds::new();
    for (key, mode) in [("compliance", Some("COMPLIANCE")), ("governance", Some("GOVERNANCE")), ("hold", None)] {
        let id = put_locked(&s3, key, mode.map(|mode| (mode, tomorrow))).await;
        locked_blocks.extend(blocks_of_version(&om, VAULT, key, &id).await);
        locked.push((key, id));
    }

    for (key, id) in &locked {
        let of_version = |method| s3.request(method, VAULT, key).query("versionId", id);
        // The admin's S3 key may bypass governance mode, like any key with that right. It can do no more than that.
        let bypasses = *key != "governance";
        assert_eq!(outcome(of_version(Method::DELETE).header(BYPASS, bypasses)).await, DENIED, "{key}");
        assert!(is_kept_from_admin(&om, key, id).await, "{key}");
        if *key != "hold" {
            let lift = of_version(Method::PUT).query("retention", "").header(BYPASS, bypasses);
            assert_eq!(outcome(lift.body("<Retention/>").with_md5()).await, DENIED, "{key}");
            let lift = Operation::SetRetention(SetRetention { retention: None, bypass_governance: true });
            let target = Target { version_id: id.clone(), ..Target::new(ADMIN_USER, VAULT, key) };
            assert_eq!(om.write(target, lift).await.unwrap_err().reason(), Reason::ObjectLocked, "{key}");
        }
        // A copy and a snapshot share the version's blocks, and must not take them along when they go.
        s3.request(Method::PUT, VAULT, &format!("copy-of-{key}")).copy_of(VAULT, key).send_copy().await.unwrap();
    }
    om.create_snapshot(VAULT, "brief").await.unwrap();
    assert_eq!(s3.set_versioning(VAULT, "Suspended").await.unwrap_err().code, "InvalidBucketState");
    om.rewind(RewindRequest { bucket: VAULT.into(), to_ms: while_empty, ..RewindRequest::default() }).await.unwrap();
    om.delete_snapshot(VAULT, "brief").await.unwrap();

    // The rules remove every version without a lock, and one whose retention ends meanwhile.
    s3.put(VAULT, "free", content(1, 1000)).await.unwrap();
    let ends_ms = (now_ms() / 1000 + 6) * 1000;
    let brief = put_locked(&s3, "brief", Some(("COMPLIANCE", ends_ms))).await;
    let expire = format!("<Expiration><Days>1</Days></Expiration>{EXPIRE_NONCURRENT}");
    s3.put_lifecycle(VAULT, &rule("", &expire)).await.unwrap();
    until("the ended lock's version is gone", async || ids_in(&s3, VAULT, "brief").await, |ids| !ids.contains(&brief))
        .await;
    assert!(now_ms() >= ends_ms, "the version went {} ms early", ends_ms - now_ms());
    until(
        "only the locked versions and their markers are left",
        async || ids_in(&s3, VAULT, "").await,
        |ids| ids.len() == 2 * locked.len(),
    )
    .await;
    assert_eq!(await_pass(&om, VAULT, now_ms()).await.last.unwrap().locked, 3);
    remove_rules(&s3, VAULT).await;

    // The bucket looks empty, and is not.
    assert_eq!(s3.list(VAULT).await.unwrap(), [""; 0]);
    assert_eq!(outcome(s3.request(Method::DELETE, VAULT, "")).await, "409 BucketNotEmpty");
    let refusal = om.write(Target::new(ADMIN_USER, VAULT, ""), Operation::DeleteBucket(Empty {})).await.unwrap_err();
    assert_eq!(refusal.reason(), Reason::BucketNotEmpty);
    crate::assert_refused(&cluster.try_ozone(&["bucket", "delete", VAULT]).await, 1, "still has");

    assert_eq!(cluster.ozone(&["admin", "metadata", "orphans", "--delete"]).await["blocks"], 0);
    s3.create_bucket("scratch").await.unwrap();
    cluster.drain_garbage("scratch").await;
    until("only the locked blocks are left", async || cluster.live_blocks().await, |live| *live == locked_blocks).await;
    for (key, id) in &locked {
        assert_eq!(s3.get_version(VAULT, key, id).await.unwrap(), *key);
    }
}

#[tokio::test]
async fn clocks_that_are_ten_years_ahead_end_no_lock_and_expire_nothing_early() {
    const LOGS: &str = "logs";
    let leap = DAY * 3653;
    let cluster = LocalCluster::quick(1, SHORT_DAY).await;
    cluster.fake_clock("om-0").await;
    cluster.fake_clock("s3g-0").await;
    let s3 = cluster.s3();
    // The tokens that a command makes last for minutes, and OM would take them for expired.
    let token = TokenKeys::parse(&secret(&cluster, "token-key")).unwrap().standing_token(Role::Admin);
    let members = format!("om-0={}", cluster.node("om-0")["address"].as_str().unwrap());
    let om = Om::new(&members.parse().unwrap(), Credential::given(&token));
    create_vault(&s3).await;
    let tomorrow = now_ms() + millis(DAY);
    let id = put_locked(&s3, "locked", Some(("COMPLIANCE", tomorrow))).await;
    s3.delete(VAULT, "locked").await.unwrap();
    s3.put_lifecycle(VAULT, &rule("", EXPIRE_NONCURRENT)).await.unwrap();

    create_versioned(&s3, LOGS).await;
    for key in ["by-age", "by-age", "by-date"] {
        s3.put(LOGS, key, content(1, 100)).await.unwrap();
    }
    drop(s3.upload_parts(LOGS, "by-age", &[content(2, 100)]).await.unwrap());
    let next_week = date_of((now_ms() / millis(DAY) + 7) * millis(DAY));
    let by_age = "<Expiration><Days>9000</Days></Expiration>\
        <NoncurrentVersionExpiration><NoncurrentDays>9000</NoncurrentDays></NoncurrentVersionExpiration>\
        <AbortIncompleteMultipartUpload><DaysAfterInitiation>9000</DaysAfterInitiation></AbortIncompleteMultipartUpload>";
    let rules = [
        rule("<Prefix>by-age</Prefix>", by_age),
        rule("<Prefix>by-date</Prefix>", &format!("<Expiration><Date>{next_week}</Date></Expiration>")),
        rule("<Prefix>due</Prefix>", EXPIRE_NOW),
    ];
    s3.put_lifecycle(LOGS, &rules.concat()).await.unwrap();
    let before = [ids_in(&s3, VAULT, "").await, ids_in(&s3, LOGS, "by-").await];

    // First the leader alone is wrong, and then the gateway and the client agree with it.
    cluster.set_clock("om-0", leap.as_secs() as i64);
    let ahead_ms = now_ms() + millis(leap) + DUE_AFTER_MS;
    for bucket in [VAULT, LOGS] {
        await_pass(&om, bucket, ahead_ms).await;
    }
    assert!(is_kept_from_admin(&om, "locked", &id).await);
    let of_version = |method| s3.request(method, VAULT, "locked").query("versionId", &id).header(BYPASS, true);
    assert_eq!(outcome(of_version(Method::DELETE)).await, DENIED);
    cluster.set_clock("s3g-0", leap.as_secs() as i64);
    let in_future = |method| of_version(method).signed_at(SystemTime::now() + leap);
    until("the gateway's clock has jumped", async || outcome(in_future(Method::HEAD)).await, |seen| seen == "200")
        .await;
    assert_eq!(outcome(in_future(Method::DELETE)).await, DENIED);
    assert_eq!(outcome(in_future(Method::PUT).query("retention", "").body("<Retention/>").with_md5()).await, DENIED);

    // Once the clocks are right again, the rules go on, and do not wait ten years for their next pass.
    cluster.set_clock("om-0", 0);
    cluster.set_clock("s3g-0", 0);
    eventually("a write succeeds", async || s3.put(LOGS, "due", content(3, 100)).await).await;
    until("a rule has acted", async || s3.list(LOGS).await.unwrap(), |keys| keys.iter().all(|key| key != "due")).await;
    assert_eq!([ids_in(&s3, VAULT, "").await, ids_in(&s3, LOGS, "by-").await], before);
    assert_eq!(s3.request(Method::GET, LOGS, "").query("uploads", "").send().await.unwrap().all("Key"), ["by-age"]);
    assert_eq!(s3.get_version(VAULT, "locked", &id).await.unwrap(), "locked");
}
