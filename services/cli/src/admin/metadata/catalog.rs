//! The names of the backups in a location, and the choice of which to restore and which to prune.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, bail};
use ring::digest::{SHA256, digest};

const EXTENSION: &str = ".backup";

/// A backup's name, `SERIES_CLUSTER_STAMP`. Names are ordered by their time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BackupName {
    /// The UTC time, as `YYYYMMDD-HHMMSS-mmm`.
    pub stamp: String,
    /// The backups of one series and cluster replace each other.
    pub series: String,
    /// A short digest of the cluster's id. It keeps a new, empty cluster from pruning the backups of a lost one.
    pub cluster: String,
}

pub fn parse_series(text: &str) -> Result<String, &'static str> {
    let is_plain = text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.'));
    let is_valid = is_plain && text.len() <= 63 && text.starts_with(char::is_alphanumeric);
    is_valid.then(|| text.to_owned()).ok_or("it takes up to 63 small letters, digits, `-` and `.`")
}

pub fn parse_stamp(text: &str) -> Result<String, &'static str> {
    let shape: String = text.chars().map(|sign| if sign.is_ascii_digit() { '0' } else { sign }).collect();
    (shape == "00000000-000000-000").then(|| text.to_owned()).ok_or("it has the form YYYYMMDD-HHMMSS-mmm")
}

pub fn stamp(ms: u64) -> String {
    let time = humantime::format_rfc3339_millis(ozone_core::clock::time_of(ms)).to_string();
    time.replace(['-', ':', 'Z'], "").replace(['T', '.'], "-")
}

pub fn cluster_digest(cluster_id: &str) -> String {
    hex::encode(&digest(&SHA256, cluster_id.as_bytes()).as_ref()[..4])
}

/// The name of a backup's deletion hold. The operator derives it too, to release the hold of a pod that was killed.
pub fn hold_name(series: &str, stamp: &str) -> String {
    format!("backup_{series}_{stamp}")
}

impl BackupName {
    /// Returns `None` for a file that is not named like a backup.
    pub fn of_file(file: &str) -> Option<Self> {
        let [series, cluster, stamp] = file.strip_suffix(EXTENSION)?.split('_').collect::<Vec<_>>().try_into().ok()?;
        let cluster = hex::decode(cluster).is_ok_and(|bytes| bytes.len() == 4).then(|| cluster.to_owned())?;
        Some(Self { stamp: parse_stamp(stamp).ok()?, series: parse_series(series).ok()?, cluster })
    }

    pub fn file(&self) -> String {
        format!("{self}{EXTENSION}")
    }

    pub fn is_sibling_of(&self, other: &Self) -> bool {
        self.series == other.series && self.cluster == other.cluster
    }
}

impl fmt::Display for BackupName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}_{}_{}", self.series, self.cluster, self.stamp)
    }
}

/// The backups to delete now that `new` is complete, oldest first. One that is dated after `new` is never among them,
/// so a clock that went back cannot make a series delete its newest backups.
pub fn to_prune<'a>(present: &'a [BackupName], new: &BackupName, keep: usize) -> Vec<&'a BackupName> {
    let mut older: Vec<_> = present.iter().filter(|other| other.is_sibling_of(new) && *other < new).collect();
    older.sort();
    older.truncate(older.len().saturating_sub(keep.saturating_sub(1)));
    older
}

/// The backup that is called `wanted`, or else the newest one. It does not guess between the backups of two clusters.
pub fn choose<'a>(
    present: &'a [BackupName],
    wanted: Option<&str>,
    cluster_id: Option<&str>,
) -> anyhow::Result<&'a BackupName> {
    if let Some(wanted) = wanted {
        let found = present.iter().find(|name| name.to_string() == wanted || name.file() == wanted);
        return found.with_context(|| format!("there is no backup named {wanted}"));
    }
    let mut sorted: Vec<_> = present.iter().collect();
    sorted.sort();
    let newest: BTreeMap<_, _> = sorted.into_iter().map(|name| (name.cluster.clone(), name)).collect();
    if let Some(id) = cluster_id {
        return newest
            .get(&cluster_digest(id))
            .copied()
            .with_context(|| format!("there is no backup of cluster `{id}`"));
    }
    match newest.into_values().collect::<Vec<_>>()[..] {
        [] => bail!("there is no backup"),
        [only] => Ok(only),
        ref several => {
            let names: Vec<_> = several.iter().take(5).map(ToString::to_string).collect();
            bail!("there are backups of {} clusters, so name one; their newest are {}", several.len(), names.join(", "))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(series: &str, cluster: &str, second: u64) -> BackupName {
        BackupName { stamp: stamp(second * 1000), series: series.to_owned(), cluster: cluster_digest(cluster) }
    }

    #[test]
    fn only_the_names_of_backups_are_taken_for_backups() {
        let file = name("nightly", "a", 90_061).file();
        assert_eq!(file, "nightly_ca978112_19700102-010101-000.backup");
        assert_eq!(BackupName::of_file(&file), Some(name("nightly", "a", 90_061)));
        for other in [format!("{file}.new"), format!("old/{file}"), format!("a_{file}"), "notes.backup".to_owned()] {
            assert_eq!(BackupName::of_file(&other), None, "{other}");
        }
    }

    #[test]
    fn only_older_backups_of_the_same_series_and_cluster_are_pruned() {
        let own = [3, 1, 2, 5, 9].map(|second| name("nightly", "a", second));
        let present = [&own[..], &[name("nightly", "b", 0), name("nightly-2", "a", 0)]].concat();
        for (keep, expected) in [(1, &[1, 2, 3][..]), (3, &[1]), (4, &[]), (100, &[])] {
            let expected: Vec<_> = expected.iter().map(|second| name("nightly", "a", *second)).collect();
            assert_eq!(to_prune(&present, &own[3], keep), Vec::from_iter(&expected), "{keep}");
        }
    }

    #[test]
    fn the_newest_backup_is_chosen_only_among_those_of_one_cluster() {
        let present = [name("z", "a", 1), name("nightly", "a", 2), name("nightly", "b", 3)];
        assert_eq!(choose(&present[..2], None, None).unwrap(), &present[1]);
        assert_eq!(choose(&present, None, Some("a")).unwrap(), &present[1]);
        assert_eq!(choose(&present, Some(&present[0].to_string()), None).unwrap(), &present[0]);
        for (wanted, cluster_id, words) in
            [(None, None, "of 2 clusters"), (None, Some("c"), "of cluster `c`"), (Some("x"), None, "named x")]
        {
            assert!(choose(&present, wanted, cluster_id).unwrap_err().to_string().contains(words), "{words}");
        }
    }
}
