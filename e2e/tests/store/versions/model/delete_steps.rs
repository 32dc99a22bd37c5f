//! The steps that delete keys and versions.

use std::collections::{BTreeSet, VecDeque};

use http::Method;
use ozone_e2e::s3::xml;
use ozone_proto::{NULL_VERSION, Versioning};
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::checks::listed;
use super::history::Name;
use super::{KEYS, Model};
use crate::versions::{BYPASS, DENIED, outcome_of};

const IS_MARKER: &str = "x-amz-delete-marker";

impl Model<'_> {
    /// Enters a delete that named no version into the model. `marker_id` is what the store has answered.
    fn record_delete(&mut self, key: Name, marker_id: Option<&str>) {
        println!("  {key} deleted with the marker {marker_id:?}");
        self.bucket_mut().delete(key);
        match self.bucket().versioning {
            Versioning::Off => assert_eq!(marker_id, None),
            _ => self.learn_id(key, 0, marker_id.expect("the reply names no delete marker")),
        }
    }

    /// Enters a delete of a version into the model. Returns whether that was a delete marker, or `None` if it is locked.
    fn record_removal(&mut self, key: Name, id: &str, bypasses: bool) -> Option<bool> {
        println!("  {key} {id} is to be removed, bypass {bypasses}");
        let Some(version) = self.bucket().find(key, id).cloned() else { return Some(false) };
        if version.is_locked(bypasses) {
            self.cover("a delete that a lock refused");
            return None;
        }
        if version.is_locked(false) {
            self.cover("a delete that bypassed a lock");
        }
        let was_latest = self.bucket().versions_of(key)[0].id == id;
        self.bucket_mut().remove(key, id);
        if was_latest && self.bucket().current(key).is_some() {
            self.cover("a delete that uncovered an object");
        }
        Some(version.object.is_none())
    }

    pub async fn delete_key(&mut self) -> Option<()> {
        let key = self.pick(&KEYS);
        let response = self.request(Method::DELETE, key).send().await.unwrap();
        assert_eq!(response.header(IS_MARKER) == Some("true"), self.bucket().versioning != Versioning::Off);
        self.record_delete(key, response.version_id());
        Some(())
    }

    /// Picks a version to delete. It is often a key's latest, and now and then one that is gone already.
    fn any_id(&mut self) -> Option<(Name, String)> {
        let bucket = &self.buckets[self.chosen];
        if self.random.random_bool(0.1) {
            return bucket.removed.iter().filter(|(_, id)| !id.is_empty()).choose(&mut self.random).cloned();
        }
        let deepest = if self.random.random_bool(0.4) { 0 } else { usize::MAX };
        let (key, _, version) = bucket.versions().filter(|(_, depth, _)| *depth <= deepest).choose(&mut self.random)?;
        Some((key, version.id.clone()))
    }

    pub async fn delete_any_version(&mut self) -> Option<()> {
        let (key, id) = self.any_id()?;
        let bypasses = self.bucket().has_lock && self.random.random();
        self.delete_version(key, &id, bypasses).await;
        Some(())
    }

    pub async fn delete_version(&mut self, key: Name, id: &str, bypasses: bool) {
        let request = self.request(Method::DELETE, key).query("versionId", id);
        let bypasses = bypasses && self.bucket().has_lock;
        let response = if bypasses { request.header(BYPASS, true) } else { request }.exchange().await.unwrap();
        let was_marker = self.record_removal(key, id, bypasses);
        assert_eq!(outcome_of(&response), if was_marker.is_some() { "204" } else { DENIED });
        assert_eq!(response.header(IS_MARKER) == Some("true"), was_marker == Some(true));
        assert!(was_marker.is_none() || id == NULL_VERSION || response.version_id() == Some(id));
    }

    /// Each entry of a batch is judged alone.
    pub async fn delete_many(&mut self) -> Option<()> {
        let mut entries: BTreeSet<_> = (0..3).filter_map(|_| self.any_id()).map(|(key, id)| (key, Some(id))).collect();
        // S3 promises no order within a batch, and that would matter for a key that is also named with a version.
        let key = self.pick(&KEYS);
        entries.retain(|(other, _)| *other != key);
        entries.insert((key, None));
        let element = |(key, id): &(Name, Option<String>)| {
            let id = id.as_ref().map_or(String::new(), |id| format!("<VersionId>{id}</VersionId>"));
            format!("<Object><Key>{key}</Key>{id}</Object>")
        };
        let document = format!("<Delete>{}</Delete>", entries.iter().map(element).collect::<String>());
        let request = self.request(Method::POST, "").query("delete", "").body(document).with_md5();
        let bypasses = self.bucket().has_lock && self.random.random();
        let response = if bypasses { request.header(BYPASS, true) } else { request }.send().await.unwrap();

        let answers = [xml::elements(response.text(), "Deleted"), xml::elements(response.text(), "Error")].concat();
        assert_eq!(answers.len(), entries.len(), "{}", response.text());
        for (key, id) in entries {
            let is_own =
                |answer: &&&str| xml::texts(answer, "Key") == [key] && xml::texts(answer, "VersionId") == id.as_slice();
            let answer = answers.iter().find(is_own).unwrap_or_else(|| panic!("{key} {id:?}: {}", response.text()));
            let field = |name| xml::texts(answer, name).pop();
            let Some(id) = &id else {
                assert_eq!(field("Code"), None);
                self.record_delete(key, field("DeleteMarkerVersionId").as_deref());
                continue;
            };
            let was_marker = self.record_removal(key, id, bypasses);
            assert_eq!(field("Code").as_deref(), was_marker.is_none().then_some("AccessDenied"));
            assert_eq!(field("DeleteMarker").as_deref() == Some("true"), was_marker == Some(true));
        }
        Some(())
    }

    /// Lists the versions in short pages, and deletes between them, often the very version that the next page starts
    /// after. Every version that is still there must come exactly once.
    pub async fn list_while_deleting(&mut self) -> Option<()> {
        let mut due: VecDeque<_> = self.bucket().versions().map(|(key, _, it)| (key, it.id.clone())).collect();
        let mut request = self.request(Method::GET, "").query("versions", "");
        loop {
            let limit = self.random.random_range(1..=4);
            let page = request.clone().query("max-keys", limit).send().await.unwrap();
            let bucket = self.bucket();
            due.retain(|(key, id)| bucket.find(key, id).is_some());
            let on_page: Vec<_> = due.drain(..limit.min(due.len())).collect();
            let expected = bucket.versions().filter(|(key, _, it)| on_page.contains(&(*key, it.id.clone())));
            assert_eq!(page.versions(), expected.map(listed).collect::<Vec<_>>());
            assert_eq!(page.first("IsTruncated").unwrap(), (!due.is_empty()).to_string());
            if due.is_empty() {
                return Some(());
            }
            request = request.query("key-marker", page.first("NextKeyMarker").unwrap());
            request = request.query("version-id-marker", page.first("NextVersionIdMarker").unwrap());
            let (key, id) = on_page.last()?;
            if self.random.random_bool(0.35) {
                self.delete_version(key, id, true).await;
                self.cover("a page's last version deleted");
            } else if self.random.random_bool(0.2) {
                self.delete_any_version().await;
            }
        }
    }
}
