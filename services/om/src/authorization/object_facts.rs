//! The condition keys that describe an object, for writes whose requests do not carry them.

use ozone_proto::{Attributes, EncryptionKind, Pair};

pub const TAG_KEYS_FACT: &str = "s3:requestobjecttagkeys";
const REDIRECT_HEADER: &str = "x-amz-website-redirect-location";

/// How the names of the condition keys start that are about the object, and not about the one request.
pub const OBJECT_FACTS: &[&str] = &[
    "s3:existingobjecttag",
    "s3:object-lock-",
    "s3:requestobjecttag",
    "s3:x-amz-acl",
    "s3:x-amz-grant-",
    "s3:x-amz-server-side-encryption",
    "s3:x-amz-storage-class",
    "s3:x-amz-website-redirect-location",
];
/// A stored ACL no longer says which headers made it, so these cannot be told from it.
pub const ACL_FACTS: &[&str] = &["s3:x-amz-acl", "s3:x-amz-grant-"];

pub fn fact(name: impl Into<String>, value: impl Into<String>) -> Pair {
    Pair { name: name.into(), value: value.into() }
}

pub fn describes_object(fact: &Pair) -> bool {
    OBJECT_FACTS.iter().any(|start| fact.name.starts_with(start))
}

/// The facts of a request that would set these tags.
pub fn of_tags(tags: &[Pair]) -> Vec<Pair> {
    let facts_of =
        |Pair { name, value }: &Pair| [fact(format!("s3:requestobjecttag/{name}"), value), fact(TAG_KEYS_FACT, name)];
    tags.iter().flat_map(facts_of).collect()
}

/// The facts of a PUT that would write an object with these attributes, apart from [`ACL_FACTS`].
pub fn of_stored(attributes: &Attributes) -> Vec<Pair> {
    let mut facts = of_tags(&attributes.tags);
    let class = Some(attributes.storage_class.as_str()).filter(|class| !class.is_empty());
    facts.push(fact("s3:x-amz-storage-class", class.unwrap_or("STANDARD")));
    let redirect = attributes.headers.iter().find(|header| header.name == REDIRECT_HEADER);
    facts.extend(redirect.map(|header| fact(format!("s3:{REDIRECT_HEADER}"), &header.value)));
    let Some(encryption) = &attributes.encryption else { return facts };
    let of_encryption = |ending: &str, value: &str| fact(format!("s3:x-amz-server-side-encryption{ending}"), value);
    match encryption.kind() {
        EncryptionKind::None => {}
        EncryptionKind::Store => facts.push(of_encryption("", "AES256")),
        EncryptionKind::Customer => facts.push(of_encryption("-customer-algorithm", "AES256")),
        EncryptionKind::Kms => {
            facts.extend([of_encryption("", "aws:kms"), of_encryption("-aws-kms-key-id", &encryption.kms_key)])
        }
    }
    facts
}
