//! Writes a scan's rows to standard output, or to a file that can be truncated to match a checkpoint.

use std::fs::{File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use ozone_core::checksum::crc32c_append;
use ozone_scan::{Finding, Format};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Form {
    Table,
    /// One JSON object per line.
    Json,
    Csv,
}

/// The length and CRC32C of what has been written to a report. Its `Write` impl updates both, and discards the bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Written {
    pub bytes: u64,
    pub crc32c: u32,
}

impl Write for Written {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        *self = Self { bytes: self.bytes + bytes.len() as u64, crc32c: crc32c_append(self.crc32c, bytes) };
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The report that a running scan appends its findings to.
pub struct Report {
    /// The output file, or `None` for standard output.
    file: Option<(PathBuf, File)>,
    form: Form,
    /// The columns of a report in CSV.
    csv: Format,
    written: Written,
}

/// Formats one table row. Rows are printed as they are found, so the columns have fixed widths and the key comes last.
fn table_line(verdict: &str, cause: &str, container: &str, key: &str) -> String {
    format!("{verdict:<8}  {cause:<20}  {container:<9}  {}\n", crate::output::format_cell("key", &key.into()))
}

fn table_row(Finding { bucket, key, verdict, cause, container, version_id, noncurrent, .. }: &Finding) -> String {
    let state = if *noncurrent { "noncurrent" } else { "current" };
    let version = version_id.as_ref().map_or(String::new(), |id| format!(" ({state} version {id})"));
    table_line(verdict.name(), cause.name(), &container.to_string(), &format!("{bucket}/{key}{version}"))
}

/// Returns the columns with which a CSV file has been begun, so that all of its rows get the same.
fn columns_of(file: &File) -> Format {
    let header = Format::CsvWithoutVersions.header();
    let mut start = vec![0; header.len()];
    let has_old_header = file.read_exact_at(&mut start, 0).is_ok() && start == header.as_bytes();
    if has_old_header { Format::CsvWithoutVersions } else { Format::Csv }
}

/// Copies to standard output. A broken pipe is not an error, because a reader such as `head` may stop early.
fn print(mut bytes: impl Read) -> io::Result<()> {
    match io::copy(&mut bytes, &mut io::stdout().lock()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error),
        _ => Ok(()),
    }
}

impl Report {
    /// Starts the report in `path`, or else on standard output.
    pub fn create(path: Option<&Path>, form: Form) -> anyhow::Result<Self> {
        let open = |path: &Path| {
            let file = File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
            anyhow::Ok((path.to_owned(), file))
        };
        Self { file: path.map(open).transpose()?, form, csv: Format::Csv, written: Written::default() }
            .with_csv_header()
    }

    /// Locks the file, checks that it starts with what the checkpoint recorded as `written`, and truncates it there.
    pub fn resumable(path: &Path, form: Form, written: Written, checkpoint: &Path) -> anyhow::Result<Self> {
        let name = path.display();
        let mut found = Written::default();
        let failed = || format!("cannot write {name}");
        let not_ours = || {
            let checkpoint = checkpoint.display();
            format!(
                "{name} is not the report that the checkpoint {checkpoint} belongs to; remove the checkpoint to scan from the start"
            )
        };
        if written.bytes > 0 && !path.exists() {
            bail!(not_ours());
        }
        let file = File::options().read(true).append(true).create(true).open(path).with_context(failed)?;
        if !file.metadata().with_context(failed)?.is_file() {
            bail!("with --checkpoint the report must be a regular file, and {name} is not");
        }
        // Other errors are ignored, so that the scan also works on a filesystem without locks.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            bail!("another scan is writing {name}");
        }
        io::copy(&mut (&file).take(written.bytes), &mut found).with_context(failed)?;
        if found != written {
            bail!(not_ours());
        }
        file.set_len(written.bytes)
            .and_then(|()| path.parent().map_or(Ok(()), ozone_core::disk::sync_dir))
            .with_context(failed)?;
        Self { csv: columns_of(&file), file: Some((path.to_owned(), file)), form, written }.with_csv_header()
    }

    fn with_csv_header(mut self) -> anyhow::Result<Self> {
        if self.form == Form::Csv && self.written.bytes == 0 {
            self.write(&self.csv.header())?;
        }
        Ok(self)
    }

    pub fn add(&mut self, findings: &[Finding]) -> anyhow::Result<()> {
        // The table's header is written with the first finding, so that a clean scan prints no empty table.
        if self.form == Form::Table && self.written.bytes == 0 {
            self.write(&table_line("VERDICT", "CAUSE", "CONTAINER", "BUCKET/KEY"))?;
        }
        let row = |finding: &Finding| match self.form {
            Form::Table => table_row(finding),
            Form::Json => Format::JsonLines.row(finding),
            Form::Csv => self.csv.row(finding),
        };
        self.write(&findings.iter().map(row).collect::<String>())
    }

    fn write(&mut self, text: &str) -> anyhow::Result<()> {
        match &mut self.file {
            Some((path, file)) => {
                file.write_all(text.as_bytes()).with_context(|| format!("cannot write {}", path.display()))?
            }
            None => print(text.as_bytes()).context("cannot print the report")?,
        }
        Ok(self.written.write_all(text.as_bytes())?)
    }

    /// Syncs the file, and returns how much of the report is now durable.
    pub fn sync(&self) -> anyhow::Result<Written> {
        // A pipe or a device cannot be synced.
        if let Some((path, file)) = &self.file
            && file.metadata()?.is_file()
        {
            file.sync_data().with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(self.written)
    }
}

/// Copies a report to standard output.
pub fn print_file(path: &Path) -> anyhow::Result<()> {
    File::open(path).and_then(print).with_context(|| format!("cannot print {}", path.display()))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_report_that_an_earlier_release_began_keeps_its_columns() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for format in [Format::CsvWithoutVersions, Format::Csv] {
            fs::write(file.path(), format.header()).unwrap();
            let mut written = Written::default();
            written.write_all(format.header().as_bytes()).unwrap();
            assert_eq!(Report::resumable(file.path(), Form::Csv, written, Path::new("saved")).unwrap().csv, format);
        }
    }

    #[test]
    fn a_resumed_report_drops_what_came_after_its_checkpoint_and_leaves_any_other_file_alone() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("report.csv");
        let resume = |written| Report::resumable(&path, Form::Csv, written, Path::new("saved.json"));
        let refusal = |written| resume(written).err().unwrap().to_string();

        let mut report = resume(Written::default()).unwrap();
        report.write("kept\n").unwrap();
        let written = report.sync().unwrap();
        report.write("dropped\ntor").unwrap();
        assert!(refusal(written).contains("another scan is writing"));
        drop(report);
        resume(written).unwrap().write("added\n").unwrap();
        let whole = Format::Csv.header() + "kept\nadded\n";
        assert_eq!(fs::read_to_string(&path).unwrap(), whole);

        for other in [whole.replace("kept", "lost"), Format::Csv.header()] {
            fs::write(&path, &other).unwrap();
            assert!(refusal(written).contains("report.csv is not the report that the checkpoint saved.json"));
            assert_eq!(fs::read_to_string(&path).unwrap(), other);
        }
        fs::remove_file(&path).unwrap();
        assert!(refusal(written).contains("is not the report") && !path.exists());
    }
}
