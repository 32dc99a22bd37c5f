//! A path of the file system: `/`, `/BUCKET`, or `/BUCKET/KEY`.

use std::fmt;

use ozone_core::limits::MAX_KEY_BYTES;

use super::exception::{Class, Result};

/// Clients look for files of their own in the root, such as `_spark_metadata`. Any name up to this length is therefore
/// looked up, and is not refused for being no bucket's name.
const MAX_BUCKET_BYTES: usize = 255;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Path {
    /// This is empty for the root.
    pub bucket: String,
    /// This is empty for a bucket, and never ends in a slash.
    pub key: String,
}

impl Path {
    /// Parses an absolute path. Repeated and final slashes mean nothing, as in POSIX.
    pub fn parse(text: &str) -> Result<Self> {
        let parts: Vec<_> = text.split('/').filter(|part| !part.is_empty()).collect();
        if !text.starts_with('/') || !parts.iter().all(|part| is_name(part)) {
            return Err(Class::IllegalArgument.because("a path must start with `/`, and no part may be `.` or `..`"));
        }
        let Some((bucket, below)) = parts.split_first() else { return Ok(Self::default()) };
        let key = below.join("/");
        if bucket.len() > MAX_BUCKET_BYTES || key.len() > MAX_KEY_BYTES {
            let message = format!("a path is a bucket's name, and at most {MAX_KEY_BYTES} bytes after it");
            return Err(Class::IllegalArgument.because(message));
        }
        Ok(Self { bucket: (*bucket).to_owned(), key })
    }

    pub fn is_root(&self) -> bool {
        self.bucket.is_empty()
    }

    /// Whether the path lies within a bucket, and so can be made, renamed or deleted.
    pub fn is_in_bucket(&self) -> bool {
        !self.key.is_empty()
    }

    /// What the keys of the directory's entries start with. Within a bucket, this is also the directory's own key.
    pub fn prefix(&self) -> String {
        if self.is_in_bucket() { format!("{}/", self.key) } else { String::new() }
    }

    /// The directory that holds a path within a bucket.
    pub fn parent(&self) -> Self {
        let key = self.key.rsplit_once('/').map_or("", |(parent, _)| parent);
        Self { bucket: self.bucket.clone(), key: key.to_owned() }
    }

    /// The path that `moved` would have in this directory.
    pub fn holding(&self, moved: &Self) -> Self {
        let name = moved.key.rsplit_once('/').map_or(&*moved.key, |(_, name)| name);
        Self { bucket: self.bucket.clone(), key: self.prefix() + name }
    }
}

impl fmt::Display for Path {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slash = if self.is_in_bucket() { "/" } else { "" };
        write!(out, "/{}{slash}{}", self.bucket, self.key)
    }
}

/// Whether a path can have this part. The keys of a flat bucket can have others.
pub fn is_name(part: &str) -> bool {
    !matches!(part, "" | "." | "..")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_has_one_spelling() {
        for (text, expected) in [("/", "/"), ("//", "/"), ("/b/", "/b"), ("//b//x/..y/", "/b/x/..y")] {
            assert_eq!(Path::parse(text).unwrap().to_string(), expected);
        }
        let long_key = format!("/b/{}", "x".repeat(MAX_KEY_BYTES + 1));
        for text in ["", "b/x", "/b/../c/x", "/./b", "/b/x/..", &long_key] {
            assert_eq!(Path::parse(text).unwrap_err().class, Class::IllegalArgument, "{text}");
        }
    }

    #[test]
    fn parents_and_entries_stay_in_the_bucket() {
        let [bucket, directory, file] = ["/b", "/b/d", "/b/d/f"].map(|text| Path::parse(text).unwrap());
        assert_eq!([file.parent(), directory.parent()], [directory.clone(), bucket.clone()]);
        assert_eq!(bucket.holding(&file).to_string(), "/b/f");
        assert_eq!(directory.holding(&directory).to_string(), "/b/d/d");
    }
}
