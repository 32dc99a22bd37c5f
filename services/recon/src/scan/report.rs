//! The outcome of a missing-key scan. Its rows stay in a file, as JSON lines, and are read a page at a time.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use ozone_core::checksum::crc32c_append;
use ozone_core::node::blocking;
use ozone_scan::{Finding, Format, Totals, Verdict};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;

use crate::store::Store;
use crate::units::Timestamp;

const SUMMARY_FILE: &str = "scan-summary";
const ROWS_FILE: &str = "scan-rows.jsonl";
const DRAFT_FILE: &str = "scan-rows.jsonl.new";
/// The most bytes of rows that a report keeps for each verdict (missing or unknown). The limits are separate so that a
/// flood of unknown keys cannot displace a missing one.
pub const MAX_BYTES_PER_VERDICT: u64 = 128 << 20;
/// How much of the file is read for one page. It is far more than the longest row, so a read always holds a whole row.
const READ_BYTES: u64 = 1 << 20;

/// The times and totals of a finished scan.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Summary {
    pub started_at: Timestamp,
    pub finished_at: Timestamp,
    #[serde(flatten)]
    pub totals: Totals,
    /// How many keys are counted in the totals but have no row, because the report was full.
    pub rows_left_out: u64,
    pub circumstances: Circumstances,
}

/// The state of the cluster when a scan began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Circumstances {
    pub missing_containers: u64,
    pub unrepairable_containers: u64,
    pub datanodes_up: usize,
}

impl Summary {
    pub fn took(&self) -> Duration {
        self.finished_at.since(self.started_at)
    }
}

/// A finished scan's summary, and the file with a row for each key that is missing or unknown.
#[derive(Clone)]
pub struct Report {
    pub summary: Summary,
    /// The file is held open, so that a download can continue after the next scan has replaced it.
    rows: Arc<File>,
    length: u64,
}

impl Report {
    pub fn load(store: &Store) -> Option<Self> {
        let (summary, expected): (Summary, u32) = store.load(SUMMARY_FILE)?;
        let rows = File::open(store.path(ROWS_FILE)).ok()?;
        let mut reader = BufReader::new(&rows);
        let mut crc = 0;
        let mut length = 0;
        while let bytes @ [_, ..] = reader.fill_buf().ok()? {
            let read = bytes.len();
            crc = crc32c_append(crc, bytes);
            length += read as u64;
            reader.consume(read);
        }
        (crc == expected).then(|| Self { summary, rows: Arc::new(rows), length })
    }

    /// Reads at most `limit` rows, starting at byte `offset`. Also returns the offset of the next row, if there is one.
    /// Fails with `InvalidInput` if no row starts at `offset`.
    pub async fn rows(&self, offset: u64, limit: usize) -> io::Result<(Vec<Finding>, Option<u64>)> {
        let Self { rows: file, length, .. } = self.clone();
        blocking(move || {
            let mut bytes =
                vec![0; length.checked_sub(offset).ok_or(io::ErrorKind::InvalidInput)?.min(READ_BYTES) as usize];
            file.read_exact_at(&mut bytes, offset)?;
            let mut rows = Vec::new();
            let mut next = offset;
            for line in bytes.split_inclusive(|byte| *byte == b'\n').filter(|line| line.ends_with(b"\n")).take(limit) {
                rows.push(serde_json::from_slice(line).map_err(|_| io::ErrorKind::InvalidInput)?);
                next += line.len() as u64;
            }
            match next {
                _ if next == length => Ok((rows, None)),
                _ if next == offset => Err(io::ErrorKind::InvalidData.into()),
                _ => Ok((rows, Some(next))),
            }
        })
        .await
    }
}

/// Writes the rows of a running scan to a draft file, which replaces the previous report when the scan finishes.
pub struct ReportWriter {
    file: tokio::fs::File,
    bytes_per_verdict: u64,
    written: BTreeMap<Verdict, u64>,
    crc: u32,
    rows_left_out: u64,
}

impl ReportWriter {
    pub async fn start(store: &Store, bytes_per_verdict: u64) -> io::Result<Self> {
        let mut options = tokio::fs::OpenOptions::new();
        options.read(true).write(true).create(true).truncate(true).mode(0o600);
        let file = options.open(store.path(DRAFT_FILE)).await?;
        Ok(Self { file, bytes_per_verdict, written: BTreeMap::new(), crc: 0, rows_left_out: 0 })
    }

    pub async fn add(&mut self, findings: &[Finding]) -> io::Result<()> {
        let mut text = String::new();
        for finding in findings {
            let row = Format::JsonLines.row(finding);
            let written = self.written.entry(finding.verdict).or_default();
            if *written + row.len() as u64 > self.bytes_per_verdict {
                self.rows_left_out += 1;
            } else {
                *written += row.len() as u64;
                text += &row;
            }
        }
        self.crc = crc32c_append(self.crc, text.as_bytes());
        self.file.write_all(text.as_bytes()).await
    }

    /// Replaces the rows, and then the summary. A crash in between leaves a summary whose CRC does not match the rows,
    /// so the next start loads no report instead of a mixed one.
    pub async fn finish(
        mut self,
        store: &Store,
        started_at: Timestamp,
        totals: Totals,
        circumstances: Circumstances,
    ) -> io::Result<Report> {
        let summary = Summary {
            started_at,
            finished_at: Timestamp::now(),
            totals,
            rows_left_out: self.rows_left_out,
            circumstances,
        };
        self.file.flush().await?;
        self.file.sync_all().await?;
        tokio::fs::rename(store.path(DRAFT_FILE), store.path(ROWS_FILE)).await?;
        store.save(SUMMARY_FILE, &(summary, self.crc)).await?;
        Ok(Report { summary, rows: Arc::new(self.file.into_std().await), length: self.written.values().sum() })
    }
}

#[cfg(test)]
impl Report {
    pub fn without_rows(summary: Summary) -> Self {
        Self { summary, rows: Arc::new(tempfile::tempfile().unwrap()), length: 0 }
    }
}

#[cfg(test)]
mod tests {
    use ozone_scan::Cause;

    use super::*;

    fn finding(number: u64, verdict: Verdict) -> Finding {
        let bucket = "b".to_owned();
        let key = format!("{number:04}\n{}", "k".repeat(1000));
        let detail = String::new();
        Finding {
            bucket,
            key,
            verdict,
            cause: Cause::BlockDataMissing,
            size: number,
            container: 1,
            local_id: 1,
            detail,
            version_id: None,
            noncurrent: false,
        }
    }

    async fn write(store: &Store, bytes_per_verdict: u64, findings: &[Finding]) -> Report {
        let mut writer = ReportWriter::start(store, bytes_per_verdict).await.unwrap();
        writer.add(findings).await.unwrap();
        writer.finish(store, Timestamp(1), Totals::default(), Circumstances::default()).await.unwrap()
    }

    async fn sizes(report: &Report) -> Vec<u64> {
        let mut sizes = Vec::new();
        let mut next = Some(0);
        while let Some(offset) = next {
            let rows;
            (rows, next) = report.rows(offset, 1000).await.unwrap();
            sizes.extend(rows.iter().map(|row| row.size));
        }
        sizes
    }

    #[tokio::test]
    async fn pages_give_each_row_once_after_a_restart_and_while_the_report_is_replaced() {
        let store = Store::open(None, "one").unwrap();
        let findings: Vec<_> = (0..2500).map(|number| finding(number, Verdict::Missing)).collect();
        write(&store, MAX_BYTES_PER_VERDICT, &findings).await;
        let report = Report::load(&store).unwrap();
        write(&store, MAX_BYTES_PER_VERDICT, &[]).await;
        assert_eq!(sizes(&report).await, (0..2500).collect::<Vec<_>>());
        for offset in [1, u64::MAX] {
            assert_eq!(report.rows(offset, 1).await.err().unwrap().kind(), io::ErrorKind::InvalidInput);
        }
    }

    #[tokio::test]
    async fn unknown_keys_cannot_crowd_out_a_missing_one() {
        let store = Store::open(None, "one").unwrap();
        let findings = [finding(1, Verdict::Unknown), finding(2, Verdict::Unknown), finding(3, Verdict::Missing)];
        let report = write(&store, 1500, &findings).await;
        assert_eq!((sizes(&report).await, report.summary.rows_left_out), (vec![1, 3], 1));
    }

    #[tokio::test]
    async fn a_report_whose_rows_were_cut_is_not_loaded() {
        let store = Store::open(None, "one").unwrap();
        write(&store, MAX_BYTES_PER_VERDICT, &[finding(1, Verdict::Missing)]).await;
        std::fs::write(store.path(ROWS_FILE), "").unwrap();
        assert!(Report::load(&store).is_none());
    }
}
