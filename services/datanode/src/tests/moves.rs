//! A replica moves to another volume of its node, with a crash, a deletion or damage at each step.

use std::time::{Duration, Instant};

use ozone_proto::MovePolicy;

use super::*;
use crate::permit::MovePermit;
use crate::store::moving::{VolumeMove, finish_interrupted_move, is_left_by_move};

const BLOCKS: [u64; 3] = [1, 2, 3];

fn paths(dir: &TempDir) -> [PathBuf; 2] {
    ["a-source", "b-target"].map(|name| dir.path().join(name))
}

fn open(dir: &TempDir) -> Arc<Store> {
    Arc::new(Store::open(&paths(dir), OWNER, CAPACITY, ChangeTracker::default()).unwrap())
}

/// Opens the volumes again, without any of the cleaning up that a datanode would do before it stops.
async fn crash(store: Arc<Store>, dir: &TempDir) -> Arc<Store> {
    drop(store);
    // The thread that did the last piece of work releases the volume just after it has replied.
    while paths(dir).iter().any(|path| ozone_core::disk::Folder::lock(path).is_err()) {
        tokio::task::yield_now().await;
    }
    open(dir)
}

/// Makes a closed replica on the first volume, and begins to move it to the second.
async fn begin(dir: &TempDir) -> (Arc<Store>, VolumeMove) {
    let store = open(dir);
    let [from, to] = [0, 1].map(|at| store.volumes().remove(at));
    let source = store.create(&from, ID, ReplicaIndex::COPY, ReplicaState::Open, MIB).unwrap();
    for id in BLOCKS.map(|local_id| chunk(local_id, 0)) {
        source.append(id, content(id)).await.unwrap();
    }
    source.seal().unwrap();
    source.close(&source.report().checksum).unwrap();
    let moving = VolumeMove::begin(&store, source, to).await.unwrap();
    (store, moving)
}

async fn fill(moving: &VolumeMove) {
    moving.fill(u64::MAX, &MovePermit::default()).await.unwrap();
}

fn readable(store: &Store) -> Vec<u64> {
    let replica = store.get(ID).unwrap();
    let holds = |id| Replica::read(&replica, id, 0..CHUNK as usize).is_ok_and(|read| read == content(id));
    BLOCKS.into_iter().filter(|local_id| holds(chunk(*local_id, 0))).collect()
}

fn folders(dir: &TempDir) -> [bool; 2] {
    paths(dir).map(|volume| volume.join("containers").join(ID.to_string()).exists())
}

#[tokio::test]
async fn a_crash_after_any_step_leaves_a_whole_replica_and_in_the_end_only_one() {
    for (steps, left) in [(0, [true, false]), (1, [true, false]), (2, [true, true]), (3, [false, true])] {
        let dir = tempfile::tempdir().unwrap();
        let (store, moving) = begin(&dir).await;
        let before = store.get(ID).unwrap().report();
        if steps >= 1 {
            fill(&moving).await;
        }
        if steps >= 2 {
            moving.switch().await.unwrap();
        }
        assert_eq!(readable(&store), BLOCKS);
        if steps >= 3 {
            moving.end().await.unwrap()
        } else {
            drop(moving)
        }

        let store = crash(store, &dir).await;
        assert_eq!(folders(&dir), left, "after {steps} steps");
        for (served, spare) in store.spares() {
            finish_interrupted_move(&store, &served, &spare).await.unwrap();
        }
        assert_eq!(folders(&dir).iter().filter(|exists| **exists).count(), 1, "after {steps} steps");
        assert_eq!(readable(&store), BLOCKS);
        let after = store.get(ID).unwrap().report();
        assert_eq!((after.state(), after.took_writes, after.checksum), (ReplicaState::Closed, true, before.checksum));
    }
}

#[tokio::test]
async fn of_two_replicas_that_a_crash_has_left_none_is_erased_if_the_served_one_has_rotted() {
    let dir = tempfile::tempdir().unwrap();
    let (store, moving) = begin(&dir).await;
    fill(&moving).await;
    moving.switch().await.unwrap();
    drop(moving);
    let store = crash(store, &dir).await;
    let (served, spare) = store.spares().remove(0);
    File::create(served.volume.container_dir(ID).join("data")).unwrap();
    assert!(is_left_by_move(&served, &spare));
    finish_interrupted_move(&store, &served, &spare).await.unwrap();
    assert_eq!(folders(&dir), [true, true]);
}

#[tokio::test]
async fn a_block_that_is_deleted_after_it_was_copied_stays_deleted() {
    let dir = tempfile::tempdir().unwrap();
    let (store, moving) = begin(&dir).await;
    fill(&moving).await;
    // The command has found the source, and is still running when the move wants to switch.
    let (source, command) = store.get_for_command(ID).await.unwrap();
    let deletion = async move {
        source.run_blocking(|source| source.delete_blocks(&[LocalId(2)])).await.unwrap();
        drop(command);
    };
    tokio::join!(moving.switch(), deletion).0.unwrap();
    moving.end().await.unwrap();
    assert_eq!((readable(&store), folders(&dir)), (vec![1, 3], [false, true]));
}

#[tokio::test]
async fn a_container_that_is_removed_during_its_move_does_not_come_back() {
    let dir = tempfile::tempdir().unwrap();
    let (store, moving) = begin(&dir).await;
    fill(&moving).await;
    store.remove(&store.get(ID).unwrap(), None).unwrap();
    let create = || store.create(&store.volumes()[1], ID, ReplicaIndex::COPY, ReplicaState::Recovering, 1);
    assert!(moving.switch().await.is_err() && create().is_err());
    moving.end().await.unwrap();
    assert!(store.get(ID).is_err() && folders(&dir) == [false, false] && create().is_ok());
}

#[tokio::test]
async fn a_damaged_source_or_a_failed_target_leaves_the_source_in_place() {
    for fails_target in [false, true] {
        let dir = tempfile::tempdir().unwrap();
        let (store, moving) = begin(&dir).await;
        if fails_target {
            fill(&moving).await;
            store.take_out_of_service(&store.volumes()[1], "it is broken".to_owned());
        } else {
            let data = File::options().write(true).open(paths(&dir)[0].join("containers/1/data")).unwrap();
            data.write_all_at(&[0], 100).unwrap();
            fill(&moving).await;
        }
        assert!(moving.switch().await.is_err());
        moving.end().await.unwrap();
        assert_eq!(store.get(ID).unwrap().volume.path(), paths(&dir)[0]);
        assert!(readable(&store).ends_with(&[2, 3]));
    }
}

#[tokio::test]
async fn a_move_keeps_to_its_rate_and_is_given_up_for_a_repair() {
    let dir = tempfile::tempdir().unwrap();
    let (store, moving) = begin(&dir).await;
    let permit = MovePermit::default();
    // At one byte a second, only the abort can end this.
    let abort = async { permit.set(MovePolicy::Abort) };
    assert!(tokio::join!(moving.fill(1, &permit), abort).0.unwrap_err().message.contains("repair goes first"));

    let started = Instant::now();
    moving.fill(10 * CHUNK, &MovePermit::default()).await.unwrap();
    assert!(started.elapsed() >= Duration::from_millis(299));
    moving.end().await.unwrap();
    assert_eq!((readable(&store), folders(&dir)), (BLOCKS.to_vec(), [true, false]));
}
