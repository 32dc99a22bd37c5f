//! Runs the missing-key scan: on a schedule, on request, and when a change in the cluster outdates the last report.

use std::io;
use std::time::Duration;

use ozone_client::Cluster;
use ozone_proto::Refusal;
use ozone_scan::{Options, Scan, Totals};

use crate::cluster::nodes::NodeState;
use crate::cluster::refusals::explain;
use crate::scan::report::{Circumstances, MAX_BYTES_PER_VERDICT, Report, ReportWriter};
use crate::scan::status::{Failure, Progress};
use crate::state::{ClusterView, Recon};
use crate::units::Timestamp;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

impl ClusterView {
    fn circumstances(&self) -> Circumstances {
        Circumstances {
            missing_containers: self.observation.containers.unwrap_or_default().missing,
            unrepairable_containers: self.container_health.unrepairable,
            datanodes_up: self.observation.datanodes(NodeState::Up),
        }
    }
}

pub async fn run(recon: &Recon) {
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        let started_at = Timestamp::now();
        let circumstances = {
            let mut view = recon.view.lock();
            let now = view.circumstances();
            let wanted = view.scans.is_due(&recon.node.settings, started_at) || view.scans.is_outdated(now);
            if view.observation.unknown_reason.is_some() || !wanted {
                continue;
            }
            view.scans.requested = false;
            view.scans.running = Some(Progress { started_at, ..Progress::default() });
            now
        };
        let outcome = scan(recon, started_at, circumstances).await;
        let scans = &mut recon.view.lock().scans;
        let missing = scans.missing_keys();
        scans.running = None;
        match outcome {
            Ok(report) => {
                let Totals { keys, missing, unknown, .. } = report.summary.totals;
                tracing::info!(keys, missing, unknown, "scanned for missing keys");
                scans.last = Some(report);
                scans.failure = None;
            }
            Err(cause) => {
                if scans.failure.as_ref().is_none_or(|before| before.cause != cause) {
                    tracing::warn!(cause, "cannot scan for missing keys");
                }
                scans.failure = Some(Failure { started_at, failed_at: Timestamp::now(), cause, missing });
            }
        }
    }
}

async fn scan(recon: &Recon, started_at: Timestamp, circumstances: Circumstances) -> Result<Report, String> {
    let call_error = |refusal: Refusal| explain(&refusal);
    let write_error = |error: io::Error| format!("Recon cannot write to {}: {error}.", recon.store.path("").display());
    let options = Options { keys_per_second: recon.node.settings.recon_scan_keys_per_second, ..Options::default() };
    // `recon.cluster` gives up on finding a leader quickly. The scan uses a client with the default timeout, so that
    // an election does not abort hours of work.
    let mut scan = Scan::start(&Cluster::of(&recon.node), options).await.map_err(call_error)?;
    let mut writer = ReportWriter::start(&recon.store, MAX_BYTES_PER_VERDICT).await.map_err(write_error)?;
    while let Some(findings) = scan.next().await.map_err(call_error)? {
        let progress = Progress { started_at, expected_keys: scan.expected_keys(), totals: scan.totals() };
        recon.view.lock().scans.running = Some(progress);
        writer.add(&findings).await.map_err(write_error)?;
    }
    writer.finish(&recon.store, started_at, scan.totals(), circumstances).await.map_err(write_error)
}
