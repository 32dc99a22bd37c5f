//! Finds out from their marks where the versions of a key here have come from.

use std::collections::HashMap;
use std::time::UNIX_EPOCH;

use http::Method;
use ozone_proto::NULL_VERSION;
use ozone_s3_client::ListedVersion;

use super::position::Anchor;
use super::recheck::recheck;
use crate::import::fault::Fault;
use crate::import::objects::decision::digest;
use crate::import::objects::description::Description;
use crate::import::objects::object::{Object, etag_loss};
use crate::import::report::Loss;

/// How many older versions with the anchor's bytes are checked for being its original.
const MAX_TWINS: usize = 100;

/// The digest by which a mark names a source's version. Stored marks must stay readable, so this never changes. A `null`
/// version keeps its id when it is overwritten, so its time and its ETag count too.
pub fn origin(version: &ListedVersion) -> String {
    if version.id != NULL_VERSION {
        return digest([("version", &*version.id)]);
    }
    let modified = version.object.modified.and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
    digest([("version", NULL_VERSION), (&*version.object.etag, &*modified.as_millis().to_string())])
}

pub fn has_same_bytes(one: &ListedVersion, other: &ListedVersion) -> bool {
    (one.is_marker, &one.object.etag, one.object.size) == (other.is_marker, &other.object.etag, other.object.size)
}

enum Provenance {
    /// The version is the copy of the source's version with this index.
    CopyOf(usize),
    /// An import has written the version, and the source no longer has it.
    Removed,
    /// An import has copied the version without its history, so it is not in its place.
    OutOfPlace,
    Application,
}

#[derive(Default)]
pub struct Survey {
    pub anchor: Option<Anchor>,
    anchor_mark: String,
    /// Whether an application has written a version above the anchor.
    pub has_own_version: bool,
    /// How many versions a recheck has changed.
    pub updated: u64,
}

/// The histories of one key in both stores, with the oldest entry first.
pub struct Sides<'a> {
    pub object: &'a Object<'a>,
    pub source: &'a [ListedVersion],
    pub target: &'a [ListedVersion],
}

impl Sides<'_> {
    async fn head(&self, version: &ListedVersion) -> Result<Description, Fault> {
        let request = self.object.request(Method::HEAD, Some(&version.id));
        Description::head(&self.object.run.target, &request).await.map_err(Fault::Target)?.ok_or(Fault::Changed)
    }

    fn provenance(&self, at_target: usize, head: &Description, origins: &HashMap<String, usize>) -> Provenance {
        match (self.object.mark_on(head), head.mark.split('.').nth(4)) {
            (Some(_), Some(origin)) => origins.get(origin).map_or(Provenance::Removed, |at| Provenance::CopyOf(*at)),
            // An object that was copied without its history counts only if nothing belongs below it.
            (Some(mark), None) => {
                match self.source.iter().position(|it| !it.is_marker && mark.is_of_content(&it.object)) {
                    Some(0) => Provenance::CopyOf(0),
                    Some(_) => Provenance::OutOfPlace,
                    None => Provenance::Removed,
                }
            }
            (None, _) => {
                let is_alike =
                    self.source.first().zip(self.target.first()).is_some_and(|(one, other)| has_same_bytes(one, other));
                if at_target == 0 && is_alike { Provenance::CopyOf(0) } else { Provenance::Application }
            }
        }
    }

    /// Reads the versions here from the newest down to the anchor, or with `--recheck` all of them.
    pub async fn survey(&self) -> Result<Survey, Fault> {
        let Self { object, source, target } = *self;
        let options = &object.run.options;
        let origins =
            source.iter().enumerate().filter(|(_, it)| !it.is_marker).map(|(at, it)| (origin(it), at)).collect();
        let mut survey = Survey::default();
        let mut has_copy = vec![false; source.len()];
        let mut removed = 0;
        for (at_target, version) in target.iter().enumerate().rev().filter(|(_, version)| !version.is_marker) {
            let head = self.head(version).await?;
            match self.provenance(at_target, &head, &origins) {
                Provenance::Application => survey.has_own_version |= survey.anchor.is_none(),
                Provenance::Removed => removed += 1,
                Provenance::OutOfPlace => {
                    object.lose(Loss::new(
                        "versions",
                        "it was once copied without its history, which lies above that copy",
                    ));
                }
                Provenance::CopyOf(at_source) => {
                    if survey.anchor.is_none() {
                        survey.anchor = Some(Anchor { at_source, at_target });
                        survey.anchor_mark.clone_from(&head.mark);
                    }
                    let original = Object { version: Some(&source[at_source].id), ..*object };
                    if !options.recheck {
                        let loss = etag_loss(&source[at_source].object.etag, &head.etag, false);
                        loss.into_iter().for_each(|loss| original.lose(loss));
                    } else if !std::mem::replace(&mut has_copy[at_source], true) {
                        survey.updated += u64::from(recheck(&original, &version.id, head).await?);
                    }
                }
            }
            let is_kept = survey.has_own_version && at_target + 1 == target.len() && !options.overwrite;
            if !options.recheck && (survey.anchor.is_some() || is_kept) {
                break;
            }
        }
        if removed > 0 {
            object.lose(Loss::new("deleted", format!("{removed} of its versions here are no longer at the source")));
        }
        let passed = survey.anchor.filter(|_| options.recheck).map_or(0, |anchor| anchor.at_source);
        for (version, _) in source.iter().zip(has_copy).take(passed).filter(|(it, has_copy)| !it.is_marker && !has_copy)
        {
            let loss = Loss::new("versions", "it has no copy here, and none can be put below the newer versions");
            Object { version: Some(&version.id), ..*object }.lose(loss);
        }
        Ok(survey)
    }

    /// Whether an application or a rewind has made the anchor, by copying an older version with its mark. An import never
    /// gives two versions the same mark.
    pub async fn is_anchor_restored(&self, survey: &Survey) -> Result<bool, Fault> {
        let Some(Anchor { at_target, .. }) = survey.anchor else { return Ok(false) };
        let older = self.target[..at_target].iter().rev();
        for twin in older.filter(|older| has_same_bytes(older, &self.target[at_target])).take(MAX_TWINS) {
            if self.head(twin).await?.mark == survey.anchor_mark {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use ozone_s3_client::ListedObject;

    use super::*;

    /// If this changed, a later release would copy every history again.
    #[test]
    fn an_origin_keeps_its_form_and_tells_one_null_version_from_the_next() {
        let origin_of = |(id, seconds): (&str, u64)| {
            let modified = Some(UNIX_EPOCH + Duration::from_secs(seconds));
            let object = ListedObject { key: String::new(), size: 1, etag: "e".into(), modified };
            origin(&ListedVersion { object, id: id.into(), is_latest: true, is_marker: false })
        };
        assert_eq!(
            [("a", 1), ("a", 2), ("null", 1), ("null", 2)].map(origin_of),
            ["6c85d1100fc7c847", "6c85d1100fc7c847", "162110a0193145f5", "be06c0cbaf62e82c"]
        );
    }
}
