//! Runs the missing-key scan: on a schedule, on request, and when the cluster changes in a way that outdates its report.

use std::io;
use std::time::Duration;

use ozone_client::Cluster;
use ozone_proto::Refusal;
use ozone_scan::{Options, Scan, Totals};

use crate::cluster::nodes::NodeState;
use crate::cluster::refusals::explain;
use crate::scan::report::{Circumstances, Draft, MAX_BYTES_A_VERDICT, Report};
use crate::scan::status::{Failure, Progress};
use crate::state::{Knowledge, Recon};
use crate::units::Moment;

const POLL_PAUSE: Duration = Duration::from_millis(200);

impl Knowledge {
    fn circumstances(&self) -> Circumstances {
        Circumstances {
            missing_containers: self.observation.containers.unwrap_or_default().missing,
            unrepairable_containers: self.census.unrepairable,
            datanodes_up: self.observation.datanodes(NodeState::Up),
        }
    }
}

pub async fn run(recon: &Recon) {
    loop {
        tokio::time::sleep(POLL_PAUSE).await;
        let started_at = Moment::now();
        let circumstances = {
            let mut known = recon.knowledge.lock();
            let now = known.circumstances();
            let wanted = known.scans.is_due(&recon.node.settings, started_at) || known.scans.are_outdated(now);
            if known.observation.blind.is_some() || !wanted {
                continue;
            }
            (known.scans.requested, known.scans.running) =
                (false, Some(Progress { started_at, ..Progress::default() }));
            now
        };
        let outcome = scan(recon, started_at, circumstances).await;
        let scans = &mut recon.knowledge.lock().scans;
        let missing = scans.missing_keys();
        scans.running = None;
        match outcome {
            Ok(report) => {
                let Totals { keys, missing, unknown, .. } = report.summary.totals;
                tracing::info!(keys, missing, unknown, "scanned for missing keys");
                (scans.last, scans.failure) = (Some(report), None);
            }
            Err(cause) => {
                if scans.failure.as_ref().is_none_or(|before| before.cause != cause) {
                    tracing::warn!(cause, "cannot scan for missing keys");
                }
                scans.failure = Some(Failure { started_at, failed_at: Moment::now(), cause, missing });
            }
        }
    }
}

async fn scan(recon: &Recon, started_at: Moment, circumstances: Circumstances) -> Result<Report, String> {
    let refused = |refusal: Refusal| explain(&refusal);
    let unwritten = |error: io::Error| format!("Recon cannot write to {}: {error}.", recon.store.path("").display());
    let options = Options { keys_per_second: recon.node.settings.recon_scan_keys_per_second, ..Options::default() };
    // With the usual patience, since an election must not end a scan of hours.
    let mut scan = Scan::start(&Cluster::of(&recon.node), options).await.map_err(refused)?;
    let mut draft = Draft::start(&recon.store, MAX_BYTES_A_VERDICT).await.map_err(unwritten)?;
    while let Some(findings) = scan.next().await.map_err(refused)? {
        let progress = Progress { started_at, expected_keys: scan.expected_keys(), totals: scan.totals() };
        recon.knowledge.lock().scans.running = Some(progress);
        draft.add(&findings).await.map_err(unwritten)?;
    }
    draft.finish(&recon.store, started_at, scan.totals(), circumstances).await.map_err(unwritten)
}
