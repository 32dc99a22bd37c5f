//! Directory buckets, renames and appends, together with the rest of the store. The S3 calls themselves are tested in
//! the module `s3`.

mod backups;
mod erasure_coding;
mod expiry;
mod model;
mod scans;
mod space;

use ozone_e2e::s3::Response;
use ozone_e2e::{BlockIds, LocalCluster, ids_of, until};

/// A response's status, followed by its error code if it has one.
fn outcome_of(response: &Response) -> String {
    let code = (response.status >= 300).then(|| response.first("Code")).flatten();
    code.map_or(response.status.to_string(), |code| format!("{} {code}", response.status))
}

async fn blocks_of_all(cluster: &LocalCluster, bucket: &str, keys: &[impl AsRef<str>]) -> BlockIds {
    let mut blocks = BlockIds::new();
    for key in keys {
        blocks.extend(ids_of(&cluster.blocks_of(bucket, key.as_ref()).await));
    }
    blocks
}

/// Waits until the disks hold the blocks of these objects and no others.
async fn await_only_blocks_of(cluster: &LocalCluster, bucket: &str, keys: &[impl AsRef<str>]) {
    let needed = blocks_of_all(cluster, bucket, keys).await;
    until("only the needed blocks are left", async || cluster.live_blocks().await, |live| *live == needed).await;
    assert_eq!(cluster.ozone(&["admin", "metadata", "orphans"]).await["miscounted_blocks"], 0);
}
