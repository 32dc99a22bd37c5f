//! Volumes fill up, and lose their power, on small ext4 filesystems of their own.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use ozone_e2e::{AtRest, Disk, Load, LocalCluster, S3Error, content, eventually, until};
use rustix::process::Signal;

use crate::{DATANODES, MIB};

const BUCKET: &str = "full";

async fn small_cluster() -> (Vec<Disk>, LocalCluster) {
    let cluster = LocalCluster::quick(3, "").await;
    let mut disks = Vec::new();
    for node in DATANODES {
        disks.push(Disk::under(&cluster, node, 96).await);
    }
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    (disks, cluster)
}

fn object(number: u64) -> bytes::Bytes {
    content(number, MIB / 2 + 1000 * number as usize % MIB)
}

/// Writes objects numbered from `first` with four writers, until each is refused. Returns the acknowledged numbers and
/// the refusals.
async fn fill(cluster: &LocalCluster, first: u64) -> (Vec<u64>, Vec<S3Error>) {
    let writer = async |offset: u64| {
        let mut written = Vec::new();
        for number in (first + offset..first + 1000).step_by(4) {
            match cluster.s3().put(BUCKET, &number.to_string(), object(number)).await {
                Ok(()) => written.push(number),
                Err(error) => return (written, error),
            }
        }
        panic!("the cluster never filled up");
    };
    let (written, errors): (Vec<_>, Vec<_>) = futures::future::join_all((0..4).map(writer)).await.into_iter().unzip();
    (written.concat(), errors)
}

async fn assert_all_read_back(cluster: &LocalCluster, numbers: &[u64]) {
    for number in numbers {
        assert!(cluster.s3().get(BUCKET, &number.to_string()).await.unwrap() == object(*number));
    }
}

async fn delete_all_and_write_again(cluster: &LocalCluster, numbers: &[u64]) {
    for number in numbers {
        cluster.s3().delete(BUCKET, &number.to_string()).await.unwrap();
    }
    until(
        "the space is back",
        async || DATANODES.map(|node| cluster.stored_bytes(node)),
        |stored| stored.iter().all(|bytes| *bytes < 8 << 20),
    )
    .await;
    eventually("a write succeeds", async || cluster.s3().put(BUCKET, "again", content(0, 4 * MIB)).await).await;
}

#[tokio::test]
async fn writes_fill_the_cluster_without_enospc_and_work_again_after_deletes() {
    let fixture = small_cluster().await;
    let cluster = &fixture.1;
    let (written, errors) = fill(cluster, 0).await;
    for error in errors {
        assert!(error.status == 507 && error.message.contains("space"), "{error:?}");
    }
    let stored: usize = written.iter().map(|number| object(*number).len()).sum();
    assert!(stored > 55 * MIB, "only {stored} bytes fitted");
    until("status says so", async || cluster.status().await, |status| status["capacity"]["low_space"] == true).await;

    // A datanode with a full volume can restart, and then reports the right usage.
    let used = async || cluster.metric("dn-0", "ozone_datanode_volume_used_bytes").await;
    cluster.kill("dn-0").await;
    cluster.start_node("dn-0").await;
    until(
        "its use is right",
        async || used().await.abs_diff(cluster.stored_bytes("dn-0")),
        |error| *error < MIB as u64,
    )
    .await;
    assert_eq!(cluster.metric("dn-0", "ozone_datanode_volume_failed").await, 0);
    assert_all_read_back(cluster, &written).await;

    delete_all_and_write_again(cluster, &written).await;
    for node in cluster.names() {
        assert!(!cluster.log(&node).contains("No space left"), "{}", cluster.log(&node));
    }
}

fn take_the_last_byte(dir: &Path) {
    let mut file = File::options().create(true).append(true).open(dir.join("intruder")).unwrap();
    for size in [MIB, 4096] {
        while file.write_all(&vec![1; size]).and_then(|()| file.sync_data()).is_ok() {}
    }
}

#[tokio::test]
async fn when_another_program_takes_the_last_byte_nothing_acknowledged_is_lost() {
    let fixture = small_cluster().await;
    let (disks, cluster) = &fixture;
    let mut written: Vec<_> = (0..40).collect();
    for number in &written {
        cluster.s3().put(BUCKET, &number.to_string(), object(*number)).await.unwrap();
    }
    let folders: Vec<_> = disks.iter().map(|disk| disk.mounted_on.clone()).collect();
    let intruder = tokio::task::spawn_blocking(move || folders.iter().for_each(|folder| take_the_last_byte(folder)));
    written.extend(fill(cluster, 100).await.0);
    intruder.await.unwrap();

    cluster.kill("dn-1").await;
    assert_eq!(cluster.ozone(&["local", "start", "dn-1"]).await["ready"], true);
    assert_all_read_back(cluster, &written).await;
    delete_all_and_write_again(cluster, &written).await;
    assert!(!cluster.status().await["problems"].to_string().contains("failed"));
}

#[tokio::test]
async fn a_power_loss_on_every_node_at_once_loses_no_acknowledged_write() {
    let mut cluster = LocalCluster::quick(3, "").await;
    let mut disks = Vec::new();
    for node in ["scm-0", "om-0"].into_iter().chain(DATANODES) {
        disks.push(Disk::under(&cluster, node, 1024).await);
    }
    let load = Load::start(cluster.s3()).await;
    let names = cluster.names();
    names.iter().for_each(|name| cluster.signal(name, Signal::STOP));
    disks.iter().for_each(Disk::cut_power);
    names.iter().for_each(|name| cluster.signal(name, Signal::KILL));
    let outcome = load.finish().await;
    cluster.stop(Signal::TERM);

    disks.iter().for_each(Disk::remount);
    cluster.resume(&[]);
    outcome.verify(&cluster.s3()).await;
    cluster.settle_all().await;
}

#[tokio::test]
async fn a_request_to_close_reaches_scm_though_its_immediate_heartbeat_was_lost() {
    let cluster = LocalCluster::quick(3, "scm.container-size=4MiB").await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    cluster.s3().put(BUCKET, "first", content(1, AtRest::Encrypted.body_len(3 * MIB))).await.unwrap();
    let id = cluster.container_of(BUCKET, "first").await;
    cluster.kill("scm-0").await;
    cluster.s3().put(BUCKET, "second", content(2, AtRest::Encrypted.body_len(MIB))).await.unwrap();
    cluster.start_node("scm-0").await;
    assert_eq!(cluster.settled(&id).await["bytes"], 4 * MIB);
}
