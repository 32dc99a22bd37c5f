//! Replicas on real volumes, without the network: crashes, closing, scans and repairs.

mod compaction;
mod convergence;
mod forgery;
mod moves;
mod rebuild;
mod spares;
mod stripes;
mod tombstones;
mod trees;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use ozone_core::checksum::with_checksums;
use ozone_core::disk::Owner;
use ozone_core::ids::{ContainerId, LocalId};
use ozone_core::limits::MIB;
use ozone_core::version::Version;
use ozone_erasure::ReplicaIndex;
use ozone_proto::{ChunkData, ChunkId, FailureCause, Reason, Refusal, ReplicaState, Role};
use ozone_tables::{Source, number_key};
use tempfile::TempDir;

use crate::reconcile::{Peer, reconcile};
use crate::replica::Replica;
use crate::replica::changes::ChangeTracker;
use crate::replica::full_scan::scan_throttled;
use crate::store::Store;
use crate::volume::Volume;
use crate::volume::index::{CHUNKS, REPLICAS, chunk_key};

const ID: ContainerId = ContainerId(1);
const CAPACITY: u64 = 64 * MIB;
const OWNER: Owner<'_> = Owner { cluster_id: "test", role: Role::Datanode, name: "dn", software: Version::FIRST };
const CHUNK: u64 = 20_000;
/// The number of witnesses for three copies with a write quorum of two, and for five indexes with a quorum of four.
const WITNESSES: usize = 2;

/// A store with one volume in a temporary folder.
struct Fixture {
    store: Store,
    volume: Arc<Volume>,
    unreported: Arc<crate::replica::changes::Unreported>,
    dir: TempDir,
}

fn chunk(local_id: u64, index: u64) -> ChunkId {
    ChunkId { container: ID.0, local_id, offset: index * CHUNK }
}

fn content(id: ChunkId) -> ChunkData {
    with_checksums((0..CHUNK).map(|at| ((at + id.offset) % 251 + id.local_id) as u8 | 1).collect())
}

fn zeros(length: u64) -> ChunkData {
    with_checksums(Bytes::from(vec![0; length as usize]))
}

impl Fixture {
    fn open(dir: TempDir) -> Self {
        let changes = ChangeTracker::default();
        let unreported = changes.subscribe();
        let store = Store::open(&[dir.path().to_owned()], OWNER, CAPACITY, changes).unwrap();
        Self { volume: store.volumes().remove(0), store, unreported, dir }
    }

    fn create(
        &self,
        id: ContainerId,
        replica_index: ReplicaIndex,
        state: ReplicaState,
        size: u64,
    ) -> Result<Arc<Replica>, Refusal> {
        let replica = self.store.create(&self.store.volume_for(state, size)?, id, replica_index, state, size)?;
        assert!(self.heartbeat_is_triggered(), "a new replica is reported at once");
        Ok(replica)
    }

    /// Creates a store with one open replica that holds these chunks.
    async fn with(chunks: impl IntoIterator<Item = ChunkId>) -> Self {
        let fixture = Self::open(tempfile::tempdir().unwrap());
        let replica = fixture.create(ID, ReplicaIndex::COPY, ReplicaState::Open, CAPACITY).unwrap();
        futures::future::try_join_all(chunks.into_iter().map(|id| replica.append(id, content(id)))).await.unwrap();
        fixture
    }

    async fn stop(self) -> TempDir {
        let Self { store, volume, dir, .. } = self;
        drop((store, volume));
        // The thread that wrote the last batch releases the volume just after it has replied.
        while ozone_core::disk::Folder::lock(dir.path()).is_err() {
            tokio::task::yield_now().await;
        }
        dir
    }

    async fn restart(self) -> Self {
        Self::open(self.stop().await)
    }

    fn replica(&self) -> Arc<Replica> {
        self.store.get(ID).unwrap()
    }

    fn data_path(&self) -> PathBuf {
        self.volume.container_dir(ID).join("data")
    }

    fn data_file(&self) -> File {
        File::options().write(true).open(self.data_path()).unwrap()
    }

    fn position_of(&self, id: ChunkId) -> Option<u64> {
        let record = self.volume.database.get(&CHUNKS, chunk_key(id)).unwrap();
        record.filter(|record| !record.checksums.is_empty()).map(|record| record.data_start)
    }

    fn holds(&self, id: ChunkId) -> bool {
        Replica::read(&self.replica(), id, 0..CHUNK as usize).is_ok_and(|read| read == content(id))
    }

    /// Whether an immediate heartbeat was requested. This clears the request, as sending the heartbeat would.
    fn heartbeat_is_triggered(&self) -> bool {
        self.unreported.urgent.notified().now_or_never().is_some()
    }
}

#[tokio::test]
async fn records_lost_with_the_power_are_rebuilt_from_the_whole_frames_wherever_the_file_is_torn() {
    for torn_bytes in [0, 1, CHUNK, CHUNK + 1, CHUNK + 20] {
        let fixture = Fixture::with([]).await;
        let empty = fixture.replica().record();
        for id in rebuild::blocks(3) {
            fixture.replica().append(id, content(id)).await.unwrap();
        }
        let mut transaction = fixture.volume.database.transaction();
        transaction.delete_range(&CHUNKS, number_key(0), number_key(u64::MAX));
        transaction.put(&REPLICAS, number_key(ID.0), &empty);
        transaction.commit().unwrap();
        fixture.data_file().set_len(fs::metadata(fixture.data_path()).unwrap().len() - torn_bytes).unwrap();

        let fixture = fixture.restart().await;
        assert_eq!([0, 1, 2].map(|local_id| fixture.holds(chunk(local_id, 0))), [true, true, torn_bytes == 0]);
        let report = fixture.replica().report();
        assert_eq!((report.state(), report.checksum.len()), (ReplicaState::QuasiClosed, 32));
        let late = fixture.replica().append(chunk(9, 0), zeros(1)).await;
        assert_eq!(late.unwrap_err().reason(), Reason::ContainerNotOpen);
    }
}

#[tokio::test]
async fn a_copy_that_a_crash_interrupted_is_neither_read_nor_kept() {
    let source = Fixture::with([chunk(1, 0)]).await;
    let target = Fixture::open(tempfile::tempdir().unwrap());
    source.replica().seal().unwrap();
    target.create(ID, ReplicaIndex::COPY, ReplicaState::Recovering, CHUNK).unwrap();
    assert_eq!(reconcile(&target.replica(), &[source.replica()], WITNESSES).await.unwrap().bytes_fetched, CHUNK);
    assert!(!target.holds(chunk(1, 0)));
    let target = target.restart().await;
    assert!(target.store.get(ID).is_err() && !target.data_path().exists());
}

/// The assertions are labelled with letters. At B and C, each of two containers finds the volume full for the first
/// time. At D and E, they find it full again.
#[tokio::test]
async fn a_full_volume_triggers_one_immediate_heartbeat_for_each_container() {
    let fixture = Fixture::with([]).await;
    let first = fixture.replica();
    let second = fixture.create(ContainerId(2), ReplicaIndex::COPY, ReplicaState::Open, CAPACITY).unwrap();
    let write = async |replica: &Arc<Replica>, local_id, length| {
        replica.append(ChunkId { container: replica.id.0, local_id, offset: 0 }, zeros(length)).await
    };
    // The two containers' size limits add up to more than the volume has. That alone closes neither.
    let mut local_id = 0;
    while !write(&first, local_id, MIB).await.unwrap() {
        assert!(!fixture.heartbeat_is_triggered());
        local_id += 1;
    }
    assert_eq!(local_id, 51);
    assert!(fixture.heartbeat_is_triggered(), "B");
    assert!(write(&second, 100, 10).await.unwrap() && fixture.heartbeat_is_triggered(), "C");
    assert!(write(&first, 101, 10).await.unwrap() && !fixture.heartbeat_is_triggered(), "D");
    // Suppose that the immediate heartbeats were lost: the regular one still carries both requests.
    assert!(write(&second, 102, 10).await.unwrap() && !fixture.heartbeat_is_triggered(), "E");
    assert_eq!(fixture.unreported.take(10).0, [first.id, second.id]);
    assert_eq!([first.report().state(), second.report().state()], [ReplicaState::Closing; 2]);

    // Past the hard limit no data is accepted, from writers or from peers. A delete makes room again.
    assert_eq!(write(&first, 103, 4 * MIB).await.unwrap_err().reason(), Reason::NoSpace);
    assert_eq!(
        fixture.create(ContainerId(3), ReplicaIndex::COPY, ReplicaState::Recovering, 1).err().unwrap().reason(),
        Reason::NoSpace
    );
    first.delete_blocks(&[0, 1, 2, 3, 4, 5].map(LocalId)).unwrap();
    assert!(fixture.store.volume_reports()[0].room > 5 * MIB);
}

#[tokio::test]
async fn a_quota_that_refuses_a_write_makes_the_volume_full_until_a_probe_finds_room() {
    let fixture = Fixture::with([chunk(1, 0)]).await;
    fixture.volume.space.note_failure(&rustix::io::Errno::DQUOT.into());
    let report = fixture.store.volume_reports().remove(0);
    assert_eq!((report.failed, report.room), (false, 0));
    assert_eq!(fixture.replica().append(chunk(2, 0), zeros(1)).await.unwrap_err().reason(), Reason::NoSpace);
    fixture.replica().delete_blocks(&[LocalId(1)]).unwrap();
    fixture.volume.probe().unwrap();
    assert!(fixture.store.volume_reports()[0].room > 0);
}

#[tokio::test]
async fn an_index_that_a_quota_has_stopped_fails_the_probe_once_there_is_room_to_open_it_again() {
    let fixture = Fixture::with([]).await;
    let refused = || Err(rustix::io::Errno::DQUOT.into());
    assert_eq!(fixture.volume.interpret_probe(refused()).unwrap_err().kind(), std::io::ErrorKind::QuotaExceeded);
    fixture.volume.space.record_size(&mut 0, CAPACITY);
    fixture.volume.interpret_probe(refused()).unwrap();
}

#[tokio::test]
async fn a_container_asks_to_close_at_90_percent_or_when_it_is_damaged() {
    let fixture = Fixture::with([chunk(1, 0)]).await;
    let small = fixture.create(ContainerId(2), ReplicaIndex::COPY, ReplicaState::Open, 10 * MIB).unwrap();
    for local_id in 1..=9 {
        let closing = small.append(ChunkId { container: 2, local_id, offset: 0 }, zeros(MIB)).await.unwrap();
        assert_eq!((closing, fixture.heartbeat_is_triggered()), (local_id == 9, local_id == 9));
    }
    fixture.data_file().set_len(0).unwrap();
    assert!(!fixture.holds(chunk(1, 0)) && fixture.heartbeat_is_triggered());
    assert_eq!(fixture.replica().report().state(), ReplicaState::Unhealthy);
}

#[tokio::test]
async fn a_repair_without_room_fails_with_no_space_and_writes_nothing() {
    let source = Fixture::with([chunk(1, 0)]).await;
    let full = Fixture::with([]).await;
    [&source, &full].iter().for_each(|fixture| fixture.replica().seal().unwrap());
    full.volume.space.record_size(&mut 0, CAPACITY);
    assert_eq!(reconcile(&full.replica(), &[source.replica()], WITNESSES).await.unwrap().cause, FailureCause::NoSpace);
    assert_eq!(fs::metadata(full.data_path()).unwrap().len(), 0);
    assert_eq!(
        reconcile::<Arc<Replica>>(&full.replica(), &[], WITNESSES).await.unwrap().cause,
        FailureCause::NoPeerFound
    );
    assert_eq!(full.replica().report().reconciliations, 2);
}

#[tokio::test]
async fn the_background_scan_keeps_to_its_rate_and_goes_on_after_a_restart() {
    let fixture = Fixture::with((0..500).map(|local_id| chunk(local_id, 0))).await;
    let replica = fixture.replica();
    tokio::select! {
        // At one byte a second, it cannot get past its first step.
        _ = scan_throttled(&replica, 1) => panic!("the scan ignored its rate"),
        () = async { while replica.record().scan_cursor.is_none() { tokio::task::yield_now().await } } => drop(replica),
    }
    for local_id in [0, 499] {
        fixture.data_file().write_all_at(&[0], fixture.position_of(chunk(local_id, 0)).unwrap()).unwrap();
    }
    let fixture = fixture.restart().await;
    scan_throttled(&fixture.replica(), u64::MAX).await.unwrap();
    assert_eq!((fixture.replica().report().damaged_chunks, fixture.replica().record().scan_cursor), (1, None));
}

/// A peer that lets the test act between the comparison of the trees and the fetch.
struct InterferingPeer<F>(Arc<Replica>, F);

impl<F: Fn() + Sync> Peer for InterferingPeer<F> {
    fn name(&self) -> &str {
        "meddling"
    }

    async fn tree_file(&self) -> Result<Vec<u8>, Refusal> {
        Replica::tree_file(&self.0)
    }

    async fn read(&self, chunk: ChunkId, index: u32, length: u32) -> Result<ChunkData, Refusal> {
        (self.1)();
        Peer::read(&self.0, chunk, index, length).await
    }

    async fn report_damage(&self, _: ChunkId) {}
}

#[tokio::test]
async fn a_block_or_a_container_that_is_deleted_during_its_repair_stays_deleted() {
    let source = Fixture::with([chunk(1, 0), chunk(1, 1), chunk(2, 0)]).await;
    let target = Fixture::with([chunk(1, 0)]).await;
    [&source, &target].iter().for_each(|fixture| fixture.replica().seal().unwrap());
    let replica = target.replica();
    reconcile(
        &replica,
        &[InterferingPeer(source.replica(), || replica.delete_blocks(&[LocalId(1)]).unwrap())],
        WITNESSES,
    )
    .await
    .unwrap();
    assert_eq!([chunk(1, 0), chunk(1, 1), chunk(2, 0)].map(|id| target.holds(id)), [false, false, true]);

    let target = Fixture::with([]).await;
    let replica = target.replica();
    replica.seal().unwrap();
    assert_eq!(target.store.remove(&replica, Some(b"another root")).unwrap_err().reason(), Reason::PreconditionFailed);
    let outcome = reconcile(
        &replica,
        &[InterferingPeer(source.replica(), || target.store.remove(&replica, None).unwrap())],
        WITNESSES,
    )
    .await;
    assert!(outcome.is_err() && !target.data_path().exists());
    assert!(target.volume.database.scan(&CHUNKS, []).unwrap().next().is_none());
}

#[tokio::test]
async fn a_replica_that_is_being_reconciled_can_be_copied() {
    let source = Fixture::with([chunk(1, 0)]).await;
    let target = Fixture::open(tempfile::tempdir().unwrap());
    let replica = source.replica();
    replica.seal().unwrap();
    let _reconciling = replica.maintenance.lock().await;
    let copy = target.create(ID, ReplicaIndex::COPY, ReplicaState::Recovering, CHUNK).unwrap();
    reconcile(&copy, &[source.replica()], WITNESSES).await.unwrap();
    copy.finish_recovering().unwrap();
    assert!(target.holds(chunk(1, 0)) && copy.report().checksum == replica.report().checksum);
}

#[tokio::test]
async fn a_replica_that_cannot_be_recovered_or_settled_does_not_pass_for_a_good_one() {
    let fixture = Fixture::with([chunk(1, 0)]).await;
    fs::remove_file(fixture.data_path()).unwrap();
    let report = fixture.restart().await.replica().report();
    assert_eq!((report.state(), report.took_writes), (ReplicaState::Unhealthy, false));

    let fixture = Fixture::with([chunk(1, 0)]).await;
    let obstacle = fixture.data_path().with_file_name("tree.new");
    fs::create_dir(&obstacle).unwrap();
    assert!(fixture.replica().seal().is_err());
    assert_eq!(fixture.replica().report().state(), ReplicaState::Unhealthy);
    fs::remove_dir(obstacle).unwrap();
    fixture.replica().seal().unwrap();
    assert_eq!(fixture.replica().report().state(), ReplicaState::QuasiClosed);
}

#[tokio::test]
async fn a_replica_whose_folder_was_removed_can_still_be_sealed_and_have_its_blocks_deleted() {
    let fixture = Fixture::with([chunk(1, 0)]).await;
    fs::remove_dir_all(fixture.volume.container_dir(ID)).unwrap();
    fixture.replica().seal().unwrap();
    fixture.replica().delete_blocks(&[LocalId(1)]).unwrap();
    assert_eq!(fixture.replica().report().checksum.len(), 32);
}
