//! Volumes that are unmounted, come back, or are replaced.

use std::fs;
use std::path::Path;

use ozone_e2e::{Disk, LocalCluster, until};

use super::{BUCKET, assert_all_read, await_blocks, await_problem, cluster_with_bucket, put_all};
use crate::assert_refused;

fn is_empty(folder: &Path) -> bool {
    fs::read_dir(folder).unwrap().next().is_none()
}

async fn restart(cluster: &LocalCluster, meanwhile: impl FnOnce()) {
    cluster.ozone(&["local", "stop", "dn-0"]).await;
    meanwhile();
    cluster.start_node("dn-0").await;
}

#[tokio::test]
async fn a_datanode_whose_only_disk_is_not_mounted_does_not_start_until_it_is() {
    let cluster = cluster_with_bucket(1, 1, "").await;
    put_all(&cluster, 0..5).await;
    let disk = Disk::under(&cluster, "dn-0", 64).await;
    cluster.kill("dn-0").await;
    disk.unmount();
    assert_refused(&cluster.try_ozone(&["local", "start", "dn-0"]).await, 1, "no disk is mounted at");
    assert!(is_empty(&disk.mounted_on));
    disk.mount();
    cluster.start_node("dn-0").await;
    assert_all_read(&cluster, 0..5).await;
}

#[tokio::test]
async fn an_empty_mount_point_is_formatted_only_with_a_new_disk_on_it_or_with_consent() {
    let cluster = cluster_with_bucket(1, 2, "").await;
    let old = Disk::under(&cluster, "dn-0/volume-1", 64).await;
    let folder = old.mounted_on.clone();
    restart(&cluster, || {
        old.unmount();
        // A datanode may be unable to write its marker beside a mount point. Then only its other volume records the
        // mount.
        fs::remove_file(folder.with_file_name(".volume-1.ozone-mount")).unwrap();
    })
    .await;
    restart(&cluster, || {}).await;
    await_problem(&cluster, "volume-1").await;
    assert!(is_empty(&folder));

    let new = Disk::new(cluster.scratch().join("new.ext4"), folder.clone(), 64);
    restart(&cluster, || {}).await;
    cluster.wait_until_healthy().await;

    restart(&cluster, || {
        new.unmount();
        fs::write(folder.join(".new-volume"), "").unwrap();
    })
    .await;
    cluster.wait_until_healthy().await;

    // The volume is a plain folder now, so the datanode creates it again if it is removed.
    restart(&cluster, || fs::remove_dir_all(&folder).unwrap()).await;
    cluster.wait_until_healthy().await;
}

#[tokio::test]
async fn a_replica_on_two_volumes_of_a_node_serves_the_chunks_of_both_and_is_deleted_from_both() {
    let cluster = cluster_with_bucket(1, 2, "").await;
    put_all(&cluster, [0]).await;
    let id = cluster.container_of(BUCKET, "0").await;
    put_all(&cluster, 1..20).await;
    cluster.container_job("close", &id).await;
    let mut here = Vec::new();
    for number in 0..20 {
        here.extend((cluster.container_of(BUCKET, &number.to_string()).await == id).then_some(number));
    }
    assert!(here.len() >= 2, "{here:?}");
    let mut damaged = Vec::new();
    for number in &here[..2] {
        damaged.push(cluster.stored_form(BUCKET, &number.to_string()).await);
    }

    // Put the replica on both volumes, each time with a different chunk damaged.
    let first = cluster.replica_dir("dn-0", &id);
    let folders =
        ["volume-0", "volume-1"].map(|name| cluster.dir().join("dn-0").join(name).join("containers").join(&id));
    restart(&cluster, || {
        let files = ["data", "tree"].map(|name| fs::read(first.join(name)).unwrap());
        for (folder, stored) in folders.iter().zip(&damaged) {
            let mut data = files[0].clone();
            let at = data.windows(32).position(|window| window == &stored[..32]).unwrap();
            data[at] ^= 1;
            fs::create_dir_all(folder).unwrap();
            fs::write(folder.join("data"), data).unwrap();
            fs::write(folder.join("tree"), &files[1]).unwrap();
        }
    })
    .await;
    let spares = async || cluster.metric("dn-0", "ozone_datanode_spare_replicas").await;
    until("the spare is counted", spares, |count| *count == 1).await;
    cluster.container_job("scan", &id).await;
    cluster.wait_until_healthy().await;
    assert_all_read(&cluster, 0..20).await;

    for number in &here {
        cluster.s3().delete(BUCKET, &number.to_string()).await.unwrap();
    }
    await_blocks(&cluster, "dn-0", 20 - here.len() as u64).await;
    let left = async || folders.iter().filter(|folder| folder.exists()).count();
    until("both copies are gone", left, |count| *count == 0).await;
}
