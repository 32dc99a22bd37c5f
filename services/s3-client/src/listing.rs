//! Lists a store's buckets, and a bucket's objects.

use std::time::SystemTime;

use percent_encoding::percent_decode_str;
use serde::Deserialize;

use crate::client::S3Client;
use crate::error::Error;
use crate::request::Request;

/// The most pages of buckets that are read. A page usually has up to 10,000.
const MAX_BUCKET_PAGES: usize = 100;

#[derive(Debug, PartialEq)]
pub struct ListedObject {
    /// Bytes that are not UTF-8 are replaced by U+FFFD.
    pub key: String,
    pub size: u64,
    /// The ETag has no quotes.
    pub etag: String,
    pub modified: Option<SystemTime>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    #[serde(default)]
    contents: Vec<Entry>,
    #[serde(default)]
    common_prefixes: Vec<CommonPrefix>,
    is_truncated: bool,
    next_continuation_token: Option<String>,
    encoding_type: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    key: String,
    size: u64,
    #[serde(default, rename = "ETag")]
    etag: String,
    #[serde(default)]
    last_modified: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct CommonPrefix {
    prefix: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct BucketPage {
    buckets: Buckets,
    continuation_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Buckets {
    #[serde(default)]
    bucket: Vec<Bucket>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Bucket {
    name: String,
}

pub fn bare_etag(etag: &str) -> String {
    etag.trim_matches('"').to_owned()
}

/// Decodes a key of a listing, if the store says that it has encoded it. AWS and MinIO write a space as `+`.
pub(crate) fn decode_key(key: &str, encoding_type: Option<&str>) -> String {
    match encoding_type {
        Some("url") => percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned(),
        _ => key.to_owned(),
    }
}

impl Page {
    fn objects(&self) -> Vec<ListedObject> {
        let object = |entry: &Entry| ListedObject {
            key: decode_key(&entry.key, self.encoding_type.as_deref()),
            size: entry.size,
            etag: bare_etag(&entry.etag),
            modified: humantime::parse_rfc3339(&entry.last_modified).ok(),
        };
        self.contents.iter().map(object).collect()
    }
}

/// The objects under a prefix, page by page.
pub struct Listing<'a> {
    client: &'a S3Client,
    /// The request for the next page. There is none after the last page.
    next: Option<Request>,
    token: Option<String>,
}

impl Listing<'_> {
    /// Leaves out the keys that have a slash after the prefix.
    pub fn without_folders(self) -> Self {
        Self { next: self.next.map(|request| request.query("delimiter", "/")), ..self }
    }

    /// Makes each page have at most this many entries.
    pub fn in_pages_of(self, entries: u32) -> Self {
        Self { next: self.next.map(|request| request.query("max-keys", entries)), ..self }
    }

    pub async fn next_page(&mut self) -> Result<Option<Vec<ListedObject>>, Error> {
        Ok(self.next_page_with_folders().await?.map(|(objects, _)| objects))
    }

    /// Also returns the common prefixes that stand for the keys which `without_folders` leaves out.
    pub async fn next_page_with_folders(&mut self) -> Result<Option<(Vec<ListedObject>, Vec<String>)>, Error> {
        let Some(request) = &self.next else { return Ok(None) };
        let page: Page = self.client.fetch(request).await?;
        let objects = page.objects();
        let encoding = page.encoding_type.as_deref();
        let folders = page.common_prefixes.iter().map(|folder| decode_key(&folder.prefix, encoding)).collect();
        self.next = match page.next_continuation_token {
            _ if !page.is_truncated => None,
            Some(token) if !token.is_empty() && self.token.as_ref() != Some(&token) => {
                Some(request.clone().query("continuation-token", self.token.insert(token)))
            }
            _ => return Err(Error::Malformed("a listing is cut short, and has no new token to go on with")),
        };
        Ok(Some((objects, folders)))
    }
}

impl S3Client {
    pub fn list(&self, bucket: &str, prefix: &str) -> Listing<'_> {
        // XML cannot carry most control characters, so the keys are asked for in encoded form.
        let first = Request::get(bucket, "").query("list-type", 2).query("encoding-type", "url");
        Listing { client: self, next: Some(first.query("prefix", prefix)), token: None }
    }

    pub async fn bucket_names(&self) -> Result<Vec<String>, Error> {
        let mut names = Vec::new();
        let mut request = Request::get("", "");
        for _ in 0..MAX_BUCKET_PAGES {
            let page: BucketPage = self.fetch(&request).await?;
            names.extend(page.buckets.bucket.into_iter().map(|bucket| bucket.name));
            match page.continuation_token.filter(|token| !token.is_empty()) {
                Some(token) => request = request.query("continuation-token", token),
                None => return Ok(names),
            }
        }
        Err(Error::Malformed("its list of buckets does not end"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_decoded_only_if_the_store_has_encoded_them() {
        let encoded = "<EncodingType>url</EncodingType>";
        for (listed, encoding, key) in [
            ("a+b%2B%2541%01", encoded, "a b+%41\u{1}"),
            ("a%20b//%ED%95%9C", encoded, "a b//한"),
            ("%FF", encoded, "\u{fffd}"),
            (" a+b%41&amp; ", "", " a+b%41& "),
        ] {
            let entry = format!("<Contents><Key>{listed}</Key><ETag>&#34;e&#34;</ETag><Size>3</Size></Contents>");
            let xml = format!("<ListBucketResult><IsTruncated>false</IsTruncated>{entry}{encoding}</ListBucketResult>");
            let wanted = ListedObject { key: key.into(), size: 3, etag: "e".into(), modified: None };
            assert_eq!(quick_xml::de::from_str::<Page>(&xml).unwrap().objects(), [wanted]);
        }
    }
}
