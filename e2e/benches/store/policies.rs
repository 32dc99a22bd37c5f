//! Measures what a policy of 20 statements costs small GETs.

use http::Method;
use ozone_e2e::{LocalCluster, S3Client, content};
use serde_json::json;

use crate::driver::{Workload, scatter};
use crate::processes::Processes;
use crate::{median, ratio, rounds_or};

const OBJECT_BYTES: usize = 4096;
const OBJECTS: u64 = 1000;
/// The reader has a grant on the first bucket, and is let into the second by its policy.
const BUCKETS: [&str; 2] = ["granted", "guarded"];

/// Every statement is about the reader and `s3:GetObject`, so none can be skipped at once. Only the last one allows it.
fn policy() -> String {
    let statement = |effect: &str, path: &str, condition| {
        let principal = json!({"AWS": "arn:aws:iam:::user/reader"});
        let resource = format!("arn:aws:s3:::guarded/{path}");
        json!({"Effect": effect, "Principal": principal, "Action": "s3:Get*", "Resource": resource, "Condition": condition})
    };
    let mut statements = Vec::new();
    for number in 0..6 {
        let is_local = json!({"IpAddress": {"aws:SourceIp": "127.0.0.0/8"}});
        statements.push(statement("Allow", &format!("team-{number}/${{aws:username}}/*"), is_local));
        statements.push(statement("Deny", "*", json!({"IpAddress": {"aws:SourceIp": format!("10.{number}.0.0/16")}})));
        statements.push(statement(
            "Deny",
            "data/*",
            json!({"StringLike": {"aws:UserAgent": format!("*crawler-{number}*")}}),
        ));
    }
    statements.push(statement("Deny", "*", json!({"StringEquals": {"s3:ExistingObjectTag/class": "secret"}})));
    statements.push(statement("Allow", "data/*", json!({"IpAddress": {"aws:SourceIp": "127.0.0.0/8"}})));
    json!({"Version": "2012-10-17", "Statement": statements}).to_string()
}

pub async fn run() {
    let cluster = LocalCluster::start(&[]).await;
    let admin = cluster.s3();
    let reader = cluster.s3_as(&cluster.ozone(&["user", "create", "reader"]).await, 0);
    for bucket in BUCKETS {
        admin.create_bucket(bucket).await.unwrap();
        for number in 0..OBJECTS {
            admin.put(bucket, &format!("data/{number}"), content(number, OBJECT_BYTES)).await.unwrap();
        }
    }
    cluster.ozone(&["bucket", "grant", "granted", "reader", "read"]).await;
    admin.request(Method::PUT, "guarded", "").query("policy", "").body(policy()).send().await.unwrap();

    let processes = Processes::of(&cluster);
    let mut rates = BUCKETS.map(|_| Vec::new());
    let pairs = rounds_or(9);
    for pair in 0..pairs {
        // The order alternates, so that neither bucket always follows the other.
        for position in [pair % 2, (pair + 1) % 2] {
            let request = |s3: &S3Client, number| {
                s3.request(Method::GET, BUCKETS[position], &format!("data/{}", scatter(number) % OBJECTS))
            };
            let workload = Workload { connections: 32, sends: 0, receives: OBJECT_BYTES, request: &request };
            rates[position].push(workload.measure(&reader, &processes).per_second);
        }
    }
    println!("| GET 4 KiB, allowed by | Requests a second, median of {pairs} | To the grant |\n|---|---|---|");
    for (description, of_bucket) in ["A grant", "The last of 20 statements"].iter().zip(&rates) {
        println!("| {description} | {:.0} | {} |", median(of_bucket.iter().copied()), ratio(of_bucket, &rates[0]));
    }
}
