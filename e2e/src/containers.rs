//! Looks at a local cluster's containers, and damages them as a bad disk would.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use ozone_proto::{ErasureCode, coverage};
use rustix::process::Signal;
use serde_json::Value;
use tokio::process::Command;

use crate::{LocalCluster, until};

pub fn disk_bytes(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| disk_bytes(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.blocks() * 512),
    }
}

/// Whether the container is CLOSED and has all its replicas: three copies, or one for each index. They must be CLOSED,
/// on healthy nodes, and agree on their checksum and tombstones.
pub fn has_settled(container: &Value) -> bool {
    let code = ErasureCode::named(container["replication"].as_str().unwrap()).unwrap();
    let wanted = if code.is_coded() { code.width() } else { 3 };
    let replicas = container["replicas"].as_array().unwrap();
    let matches_first =
        |replica: &Value| ["checksum", "tombstones"].iter().all(|digest| replica[digest] == replicas[0][digest]);
    let is_good =
        |replica: &Value| replica["state"] == "CLOSED" && replica["node_health"] == "HEALTHY" && matches_first(replica);
    let covered = coverage(replicas.iter().map(|replica| replica["index"].as_u64().unwrap_or(0) as u32));
    container["state"] == "CLOSED" && [replicas.len(), covered] == [wanted; 2] && replicas.iter().all(is_good)
}

impl LocalCluster {
    /// The id of the container that holds the key's first block.
    pub async fn container_of(&self, bucket: &str, key: &str) -> String {
        self.ozone(&["key", "info", &format!("{bucket}/{key}")]).await["blocks"][0]["container"].to_string()
    }

    /// Runs `admin container VERB ID --wait`.
    pub async fn container_job(&self, verb: &str, id: &str) -> Value {
        self.ozone(&["admin", "container", verb, id, "--wait"]).await
    }

    pub async fn container(&self, id: &str) -> Value {
        self.ozone(&["admin", "container", "info", id]).await
    }

    pub async fn containers(&self) -> Vec<Value> {
        self.ozone(&["admin", "container", "list"]).await.as_array().unwrap().clone()
    }

    /// The container's replica on this datanode, or null if it has none.
    pub async fn replica(&self, id: &str, node: &str) -> Value {
        let replicas = self.container(id).await["replicas"].as_array().unwrap().clone();
        replicas.into_iter().find(|replica| replica["node"] == node).unwrap_or(Value::Null)
    }

    /// The live datanode that holds this index of an erasure-coded container.
    pub async fn holder(&self, id: &str, index: usize) -> String {
        let container = self.container(id).await;
        let found = container["replicas"].as_array().unwrap().iter().find(|replica| replica["index"] == index);
        found.unwrap_or_else(|| panic!("no index {index} in {container}"))["node"].as_str().unwrap().to_owned()
    }

    pub async fn settled(&self, id: &str) -> Value {
        until("the container has settled", async || self.container(id).await, has_settled).await
    }

    /// Closes every container, and waits until each has settled.
    pub async fn settle_all(&self) -> Vec<Value> {
        for container in self.containers().await {
            let closed = self.try_ozone(&["admin", "container", "close", &container["id"].to_string()]).await;
            // SCM deletes an empty container soon after it closes, so this one may have been deleted since the listing.
            let error = String::from_utf8_lossy(&closed.stderr);
            assert!(closed.status.success() || error.contains("was empty and has been deleted"), "{error}");
        }
        let all_settled = |all: &Vec<Value>| all.iter().all(has_settled);
        until("every container has settled", async || self.containers().await, all_settled).await
    }

    pub fn replica_dir(&self, node: &str, id: &str) -> PathBuf {
        let volumes = fs::read_dir(self.dir().join(node)).unwrap().flatten();
        volumes
            .map(|volume| volume.path().join("containers").join(id))
            .find(|dir| dir.exists())
            .expect("no such replica")
    }

    /// Finds the bytes `stored` in a replica's data file, and flips one bit of them. [`Self::stored_form`] gives those of
    /// an object.
    pub fn flip_bit(&self, node: &str, id: &str, stored: &[u8]) {
        let path = self.replica_dir(node, id).join("data");
        let needle = &stored[..stored.len().min(32)];
        let at = fs::read(&path)
            .unwrap()
            .windows(needle.len())
            .position(|window| window == needle)
            .expect("not stored here");
        File::options().write(true).open(path).unwrap().write_all_at(&[needle[0] ^ 1], at as u64).unwrap();
    }

    /// Saves an image of a node: a copy of its folder as a crash at this moment would leave it.
    pub async fn save_node_folder(&self, node: &str) {
        self.signal(node, Signal::STOP);
        let copied = Command::new("cp").arg("-a").arg(self.dir().join(node)).arg(self.scratch()).status().await;
        self.signal(node, Signal::CONT);
        assert!(copied.unwrap().success());
    }

    /// Replaces a stopped node's folder with the copy from [`Self::save_node_folder`]. The node then lacks everything
    /// that happened after the copy was saved.
    pub fn restore_node_folder(&self, node: &str) {
        self.empty_folder(node);
        fs::rename(self.scratch().join(node), self.dir().join(node)).unwrap();
    }

    /// The disk space that a datanode's containers use.
    pub fn stored_bytes(&self, node: &str) -> u64 {
        fs::read_dir(self.dir().join(node))
            .unwrap()
            .flatten()
            .map(|volume| disk_bytes(&volume.path().join("containers")))
            .sum()
    }

    pub fn stored_bytes_in_all(&self) -> u64 {
        self.names().iter().filter(|name| name.starts_with("dn-")).map(|node| self.stored_bytes(node)).sum()
    }
}
