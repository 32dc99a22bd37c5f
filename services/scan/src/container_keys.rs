//! Lists the keys that have a block in one container. OM has no index for that, so this walks its listing.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use ozone_client::Cluster;
use ozone_proto::{KeyBlocks, Reason, Refusal};
use serde::Serialize;

use crate::buckets::{Buckets, page_of_keys};

/// The most pages of OM's listing that one call reads.
const MAX_PAGES: usize = 100;

/// A key that has a block in the container.
#[derive(Clone, Debug, Serialize)]
pub struct ContainerKey {
    pub bucket: String,
    pub key: String,
    pub size: u64,
    /// This field and the next are as in a [`crate::Finding`].
    pub version_id: Option<String>,
    pub noncurrent: bool,
}

/// One page of the keys that have a block in a container.
#[derive(Clone, Debug, Serialize)]
pub struct ContainerKeys {
    pub keys: Vec<ContainerKey>,
    /// The `after` argument for the next page, or `None` at the end. It is safe in a URL. Even a short or empty page
    /// may have a next one.
    pub next: Option<String>,
}

/// Where a listing resumes. Callers see it as the strings `next` and `after`.
#[derive(Debug, Default, PartialEq, Eq)]
struct PageToken {
    bucket: String,
    cursor: Bytes,
    /// The [`label`] of the last key already returned from OM's page at `cursor`. It is empty if there is none.
    last_returned: String,
}

/// Tells a version from all others in a page, which may have several of one key.
fn label(key: &KeyBlocks) -> String {
    format!("{}/{}", key.version_id, key.key)
}

impl fmt::Display for PageToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}_{}_{}", self.bucket, hex::encode(&self.cursor), hex::encode(&self.last_returned))
    }
}

impl FromStr for PageToken {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let parse = || {
            let [bucket, cursor, last_returned] = *Vec::from_iter(text.splitn(3, '_')) else { return None };
            let last_returned = String::from_utf8(hex::decode(last_returned).ok()?).ok()?;
            Some(Self { bucket: bucket.to_owned(), cursor: hex::decode(cursor).ok()?.into(), last_returned })
        };
        parse().ok_or_else(|| Reason::InvalidArgument.because("`after` is not the `next` of an earlier page"))
    }
}

/// Returns at most `limit` of the container's keys. One call looks at no more than about 100,000 keys. `after` is empty
/// for the first page.
pub async fn keys_in_container(
    cluster: &Cluster,
    container: u64,
    after: &str,
    limit: usize,
) -> Result<ContainerKeys, Refusal> {
    let mut at = if after.is_empty() { PageToken::default() } else { after.parse()? };
    let mut buckets = Buckets::starting_after(cluster.om(), &at.bucket);
    let mut keys = Vec::new();
    let mut needs_bucket = after.is_empty();
    for pages in 0.. {
        if needs_bucket {
            let Some(bucket) = buckets.next().await? else { return Ok(ContainerKeys { keys, next: None }) };
            at.bucket = bucket.name;
        }
        if pages == MAX_PAGES {
            break;
        }
        let page = page_of_keys(cluster.om(), &at.bucket, at.cursor.clone()).await?;
        // If the last returned key has been deleted, the page starts over. Some keys repeat, but none is skipped.
        let already_returned =
            page.keys.iter().position(|key| label(key) == at.last_returned).map_or(0, |last| last + 1);
        for key in page.keys.into_iter().skip(already_returned) {
            if key.blocks.iter().any(|block| block.container == container) {
                if keys.len() >= limit.max(1) {
                    return Ok(ContainerKeys { keys, next: Some(at.to_string()) });
                }
                at.last_returned = label(&key);
                keys.push(ContainerKey {
                    bucket: at.bucket.clone(),
                    key: key.key,
                    size: key.size,
                    version_id: Some(key.version_id).filter(|id| !id.is_empty()),
                    noncurrent: key.is_noncurrent,
                });
            }
        }
        needs_bucket = page.next.is_empty();
        (at.cursor, at.last_returned) = (page.next.into(), String::new());
    }
    Ok(ContainerKeys { keys, next: Some(at.to_string()) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bookmark_survives_a_url_and_anything_else_is_refused() {
        let token =
            PageToken { bucket: "a.b-c".to_owned(), cursor: vec![0, 255].into(), last_returned: "é_ &".to_owned() };
        assert_eq!(token.to_string(), "a.b-c_00ff_c3a95f2026");
        assert_eq!(token.to_string().parse(), Ok(token));
        for text in ["bucket", "bucket_00", "bucket_0_", "bucket__ff", "bucket___"] {
            assert_eq!(text.parse::<PageToken>().unwrap_err().reason(), Reason::InvalidArgument, "{text}");
        }
    }
}
