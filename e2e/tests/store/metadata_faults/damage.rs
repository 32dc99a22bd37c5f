//! Members that start on a damaged folder.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use ozone_e2e::LocalCluster;

use super::{BUCKET, files, fill_bucket, flip_bit, object_count, start};
use crate::assert_refused;

/// RocksDB divides its write-ahead log into blocks of this size, each of which starts with a record.
const WAL_BLOCK_BYTES: u64 = 32 << 10;

fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match path.is_dir() {
        true => contents(&path),
        false => [(path.clone(), fs::read(path).unwrap())].into(),
    };
    paths.filter(|path| !path.ends_with("ballast")).flat_map(read).collect()
}

fn flip_middle(path: &Path) {
    flip_bit(path, fs::metadata(path).unwrap().len() / 2, 0).unwrap();
}

fn flip_early(path: &Path) {
    flip_bit(path, 20, 0).unwrap();
}

/// Makes a record in the last block seem to extend past the end of the file, as a torn record does.
fn lengthen_record(path: &Path) {
    let last_block = (fs::metadata(path).unwrap().len() - 1000) / WAL_BLOCK_BYTES * WAL_BLOCK_BYTES;
    flip_bit(path, last_block + 5, 7).unwrap();
}

fn remove(path: &Path) {
    fs::remove_file(path).unwrap();
}

fn largest(dir: &Path, part: &str) -> PathBuf {
    files(dir, part).remove(0)
}

#[tokio::test]
async fn a_lone_member_names_any_damage_and_changes_nothing_and_starts_once_it_is_mended() {
    let cluster = LocalCluster::quick(1, "").await;
    fill_bucket(&cluster, 100).await;
    // A restart moves the first objects into table files.
    cluster.ozone(&["local", "stop", "om-0"]).await;
    cluster.start_node("om-0").await;
    cluster.add_metadata(BUCKET, 100..200, 100).await;
    cluster.kill("om-0").await;

    let folder = cluster.dir().join("om-0");
    let log = folder.join("log");
    let state = cluster.state_dir("om-0");
    type Damage = fn(&Path);
    let faults: [(PathBuf, Damage); 11] = [
        (largest(&log, ".log"), flip_middle),
        (largest(&log, ".log"), lengthen_record),
        (largest(&log, ".log"), remove),
        (largest(&log, ".sst"), flip_early),
        (largest(&log, ".sst"), remove),
        (largest(&log, "MANIFEST"), flip_early),
        (log.join("CURRENT"), remove),
        (largest(&state, ".sst"), flip_early),
        (largest(&state, ".sst"), remove),
        (state.join("CURRENT"), remove),
        (folder.join("identity"), flip_middle),
    ];
    for (file, damage) in faults {
        println!("damaging {}", file.display());
        let sound = fs::read(&file).unwrap();
        damage(&file);
        let before = contents(&folder);
        assert_refused(&cluster.try_ozone(&["local", "start", "om-0"]).await, 1, "is damaged");
        assert!(contents(&folder) == before, "the folder was changed");
        fs::write(file, sound).unwrap();
    }
    cluster.start_node("om-0").await;
    assert_eq!(object_count(&cluster).await, 200);
}

#[tokio::test]
async fn members_with_a_flipped_bit_in_their_logs_rebuild_from_their_peers() {
    let cluster = start("").await;
    fill_bucket(&cluster, 200).await;
    cluster.wait_until_healthy().await;
    for member in ["om-1", "scm-1"] {
        cluster.kill(member).await;
        flip_early(&largest(&cluster.dir().join(member).join("log"), ".log"));
        cluster.start_node(member).await;
    }
    cluster.wait_until_healthy().await;
    for member in ["om-1", "scm-1"] {
        let identity = |folder: &str| fs::read(cluster.dir().join(member).join(folder).join("identity")).unwrap();
        assert_ne!(identity("."), identity(".damaged"));
    }
    cluster.make_om_leader("om-1").await;
    assert_eq!(object_count(&cluster).await, 200);
}

#[tokio::test]
async fn a_damaged_member_keeps_its_folder_while_its_peers_have_no_majority() {
    let cluster = start("metadata.election-timeout=3s").await;
    fill_bucket(&cluster, 20).await;
    cluster.wait_until_healthy().await;
    cluster.kill("om-0").await;
    cluster.kill("om-1").await;
    let folder = cluster.dir().join("om-1");
    flip_middle(&largest(&folder.join("log"), ".log"));
    let before = contents(&folder);
    // When this returns, the member may have exited or may still be waiting for its peers.
    cluster.try_ozone(&["local", "start", "om-1"]).await;
    super::wait_for_log(&cluster, "om-1", "nothing was changed").await;
    assert!(contents(&folder) == before, "the folder was changed");

    cluster.start_node("om-0").await;
    assert_eq!(object_count(&cluster).await, 20);
    cluster.start_node("om-1").await;
    cluster.wait_until_healthy().await;
}
