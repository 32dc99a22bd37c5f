//! The settings that an import carries over, and their XML.

use serde::{Deserialize, Serialize};

use super::lifecycle::Lifecycle;
use super::protection::Protection;
use crate::import::acl::PublicGrants;

/// The default of each field means that the bucket does not have that setting.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub policy: String,
    pub grants: PublicGrants,
    /// Whether the ACL also has grants to users. They are never carried over.
    pub has_user_grants: bool,
    pub ownership: Ownership,
    pub block: PublicAccessBlock,
    pub cors: Cors,
    pub tags: Tagging,
    pub protection: Protection,
    pub lifecycle: Lifecycle,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename = "OwnershipControls", rename_all = "PascalCase", default)]
pub struct Ownership {
    rule: OwnershipRule,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default)]
struct OwnershipRule {
    object_ownership: String,
}

impl Ownership {
    pub fn object_writer() -> Self {
        Self { rule: OwnershipRule { object_ownership: "ObjectWriter".to_owned() } }
    }

    pub fn disables_acls(&self) -> bool {
        self.rule.object_ownership == "BucketOwnerEnforced"
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename = "PublicAccessBlockConfiguration", rename_all = "PascalCase", default)]
pub struct PublicAccessBlock {
    pub block_public_acls: bool,
    pub ignore_public_acls: bool,
    pub block_public_policy: bool,
    pub restrict_public_buckets: bool,
}

impl PublicAccessBlock {
    /// The two flags that keep the public out. The other two only refuse writes, such as those of an import.
    pub fn without_refusals(self) -> Self {
        Self { block_public_acls: false, block_public_policy: false, ..self }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename = "CORSConfiguration", default)]
pub struct Cors {
    #[serde(rename = "CORSRule")]
    pub rules: Vec<CorsRule>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default)]
pub struct CorsRule {
    #[serde(rename = "ID", skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    allowed_header: Vec<String>,
    allowed_method: Vec<String>,
    allowed_origin: Vec<String>,
    expose_header: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_age_seconds: Option<i64>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default)]
pub struct Tagging {
    tag_set: TagSet,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default)]
struct TagSet {
    tag: Vec<Tag>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default)]
struct Tag {
    key: String,
    value: String,
}

impl Tagging {
    /// Returns the keys and values, sorted by key.
    pub fn pairs(self) -> std::collections::BTreeMap<String, String> {
        self.tag_set.tag.into_iter().map(|Tag { key, value }| (key, value)).collect()
    }
}

impl FromIterator<(String, String)> for Tagging {
    fn from_iter<I: IntoIterator<Item = (String, String)>>(pairs: I) -> Self {
        Self { tag_set: TagSet { tag: pairs.into_iter().map(|(key, value)| Tag { key, value }).collect() } }
    }
}
