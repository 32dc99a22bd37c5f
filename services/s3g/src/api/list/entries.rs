//! Writes the objects and versions of a listing as XML. s3s's types would take several allocations for each entry. They
//! also have no room for attributes, and would put all delete markers apart from the versions, whereas clients rely on
//! one order for both.

use std::borrow::Cow;
use std::fmt::Write as _;
use std::io::Write;

use ozone_core::clock::time_of;
use ozone_proto::key_summary::Head;
use ozone_proto::{Attributes, KeySummary, ListedKey, ListedVersion};
use s3s::xml::{SerResult, Serialize, SerializeContent, Serializer};

use super::with_attributes::write_attributes;
use crate::payload::checksums;
use crate::protocol::error::{Result, required};
use crate::protocol::reply::{NAMESPACE, url_encode};
use crate::protocol::storage_class;

/// Escapes text for XML. Little text needs that, and `fold` finds out with vector instructions, as it has no early exit.
fn escape(text: &str) -> Cow<'_, str> {
    let is_special = |byte| (byte == b'<') | (byte == b'>') | (byte == b'&') | (byte == b'\'') | (byte == b'"');
    match text.bytes().fold(false, |found, byte| found | is_special(byte)) {
        true => quick_xml::escape::escape(text),
        false => text.into(),
    }
}

/// A page of a listing.
pub struct Page<'a, Document> {
    pub root_name: &'static str,
    /// The document without its entries.
    pub head: Document,
    pub entries: Vec<Entry<'a>>,
    /// The owner that each entry shows, if any.
    pub owner: Option<&'a str>,
    pub url_encoded: bool,
}

/// An object, a version or a delete marker.
pub struct Entry<'a> {
    key: &'a str,
    summary: &'a KeySummary,
    /// A delete marker has no content.
    content: Option<&'a Head>,
    version: Option<&'a ListedVersion>,
    /// The attributes, if the request asked for them.
    attributes: Option<&'a Attributes>,
}

impl<'a> Entry<'a> {
    pub fn of_object(listed: &'a ListedKey) -> Result<Self> {
        let summary = required(listed.summary.as_ref(), "object's summary")?;
        let content = Some(required(summary.content.as_ref(), "object's content")?);
        Ok(Self { key: &listed.key, summary, content, version: None, attributes: listed.attributes.as_ref() })
    }

    pub fn of_version(version: &'a ListedVersion) -> Result<Self> {
        let listed = required(version.key.as_ref(), "version's key")?;
        if !version.is_delete_marker {
            return Ok(Self { version: Some(version), ..Self::of_object(listed)? });
        }
        let summary = required(listed.summary.as_ref(), "delete marker's time")?;
        Ok(Self { key: &listed.key, summary, content: None, version: Some(version), attributes: None })
    }

    fn element_name(&self) -> &'static str {
        match (self.version, self.content) {
            (None, _) => "Contents",
            (Some(_), Some(_)) => "Version",
            (Some(_), None) => "DeleteMarker",
        }
    }

    /// Appends the entry's elements to `xml`. `owner` is the whole element `Owner`, or empty.
    fn write(&self, xml: &mut String, owner: &str, url_encoded: bool) {
        if let Some(content) = self.content {
            if let Some(checksum) = &content.checksum {
                xml.extend(["<ChecksumAlgorithm>", checksums::name(checksum.algorithm()), "</ChecksumAlgorithm>"]);
                xml.extend(["<ChecksumType>", checksums::type_name(checksum), "</ChecksumType>"]);
            }
            xml.extend(["<ETag>\"", &escape(&content.etag), "\"</ETag>"]);
        }
        if let Some(version) = self.version {
            xml.extend(["<IsLatest>", if version.is_latest { "true" } else { "false" }, "</IsLatest>"]);
        }
        let key = if url_encoded { url_encode(self.key).into() } else { escape(self.key) };
        xml.extend(["<Key>", &key, "</Key>"]);
        // The time is in whole seconds, as in the header `Last-Modified`. Writing to a string cannot fail.
        let modified = humantime::format_rfc3339_millis(time_of(self.summary.modified_at_ms / 1000 * 1000));
        let _ = write!(xml, "<LastModified>{modified}</LastModified>{owner}");
        if let Some(content) = self.content {
            let class = escape(storage_class::name(&self.summary.storage_class));
            let _ = write!(xml, "<Size>{}</Size><StorageClass>{class}</StorageClass>", content.size);
        }
        if let Some(version) = self.version {
            xml.extend(["<VersionId>", &escape(&version.version_id), "</VersionId>"]);
        }
    }
}

impl<Document: SerializeContent> Serialize for Page<'_, Document> {
    fn serialize<W: Write>(&self, out: &mut Serializer<W>) -> SerResult {
        let owner_element = |name| format!("<Owner><DisplayName>{name}</DisplayName><ID>{name}</ID></Owner>");
        let owner = self.owner.map(escape).map_or(String::new(), owner_element);
        let mut xml = String::new();
        out.element_with_ns(self.root_name, NAMESPACE, |out| {
            self.head.serialize_content(out)?;
            self.entries.iter().try_for_each(|entry| {
                xml.clear();
                entry.write(&mut xml, &owner, self.url_encoded);
                out.element(entry.element_name(), |out| {
                    out.write_raw_text(&xml)?;
                    entry.attributes.iter().try_for_each(|attributes| write_attributes(attributes, out))
                })
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use ozone_proto::ObjectChecksum;
    use s3s::dto;

    use super::*;
    use crate::protocol::reply;

    const KEY: &str = "한/<a> & 'b' \"c\"+";
    const OWNER: &str = "o&o";
    const MODIFIED_AT_MS: u64 = 1_798_761_599_999;

    fn listed(checksum: Option<ObjectChecksum>, storage_class: &str) -> ListedKey {
        let content = Some(Head { size: 5 << 40, etag: "0af3-2".into(), checksum });
        let summary = KeySummary { modified_at_ms: MODIFIED_AT_MS, content, storage_class: storage_class.into() };
        ListedKey { key: KEY.into(), summary: Some(summary), attributes: None }
    }

    fn checksum() -> Option<ObjectChecksum> {
        Some(ObjectChecksum { algorithm: checksums::DEFAULT.into(), composite: true, ..ObjectChecksum::default() })
    }

    #[track_caller]
    fn assert_written_as(
        entry: Entry<'_>,
        (owner, url_encoded): (Option<&str>, bool),
        name: &str,
        expected: &impl SerializeContent,
    ) {
        let page = Page { root_name: "Page", head: "", entries: vec![entry], owner, url_encoded };
        let mut ours = Vec::new();
        page.serialize(&mut Serializer::new(&mut ours)).unwrap();
        let mut theirs = Vec::new();
        Serializer::new(&mut theirs).element_with_ns("Page", NAMESPACE, |out| out.content(name, expected)).unwrap();
        assert_eq!(String::from_utf8(ours).unwrap(), String::from_utf8(theirs).unwrap());
    }

    #[test]
    fn each_character_is_escaped_as_quick_xml_escapes_it() {
        for text in ('\0'..='ÿ').map(|character| format!("a{character}b")) {
            assert_eq!(escape(&text), quick_xml::escape::escape(&text));
        }
    }

    #[test]
    fn an_object_is_written_as_s3s_writes_it() {
        for (checksum, class, owner, url_encoded) in [(None, "", None, false), (checksum(), "SNOW", Some(OWNER), true)]
        {
            let expected = dto::Object {
                key: Some(if url_encoded { url_encode(KEY) } else { KEY.into() }),
                last_modified: Some(reply::timestamp(MODIFIED_AT_MS)),
                size: Some(5 << 40),
                checksum_algorithm: checksums::xml_algorithm(checksum.as_ref()).map(|algorithm| vec![algorithm]),
                checksum_type: checksums::xml_type(checksum.as_ref()),
                e_tag: reply::etag("0af3-2".into()),
                owner: owner.and_then(reply::owner),
                storage_class: storage_class::to_xml(class),
                restore_status: None,
            };
            let listed = listed(checksum, class);
            assert_written_as(Entry::of_object(&listed).unwrap(), (owner, url_encoded), "Contents", &expected);
        }
    }

    #[test]
    fn a_version_and_a_delete_marker_are_written_as_s3s_writes_them() {
        let key = Some(listed(None, ""));
        let version = ListedVersion { key, version_id: "id".into(), is_latest: true, is_delete_marker: false };
        let expected = dto::ObjectVersion {
            key: Some(KEY.into()),
            last_modified: Some(reply::timestamp(MODIFIED_AT_MS)),
            size: Some(5 << 40),
            e_tag: reply::etag("0af3-2".into()),
            owner: reply::owner(OWNER),
            storage_class: storage_class::to_xml(""),
            is_latest: Some(true),
            version_id: Some("id".into()),
            ..Default::default()
        };
        assert_written_as(Entry::of_version(&version).unwrap(), (Some(OWNER), false), "Version", &expected);

        let marker = ListedVersion { is_latest: false, is_delete_marker: true, ..version };
        let dto::ObjectVersion { key, last_modified, owner, version_id, .. } = expected;
        let expected = dto::DeleteMarkerEntry { key, last_modified, owner, version_id, is_latest: Some(false) };
        assert_written_as(Entry::of_version(&marker).unwrap(), (Some(OWNER), false), "DeleteMarker", &expected);
    }
}
