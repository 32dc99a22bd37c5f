//! Paths in the store, and where a copy or a move puts its source.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use anyhow::{bail, ensure};
use ozone_core::limits::MAX_KEY_BYTES;

/// A bucket's root, or a path in the bucket.
#[derive(Clone)]
pub struct StorePath {
    pub bucket: String,
    /// This is empty for the root. It lacks the slash that the user may have put at the end.
    pub key: String,
    /// Whether the path ended in a slash, and so can only name a directory.
    pub has_slash: bool,
}

impl FromStr for StorePath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rest = ["s3://", "s3a://", "/"].into_iter().find_map(|start| text.strip_prefix(start)).unwrap_or(text);
        let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
        let is_name = bucket.starts_with(|sign: char| sign.is_ascii_alphanumeric())
            && bucket.chars().all(|sign| sign.is_ascii_alphanumeric() || ".-".contains(sign));
        if !is_name {
            return Err("a path in the store has the form BUCKET or BUCKET/PATH".to_owned());
        }
        let bare_key = key.strip_suffix('/').unwrap_or(key);
        if bare_key.len() > MAX_KEY_BYTES {
            return Err(format!("a path has at most {MAX_KEY_BYTES} bytes after its bucket"));
        }
        Ok(Self { bucket: bucket.to_owned(), key: bare_key.to_owned(), has_slash: rest.ends_with('/') })
    }
}

impl fmt::Display for StorePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.bucket, if self.is_root() { "" } else { "/" }, self.key)
    }
}

/// Fails unless each part of a relative path is the name of an entry. A flat bucket can have keys with other parts.
pub fn check_parts(relative: &str) -> anyhow::Result<()> {
    let is_name = |part: &str| !["", ".", ".."].contains(&part);
    ensure!(relative.split('/').all(is_name), "a part of its path is empty, `.` or `..`");
    Ok(())
}

impl StorePath {
    pub fn is_root(&self) -> bool {
        self.key.is_empty()
    }

    /// What the keys in this directory start with.
    pub fn prefix(&self) -> String {
        if self.is_root() { String::new() } else { format!("{}/", self.key) }
    }

    /// The last part of the path.
    pub fn name(&self) -> &str {
        self.key.rsplit('/').next().filter(|_| !self.is_root()).unwrap_or(&self.bucket)
    }

    pub fn join(&self, relative: &str) -> Self {
        Self { bucket: self.bucket.clone(), key: self.prefix() + relative, has_slash: false }
    }

    /// Fails for a path that is to be made, and that only S3 could reach afterwards.
    pub fn check_new(&self) -> anyhow::Result<()> {
        if self.is_root() { Ok(()) } else { check_parts(&self.key) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    File,
    Directory,
}

/// What the last argument of `put`, `get` or `mv` is before the command changes anything.
pub struct Destination {
    pub existing: Option<Kind>,
    pub has_slash: bool,
    pub has_several_sources: bool,
    pub no_target_directory: bool,
}

impl Destination {
    /// Whether a source goes into the destination under its own name. Otherwise it takes the destination's name.
    /// These are the rules of `cp` and `mv`, except that a missing directory that ends in a slash is made.
    pub fn contains(&self, source: Kind) -> anyhow::Result<bool> {
        let Self { existing, has_slash, has_several_sources, no_target_directory } = *self;
        match (existing, source) {
            _ if no_target_directory && has_several_sources => bail!("--no-target-directory takes one source"),
            (Some(Kind::Directory), _) if !no_target_directory => Ok(true),
            (Some(Kind::Directory), Kind::File) => bail!("a file cannot replace a directory"),
            (Some(Kind::File), Kind::Directory) => bail!("a directory cannot replace a file"),
            (Some(Kind::File), _) if has_slash || has_several_sources => bail!("the target is not a directory"),
            (None, _) if has_several_sources && !has_slash => {
                bail!("the target is not a directory; end it with a slash to make one")
            }
            (None, Kind::File) if has_slash && no_target_directory => bail!("a file's name cannot end in a slash"),
            (None, _) => Ok(has_slash && (has_several_sources || source == Kind::File)),
            (Some(_), _) => Ok(false),
        }
    }
}

/// The names that one command's sources have taken in its target directory.
#[derive(Default)]
pub struct TakenNames(BTreeSet<String>);

impl TakenNames {
    /// Fails for the second source of a name, which would replace the first.
    pub fn take<'a>(&mut self, name: &'a str) -> anyhow::Result<&'a str> {
        ensure!(self.0.insert(name.to_owned()), "an earlier source has the same name");
        Ok(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_a_bucket_and_a_key_that_is_taken_literally() {
        for (text, expected) in [
            ("logs", Some(("logs", "", "logs", false))),
            ("logs/", Some(("logs", "", "logs", true))),
            ("s3://logs/a/b/", Some(("logs", "a/b", "b", true))),
            ("/logs/a//../%41", Some(("logs", "a//../%41", "%41", false))),
            ("", None),
            ("./file", None),
            ("../file", None),
            ("https://host/logs", None),
        ] {
            let path = text.parse::<StorePath>().ok();
            assert_eq!(path.as_ref().map(|path| (&*path.bucket, &*path.key, path.name(), path.has_slash)), expected);
        }
    }

    #[test]
    fn a_source_goes_into_a_directory_or_takes_the_targets_name() {
        use Kind::{Directory, File};
        // The letters stand for a slash at the end, several sources, and `-T`.
        for (existing, options, for_file, for_directory) in [
            (None, "", Some(false), Some(false)),
            (None, "/", Some(true), Some(false)),
            (None, "s", None, None),
            (None, "/s", Some(true), Some(true)),
            (None, "/T", None, Some(false)),
            (Some(File), "", Some(false), None),
            (Some(File), "/", None, None),
            (Some(File), "s", None, None),
            (Some(Directory), "", Some(true), Some(true)),
            (Some(Directory), "s", Some(true), Some(true)),
            (Some(Directory), "T", None, Some(false)),
            (Some(Directory), "sT", None, None),
        ] {
            let [has_slash, has_several_sources, no_target_directory] = ['/', 's', 'T'].map(|it| options.contains(it));
            let destination = Destination { existing, has_slash, has_several_sources, no_target_directory };
            let found = [File, Directory].map(|source| destination.contains(source).ok());
            assert_eq!(found, [for_file, for_directory], "{existing:?} {options}");
        }
    }
}
