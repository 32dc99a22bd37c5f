//! Decides whether an object is copied, from its descriptions in both stores.
//!
//! Neither clocks nor ETags can tell who has changed an object that differs. So each copy is stored with a mark that
//! records what it was copied from. An application that overwrites the object drops the mark.

use ozone_s3_client::ListedObject;
use ring::digest::{Context, SHA256};

use super::description::Description;
use crate::import::run::MAX_CLOCK_SKEW;

/// Four digests. Stored marks must stay readable, so what goes into each never changes. The copy of a version has more
/// digests after these, which say what version it is.
#[derive(Clone, Debug, PartialEq)]
pub struct Mark {
    /// The bucket and the key. An application's copy of an imported object keeps the mark, but in another place.
    place: String,
    /// The ETag and the size.
    content: String,
    headers: String,
    /// The tags and the public grants, which can change without the object being written again.
    labels: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Nothing,
    Copy,
    /// The bytes are there, and only the headers, tags or grants must be written.
    Update,
    /// The target's object differs, and is not as an import has left it.
    Keep,
}

pub fn digest<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let mut context = Context::new(&SHA256);
    for text in pairs.into_iter().flat_map(<[&str; 2]>::from) {
        context.update(&(text.len() as u64).to_be_bytes());
        context.update(text.as_bytes());
    }
    hex::encode(&context.finish().as_ref()[..8])
}

fn content_digest(etag: &str, size: u64) -> String {
    digest([(etag, &*size.to_string())])
}

impl Mark {
    pub fn of(bucket: &str, key: &str, object: &Description) -> Self {
        let tags = object.tags.iter().map(|(name, value)| (&**name, &**value));
        Self {
            place: digest([(bucket, key)]),
            content: content_digest(&object.etag, object.size),
            headers: digest(object.headers.iter().map(|(name, value)| (&**name, &**value))),
            // No tag has an empty key, so the empty pair separates the tags from the grants.
            labels: digest(tags.chain([("", "")]).chain(object.grants.0.iter().copied())),
        }
    }

    /// Returns the mark that an import has given to this object of the target.
    pub fn on(bucket: &str, key: &str, object: &Description) -> Option<Self> {
        let mut digests = object.mark.split('.').map(str::to_owned);
        let mut next = || digests.next();
        let mark = Self { place: next()?, content: next()?, headers: next()?, labels: next()? };
        (mark.place == digest([(bucket, key)])).then_some(mark)
    }

    pub fn has_labels_of(&self, other: &Self) -> bool {
        self.labels == other.labels
    }

    pub fn is_of_content(&self, listed: &ListedObject) -> bool {
        self.content == content_digest(&listed.etag, listed.size)
    }
}

impl std::fmt::Display for Mark {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{}.{}.{}", self.place, self.content, self.headers, self.labels)
    }
}

/// Whether the source's object was last written well before the target's. Its headers have then not changed since.
pub fn is_settled(source: &ListedObject, target: &ListedObject) -> bool {
    let lead = source.modified.zip(target.modified).and_then(|(source, target)| target.duration_since(source).ok());
    lead.is_some_and(|lead| lead > MAX_CLOCK_SKEW)
}

pub fn decide(bucket: &str, key: &str, source: &Description, target: Option<&Description>, overwrite: bool) -> Step {
    let Some(target) = target else { return Step::Copy };
    let wanted = Mark::of(bucket, key, source);
    let found = Mark::of(bucket, key, target);
    let stored = Mark::on(bucket, key, target);
    let is_untouched = stored.as_ref().is_some_and(|stored| stored.labels == found.labels);
    if found == wanted || stored.as_ref() == Some(&wanted) && (is_untouched || !overwrite) {
        Step::Nothing
    } else if !is_untouched && !overwrite {
        Step::Keep
    } else if found.content == wanted.content || stored.is_some_and(|stored| stored.content == wanted.content) {
        Step::Update
    } else {
        Step::Copy
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    /// Describes an object by three characters: its ETag, a header and a tag.
    fn object(code: &str) -> Description {
        let pair = |value: &str| [("name".to_owned(), value.to_owned())].into();
        Description { etag: code[..1].into(), headers: pair(&code[1..2]), tags: pair(&code[2..]), ..Default::default() }
    }

    #[test]
    fn only_what_an_import_wrote_is_replaced_unless_asked() {
        use Step::{Copy, Keep, Nothing, Update};
        for (case, source, target, marked, steps) in [
            ("unchanged", "aaa", "aaa", Some(("key", "aaa")), [Nothing, Nothing]),
            ("the source's ETag is no MD5", "xaa", "aaa", Some(("key", "xaa")), [Nothing, Nothing]),
            ("copied by another tool", "aaa", "aaa", None, [Nothing, Nothing]),
            ("new bytes at the source", "baa", "aaa", Some(("key", "aaa")), [Copy, Copy]),
            ("new metadata at the source", "aba", "aaa", Some(("key", "aaa")), [Update, Update]),
            ("new tags on an encrypted source", "xab", "aaa", Some(("key", "xaa")), [Update, Update]),
            ("overwritten here", "aaa", "baa", None, [Keep, Copy]),
            ("overwritten in both", "caa", "baa", None, [Keep, Copy]),
            ("new metadata here", "aaa", "aba", None, [Keep, Update]),
            ("tagged here", "aaa", "aab", Some(("key", "aaa")), [Nothing, Update]),
            ("tagged here, and overwritten at the source", "baa", "aab", Some(("key", "aaa")), [Keep, Copy]),
            ("copied here from another imported key", "aaa", "baa", Some(("other", "baa")), [Keep, Copy]),
        ] {
            let mark = marked.map(|(key, code)| Mark::of("bucket", key, &object(code)).to_string());
            let target = Description { mark: mark.unwrap_or_default(), ..object(target) };
            let step = |overwrite| decide("bucket", "key", &object(source), Some(&target), overwrite);
            assert_eq!([false, true].map(step), steps, "{case}");
        }
    }

    /// If this changed, a later release would take every earlier copy for an application's object.
    #[test]
    fn a_mark_keeps_its_form() {
        assert_eq!(
            Mark::of("bucket", "key", &object("abc")).to_string(),
            "6fbab0fcb61789de.f5929dfed44ed8b8.1895e1d1c12dcaeb.55e4d5f7b634ed05"
        );
    }

    #[test]
    fn an_object_is_settled_only_if_its_copy_is_much_newer() {
        let at = |minutes: Option<u64>| ListedObject {
            key: String::new(),
            size: 0,
            etag: String::new(),
            modified: minutes.map(|minutes| UNIX_EPOCH + Duration::from_mins(minutes)),
        };
        let settled = [Some(0), Some(50), Some(90), None].map(|source| is_settled(&at(source), &at(Some(60))));
        assert_eq!(settled, [true, false, false, false]);
    }
}
