//! The background workers show what they have done, and when they fail.

use std::collections::BTreeSet;

use ozone_e2e::{LocalCluster, content, until};
use serde_json::Value;

/// Waits until the node's first metric series whose name starts with `ozone_worker_<series>` is at least `least`.
async fn reaches(cluster: &LocalCluster, node: &str, series: &str, least: u64) {
    let series = format!("ozone_worker_{series}");
    let value = async || {
        let metrics = cluster.ops(node, "/metrics").await;
        metrics.lines().find(|line| line.starts_with(&series))?.rsplit(' ').next()?.parse::<u64>().ok()
    };
    until(&format!("{series} is {least} on {node}"), value, |value| *value >= Some(least)).await;
}

/// The entries in a node's answer to `GET /workers`.
async fn statuses(cluster: &LocalCluster, node: &str) -> Vec<Value> {
    let response = cluster.ops(node, "/workers").await;
    let (_, body) = response.split_once("\r\n\r\n").unwrap();
    serde_json::from_str::<Value>(body).unwrap()["workers"].as_array().unwrap().clone()
}

async fn status(cluster: &LocalCluster, node: &str, worker: &str) -> Value {
    statuses(cluster, node).await.into_iter().find(|status| status["name"] == worker).unwrap()
}

#[tokio::test]
async fn each_role_counts_its_background_work_and_a_worker_shows_a_failure_until_it_recovers() {
    let cluster = LocalCluster::quick(3, "metadata.scrub-interval=1s,datanode.scan-interval=1s").await;
    let s3 = cluster.s3();
    s3.create_bucket("watched").await.unwrap();
    s3.put("watched", "kept", content(0, 1000)).await.unwrap();
    s3.put("watched", "replaced", content(1, 1000)).await.unwrap();
    s3.put("watched", "replaced", content(2, 1000)).await.unwrap();
    cluster.settle_all().await;
    for (node, worker) in [
        ("om-0", "garbage"),
        ("om-0", "metadata-scrub"),
        ("scm-0", "metadata-scrub"),
        ("dn-0", "scheduled-scan"),
        ("recon-0", "bucket-poll"),
    ] {
        reaches(&cluster, node, &format!("items_total{{worker=\"{worker}\""), 1).await;
        reaches(&cluster, node, &format!("last_success_timestamp_seconds{{worker=\"{worker}\""), 1).await;
        let status = status(&cluster, node, worker).await;
        assert!(status["items"].as_u64() >= Some(1) && status["last_success_at_ms"].is_u64(), "{status}");
    }
    let garbage = status(&cluster, "om-0", "garbage").await;
    assert!(garbage["unit"] == "blocks" && garbage["cursor"].is_u64(), "{garbage}");
    let of_gateway = statuses(&cluster, "s3g-0").await;
    assert!(of_gateway.len() == 1 && of_gateway[0]["name"] == "rewrites", "{of_gateway:?}");

    cluster.kill("scm-0").await;
    reaches(&cluster, "om-0", r#"state{worker="scm-comparison",state="failed"}"#, 1).await;
    reaches(&cluster, "om-0", r#"failures_total{worker="scm-comparison"}"#, 1).await;
    assert_eq!(status(&cluster, "om-0", "scm-comparison").await["last_error"]["reason"], "UNAVAILABLE");
    cluster.start_node("scm-0").await;
    reaches(&cluster, "om-0", r#"state{worker="scm-comparison",state="idle"}"#, 1).await;
}

#[tokio::test]
async fn the_manual_names_every_worker() {
    let cluster = LocalCluster::shared();
    let mut exported = String::new();
    for node in cluster.names() {
        exported += &cluster.ops(&node, "/metrics").await;
    }
    let workers: BTreeSet<_> = exported.split("{worker=\"").skip(1).filter_map(|rest| rest.split('"').next()).collect();
    assert!(workers.contains("garbage"), "{workers:?}");
    let manual = super::read("docs/monitoring.md");
    for worker in workers {
        assert!(manual.contains(&format!("`{worker}`")), "docs/monitoring.md lacks the worker {worker}");
    }
}
