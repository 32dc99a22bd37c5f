//! A sparse replica is compacted, with a crash, a delete, damage or a full volume at each step.

use std::io::Write;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, symlink};

use ozone_proto::{Block, ReplicaRecord};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

use super::rebuild::without_index;
use super::*;
use crate::replica::full_scan::scan_now;

const BLOCKS: u64 = 200;
const SMALL: usize = 4096;
/// These blocks hold only zeros, so their data passes its checksums even after its pages have been freed.
const ZERO_BLOCKS: Range<u64> = 120..140;

fn small(local_id: u64) -> ChunkData {
    if ZERO_BLOCKS.contains(&local_id) {
        return zeros(SMALL as u64);
    }
    with_checksums((0..SMALL as u64).map(|at| (at % 251 * (local_id + 1) % 255 + 1) as u8).collect())
}

/// A closed replica whose blocks with even ids are deleted.
async fn sparse_with(blocks: u64) -> Fixture {
    let fixture = Fixture::with([]).await;
    let replica = fixture.replica();
    for first in (0..blocks).step_by(20) {
        let appends = (first..first + 20).map(|local_id| replica.append(chunk(local_id, 0), small(local_id)));
        futures::future::try_join_all(appends).await.unwrap();
    }
    replica.seal().unwrap();
    replica.close(&replica.report().checksum).unwrap();
    replica.delete_blocks(&Vec::from_iter((0..blocks).step_by(2).map(LocalId))).unwrap();
    fixture
}

fn odd_blocks() -> Vec<u64> {
    (1..BLOCKS).step_by(2).collect()
}

fn readable(fixture: &Fixture) -> Vec<u64> {
    let replica = fixture.replica();
    let holds = |id: &u64| Replica::read(&replica, chunk(*id, 0), 0..SMALL).is_ok_and(|read| read == small(*id));
    (0..BLOCKS).filter(holds).collect()
}

/// Compacts the replica, and returns the number of batches.
fn compact(fixture: &Fixture) -> usize {
    let replica = fixture.replica();
    let batches = replica.plan_compaction().unwrap();
    for batch in &batches {
        replica.compact(batch).unwrap();
    }
    batches.len()
}

/// The disk space of the data file, as a percentage of the bytes of the live chunks.
fn percent_of_live(fixture: &Fixture) -> u64 {
    fs::metadata(fixture.data_path()).unwrap().blocks() * 512 * 100 / fixture.replica().report().live_bytes
}

/// Stores the holes of the data file as zeros, as a tool does that copies a file without its holes.
fn fill_holes(fixture: &Fixture) {
    fixture.data_file().write_all_at(&fs::read(fixture.data_path()).unwrap(), 0).unwrap();
}

/// The blocks that can be read, and the number of chunks that are reported as damaged.
fn readable_and_damaged(fixture: &Fixture) -> (Vec<u64>, u64) {
    (readable(fixture), fixture.replica().report().damaged_chunks)
}

fn scan_is_triggered(fixture: &Fixture) -> bool {
    fixture.volume.scan_wanted.notified().now_or_never().is_some()
}

#[tokio::test]
async fn compaction_frees_the_space_of_small_deleted_chunks_once_and_changes_no_report() {
    let fixture = sparse_with(1200).await;
    let before = fixture.replica().report();
    let used = fixture.volume.space.usage().used;
    assert!(percent_of_live(&fixture) > 190);
    assert_eq!(compact(&fixture), 2);
    assert!(percent_of_live(&fixture) <= 102, "{}", percent_of_live(&fixture));
    assert!(fixture.volume.space.usage().used < used - 2 * MIB);
    assert_eq!((readable(&fixture), fixture.replica().report()), (odd_blocks(), before));
    assert_eq!(compact(&fixture), 0);
}

#[tokio::test]
async fn a_crash_after_any_step_loses_nothing_and_the_space_returns_in_the_end() {
    for step in ["half appended", "appended", "committed", "punched", "done"] {
        for keeps_index in [true, false] {
            let fixture = sparse_with(BLOCKS).await;
            let before = fixture.replica().report();
            let old_data = fs::read(fixture.data_path()).unwrap();
            let old = tempfile::tempdir().unwrap();
            fixture.volume.database.checkpoint(&old.path().join("db")).unwrap();
            assert_eq!(compact(&fixture), 1);

            // Undo what the compaction did after the step.
            if ["half appended", "appended", "committed"].contains(&step) {
                fixture.data_file().write_all_at(&old_data, 0).unwrap();
            }
            if step == "half appended" {
                fixture.data_file().set_len(old_data.len() as u64 + 100_000).unwrap();
            }
            let record = ReplicaRecord { unsettled: step != "done", ..fixture.replica().record() };
            let mut transaction = fixture.volume.database.transaction();
            transaction.put(&REPLICAS, number_key(ID.0), &record);
            transaction.commit().unwrap();
            let dir = fixture.stop().await;
            if step.ends_with("appended") || !keeps_index {
                fs::remove_dir_all(dir.path().join("db")).unwrap();
            }
            if step.ends_with("appended") && keeps_index {
                fs::rename(old.path().join("db"), dir.path().join("db")).unwrap();
            }

            let fixture = Fixture::open(dir);
            assert_eq!(readable(&fixture), odd_blocks(), "{step}");
            fixture.replica().close(&before.checksum).unwrap();
            compact(&fixture);
            assert!(percent_of_live(&fixture) <= 104, "{step}: {}", percent_of_live(&fixture));
            let fixture = without_index(fixture).await;
            let after = fixture.replica().report();
            assert_eq!((after.checksum, after.tombstones), (before.checksum, before.tombstones), "{step}");
            assert_eq!(readable(&fixture), odd_blocks(), "{step}");
        }
    }
}

#[tokio::test]
async fn records_from_before_a_compaction_are_pointed_at_the_moved_frames_before_anything_is_freed() {
    for first_use in ["scan", "delete", "compaction"] {
        let fixture = sparse_with(BLOCKS).await;
        let ids = odd_blocks().into_iter().map(|local_id| chunk(local_id, 0));
        let old: Vec<_> = ids.map(|id| (id, fixture.volume.chunk(id).unwrap().unwrap())).collect();
        compact(&fixture);
        let mut transaction = fixture.volume.database.transaction();
        old.iter().for_each(|(id, record)| transaction.put(&CHUNKS, chunk_key(*id), record));
        transaction.commit().unwrap();
        let fixture = fixture.restart().await;
        let mut expected = odd_blocks();
        match first_use {
            "scan" => scan_now(&fixture.replica()).await.unwrap(),
            "delete" => fixture.replica().delete_blocks(&[LocalId(expected.remove(0))]).unwrap(),
            _ => {
                // With the old pages in use again, as zeros, the file looks worth examining.
                fixture.data_file().write_all_at(&[0; 100_000], 0).unwrap();
                assert_eq!(compact(&fixture), 0);
            }
        }
        let expected = (expected, 0);
        assert_eq!(readable_and_damaged(&fixture), expected, "{first_use}");
        assert_eq!(readable_and_damaged(&without_index(fixture).await), expected, "{first_use}, after a rebuild");
    }
}

#[tokio::test]
async fn a_start_notices_that_the_index_has_lost_a_compaction() {
    for keeps_holes in [true, false] {
        let fixture = sparse_with(BLOCKS).await;
        let old = tempfile::tempdir().unwrap();
        fixture.volume.database.checkpoint(&old.path().join("db")).unwrap();
        compact(&fixture);
        if !keeps_holes {
            fill_holes(&fixture);
        }
        let dir = fixture.stop().await;
        fs::remove_dir_all(dir.path().join("db")).unwrap();
        fs::rename(old.path().join("db"), dir.path().join("db")).unwrap();

        let fixture = Fixture::open(dir);
        assert_eq!(readable_and_damaged(&fixture), (odd_blocks(), 0), "keeps holes: {keeps_holes}");
        scan_now(&fixture.replica()).await.unwrap();
        assert_eq!(fixture.replica().report().state(), ReplicaState::Closed);
        assert_eq!(readable_and_damaged(&without_index(fixture).await), (odd_blocks(), 0));
    }
}

#[tokio::test]
async fn freed_pages_that_read_as_allocated_zeros_are_recognized_by_their_missing_headers() {
    let fixture = sparse_with(BLOCKS).await;
    let id = chunk(51, 0);
    let old = fixture.volume.chunk(id).unwrap().unwrap();
    compact(&fixture);
    fill_holes(&fixture);
    let mut transaction = fixture.volume.database.transaction();
    transaction.put(&CHUNKS, chunk_key(id), &old);
    transaction.commit().unwrap();
    let fixture = fixture.restart().await;
    scan_now(&fixture.replica()).await.unwrap();
    assert_eq!(readable_and_damaged(&fixture), (odd_blocks(), 0));
}

#[tokio::test]
async fn nothing_moves_while_a_reconciliation_has_left_the_replica_unsettled() {
    let fixture = sparse_with(BLOCKS).await;
    let replica = fixture.replica();
    let batches = replica.plan_compaction().unwrap();
    let position = fixture.position_of(chunk(51, 0));
    replica.store_fetched(&[]).unwrap();
    assert!(replica.compact(&batches[0]).is_err());
    assert_eq!(fixture.position_of(chunk(51, 0)), position);

    replica.finish_reconciling(FailureCause::None).unwrap();
    assert_eq!(replica.compact(&batches[0]).unwrap().moved_bytes, 100 * SMALL as u64);
}

#[tokio::test]
async fn a_write_error_during_a_compaction_starts_a_scan() {
    let fixture = sparse_with(BLOCKS).await;
    let replica = fixture.replica();
    let batches = replica.plan_compaction().unwrap();
    // A sealed file in memory stands in for a failing disk. It can be read, and refuses both writes and holes.
    let mut failing = File::from(memfd_create("data", MemfdFlags::ALLOW_SEALING | MemfdFlags::CLOEXEC).unwrap());
    failing.write_all(&fs::read(fixture.data_path()).unwrap()).unwrap();
    fcntl_add_seals(&failing, SealFlags::WRITE | SealFlags::GROW).unwrap();
    fs::remove_file(fixture.data_path()).unwrap();
    symlink(format!("/proc/self/fd/{}", failing.as_raw_fd()), fixture.data_path()).unwrap();

    assert_eq!(replica.compact(&batches[0]).unwrap_err().kind(), std::io::ErrorKind::PermissionDenied);
    assert!(replica.record().needs_scan && scan_is_triggered(&fixture));
    assert_eq!((replica.report().state(), readable(&fixture)), (ReplicaState::Unhealthy, odd_blocks()));
}

#[tokio::test]
async fn a_block_that_is_deleted_after_the_plan_stays_deleted() {
    let fixture = sparse_with(BLOCKS).await;
    let replica = fixture.replica();
    let batches = replica.plan_compaction().unwrap();
    replica.delete_blocks(&[LocalId(1)]).unwrap();
    assert_eq!(replica.compact(&batches[0]).unwrap().moved_bytes, 99 * SMALL as u64);
    assert_eq!(readable(&fixture), odd_blocks()[1..]);
}

#[tokio::test]
async fn a_damaged_chunk_is_reported_and_nothing_moves_until_it_is_repaired() {
    let [source, fixture] = [sparse_with(BLOCKS).await, sparse_with(BLOCKS).await];
    let replica = fixture.replica();
    let batches = replica.plan_compaction().unwrap();
    fixture.data_file().write_all_at(&[0], fixture.position_of(chunk(51, 0)).unwrap()).unwrap();
    let data = fs::read(fixture.data_path()).unwrap();
    for _ in 0..2 {
        assert!(replica.compact(&batches[0]).is_err());
    }
    assert_eq!((replica.report().state(), replica.report().damaged_chunks), (ReplicaState::Unhealthy, 1));
    assert!(fs::read(fixture.data_path()).unwrap() == data);

    reconcile(&replica, &[source.replica()], WITNESSES).await.unwrap();
    assert_eq!((compact(&fixture), readable(&fixture)), (1, odd_blocks()));
}

#[tokio::test]
async fn a_full_volume_puts_the_compaction_off_and_leaves_the_replica_healthy() {
    let fixture = sparse_with(BLOCKS).await;
    let replica = fixture.replica();
    let batches = replica.plan_compaction().unwrap();
    let mut filler = 0;
    fixture.volume.space.record_size(&mut filler, CAPACITY);
    assert_eq!(replica.compact(&batches[0]).unwrap_err().kind(), std::io::ErrorKind::StorageFull);
    assert_eq!((replica.report().state(), readable(&fixture)), (ReplicaState::Closed, odd_blocks()));
    assert!(!scan_is_triggered(&fixture));

    // The volume is still too full for new containers, and has room for one batch.
    fixture.volume.space.record_size(&mut filler, CAPACITY - 11 * MIB);
    assert_eq!((fixture.volume.space.usage().room(), compact(&fixture)), (0, 1));
}

#[tokio::test]
async fn a_read_whose_frame_is_freed_after_it_got_the_record_runs_again() {
    let fixture = sparse_with(BLOCKS).await;
    let file = File::open(fixture.data_path()).unwrap();
    let mut attempts = 0;
    let data = fixture.replica().unless_relocated(|| {
        let position = fixture.position_of(chunk(51, 0)).unwrap();
        attempts += 1;
        compact(&fixture);
        let mut data = vec![0; SMALL];
        file.read_exact_at(&mut data, position).map(|()| data).unwrap()
    });
    assert!(attempts == 2 && data == small(51).data);
}

#[tokio::test]
async fn readers_and_the_key_scan_miss_nothing_while_chunks_move() {
    let fixture = sparse_with(BLOCKS).await;
    let replica = fixture.replica();
    let batch = replica.plan_compaction().unwrap().remove(0);
    let block = |local_id| Block { local_id, length: SMALL as u64, chunk_size: SMALL as u32, ..Block::default() };
    let blocks: Vec<_> = odd_blocks().into_iter().map(block).collect();
    std::thread::scope(|scope| {
        let compacting = scope.spawn(|| batch.chunks(2).for_each(|pair| _ = replica.compact(pair).unwrap()));
        while !compacting.is_finished() {
            assert_eq!(readable(&fixture), odd_blocks());
            assert!(replica.head(&blocks).unwrap().iter().all(|head| head.no_data.is_empty()));
        }
    });
    assert!(percent_of_live(&fixture) <= 104);
}

#[tokio::test]
async fn a_large_chunk_never_moves() {
    let fixture = Fixture::with([]).await;
    let replica = fixture.replica();
    for local_id in 0..BLOCKS {
        let length = if local_id == 101 { ozone_core::limits::SMALL_CHUNK_BYTES + 1 } else { 1000 };
        replica.append(chunk(local_id, 0), with_checksums(vec![7; length].into())).await.unwrap();
    }
    replica.seal().unwrap();
    replica.close(&replica.report().checksum).unwrap();
    replica.delete_blocks(&Vec::from_iter((0..BLOCKS).step_by(2).map(LocalId))).unwrap();
    let positions = || [51, 101].map(|local_id| fixture.position_of(chunk(local_id, 0)));
    let before = positions();
    compact(&fixture);
    assert!(positions()[0] > before[0] && positions()[1] == before[1]);
}
