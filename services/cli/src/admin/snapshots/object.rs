//! An object's metadata, as a restore compares and copies it.

use ozone_client::Om;
use ozone_core::limits::{MAX_PARTS, MIN_PART_BYTES};
use ozone_proto::write_request::CopySource;
use ozone_proto::{Acl, Attributes, Content, Encryption, EncryptionKind, Part, Refusal, is_cold_class, required};

use crate::admin::as_admin;

#[derive(Clone)]
pub struct Object {
    /// Where the object was found, and in which generation.
    pub source: CopySource,
    pub content: Content,
    pub attributes: Attributes,
    /// The parts of an object that a multipart upload or appends have made. Any other object has none.
    pub parts: Vec<Part>,
}

/// Whether the two describe the same bytes, wherever those are stored.
fn is_same_content(one: &Content, other: &Content) -> bool {
    one.size == other.size && one.etag == other.etag && one.checksum == other.checksum
}

fn is_same_part(one: &Part, other: &Part) -> bool {
    let contents = one.content.as_ref().zip(other.content.as_ref());
    one.number == other.number && contents.is_some_and(|(one, other)| is_same_content(one, other))
}

/// Whether the current object is protected as the saved one is, or has been encrypted since.
fn is_encrypted_alike(current: Option<&Encryption>, saved: Option<&Encryption>) -> bool {
    match (current, saved) {
        // Only the same wrapped key shows that the same customer's key opens both.
        (Some(current), _) if current.kind() == EncryptionKind::Customer => Some(current) == saved,
        (Some(current), Some(saved)) => current.kind == saved.kind && current.kms_key == saved.kms_key,
        (_, saved) => saved.is_none(),
    }
}

impl Object {
    pub async fn find(om: &Om, bucket: &str, key: &str) -> Result<Self, Refusal> {
        let found = om.key(as_admin(bucket, key)).await?;
        // An object may be stored without any attributes.
        let attributes = found.attributes.unwrap_or_default();
        Ok(Self {
            source: CopySource {
                bucket: bucket.to_owned(),
                key: key.to_owned(),
                generation: found.generation,
                version_id: String::new(),
            },
            content: required(found.content, "content")?,
            // A lock belongs to its version. A restore neither copies it, nor counts it as a difference.
            attributes: Attributes { retention: None, legal_hold: 0, ..attributes },
            parts: found.parts,
        })
    }

    /// Whether a multipart upload can give an object these parts. Appends can make ones that are too small for that, or
    /// whose numbers are too high. Such an object loses its parts when its bytes are moved.
    pub fn fits_an_upload(&self) -> bool {
        let Some((last, earlier)) = self.parts.split_last() else { return false };
        let is_large = |part: &Part| part.content.as_ref().is_some_and(|content| content.size >= MIN_PART_BYTES);
        last.number <= MAX_PARTS && earlier.iter().all(is_large)
    }

    fn has_parts_of(&self, saved: &Self) -> bool {
        let were_merged = self.parts.is_empty() && !saved.fits_an_upload();
        were_merged
            || (self.parts.len() == saved.parts.len()
                && self.parts.iter().zip(&saved.parts).all(|(one, other)| is_same_part(one, other)))
    }

    /// Chooses the ACL with which a saved object is restored into `bucket`, where `current` has its key now.
    pub fn choose_acl(&mut self, bucket: &str, current: Option<&Self>) {
        let acl = &mut self.attributes.acl;
        match current.filter(|current| is_same_content(&current.content, &self.content)) {
            // A grant that was taken back since the snapshot stays taken back.
            Some(current) => acl.clone_from(&current.attributes.acl),
            // The owner of another bucket made none of the grants. A private object stays private there.
            None if bucket != self.source.bucket => {
                let was_closed = acl.as_ref().is_some_and(|acl| acl.excludes_bucket_readers);
                *acl = was_closed.then(|| Acl { excludes_bucket_readers: true, ..Acl::private() });
            }
            None => {}
        }
    }

    /// Whether this object is the saved one to an S3 client, apart from its time and from what a rewrite changes: OM
    /// may have moved it to a cold class, or encrypted it.
    ///
    /// Generations cannot tell this: setting tags keeps the generation, and a restored or rewritten object has a new one.
    pub fn is_same_as(&self, saved: &Self) -> bool {
        let Attributes { headers, metadata, tags, acl, storage_class, encryption, retention: _, legal_hold: _ } =
            &self.attributes;
        let other = &saved.attributes;
        is_same_content(&self.content, &saved.content)
            && (headers, metadata, tags, acl) == (&other.headers, &other.metadata, &other.tags, &other.acl)
            && (*storage_class == other.storage_class || is_cold_class(storage_class))
            && is_encrypted_alike(encryption.as_ref(), other.encryption.as_ref())
            && self.has_parts_of(saved)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Builds an object from its class, and from a kind of encryption that is followed by the name of a key.
    fn object((storage_class, encryption): (&str, &str)) -> Object {
        let encryption = encryption.split_once(':').map(|(kind, key)| Encryption {
            kind: EncryptionKind::from_str_name(&format!("ENCRYPTION_KIND_{kind}")).unwrap().into(),
            kms_key: if kind == "KMS" { key.to_owned() } else { String::new() },
            wrapped_object_key: key.as_bytes().to_vec(),
            ..Encryption::default()
        });
        let attributes = Attributes { storage_class: storage_class.to_owned(), encryption, ..Attributes::default() };
        Object { source: CopySource::default(), content: Content::default(), attributes, parts: Vec::new() }
    }

    #[test]
    fn parts_that_no_upload_can_make_are_merged_and_the_result_counts_as_restored() {
        let merged = object(("", ""));
        for (parts, fits) in [
            (&[(1, 1)][..], true),
            (&[(1, MIN_PART_BYTES), (MAX_PARTS, 1)], true),
            (&[(1, MIN_PART_BYTES - 1), (2, MIN_PART_BYTES)], false),
            (&[(MAX_PARTS, MIN_PART_BYTES), (MAX_PARTS + 1, 1)], false),
        ] {
            let part = |&(number, size): &(u32, u64)| Part {
                number,
                content: Some(Content { size, ..Content::default() }),
                ..Part::default()
            };
            let saved = Object { parts: parts.iter().map(part).collect(), ..merged.clone() };
            assert_eq!((saved.fits_an_upload(), merged.is_same_as(&saved)), (fits, !fits), "{parts:?}");
            assert!(saved.is_same_as(&saved) && !saved.is_same_as(&merged));
        }
    }

    #[test]
    fn a_rewritten_object_is_the_same_and_one_with_other_protection_is_not() {
        for (saved, current, is_same) in [
            (("", ""), ("GLACIER_IR", "STORE:"), true),
            (("", ""), ("", "KMS:a"), true),
            (("", "CUSTOMER:a"), ("STANDARD_IA", "CUSTOMER:a"), true),
            (("STANDARD_IA", ""), ("", ""), false),
            (("", "STORE:"), ("", ""), false),
            (("", "KMS:a"), ("", "STORE:"), false),
            (("", "KMS:a"), ("", "KMS:b"), false),
            (("", "CUSTOMER:a"), ("", "CUSTOMER:b"), false),
            (("", ""), ("", "CUSTOMER:a"), false),
        ] {
            assert_eq!(object(current).is_same_as(&object(saved)), is_same, "{saved:?} and {current:?}");
        }
    }
}
