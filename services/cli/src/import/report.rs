//! Counts what an import has done, and lists what it has not carried over.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, LineWriter, Write};
use std::path::Path;

use anyhow::{Context, bail};
use serde::Serialize;
use serde_json::{Value, json};

use crate::exit::ExitError;
use crate::output::{Output, format_cell, table};

/// How many objects of each kind and bucket are named. The rest are counted, and go only into the report's file.
const MAX_NAMED_OBJECTS: usize = 10;
/// The kind of a loss that another run may mend. It makes the exit code 1.
pub const FAILED: &str = "failed";
/// S3 has no way to read or to set these, so they are listed after every import, and do not change its exit code.
const NEVER_CARRIED: [(&str, &str); 5] = [
    ("users", "users, groups, their keys and their policies are not copied; create them with `ozone user create`"),
    (
        "modification-times",
        "each version has the time at which it was copied, and lifecycle rules count its age from then",
    ),
    ("version-ids", "each version and each delete marker gets a new id"),
    ("checksums", "each object gets a CRC64NVME, whichever checksum it has at the source"),
    ("server-settings", "what S3 does not show, such as quotas, and the source's unfinished uploads"),
];

/// Something that was not carried over. Scripts rely on the kinds, which docs/leaving-minio.md lists.
#[derive(Clone, Debug, PartialEq)]
pub struct Loss {
    pub kind: &'static str,
    pub detail: String,
    /// The id that the source has for the version that this is about.
    pub version_id: Option<String>,
}

impl Loss {
    pub fn new(kind: &'static str, detail: impl ToString) -> Self {
        Self { kind, detail: detail.to_string(), version_id: None }
    }

    pub fn failed(detail: impl ToString) -> Self {
        Self::new(FAILED, detail)
    }

    pub fn of_version(self, id: Option<&str>) -> Self {
        Self { version_id: id.map(str::to_owned), ..self }
    }
}

/// What became of one object, or of one version.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Copied {
        bytes: u64,
    },
    /// A delete marker was added.
    Marked,
    /// Only its metadata, tags, ACL or lock were written.
    Updated,
    Unchanged,
    /// The target has an object of this key that was not imported.
    Kept,
    Failed,
}

#[derive(Clone, Default, Serialize)]
pub struct Totals {
    pub name: String,
    pub copied: u64,
    pub bytes: u64,
    pub delete_markers: u64,
    pub updated: u64,
    pub unchanged: u64,
    pub kept: u64,
    pub failed: u64,
    /// Whether the run gives the bucket a public policy or ACL, or gives one of its objects a public ACL.
    pub public: bool,
}

/// One loss of a bucket, or all losses of one kind among its objects.
#[derive(Serialize)]
struct Entry {
    bucket: String,
    kind: &'static str,
    detail: String,
    /// The number of objects, which is zero for a loss of the bucket itself.
    count: u64,
    objects: Vec<Value>,
}

#[derive(Default)]
struct State {
    buckets: Vec<Totals>,
    entries: Vec<Entry>,
    file: Option<LineWriter<File>>,
    file_error: Option<io::Error>,
}

pub struct Report {
    state: RefCell<State>,
    is_dry_run: bool,
}

impl Report {
    pub fn new(file: Option<&Path>, is_dry_run: bool) -> anyhow::Result<Self> {
        let create = |path: &Path| File::create(path).with_context(|| format!("cannot write {}", path.display()));
        let file = file.map(create).transpose()?.map(LineWriter::new);
        Ok(Self { state: RefCell::new(State { file, ..State::default() }), is_dry_run })
    }

    /// Everything that is counted or lost from now on belongs to this bucket.
    pub fn begin_bucket(&self, name: &str) {
        self.state.borrow_mut().buckets.push(Totals { name: name.to_owned(), ..Totals::default() });
    }

    /// Returns the current bucket's position from 1, and its totals so far.
    pub fn current(&self) -> (usize, Totals) {
        let state = self.state.borrow();
        (state.buckets.len(), state.buckets.last().cloned().unwrap_or_default())
    }

    pub fn note_public(&self) {
        self.state.borrow_mut().buckets.last_mut().into_iter().for_each(|totals| totals.public = true);
    }

    pub fn has_no_objects(&self) -> bool {
        let is_empty =
            |it: &Totals| [it.copied, it.delete_markers, it.updated, it.unchanged, it.kept, it.failed] == [0; 6];
        self.state.borrow().buckets.iter().all(is_empty)
    }

    /// Whether the current bucket or one of its objects has a loss of this kind.
    pub fn has_lost(&self, kind: &str) -> bool {
        let bucket = self.current().1.name;
        let state = self.state.borrow();
        state.entries.iter().rev().take_while(|entry| entry.bucket == bucket).any(|entry| entry.kind == kind)
    }

    pub fn count(&self, outcome: Outcome) {
        let mut state = self.state.borrow_mut();
        let Some(totals) = state.buckets.last_mut() else { return };
        match outcome {
            Outcome::Copied { bytes } => {
                totals.copied += 1;
                totals.bytes = totals.bytes.saturating_add(bytes);
            }
            Outcome::Marked => totals.delete_markers += 1,
            Outcome::Updated => totals.updated += 1,
            Outcome::Unchanged => totals.unchanged += 1,
            Outcome::Kept => totals.kept += 1,
            Outcome::Failed => totals.failed += 1,
        }
    }

    /// Records a loss of the object with this key, or else of the bucket.
    pub fn lose(&self, key: Option<&str>, Loss { kind, detail, version_id }: Loss) {
        let bucket = self.current().1.name;
        let state = &mut *self.state.borrow_mut();
        if let Some(file) = &mut state.file {
            let line = json!({"bucket": bucket, "key": key, "version_id": version_id, "kind": kind, "detail": detail});
            state.file_error = state.file_error.take().or(writeln!(file, "{line}").err());
        }
        let named = key.map(|key| json!({"key": key, "version_id": version_id, "detail": detail}));
        let mut of_bucket = state.entries.iter_mut().rev().take_while(|entry| entry.bucket == bucket);
        match of_bucket.find(|entry| key.is_some() && entry.count > 0 && entry.kind == kind) {
            Some(entry) => {
                entry.count += 1;
                entry.objects.extend(named.filter(|_| entry.count <= MAX_NAMED_OBJECTS as u64));
            }
            None => {
                let objects = Vec::from_iter(named);
                state.entries.push(Entry { bucket, kind, detail, count: objects.len() as u64, objects });
            }
        }
    }

    /// Prints the report, and fails if anything was not carried over.
    pub fn finish(&self, output: Output) -> anyhow::Result<()> {
        let State { buckets, entries, file_error, .. } = self.state.take();
        let value = json!({
            "dry_run": self.is_dry_run,
            "complete": entries.is_empty(),
            "buckets": buckets,
            "not_carried": entries,
            "never_carried": NEVER_CARRIED.map(|(kind, detail)| json!({"kind": kind, "detail": detail})),
        });
        output.show(&value, render)?;
        if let Some(error) = file_error {
            return Err(error).context("the file of --report is incomplete");
        }
        if entries.iter().any(|entry| entry.kind == FAILED) {
            bail!("the import is incomplete; remove the causes of what failed, and run the command again");
        }
        match entries.is_empty() {
            true => Ok(()),
            false => Err(ExitError::NotCarriedOver("nothing failed, but not everything carries over".into()).into()),
        }
    }
}

fn render(report: &Value) -> String {
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let text = |value: &Value, field: &str| format_cell(field, &value[field]);
    let columns = ["name", "copied", "bytes", "delete_markers", "updated", "unchanged", "kept", "failed", "public"];
    let mut lines = vec![table(&report["buckets"], &columns)];
    if list(&report["buckets"]).iter().any(|bucket| bucket["public"] == true) {
        let warning = "Check the buckets that are public: a block on a whole AWS account does not carry over.";
        lines.push(format!("\n{warning}"));
    }
    if report["dry_run"] == true {
        lines.push("\nThis was a dry run, and nothing was written.".to_owned());
    }
    if report["complete"] == false {
        lines.push("\nNot carried over:".to_owned());
    }
    for entry in list(&report["not_carried"]) {
        let subject = format!("  {}, {}", text(&entry, "bucket"), text(&entry, "kind"));
        let objects = list(&entry["objects"]);
        let count = entry["count"].as_u64().unwrap_or(0);
        lines.push(match count {
            0 => format!("{subject}: {}", text(&entry, "detail")),
            1 => format!("{subject}: 1 object"),
            _ => format!("{subject}: {count} objects"),
        });
        for object in &objects {
            let version = match object["version_id"].is_null() {
                true => String::new(),
                false => format!(" (version {})", text(object, "version_id")),
            };
            lines.push(format!("    {}{version}: {}", text(object, "key"), text(object, "detail")));
        }
        if count > objects.len() as u64 {
            lines.push(format!("    and {} more, which --report FILE lists", count - objects.len() as u64));
        }
    }
    lines.push("\nNo import carries over:".to_owned());
    let line = |entry: &Value| format!("  {}: {}", text(entry, "kind"), text(entry, "detail"));
    lines.extend(list(&report["never_carried"]).iter().map(line));
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_holds_ten_objects_of_a_kind_and_the_file_holds_all() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let report = Report::new(Some(file.path()), false).unwrap();
        for bucket in ["one", "two"] {
            report.begin_bucket(bucket);
            report.lose(None, Loss::new("acl", "of the bucket"));
            (0..25).for_each(|number| report.lose(Some(&number.to_string()), Loss::new("acl", "of an object")));
        }
        let entries = report.state.take().entries;
        let shapes: Vec<_> = entries.iter().map(|entry| (&*entry.bucket, entry.count, entry.objects.len())).collect();
        assert_eq!(shapes, [("one", 0, 0), ("one", 25, 10), ("two", 0, 0), ("two", 25, 10)]);
        assert_eq!(std::fs::read_to_string(file.path()).unwrap().lines().count(), 52);
    }
}
