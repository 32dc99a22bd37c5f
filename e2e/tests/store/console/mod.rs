//! Recon: its pages in a real browser, and its JSON and metrics as a script sees them.

mod api;
pub mod browser;
pub mod client;
mod pages;

use std::fs::File;

use ozone_e2e::{LocalCluster, content, until};
use serde_json::Value;

use crate::DATANODES;

const BUCKET: &str = "pictures";
const OBJECT_BYTES: usize = 1000;

/// Writes the keys into one container, waits until its three replicas are sealed and equal, and returns its id.
async fn fill(cluster: &LocalCluster, keys: &[&str]) -> String {
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    for (seed, key) in keys.iter().enumerate() {
        cluster.s3().put(BUCKET, key, content(seed as u64, OBJECT_BYTES)).await.unwrap();
    }
    let id = cluster.container_of(BUCKET, keys[0]).await;
    let has_all = |container: &Value| {
        container["replicas"].as_array().unwrap().iter().filter(|replica| replica["blocks"] == keys.len()).count() == 3
    };
    until("every copy has landed", async || cluster.container(&id).await, has_all).await;
    cluster.settle_all().await;
    id
}

/// Empties the data file of each replica.
fn lose_data(cluster: &LocalCluster, id: &str) {
    for node in DATANODES {
        File::create(cluster.replica_dir(node, id).join("data")).unwrap();
    }
}
