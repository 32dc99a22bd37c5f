//! Lists the keys that have a block in one container. OM has no index for that, so this walks its listing.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use ozone_client::Cluster;
use ozone_proto::{Reason, Refusal};
use serde::Serialize;

use crate::buckets::{Buckets, page_of_keys};

/// Of OM's listing, for one call.
const MAX_PAGES: usize = 100;

#[derive(Clone, Debug, Serialize)]
pub struct ContainerKey {
    pub bucket: String,
    pub key: String,
    pub size: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct ContainerKeys {
    pub keys: Vec<ContainerKey>,
    /// The next call's `after`, which is safe in a URL. A short or empty page may have one.
    pub next: Option<String>,
}

#[derive(Debug, Default, PartialEq, Eq)]
struct Bookmark {
    bucket: String,
    cursor: Bytes,
    /// The last key that was given of the page at `cursor`, if any.
    given: String,
}

impl fmt::Display for Bookmark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}_{}_{}", self.bucket, hex::encode(&self.cursor), hex::encode(&self.given))
    }
}

impl FromStr for Bookmark {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let parse = || {
            let [bucket, cursor, given] = *Vec::from_iter(text.splitn(3, '_')) else { return None };
            let given = String::from_utf8(hex::decode(given).ok()?).ok()?;
            Some(Self { bucket: bucket.to_owned(), cursor: hex::decode(cursor).ok()?.into(), given })
        };
        parse().ok_or_else(|| Reason::InvalidArgument.because("`after` is not the `next` of an earlier page"))
    }
}

/// At most `limit` keys, after looking at no more than about 100,000. `after` is empty for the first page.
pub async fn keys_in_container(
    cluster: &Cluster,
    container: u64,
    after: &str,
    limit: usize,
) -> Result<ContainerKeys, Refusal> {
    let mut at = if after.is_empty() { Bookmark::default() } else { after.parse()? };
    let (mut buckets, mut keys) = (Buckets::after(cluster.om(), &at.bucket), Vec::new());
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
        // If that key has been deleted, some are given again, so that none is left out.
        let given = page.keys.iter().position(|key| key.key == at.given).map_or(0, |last| last + 1);
        for key in page.keys.into_iter().skip(given) {
            if key.blocks.iter().any(|block| block.container == container) {
                if keys.len() >= limit.max(1) {
                    return Ok(ContainerKeys { keys, next: Some(at.to_string()) });
                }
                at.given.clone_from(&key.key);
                keys.push(ContainerKey { bucket: at.bucket.clone(), key: key.key, size: key.size });
            }
        }
        needs_bucket = page.next.is_empty();
        (at.cursor, at.given) = (page.next.into(), String::new());
    }
    Ok(ContainerKeys { keys, next: Some(at.to_string()) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bookmark_survives_a_url_and_anything_else_is_refused() {
        let bookmark = Bookmark { bucket: "a.b-c".to_owned(), cursor: vec![0, 255].into(), given: "é_ &".to_owned() };
        assert_eq!(bookmark.to_string(), "a.b-c_00ff_c3a95f2026");
        assert_eq!(bookmark.to_string().parse(), Ok(bookmark));
        for text in ["bucket", "bucket_00", "bucket_0_", "bucket__ff", "bucket___"] {
            assert_eq!(text.parse::<Bookmark>().unwrap_err().reason(), Reason::InvalidArgument, "{text}");
        }
    }
}
