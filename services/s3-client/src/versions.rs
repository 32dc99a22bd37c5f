//! Lists a bucket's versions and delete markers, key by key.

use serde::Deserialize;

use crate::client::S3Client;
use crate::error::Error;
use crate::listing::{ListedObject, bare_etag, decode_key};
use crate::request::Request;

/// The most versions of one key that are held in memory.
pub const MAX_HISTORY_VERSIONS: usize = 250_000;

#[derive(Debug, PartialEq)]
pub struct ListedVersion {
    /// A delete marker has no size and no ETag. The key is left empty, because the history has it.
    pub object: ListedObject,
    pub id: String,
    pub is_latest: bool,
    pub is_marker: bool,
}

/// All versions of one key.
#[derive(Debug, Default, PartialEq)]
pub struct History {
    pub key: String,
    /// The versions are in the store's order, which is the newest first.
    pub versions: Vec<ListedVersion>,
    /// Whether the key has more than [`MAX_HISTORY_VERSIONS`], so that the oldest are left out.
    pub is_cut: bool,
}

/// Versions and markers alternate in a page, and their order matters. So all of its elements are read as one list.
#[derive(Deserialize)]
struct Page {
    #[serde(rename = "$value", default)]
    elements: Vec<Element>,
}

#[derive(Deserialize)]
enum Element {
    Version(Entry),
    DeleteMarker(Entry),
    IsTruncated(bool),
    NextKeyMarker(String),
    NextVersionIdMarker(String),
    EncodingType(String),
    #[serde(other)]
    Other,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    key: String,
    version_id: String,
    is_latest: bool,
    #[serde(default)]
    size: u64,
    #[serde(default, rename = "ETag")]
    etag: String,
    #[serde(default)]
    last_modified: String,
}

/// The key and the version id after which a page starts.
type Markers = (String, String);

impl Page {
    /// Adds the page's versions to `histories`, and returns where the next page starts, if there is one.
    fn add_to(self, histories: &mut Vec<History>) -> Result<Option<Markers>, Error> {
        let mut entries = Vec::new();
        let mut is_truncated = None;
        let mut next = Markers::default();
        let mut encoding = None;
        for element in self.elements {
            match element {
                Element::Version(entry) => entries.push((entry, false)),
                Element::DeleteMarker(entry) => entries.push((entry, true)),
                Element::IsTruncated(value) => is_truncated = Some(value),
                Element::NextKeyMarker(key) => next.0 = key,
                Element::NextVersionIdMarker(id) => next.1 = id,
                Element::EncodingType(name) => encoding = Some(name),
                Element::Other => {}
            }
        }
        for (Entry { key, version_id, is_latest, size, etag, last_modified }, is_marker) in entries {
            let key = decode_key(&key, encoding.as_deref());
            let modified = humantime::parse_rfc3339(&last_modified).ok();
            let object = ListedObject { key: String::new(), size, etag: bare_etag(&etag), modified };
            let version = ListedVersion { object, id: version_id, is_latest, is_marker };
            match histories.last_mut().filter(|history| history.key == key) {
                Some(history) if history.versions.len() == MAX_HISTORY_VERSIONS => history.is_cut = true,
                Some(history) => history.versions.push(version),
                None => histories.push(History { key, versions: vec![version], is_cut: false }),
            }
        }
        let is_truncated = is_truncated.ok_or(Error::Malformed("a listing does not say whether it is complete"))?;
        Ok(is_truncated.then(|| (decode_key(&next.0, encoding.as_deref()), next.1)))
    }
}

/// The histories of the keys under a prefix, page by page.
pub struct Histories<'a> {
    client: &'a S3Client,
    first: Request,
    /// Where the next page starts. There is none after the last page.
    next: Option<Markers>,
    /// The last key of the page before, which the next page may continue.
    unfinished: Option<History>,
}

impl Histories<'_> {
    /// Returns only whole histories, so a page may be empty and still not the last.
    pub async fn next_page(&mut self) -> Result<Option<Vec<History>>, Error> {
        let Some(markers @ (key, id)) = &self.next else { return Ok(None) };
        let mut request = self.first.clone();
        for (name, value) in [("key-marker", key), ("version-id-marker", id)] {
            if !value.is_empty() {
                request = request.query(name, value);
            }
        }
        let page: Page = self.client.fetch(&request).await?;
        let mut histories = Vec::from_iter(self.unfinished.take());
        let next = page.add_to(&mut histories)?;
        if next.as_ref().is_some_and(|next| next.0.is_empty() || next == markers) {
            return Err(Error::Malformed("a listing is cut short, and has no new marker to go on with"));
        }
        self.unfinished = histories.pop_if(|_| next.is_some());
        self.next = next;
        Ok(Some(histories))
    }
}

impl S3Client {
    pub fn list_versions(&self, bucket: &str, prefix: &str) -> Histories<'_> {
        let first =
            Request::get(bucket, "").query("versions", "").query("encoding-type", "url").query("prefix", prefix);
        Histories { client: self, first, next: Some(Markers::default()), unfinished: None }
    }

    /// Lists the versions of one key. The history is empty if the key has none.
    pub async fn history(&self, bucket: &str, key: &str) -> Result<History, Error> {
        let mut listing = self.list_versions(bucket, key);
        // The key sorts before all others that start with it.
        while let Some(page) = listing.next_page().await? {
            let has_passed = !page.is_empty() || listing.unfinished.as_ref().is_some_and(|last| last.key != key);
            match page.into_iter().find(|history| history.key == key) {
                Some(history) => return Ok(history),
                None if has_passed => break,
                None => {}
            }
        }
        Ok(History { key: key.to_owned(), ..History::default() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(body: &str) -> Page {
        quick_xml::de::from_str(&format!("<ListVersionsResult xmlns=\"s3\">\n {body}\n</ListVersionsResult>")).unwrap()
    }

    fn entry(kind: &str, key: &str, id: &str) -> String {
        format!(
            "<{kind}><Key>{key}</Key><VersionId>{id}</VersionId><IsLatest>false</IsLatest><Owner><ID/></Owner></{kind}>\n"
        )
    }

    #[test]
    fn versions_and_markers_keep_their_order_within_a_key_and_across_pages() {
        let [version, marker] = ["Version", "DeleteMarker"];
        let encoded = "<EncodingType>url</EncodingType>";
        let next = "<NextKeyMarker>b+%2B</NextKeyMarker><NextVersionIdMarker>4</NextVersionIdMarker>";
        let entries = [(version, "a", "1"), (marker, "a", "2"), (version, "a", "3"), (marker, "b+%2B", "4")];
        let entries = entries.map(|(kind, key, id)| entry(kind, key, id)).concat();
        let first = page(&format!("<Name>b</Name><Prefix/>{next}<IsTruncated>true</IsTruncated>{entries}{encoded}"));
        let second =
            page(&format!("{}<NextKeyMarker/><IsTruncated>false</IsTruncated>", entry(version, "b +", "null")));

        let mut histories = Vec::new();
        assert_eq!(first.add_to(&mut histories).unwrap(), Some(("b +".to_owned(), "4".to_owned())));
        assert_eq!(second.add_to(&mut histories).unwrap(), None);
        let word = |version: &ListedVersion| format!("{}{}", version.id, if version.is_marker { "x" } else { "" });
        let line = |it: &History| format!("{}: {}", it.key, it.versions.iter().map(word).collect::<Vec<_>>().join(" "));
        assert_eq!(histories.iter().map(line).collect::<Vec<_>>(), ["a: 1 2x 3", "b +: 4x null"]);
        assert!(page("<Name>b</Name>").add_to(&mut histories).is_err());
    }
}
