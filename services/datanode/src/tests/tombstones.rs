//! The tombstone log: what a delete writes, and what survives a crash, damage or the loss of the index.

use std::os::unix::fs::MetadataExt;

use ozone_core::version::Feature;
use ozone_proto::ReplicaReport;

use super::rebuild::without_index;
use super::*;
use crate::tree;

/// A chunk of this size leaves no hole, so only its tombstone keeps a rebuild from indexing it again.
const TINY: u64 = 10;

async fn append_tiny(fixture: &Fixture, blocks: std::ops::Range<u64>) {
    let replica = fixture.replica();
    let appends = blocks.map(|local_id| replica.append(chunk(local_id, 0), zeros(TINY)));
    futures::future::try_join_all(appends).await.unwrap();
}

/// A finalized store whose replica has these many blocks and a tree file. Block 0 is deleted.
async fn finalized_with(blocks: u64, is_sealed: bool) -> Fixture {
    let fixture = Fixture::with([]).await;
    fixture.volume.note_version(Feature::TOMBSTONE_LOG.since);
    append_tiny(&fixture, 0..blocks).await;
    delete(&fixture, 0);
    if is_sealed {
        fixture.replica().seal().unwrap();
    }
    fixture
}

fn delete(fixture: &Fixture, local_id: u64) {
    fixture.replica().delete_blocks(&[LocalId(local_id)]).unwrap();
}

fn deleted(fixture: &Fixture) -> Vec<u64> {
    fixture.replica().blocks().unwrap().iter().filter(|block| block.deleted).map(|block| block.local_id).collect()
}

fn log_path(fixture: &Fixture) -> PathBuf {
    fixture.data_path().with_file_name("tombstones")
}

/// Deletes these blocks one by one, and returns the bytes that this wrote to the tree file and to the log.
fn bytes_written_by_deleting(fixture: &Fixture, blocks: std::ops::Range<u64>) -> u64 {
    let tree = || fs::metadata(fixture.data_path().with_file_name("tree")).unwrap();
    let log_bytes = || fs::metadata(log_path(fixture)).map_or(0, |log| log.len());
    let written = |local_id| {
        let inode = tree().ino();
        let logged = log_bytes();
        delete(fixture, local_id);
        if tree().ino() == inode { log_bytes() - logged } else { tree().len() }
    };
    blocks.map(written).sum()
}

#[tokio::test]
async fn a_delete_writes_a_few_hundred_bytes_in_a_small_container_and_in_a_large_one() {
    for (blocks, is_sealed) in [(100, true), (1000, true), (100, false), (1000, false)] {
        let fixture = finalized_with(blocks, is_sealed).await;
        // Rewriting the tree takes 45 bytes for each block. These deletes include at least one fold.
        let written = bytes_written_by_deleting(&fixture, 1..100);
        assert!((300..800).contains(&(written / 99)), "{written} bytes with {blocks} blocks");
    }
}

#[tokio::test]
async fn no_log_is_written_before_finalization() {
    let fixture = Fixture::with([]).await;
    append_tiny(&fixture, 0..200).await;
    fixture.replica().seal().unwrap();
    delete(&fixture, 1);
    assert!(!log_path(&fixture).exists());
}

#[tokio::test]
async fn a_restart_a_peer_and_a_rebuild_all_see_the_logged_tombstones() {
    let fixture = finalized_with(200, true).await;
    delete(&fixture, 5);
    fixture.replica().mark_absent(&[LocalId(900)]).unwrap();
    let log = fs::read(log_path(&fixture)).unwrap();
    let before = fixture.replica().report();

    let fixture = fixture.restart().await;
    let sent = tree::read(&Replica::tree_file(&fixture.replica()).unwrap(), ID).unwrap();
    assert_eq!((&sent.blocks, &sent.tombstones), (&fixture.replica().blocks().unwrap(), &before.tombstones));
    assert_eq!(fs::read(log_path(&fixture)).unwrap(), log, "neither had a reason to rewrite the tree");

    let fixture = without_index(fixture).await;
    assert_eq!(deleted(&fixture), [0, 5, 900]);
    assert_eq!(ReplicaReport { scanned_at_ms: before.scanned_at_ms, ..fixture.replica().report() }, before);
}

#[tokio::test]
async fn an_index_from_before_a_logged_delete_catches_up() {
    let fixture = finalized_with(200, true).await;
    let old = tempfile::tempdir().unwrap();
    fixture.volume.database.checkpoint(&old.path().join("db")).unwrap();
    delete(&fixture, 5);
    let dir = fixture.stop().await;
    fs::remove_dir_all(dir.path().join("db")).unwrap();
    fs::rename(old.path().join("db"), dir.path().join("db")).unwrap();
    assert_eq!(deleted(&Fixture::open(dir)), [0, 5]);
}

/// The replica is open, so each entry also lists the blocks that were written since the one before.
#[tokio::test]
async fn a_torn_or_damaged_entry_costs_no_chunk_and_at_most_its_own_tombstone() {
    for (fault, without_the_index) in [("none", vec![0, 1, 2, 3]), ("torn", vec![0, 1, 2]), ("damaged", vec![0, 1, 3])]
    {
        for keeps_index in [true, false] {
            let fixture = finalized_with(200, false).await;
            for local_id in 1..=3 {
                append_tiny(&fixture, 199 + local_id..200 + local_id).await;
                delete(&fixture, local_id);
            }
            let mut log = fs::read(log_path(&fixture)).unwrap();
            let middle = log.len() / 2;
            match fault {
                "torn" => log.truncate(log.len() - 1),
                "damaged" => log[middle] ^= 1,
                _ => {}
            }
            fs::write(log_path(&fixture), log).unwrap();
            let fixture = if keeps_index { fixture.restart().await } else { without_index(fixture).await };
            let expected = if keeps_index { &[0, 1, 2, 3][..] } else { &without_the_index };
            assert_eq!(deleted(&fixture), expected, "{fault}");
            let report = fixture.replica().report();
            assert_eq!((report.live_blocks, report.damaged_chunks), (203 - expected.len() as u64, 0), "{fault}");
        }
    }
}

#[tokio::test]
async fn the_next_delete_or_start_repairs_a_log_that_is_torn_damaged_or_lost() {
    for fault in ["torn", "damaged", "lost"] {
        for restarts in [false, true] {
            let mut fixture = finalized_with(200, true).await;
            delete(&fixture, 1);
            let log = File::options().write(true).open(log_path(&fixture)).unwrap();
            match fault {
                "torn" => log.set_len(20),
                "damaged" => log.write_all_at(b"rotten", 20),
                _ => fs::remove_file(log_path(&fixture)),
            }
            .unwrap();
            if restarts {
                fixture = fixture.restart().await;
            } else {
                delete(&fixture, 2);
            }
            let expected = if restarts { &[0, 1][..] } else { &[0, 1, 2] };
            assert_eq!(deleted(&without_index(fixture).await), expected, "{fault}");
        }
    }
}

#[tokio::test]
async fn a_log_that_a_crash_left_beside_the_folded_tree_is_ignored() {
    let fixture = finalized_with(200, false).await;
    delete(&fixture, 1);
    let log = fs::read(log_path(&fixture)).unwrap();
    append_tiny(&fixture, 200..201).await;
    fixture.replica().seal().unwrap();
    let before = fixture.replica().report();
    fs::write(log_path(&fixture), log).unwrap();
    let after = without_index(fixture).await.replica().report();
    assert_eq!(ReplicaReport { scanned_at_ms: before.scanned_at_ms, ..after }, before);
}

#[tokio::test]
async fn a_copy_gets_the_logged_tombstones() {
    let source = finalized_with(200, true).await;
    delete(&source, 7);
    assert!(log_path(&source).exists());
    let target = Fixture::open(tempfile::tempdir().unwrap());
    let copy = target.create(ID, ReplicaIndex::COPY, ReplicaState::Recovering, MIB).unwrap();
    reconcile(&copy, &[source.replica()], WITNESSES).await.unwrap();
    assert_eq!((deleted(&target), copy.report().tombstones), (vec![0, 7], source.replica().report().tombstones));
}

#[test]
fn a_fuzzed_log_never_reaches_a_peer() {
    let fixture = tokio::runtime::Runtime::new().unwrap().block_on(finalized_with(60, true));
    [1, 2].into_iter().for_each(|local_id| delete(&fixture, local_id));
    let tree_path = fixture.data_path().with_file_name("tree");
    let [tree, log] = [&tree_path, &log_path(&fixture)].map(|path| fs::read(path).unwrap());
    let sent = Replica::tree_file(&fixture.replica()).unwrap();
    ozone_fuzz::fuzz(200, &[&log], |input| {
        fs::write(&tree_path, &tree).and_then(|()| fs::write(log_path(&fixture), input)).unwrap();
        assert!(Replica::tree_file(&fixture.replica()).unwrap() == sent);
        input == log
    });
}
