//! Moves a closed replica to another volume of this datanode.
//!
//! The source is served until its copy is complete, scanned, equal and durable, and is erased only then. A crash before
//! that leaves a RECOVERING copy, which the next start erases. A crash after it leaves two whole replicas.

use std::sync::Arc;

use ozone_proto::{FailureCause, Reason, Refusal, ReplicaState};

use super::Store;
use crate::permit::MovePermit;
use crate::reconcile::{NO_WITNESSES_SUFFICE, Pace, reconcile};
use crate::replica::full_scan::scan_now;
use crate::replica::{Replica, io_refusal};
use crate::tree;
use crate::volume::Volume;

fn given_up(why: &str) -> Refusal {
    Reason::Unavailable.because(format!("the move was given up, because {why}"))
}

/// Whether `kept` is undamaged, and has the same chunks and tombstones as `other`.
fn can_replace(kept: &Replica, other: &Replica) -> bool {
    let [ours, theirs] = [kept.report(), other.report()];
    ours.state() != ReplicaState::Unhealthy
        && !kept.removed.is_cancelled()
        && kept.replica_index == other.replica_index
        && (ours.checksum, ours.tombstones) == (theirs.checksum, theirs.tombstones)
}

/// Whether a crash has left these two behind in the middle of a move, and the spare is no longer needed.
pub fn is_left_by_move(served: &Replica, spare: &Replica) -> bool {
    (served.record().made_by_move || spare.record().made_by_move)
        && served.report().state() == ReplicaState::Closed
        && can_replace(served, spare)
}

/// Awaits `work`, but fails as soon as one of the replicas is removed, or its volume stalls or leaves service.
async fn while_usable<T>(
    [one, other]: [&Replica; 2],
    work: impl Future<Output = Result<T, Refusal>>,
) -> Result<T, Refusal> {
    let ended = async |replica: &Replica| {
        replica.removed.run_until_cancelled(replica.volume.out_of_service.cancelled()).await;
    };
    tokio::select! {
        biased;
        () = ended(one) => Err(given_up("its replica or its volume is gone")),
        () = ended(other) => Err(given_up("its replica or its volume is gone")),
        done = one.volume.threads.unless_stalled(other.volume.threads.unless_stalled(work)) => done??,
    }
}

/// A move whose copy is not served yet. While it exists, no other replica of its container can be created here.
pub struct VolumeMove {
    store: Arc<Store>,
    source: Arc<Replica>,
    copy: Arc<Replica>,
}

impl Drop for VolumeMove {
    fn drop(&mut self) {
        self.store.creating.lock().remove(&self.source.id);
    }
}

impl VolumeMove {
    /// Creates the empty copy on `target`.
    pub async fn begin(store: &Arc<Store>, source: Arc<Replica>, target: Arc<Volume>) -> Result<Self, Refusal> {
        let store = store.clone();
        let volume = target.clone();
        let create = move || {
            let id = source.id;
            {
                let mut creating = store.creating.lock();
                if !store.is_only_replica(&source) || !creating.insert(id) {
                    return Err(given_up("its container has another replica here"));
                }
            }
            let bytes = source.report().live_bytes;
            let state = ReplicaState::Recovering;
            let copy = Replica::create(&target, id, source.replica_index, state, bytes, &store.changes)
                .inspect_err(|_| _ = store.creating.lock().remove(&id))
                .map_err(io_refusal)?;
            store.growing.lock().push(copy.clone());
            Ok(Self { store, source, copy })
        };
        volume.threads.run(create).await
    }

    /// Copies and scans the chunks. The source takes reads and deletions meanwhile.
    pub async fn fill(&self, bytes_per_second: u64, permit: &MovePermit) -> Result<(), Refusal> {
        let pace = Pace::new(bytes_per_second);
        let source = [pace.apply_to(self.source.clone())];
        let copying = permit.unless_aborted(reconcile(&self.copy, &source, NO_WITNESSES_SUFFICE));
        match while_usable([&self.source, &self.copy], copying).await?.cause {
            FailureCause::NoSpace => Err(Reason::NoSpace.because("the volume to move to is full")),
            // A chunk that was not delivered may have been deleted meanwhile. The digests will tell.
            _ => Ok(()),
        }
    }

    /// Gives the copy the deletions that it has missed, and serves it in place of the source if the two are then equal.
    pub async fn switch(&self) -> Result<(), Refusal> {
        let Self { store, source, copy } = self;
        let switching = async {
            let _no_commands = source.commands.write().await;
            let blocks = source.run_blocking(Replica::blocks).await.map_err(io_refusal)?;
            let catch_up =
                move |copy: &Replica| copy.apply_tombstones(&tree::diff(&copy.blocks()?, &[&blocks]).tombstones);
            copy.run_blocking(catch_up).await.map_err(io_refusal)?;
            let original = source.report();
            if original.state() != ReplicaState::Closed || !can_replace(copy, source) {
                return Err(given_up("the copy differs from its source, or the source is damaged"));
            }
            copy.run_blocking(move |copy| copy.finish_move(&original)).await.map_err(io_refusal)?;
            store.serve_first(copy);
            Ok(())
        };
        while_usable([source, copy], switching).await
    }

    /// Erases the source if the copy has taken its place, and otherwise the copy.
    pub async fn end(self) -> Result<(), Refusal> {
        if self.store.is_listed(&self.copy) {
            return erase_spare(&self.store, &self.copy, &self.source).await;
        }
        let copy = self.copy.clone();
        // The container stays reserved until the folder is gone, however long the disk takes. On a volume that has
        // left service, the copy is dealt with when the volume is opened again.
        let erase = move |copy: &Replica| {
            let erased = if copy.volume.out_of_service.is_cancelled() { Ok(()) } else { copy.destroy(None) };
            copy.removed.cancel();
            self.store.growing.lock().retain(|replica| !replica.removed.is_cancelled());
            drop(self);
            erased
        };
        copy.run_blocking(erase).await
    }
}

async fn erase_spare(store: &Arc<Store>, served: &Arc<Replica>, spare: &Arc<Replica>) -> Result<(), Refusal> {
    let store = store.clone();
    let served = served.clone();
    let erase = move |spare: &Replica| {
        if served.removed.is_cancelled() {
            return Err(given_up("the replica to keep is gone"));
        }
        store.erase(spare, None)
    };
    spare.volume.threads.unless_stalled(spare.run_blocking(erase)).await?
}

/// Erases the spare that an interrupted move has left, once a scan has shown that the served replica is whole.
pub async fn finish_interrupted_move(
    store: &Arc<Store>,
    served: &Arc<Replica>,
    spare: &Arc<Replica>,
) -> Result<(), Refusal> {
    let scan = async {
        let _guard = served.maintenance.lock().await;
        scan_now(served).await.map_err(io_refusal)
    };
    while_usable([served, spare], scan).await?;
    if is_left_by_move(served, spare) { erase_spare(store, served, spare).await } else { Ok(()) }
}
