//! The checkpoint file, from which an interrupted scan resumes. It is JSON, with a checksum of its content.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use ozone_core::checksum::crc32c;
use ozone_core::disk::write_atomically;
use ozone_scan::Position;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::report::{Form, Written};
use crate::exit::ExitError;

const KIND: &str = "ozone missing-keys checkpoint";
/// Version 2 has the same fields as 1. Its report has more columns, so an earlier release must not continue it.
const VERSION: u64 = 2;
const MAX_BYTES: u64 = 16 << 20;

/// The parameters that identify a scan. A run can resume a checkpoint only if all of them are the same.
#[derive(Clone, Serialize, Deserialize)]
pub struct Subject {
    pub cluster: String,
    pub buckets: BTreeSet<String>,
    pub partial: bool,
    pub form: Form,
    pub to_file: bool,
}

/// How far a scan has come, and how much of its report was on disk at that point.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub position: Position,
    pub written: Written,
}

#[derive(Serialize, Deserialize)]
struct Content {
    subject: Subject,
    /// `None` once the scan has finished.
    progress: Option<Progress>,
}

/// The path of a checkpoint file, and the scan that it must belong to.
pub struct Checkpoint {
    path: PathBuf,
    subject: Subject,
}

/// The checksum covers the values and not the file's bytes, so an editor may re-indent or add a byte-order mark.
fn checksum(content: &Content) -> serde_json::Result<u32> {
    Ok(crc32c(&serde_json::to_vec(content)?))
}

impl Subject {
    /// How the scan that `self` describes differs from `other`.
    fn difference(&self, other: &Self) -> Option<String> {
        let with = |given, flag: &str| format!("it ran {} {flag}", if given { "with" } else { "without" });
        let buckets = match Vec::from_iter(self.buckets.iter().map(String::as_str)).join(" --bucket ") {
            names if names.is_empty() => with(false, "--bucket"),
            names => with(true, &format!("--bucket {names}")),
        };
        let differences = [
            (self.cluster != other.cluster, format!("it ran on the cluster {}", self.cluster)),
            (self.buckets != other.buckets, buckets),
            (self.partial != other.partial, with(self.partial, "--partial")),
            (self.to_file != other.to_file, with(self.to_file, "--output")),
            (self.form != other.form, with(true, &format!("--format {:?}", self.form).to_lowercase())),
        ];
        differences.into_iter().find_map(|(differs, how)| differs.then_some(how))
    }
}

impl Checkpoint {
    pub fn new(path: &Path, subject: Subject) -> anyhow::Result<Self> {
        Ok(Self { path: std::path::absolute(path)?, subject })
    }

    /// Returns the file that the report's rows are written to. Without `output`, this is a file next to the checkpoint,
    /// which is printed when the scan ends. Rows printed earlier could not be taken back when the scan resumes.
    pub fn rows_file(&self, output: Option<&Path>) -> anyhow::Result<PathBuf> {
        let rows = output.map_or_else(|| Ok(self.path.with_added_extension("rows")), std::path::absolute)?;
        let resolved = |path: &Path| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
        // Saving the checkpoint writes FILE.new and renames it to FILE, so the rows can use neither name.
        let taken = [self.path.clone(), self.path.with_added_extension("new")].map(|path| resolved(&path));
        if resolved(&rows).is_some_and(|rows| taken.contains(&Some(rows))) {
            return Err(ExitError::Usage(
                "--output and --checkpoint must be different files, and not FILE.new and FILE".to_owned(),
            )
            .into());
        }
        Ok(rows)
    }

    /// Loads the saved progress. Returns `None` if there is no file, or if its scan has finished.
    pub fn load(&self) -> anyhow::Result<Option<Progress>> {
        let mut bytes = Vec::new();
        let name = self.path.display();
        match File::open(&self.path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            // An empty file, such as one from `mktemp`, starts a new scan. It cannot be a half-written checkpoint,
            // because saving is atomic.
            Ok(0) => return Ok(None),
            read => read.with_context(|| format!("cannot read the checkpoint {name}"))?,
        };
        let damaged = |why: &dyn std::fmt::Display| {
            anyhow!("the checkpoint {name} is damaged ({why}); remove it to scan from the start")
        };
        let text = std::str::from_utf8(&bytes).map_err(|_| damaged(&"it is not UTF-8"))?;
        let file: Value = serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(|why| damaged(&why))?;
        if file["kind"] != KIND {
            bail!("{name} is damaged, or is not a checkpoint of `missing-keys`; name another file");
        }
        if file["version"].as_u64().is_some_and(|version| version > VERSION) {
            bail!("the checkpoint {name} is from a newer ozone; use that, or remove it to scan from the start");
        }
        let content = Content::deserialize(&file["content"]).map_err(|why| damaged(&why))?;
        if file["crc32c"] != checksum(&content)? {
            return Err(damaged(&"it fails its checksum"));
        }
        if let Some(how) = content.subject.difference(&self.subject) {
            bail!("the checkpoint {name} is from another scan: {how}; repeat that command, or name another file");
        }
        Ok(content.progress)
    }

    pub fn save(&self, progress: Option<Progress>) -> anyhow::Result<()> {
        let content = Content { subject: self.subject.clone(), progress };
        let file = json!({"kind": KIND, "version": VERSION, "crc32c": checksum(&content)?, "content": content});
        write_atomically(&self.path, format!("{file:#}\n").as_bytes())
            .with_context(|| format!("cannot write the checkpoint {}", self.path.display()))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn saved() -> (tempfile::TempDir, Checkpoint) {
        let dir = tempfile::tempdir().unwrap();
        let buckets = ["one".to_owned(), "two".to_owned()].into();
        let subject = Subject { cluster: "abc".to_owned(), buckets, partial: true, form: Form::Csv, to_file: true };
        let checkpoint = Checkpoint::new(&dir.path().join("saved.json"), subject).unwrap();
        let written = Written { bytes: 4321, crc32c: 7 };
        checkpoint.save(Some(Progress { position: Position::default(), written })).unwrap();
        (dir, checkpoint)
    }

    #[test]
    fn a_checkpoint_survives_an_editor_and_a_changed_one_is_refused_by_name() {
        let (_dir, checkpoint) = saved();
        let text = fs::read_to_string(&checkpoint.path).unwrap();
        let load = |bytes: &[u8]| fs::write(&checkpoint.path, bytes).map(|()| checkpoint.load()).unwrap();
        let of_first_version = text.replace("\"version\": 2", "\"version\": 1");
        for harmless in
            [of_first_version, format!("\u{feff}{text}"), text.replace('\n', "\r\n"), text.replace('\n', "")]
        {
            assert_eq!(load(harmless.as_bytes()).unwrap().unwrap().written.bytes, 4321);
        }
        assert!(load(b"").unwrap().is_none());
        for (bytes, words) in [
            (text.replace("4321", "4320").into_bytes(), "fails its checksum"),
            (text.replace("\"progress\"", "\"other\"").into_bytes(), "fails its checksum"),
            (text.replace("\"version\": 2", "\"version\": 3").into_bytes(), "from a newer ozone"),
            (text[..text.len() / 2].into(), "is damaged"),
            (vec![0; 100], "is damaged"),
            (vec![0xff, 0xfe], "not UTF-8"),
            (b"[1]".into(), "not a checkpoint"),
        ] {
            let message = load(&bytes).unwrap_err().to_string();
            assert!(message.contains(words) && message.contains("saved.json"), "{message}");
        }
    }

    #[test]
    fn a_fuzzed_checkpoint_is_refused_or_says_what_was_saved() {
        let (_dir, checkpoint) = saved();
        let original = format!("{:?}", checkpoint.load().unwrap());
        ozone_fuzz::fuzz(5000, &[&fs::read(&checkpoint.path).unwrap()], |input| {
            fs::write(&checkpoint.path, input).unwrap();
            !input.is_empty() && checkpoint.load().inspect(|loaded| assert_eq!(format!("{loaded:?}"), original)).is_ok()
        });
    }

    #[test]
    fn a_checkpoint_of_another_scan_is_refused_with_the_difference() {
        let (_dir, Checkpoint { path, subject }) = saved();
        for (other, words) in [
            (Subject { cluster: "xyz".to_owned(), ..subject.clone() }, "on the cluster abc"),
            (Subject { buckets: BTreeSet::new(), ..subject.clone() }, "with --bucket one --bucket two"),
            (Subject { partial: false, ..subject.clone() }, "with --partial"),
            (Subject { to_file: false, ..subject.clone() }, "with --output"),
            (Subject { form: Form::Json, ..subject.clone() }, "with --format csv"),
        ] {
            let message = Checkpoint::new(&path, other).unwrap().load().unwrap_err().to_string();
            assert!(message.contains(&format!("saved.json is from another scan: it ran {words};")), "{message}");
        }
    }
}
