//! An owner who keeps moving a guest's rights from one folder to the next, and a guest who tries both folders through
//! the other gateway. Each acknowledged policy must hold from the next request on.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use http::Method;
use ozone_e2e::S3Client;
use ozone_e2e::s3::{Request, Response};
use serde_json::{Value, json};

use crate::cluster::{GATEWAYS, s3};
use crate::history::History;

pub const BUCKET: &str = "guarded";
pub const GUEST: &str = "guest";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(200);

fn policy_for(folder: u64) -> String {
    let statement = json!({
        "Effect": "Allow",
        "Principal": {"AWS": format!("arn:aws:iam:::user/{GUEST}")},
        "Action": ["s3:GetObject", "s3:PutObject"],
        "Resource": format!("arn:aws:s3:::{BUCKET}/{folder}/*"),
    });
    json!({"Version": "2012-10-17", "Statement": [statement]}).to_string()
}

/// Returns `None` if no response comes.
pub async fn send(request: Request) -> Option<Response> {
    tokio::time::timeout(REQUEST_TIMEOUT, request.exchange()).await.ok()?.ok()
}

/// Trades the guest's key for a temporary one. The lasting key is kept if the store cannot issue one now.
async fn with_temporary_key(guest: S3Client) -> S3Client {
    let assume =
        guest.request(Method::POST, "", "").service("sts").header("content-type", "application/x-www-form-urlencoded");
    let Some(reply) =
        send(assume.body("Action=AssumeRole&Version=2011-06-15")).await.filter(|reply| reply.status == 200)
    else {
        return guest;
    };
    let [id, secret, token] = ["AccessKeyId", "SecretAccessKey", "SessionToken"].map(|name| reply.first(name).unwrap());
    S3Client::new(format!("http://{}", guest.authority()), id, secret).with_token(token)
}

pub async fn work(keys: Value, history: Arc<History>, end: u64) {
    let mut in_force = None;
    // A policy whose request got no clear answer may take effect at any later time.
    let mut unknown = BTreeSet::new();
    for folder in (0..).take_while(|_| history.now() < end) {
        tokio::time::sleep(PAUSE).await;
        let [owner, other] = [folder, folder + 1].map(|turn| s3(GATEWAYS.start + turn as usize % GATEWAYS.len()));
        let previous = in_force;
        match send(owner.request(Method::PUT, BUCKET, "").query("policy", "").body(policy_for(folder))).await {
            Some(reply) if reply.status < 300 => in_force = Some(folder),
            // The upgrade is not finalized yet.
            Some(reply) if reply.status == 501 => continue,
            _ => {
                unknown.insert(folder);
                continue;
            }
        }
        let [id, secret] = ["access_key", "secret_key"].map(|name| keys[name].as_str().unwrap());
        let guest = S3Client::new(format!("http://{}", other.authority()), id, secret);
        let guest = if folder % 3 == 0 { with_temporary_key(guest).await } else { guest };
        // The objects are empty, so that they leave no blocks behind.
        for method in [Method::PUT, Method::GET] {
            let in_folder = |folder: u64| guest.request(method.clone(), BUCKET, &format!("{folder}/key"));
            if let Some(closed) = previous
                && let Some(reply) = send(in_folder(closed)).await
            {
                assert!(
                    reply.status >= 400,
                    "{method} in the folder {closed} was allowed after the policy for {folder}"
                );
                history.count(format!(
                    "{method} under an ended policy {}",
                    if reply.status == 403 { "denied" } else { "failed" }
                ));
            }
            let Some(reply) = send(in_folder(folder)).await else { break };
            let is_denied = reply.first("Code").as_deref() == Some("AccessDenied");
            assert!(
                !is_denied || !unknown.is_empty(),
                "{method} was denied under the policy for {folder}: {}",
                reply.text()
            );
            if reply.status != 200 {
                break;
            }
            history.count(format!("{method} under a new policy allowed"));
        }
    }
}
