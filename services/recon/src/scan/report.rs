//! The outcome of a missing-key scan. Its rows stay in a file, as JSON lines, and are read a page at a time.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use ozone_core::node::blocking;
use ozone_scan::{Finding, Format, Totals, Verdict};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;

use crate::store::Store;
use crate::units::Moment;

const SUMMARY_FILE: &str = "scan-summary";
const ROWS_FILE: &str = "scan-rows.jsonl";
const DRAFT_FILE: &str = "scan-rows.jsonl.new";
/// For each verdict, so that a flood of unknown keys cannot crowd out a missing one.
pub const MAX_BYTES_A_VERDICT: u64 = 128 << 20;
/// Far more than the longest row.
const READ_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Summary {
    pub started_at: Moment,
    pub finished_at: Moment,
    #[serde(flatten)]
    pub totals: Totals,
    /// Keys that the totals count, and for whose rows there was no room.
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

#[derive(Clone)]
pub struct Report {
    pub summary: Summary,
    /// Held open, so that a download goes on when the next scan replaces the file.
    rows: Arc<File>,
    length: u64,
}

impl Report {
    pub fn load(store: &Store) -> Option<Self> {
        let (summary, expected): (Summary, u32) = store.load(SUMMARY_FILE)?;
        let rows = File::open(store.path(ROWS_FILE)).ok()?;
        let (mut reader, mut crc, mut length) = (BufReader::new(&rows), 0, 0);
        while let bytes @ [_, ..] = reader.fill_buf().ok()? {
            let read = bytes.len();
            (crc, length) = (crc32c::crc32c_append(crc, bytes), length + read as u64);
            reader.consume(read);
        }
        (crc == expected).then(|| Self { summary, rows: Arc::new(rows), length })
    }

    /// At most `limit` rows from the one at `offset`, and the offset of the next. `InvalidInput` if none starts there.
    pub async fn rows(&self, offset: u64, limit: usize) -> io::Result<(Vec<Finding>, Option<u64>)> {
        let Self { rows: file, length, .. } = self.clone();
        blocking(move || {
            let mut bytes =
                vec![0; length.checked_sub(offset).ok_or(io::ErrorKind::InvalidInput)?.min(READ_BYTES) as usize];
            file.read_exact_at(&mut bytes, offset)?;
            let (mut rows, mut next) = (Vec::new(), offset);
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

/// The report of a scan that is running.
pub struct Draft {
    file: tokio::fs::File,
    bytes_a_verdict: u64,
    written: BTreeMap<Verdict, u64>,
    crc: u32,
    rows_left_out: u64,
}

impl Draft {
    pub async fn start(store: &Store, bytes_a_verdict: u64) -> io::Result<Self> {
        let mut options = tokio::fs::OpenOptions::new();
        options.read(true).write(true).create(true).truncate(true).mode(0o600);
        let file = options.open(store.path(DRAFT_FILE)).await?;
        Ok(Self { file, bytes_a_verdict, written: BTreeMap::new(), crc: 0, rows_left_out: 0 })
    }

    pub async fn add(&mut self, findings: &[Finding]) -> io::Result<()> {
        let mut text = String::new();
        for finding in findings {
            let (row, written) = (Format::JsonLines.row(finding), self.written.entry(finding.verdict).or_default());
            if *written + row.len() as u64 > self.bytes_a_verdict {
                self.rows_left_out += 1;
            } else {
                *written += row.len() as u64;
                text += &row;
            }
        }
        self.crc = crc32c::crc32c_append(self.crc, text.as_bytes());
        self.file.write_all(text.as_bytes()).await
    }

    /// A crash between its two renames leaves a summary whose checksum does not fit the rows, and so no report.
    pub async fn finish(
        mut self,
        store: &Store,
        started_at: Moment,
        totals: Totals,
        circumstances: Circumstances,
    ) -> io::Result<Report> {
        let summary = Summary {
            started_at,
            finished_at: Moment::now(),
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
        let (bucket, key, detail) = ("b".to_owned(), format!("{number:04}\n{}", "k".repeat(1000)), String::new());
        Finding {
            bucket,
            key,
            verdict,
            cause: Cause::BlockDataMissing,
            size: number,
            container: 1,
            local_id: 1,
            detail,
        }
    }

    async fn write(store: &Store, bytes_a_verdict: u64, findings: &[Finding]) -> Report {
        let mut draft = Draft::start(store, bytes_a_verdict).await.unwrap();
        draft.add(findings).await.unwrap();
        draft.finish(store, Moment(1), Totals::default(), Circumstances::default()).await.unwrap()
    }

    async fn sizes(report: &Report) -> Vec<u64> {
        let (mut sizes, mut next) = (Vec::new(), Some(0));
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
        write(&store, MAX_BYTES_A_VERDICT, &findings).await;
        let report = Report::load(&store).unwrap();
        write(&store, MAX_BYTES_A_VERDICT, &[]).await;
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
        write(&store, MAX_BYTES_A_VERDICT, &[finding(1, Verdict::Missing)]).await;
        std::fs::write(store.path(ROWS_FILE), "").unwrap();
        assert!(Report::load(&store).is_none());
    }
}
