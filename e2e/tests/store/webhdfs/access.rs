//! Tokens, policies, quotas and the audit log.

use http::Method;
use ozone_core::clock::now_ms;
use ozone_e2e::{LocalCluster, until};
use serde_json::{Value, json};

use super::client::{WebHdfs, assert_exception, boolean, chunked, json_of, send, token_of, whole};

const DENIED: &str = "AccessControlException";

pub async fn only_a_valid_token_gets_in(cluster: &LocalCluster, fs: &WebHdfs) {
    let admin = cluster.summary();
    let wrong_secret = token_of(&json!({"access_key": admin["access_key"], "secret_key": "wrong"}), now_ms());
    let unknown_key = token_of(&json!({"access_key": "unknown", "secret_key": "wrong"}), now_ms());
    for (query, words) in [
        ("user.name=admin".to_owned(), "needs a token"),
        ("delegation=text".to_owned(), "malformed"),
        (format!("delegation={wrong_secret}"), "secret"),
        (format!("delegation={unknown_key}"), ""),
        (format!("delegation={}", token_of(&admin, now_ms() - 3_601_000)), "expired"),
        (format!("delegation={}&doas=other", fs.token), "doas"),
    ] {
        let url = format!("{}/webhdfs/v1/files/once?op=OPEN&data=true&{query}", fs.endpoint);
        assert_exception(&send(Method::GET, &url, &[], whole("")).await, 403, DENIED, words);
    }

    let s3_url = format!("{}/files/once", cluster.endpoint());
    assert!(send(Method::GET, &format!("{s3_url}?delegation={}", fs.token), &[], whole("")).await.status >= 400);
    let bearer = format!("Bearer {}", fs.token);
    assert!(send(Method::GET, &s3_url, &[("authorization", &bearer)], whole("")).await.status >= 400);
}

pub async fn hadoop_gets_its_bearer_token(fs: &WebHdfs) {
    let endpoint = format!("{}/oauth2/token", fs.endpoint);
    let ask = async |secret: &str| {
        let form = format!("client_secret={secret}&grant_type=client_credentials&client_id=any");
        send(Method::POST, &endpoint, &[], whole(form)).await
    };
    assert_exception(&ask(&format!("{}A", fs.token)).await, 403, DENIED, "token");
    let granted = json_of(&ask(&fs.token).await);
    assert!((1..=3600).contains(&granted["expires_in"].as_u64().unwrap()), "{granted}");

    let bearer = format!("Bearer {}", granted["access_token"].as_str().unwrap());
    let headers = [("authorization", &*bearer)];
    let url = format!("{}/webhdfs/v1/files/once?op=OPEN&user.name=nobody", fs.endpoint);
    let location = send(Method::GET, &url, &headers, whole("")).await.header("location").unwrap().to_owned();
    assert_exception(&send(Method::GET, &location, &[], whole("")).await, 403, DENIED, "needs a token");
    assert_eq!(send(Method::GET, &location, &headers, whole("")).await.body, "first");
}

pub async fn policies_and_quotas_hold(cluster: &LocalCluster) {
    let s3 = cluster.s3();
    s3.create_directory_bucket("homes").await.unwrap();
    for key in ["alice/s3-only", "bob/secret"] {
        s3.put("homes", key, "text".into()).await.unwrap();
    }
    let fs = WebHdfs::new(cluster, &cluster.ozone(&["user", "create", "alice"]).await);
    assert!(fs.names("/").await.is_empty());
    let policy = json!({"Version": "2012-10-17", "Statement": [
        {"Effect": "Allow", "Action": "s3:*", "Resource": "arn:aws:s3:::homes/alice/*"},
        {"Effect": "Allow", "Action": "s3:ListBucket", "Resource": "arn:aws:s3:::homes",
            "Condition": {"StringLike": {"s3:prefix": "alice/*"}}},
        {"Effect": "Deny", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::homes/alice/s3-only",
            "Condition": {"StringEquals": {"s3:authType": "WEBHDFS"}}},
    ]});
    let file = cluster.scratch().join("policy.json");
    std::fs::write(&file, policy.to_string()).unwrap();
    cluster.ozone(&["user", "policy", "alice", "--file", file.to_str().unwrap()]).await;

    fs.create("/homes/alice/job/part", whole("mine")).await;
    assert!(boolean(fs.rename("/homes/alice/job", "/homes/alice/done").await));
    assert_eq!(fs.names("/homes/alice").await, ["done/", "s3-only"]);
    for (method, path, op) in [
        (Method::GET, "/homes/alice/s3-only", "OPEN"),
        (Method::GET, "/homes/alice/s3-only", "OPEN&data=true"),
        (Method::GET, "/homes/bob/secret", "OPEN&data=true"),
        (Method::GET, "/homes/bob/secret", "GETFILESTATUS"),
        (Method::GET, "/homes/bob/none", "GETFILESTATUS"),
        (Method::GET, "/homes", "LISTSTATUS"),
        (Method::GET, "/homes/bob", "LISTSTATUS_BATCH"),
        (Method::GET, "/homes", "GETCONTENTSUMMARY"),
        (Method::PUT, "/homes/bob/new", "CREATE"),
        (Method::PUT, "/homes/bob/secret", "CREATE&overwrite=true&data=true"),
        (Method::PUT, "/homes/bob/new", "MKDIRS"),
        (Method::POST, "/homes/bob/secret", "APPEND&data=true"),
        (Method::PUT, "/homes/bob/secret", "RENAME&destination=/homes/alice/taken"),
        (Method::PUT, "/homes/alice/done", "RENAME&destination=/homes/given&renameoptions=NONE"),
        (Method::DELETE, "/homes/bob", "DELETE&recursive=true"),
    ] {
        assert_exception(&fs.call(method, path, op).await, 403, DENIED, "");
    }

    cluster.ozone(&["bucket", "quota", "homes", "--bytes", "1KiB"]).await;
    for (method, op) in [(Method::PUT, "CREATE&overwrite=true&data=true"), (Method::POST, "APPEND&data=true")] {
        let refused = send(method, &fs.url("/homes/alice/done/part", op), &[], chunked(&[0; 2000])).await;
        assert_exception(&refused, 403, "DSQuotaExceededException", "");
    }
    assert_eq!(fs.read("/homes/alice/done/part").await, "mine");
}

pub async fn a_token_ends_with_its_key(cluster: &LocalCluster) {
    let keys = cluster.ozone(&["user", "create", "carol"]).await;
    let s3 = cluster.s3_as(&keys, 0);
    s3.create_directory_bucket("carol").await.unwrap();
    let sts =
        s3.request(Method::POST, "", "").service("sts").header("content-type", "application/x-www-form-urlencoded");
    let issued = sts.body("Action=GetSessionToken&Version=2011-06-15").sign_body().send().await.unwrap();
    let mut temporary =
        json!({"access_key": issued.first("AccessKeyId"), "secret_key": issued.first("SecretAccessKey")});
    let incomplete = WebHdfs::new(cluster, &temporary);
    assert_exception(&incomplete.get("/carol", "LISTSTATUS").await, 403, DENIED, "session token");
    temporary["session_token"] = issued.first("SessionToken").into();

    let clients = [&keys, &temporary].map(|keys| WebHdfs::new(cluster, keys));
    for fs in &clients {
        assert!(fs.names("/carol").await.is_empty());
    }
    cluster.ozone(&["user", "revoke", "carol", keys["access_key"].as_str().unwrap()]).await;
    for fs in &clients {
        assert_exception(&fs.get("/carol", "LISTSTATUS").await, 403, DENIED, "");
    }
}

pub async fn requests_are_recorded_and_tokens_are_not(cluster: &LocalCluster, fs: &WebHdfs) {
    assert!(boolean(fs.rename("/files/once", "/files/last").await));
    let is_last = |record: &Value| record["details"] == json!(["/files/last"]);
    let find = async || cluster.audit("s3g-0").into_iter().find(is_last);
    let record = until("the audit log has the rename", find, Option::is_some).await.unwrap();
    let fields = ["api", "operation", "user", "bucket", "key", "outcome"].map(|field| &record[field]);
    assert_eq!(fields, ["webhdfs", "RENAME", "admin", "files", "once", "200"]);
    assert!(cluster.metric("s3g-0", r#"ozone_s3_requests_total{operation="RENAME",status="200"}"#).await > 0);

    let mac = fs.token.rsplit('.').next().unwrap();
    let written = format!("{} {} {:?}", cluster.log("s3g-0"), cluster.log("om-0"), cluster.audit("s3g-0"));
    assert!(written.contains("serving WebHDFS") && !written.contains(mac));
}
