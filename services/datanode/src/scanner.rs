//! The background work on each volume: slow scans on a schedule, quick ones on demand, and the health probe.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ozone_core::clock::{millis, now_ms};
use ozone_core::node::blocking;
use ozone_core::settings::Settings;
use ozone_proto::{ChunkId, FailureCause};

use crate::Datanode;
use crate::replica::Replica;
use crate::volume::Volume;

/// A volume has failed when this many probes in a row did.
const FAILED_PROBES: u32 = 3;
const PROBE_LIMIT: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_secs(10);

/// Reads the whole replica at full speed. The caller holds its `maintenance` lock.
pub async fn scan_now(replica: &Arc<Replica>) -> io::Result<()> {
    let _turn = replica.volume.scan_turn.acquire().await;
    let mut cursor = None;
    loop {
        let stepping = replica.clone();
        cursor = blocking(move || stepping.scan_step(cursor)).await?.next;
        if cursor.is_none() {
            let replica = replica.clone();
            return blocking(move || replica.finish_scan(true)).await;
        }
    }
}

/// Goes on from where an earlier run stopped.
pub async fn scan_slowly(replica: &Arc<Replica>, bytes_per_second: u64) -> io::Result<()> {
    let mut cursor: Option<ChunkId> = replica.record().scan_cursor;
    loop {
        let replica = replica.clone();
        let step = blocking(move || {
            let step = replica.scan_step(cursor)?;
            step.next.map_or_else(|| replica.finish_scan(false), |next| replica.remember_cursor(next)).map(|()| step)
        });
        let step = step.await?;
        tokio::time::sleep(Duration::from_secs_f64(step.bytes as f64 / bytes_per_second as f64)).await;
        cursor = step.next;
        if cursor.is_none() {
            return Ok(());
        }
    }
}

fn log_failure(replica: &Replica, scanned: io::Result<()>) {
    if let Err(error) = scanned
        && !replica.gone.is_cancelled()
    {
        tracing::warn!(container = %replica.id, %error, "a scan failed");
        // Errors that carry no code of the system's come from RocksDB.
        if error.raw_os_error().is_none() && error.kind() == io::ErrorKind::Other {
            replica.mark_unreadable();
        }
    }
}

impl Datanode {
    pub(crate) fn start_scanners(&self) {
        let node = &self.0.node;
        for volume in &self.0.store.volumes {
            let (datanode, scanned) = (self.clone(), volume.clone());
            let pause = (node.settings.scan_interval / 4).min(Duration::from_secs(60));
            node.every(pause, move || datanode.clone().scan_due(scanned.clone()));
            let (datanode, scanned) = (self.clone(), volume.clone());
            node.every(Duration::ZERO, move || datanode.clone().scan_suspects(scanned.clone()));
            node.spawn(self.clone().watch_health(volume.clone()));
        }
    }

    async fn scan_due(self, volume: Arc<Volume>) {
        let Settings { scan_interval, scan_bytes_per_second, .. } = self.0.node.settings;
        // A time in the future comes from a clock that has since been set back.
        let is_due = |replica: &Replica| now_ms().abs_diff(replica.report().scanned_at_ms) >= millis(scan_interval);
        let mut replicas = self.0.store.on(&volume);
        replicas.sort_by_cached_key(|replica| (replica.record().scan_cursor.is_none(), replica.report().scanned_at_ms));
        for replica in replicas.iter().filter(|replica| is_due(replica) && !replica.is_recovering()) {
            log_failure(replica, scan_slowly(replica, scan_bytes_per_second).await);
        }
    }

    async fn scan_suspects(self, volume: Arc<Volume>) {
        for replica in self.0.store.on(&volume).into_iter().filter(|replica| !replica.is_recovering()) {
            if replica.report().failure_cause() == FailureCause::UnreadableRecords {
                // Left to the background scan, which keeps to a rate.
            } else if replica.record().needs_scan {
                let _alone = replica.maintenance.lock().await;
                // A repair that held the lock has scanned already.
                if replica.record().needs_scan {
                    log_failure(&replica, scan_now(&replica).await);
                }
            } else if replica.record().unsettled {
                blocking(move || log_failure(&replica, replica.seal())).await;
            }
        }
        // Either way it is time to look again.
        let _ = tokio::time::timeout(RETRY_PAUSE, volume.scan_wanted.notified()).await;
    }

    async fn watch_health(self, volume: Arc<Volume>) {
        let mut failures = 0;
        loop {
            tokio::time::sleep(self.0.node.settings.heartbeat_interval * if failures == 0 { 5 } else { 1 }).await;
            let probed = volume.clone();
            let probe = tokio::time::timeout(PROBE_LIMIT, blocking(move || probed.probe())).await;
            let Err(error) = probe.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) else {
                failures = 0;
                continue;
            };
            failures += 1;
            if failures == FAILED_PROBES {
                tracing::error!(volume = %volume.path().display(), %error, "a volume has failed; restart the datanode once it is replaced");
                return self.0.store.fail(&volume);
            }
        }
    }
}
