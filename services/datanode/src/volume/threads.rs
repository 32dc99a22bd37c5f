//! A volume's share of the process's threads, so that a disk which hangs holds up nothing on the other disks.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ozone_core::node::blocking;
use ozone_proto::{Reason, Refusal};
use tokio::sync::{Semaphore, watch};

/// All volumes together get this many threads for reads, and as many for other work. That leaves a quarter of Tokio's
/// 512 blocking threads for appends and probes, which take one for each open replica and each volume.
const THREADS_OF_EACH_KIND: usize = 192;
const MIN_THREADS_A_VOLUME: usize = 2;
/// How long a read may take on a stalled volume. A frozen filesystem still reads, and may hold the only copy.
const STALLED_READ_LIMIT: Duration = Duration::from_secs(1);

/// By default all RocksDB instances of a process share one thread for flushes and one for compactions. An instance
/// uses one of each at a time, so with a pair for each volume none waits for another's disk.
pub fn give_rocksdb_threads(volumes: usize) -> io::Result<()> {
    let threads = i32::try_from(volumes.max(1)).map_err(io::Error::other)?;
    let mut shared = rocksdb::Env::new().map_err(io::Error::other)?;
    shared.set_high_priority_background_threads(threads);
    shared.set_low_priority_background_threads(threads);
    Ok(())
}

pub struct Threads {
    volume: PathBuf,
    readers: Arc<Semaphore>,
    workers: Arc<Semaphore>,
    stalled: watch::Sender<bool>,
}

async fn run_within<T: Send + 'static>(share: &Arc<Semaphore>, work: impl FnOnce() -> T + Send + 'static) -> T {
    // The permit goes with the work, because the thread stays taken even if the caller gives up.
    let permit = share.clone().acquire_owned().await;
    blocking(move || {
        let _permit = permit;
        work()
    })
    .await
}

impl Threads {
    /// The share of one of a datanode's `volumes`.
    pub fn new(volume: &Path, volumes: usize) -> Self {
        let threads = (THREADS_OF_EACH_KIND / volumes.max(1)).max(MIN_THREADS_A_VOLUME);
        Self {
            volume: volume.to_owned(),
            readers: Arc::new(Semaphore::new(threads)),
            workers: Arc::new(Semaphore::new(threads)),
            stalled: watch::Sender::new(false),
        }
    }

    pub fn is_stalled(&self) -> bool {
        *self.stalled.borrow()
    }

    pub fn set_stalled(&self, stalled: bool) {
        self.stalled.send_replace(stalled);
    }

    async fn stall(&self) {
        // This fails only once the sender is gone, and `self` holds it.
        let _ = self.stalled.subscribe().wait_for(|stalled| *stalled).await;
    }

    fn no_answer(&self) -> Refusal {
        Reason::Unavailable.because(format!("the volume {} does not answer", self.volume.display()))
    }

    /// Runs disk work, and waits for as long as that takes.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        run_within(&self.workers, work).await
    }

    /// Does not start `work` on a stalled volume, and stops waiting for it when the volume stalls.
    pub async fn unless_stalled<T>(&self, work: impl Future<Output = T>) -> Result<T, Refusal> {
        tokio::select! {
            biased;
            () = self.stall() => Err(self.no_answer()),
            done = work => Ok(done),
        }
    }

    /// Runs a read for a caller that can turn to another replica.
    pub async fn read<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Refusal> {
        if self.readers.available_permits() == 0 && self.is_stalled() {
            return Err(self.no_answer());
        }
        let patience = async {
            self.stall().await;
            tokio::time::sleep(STALLED_READ_LIMIT).await;
        };
        tokio::select! {
            biased;
            done = run_within(&self.readers, work) => Ok(done),
            () = patience => Err(self.no_answer()),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use tokio::sync::RwLock;

    use super::*;

    #[tokio::test]
    async fn more_calls_to_a_hung_volume_than_there_are_threads_are_refused_and_leave_the_other_volume_working() {
        static DISK: RwLock<()> = RwLock::const_new(());
        let [hung, sound] = ["hung", "sound"].map(|name| Threads::new(Path::new(name), 32));
        let hang = || drop(DISK.blocking_read());
        let _frozen = DISK.write().await;
        let reads = join_all((0..600).map(|_| hung.read(hang)));
        let changes = join_all((0..600).map(|_| hung.unless_stalled(hung.run(hang))));
        let meanwhile = async {
            assert_eq!(sound.run(|| 7).await, 7);
            hung.set_stalled(true);
        };
        let (reads, changes, ()) = tokio::join!(reads, changes, meanwhile);
        assert!(reads.iter().chain(&changes).all(|answer| *answer == Err(hung.no_answer())));
    }
}
