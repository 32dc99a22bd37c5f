//! MinIO's extension `metadata=true`, which lists each object with its metadata and tags. `mc mirror -a` depends on it.

use std::io::Write;

use ozone_proto::Attributes;
use s3s::xml::{SerResult, Serializer};

use crate::protocol::operations::METADATA_PREFIX;
use crate::request::attributes::{DEFAULT_CONTENT_TYPE, STORED_HEADERS, tags_text};

pub fn write_attributes<W: Write>(attributes: &Attributes, out: &mut Serializer<W>) -> SerResult {
    let Attributes { headers, metadata, tags, .. } = attributes;
    out.element("UserMetadata", |out| {
        if !headers.iter().any(|header| header.name == "content-type") {
            out.content("content-type", DEFAULT_CONTENT_TYPE)?;
        }
        // mc would copy any other header on as user metadata.
        let mut standard = headers.iter().filter(|header| STORED_HEADERS.contains(&header.name.as_str()));
        standard.try_for_each(|header| out.content(&header.name, &header.value))?;
        let mut named = metadata.iter().filter_map(|pair| Some((element_name(&pair.name)?, &pair.value)));
        named.try_for_each(|(name, value)| out.content(&name, value))
    })?;
    if tags.is_empty() {
        return Ok(());
    }
    out.content("UserTags", &tags_text(tags))
}

/// The element for an entry of user metadata, or `None` if XML has no such name. Each word starts with a capital, as in
/// MinIO's listings, because mc compares the names of two stores exactly.
fn element_name(name: &str) -> Option<String> {
    let mut starts_word = true;
    let letters = METADATA_PREFIX.chars().chain(name.chars()).map(|letter| {
        let cased = if starts_word { letter.to_ascii_uppercase() } else { letter };
        starts_word = letter == '-';
        (letter.is_ascii_alphanumeric() || "-_.".contains(letter)).then_some(cased)
    });
    letters.collect()
}
