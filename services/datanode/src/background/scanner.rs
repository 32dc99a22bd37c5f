//! Decides when the replicas of a volume are scanned: at a limited rate on a schedule, and at full speed on demand.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ozone_core::clock::{millis, now_ms};
use ozone_core::settings::Settings;
use ozone_proto::FailureCause;

use crate::datanode::Datanode;
use crate::replica::Replica;
use crate::replica::full_scan::{scan_now, scan_throttled};
use crate::volume::Volume;

const RETRY_PAUSE: Duration = Duration::from_secs(10);

async fn log_failure(replica: &Arc<Replica>, scanned: io::Result<()>) {
    if let Err(error) = scanned
        && !replica.removed.is_cancelled()
    {
        tracing::warn!(container = %replica.id, %error, "a scan failed");
        // An error without an OS error code comes from RocksDB.
        if error.raw_os_error().is_none() && error.kind() == io::ErrorKind::Other {
            replica.run_blocking(Replica::mark_unreadable).await;
        }
    }
}

impl Datanode {
    /// Runs the scheduled and the on-demand scans of a volume. It never returns.
    pub(crate) async fn keep_scanning(&self, volume: &Arc<Volume>) {
        let on_schedule = async {
            loop {
                self.scan_due(volume).await;
                tokio::time::sleep((self.0.node.settings.scan_interval / 4).min(Duration::from_secs(60))).await;
            }
        };
        let on_demand = async {
            loop {
                self.scan_suspects(volume).await;
                // A timeout and a request for a scan both mean that it is time to look again.
                let _ = tokio::time::timeout(RETRY_PAUSE, volume.scan_wanted.notified()).await;
            }
        };
        tokio::join!(on_schedule, on_demand);
    }

    async fn scan_due(&self, volume: &Arc<Volume>) {
        let Settings { scan_interval, scan_bytes_per_second, .. } = self.0.node.settings;
        // A scan time in the future means that the clock has been set back, so the difference counts either way.
        let is_due = |replica: &Replica| now_ms().abs_diff(replica.report().scanned_at_ms) >= millis(scan_interval);
        let mut replicas = self.0.store.replicas_on(volume);
        replicas.sort_by_cached_key(|replica| (replica.record().scan_cursor.is_none(), replica.report().scanned_at_ms));
        for replica in replicas.iter().filter(|replica| is_due(replica) && !replica.is_recovering()) {
            log_failure(replica, scan_throttled(replica, scan_bytes_per_second).await).await;
        }
    }

    async fn scan_suspects(&self, volume: &Arc<Volume>) {
        for replica in self.0.store.replicas_on(volume).into_iter().filter(|replica| !replica.is_recovering()) {
            if replica.report().failure_cause() == FailureCause::UnreadableRecords {
                // This replica is left to the scheduled scan, which has a rate limit.
            } else if replica.record().needs_scan {
                let _guard = replica.maintenance.lock().await;
                // A repair that held the lock may have scanned the replica in the meantime.
                if replica.record().needs_scan {
                    log_failure(&replica, scan_now(&replica).await).await;
                }
            } else if replica.record().unsettled {
                log_failure(&replica, replica.run_blocking(Replica::seal).await).await;
            }
        }
    }
}
