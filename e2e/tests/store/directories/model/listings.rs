//! Compares listings with the model, page by page.

use http::Method;
use ozone_e2e::S3Client;
use ozone_e2e::s3::{Response, xml};

use super::tree::Tree;

/// A key with its size and its ETag, or a common prefix, which has neither.
type Entry = (String, Option<(usize, String)>);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Call {
    ListObjects,
    #[default]
    ListObjectsV2,
    ListObjectVersions,
}

#[derive(Debug)]
pub struct Listing {
    pub call: Call,
    /// What the tree's keys have in front of them. It is empty, unless the tree is a snapshot's.
    pub root: String,
    pub prefix: String,
    pub delimiter: &'static str,
    pub after: String,
    pub page_size: usize,
}

fn entries_of(page: &Response, element: &str) -> Vec<Entry> {
    let field = |xml, name| xml::texts(xml, name).remove(0);
    let key = |xml| (field(xml, "Key"), Some((field(xml, "Size").parse().unwrap(), field(xml, "ETag"))));
    let mut entries: Vec<Entry> = xml::elements(page.text(), element).into_iter().map(key).collect();
    let prefixes = xml::elements(page.text(), "CommonPrefixes").into_iter().map(|xml| (field(xml, "Prefix"), None));
    let prefixes: Vec<Entry> = prefixes.collect();
    assert!(entries.is_sorted() && prefixes.is_sorted(), "a page is not in byte order: {}", page.text());
    entries.extend(prefixes);
    entries.sort();
    entries
}

impl Listing {
    pub fn of_all(root: &str) -> Self {
        let [prefix, after] = Default::default();
        Self { call: Call::default(), root: root.to_owned(), prefix, delimiter: "", after, page_size: 1000 }
    }

    fn expected(&self, tree: &Tree) -> Vec<Entry> {
        let entry = |key: &String| {
            let object = &tree.objects[key];
            match key[self.prefix.len()..].find(self.delimiter).filter(|_| !self.delimiter.is_empty()) {
                Some(at) => (key[..self.prefix.len() + at + self.delimiter.len()].to_owned(), None),
                None => (key.clone(), Some((object.body.len(), object.etag.clone()))),
            }
        };
        let later = tree.keys_under(&self.prefix).map(entry).filter(|(name, _)| *name > self.after);
        let mut entries: Vec<Entry> = later.map(|(name, object)| (format!("{}{name}", self.root), object)).collect();
        entries.dedup();
        entries
    }

    /// Every page but the last must be full. Returns the number of pages.
    pub async fn check(&self, s3: &S3Client, bucket: &str, tree: &Tree) -> usize {
        let mut request = s3.request(Method::GET, bucket, "").query("max-keys", self.page_size);
        request = request.query("prefix", format!("{}{}", self.root, self.prefix)).query("delimiter", self.delimiter);
        let (element, marker) = match self.call {
            Call::ListObjects => ("Contents", "marker"),
            Call::ListObjectsV2 => {
                request = request.query("list-type", 2);
                ("Contents", "start-after")
            }
            Call::ListObjectVersions => {
                request = request.query("versions", "");
                ("Version", "key-marker")
            }
        };
        if !self.after.is_empty() {
            request = request.query(marker, format!("{}{}", self.root, self.after));
        }
        let expected = self.expected(tree);
        let mut left = &expected[..];
        let mut pages = 0;
        loop {
            let page = request.clone().send().await.unwrap_or_else(|error| panic!("{self:?} in {bucket}: {error}"));
            let due;
            (due, left) = left.split_at(self.page_size.min(left.len()));
            pages += 1;
            assert_eq!(entries_of(&page, element), due, "page {pages} of {self:?} in {bucket}");
            assert_eq!(page.first("IsTruncated").unwrap() == "true", !left.is_empty(), "page {pages} of {self:?}");
            if left.is_empty() {
                return pages;
            }
            request = match page.first("NextContinuationToken") {
                Some(token) => request.query("continuation-token", token),
                None => request.query(marker, &due[due.len() - 1].0),
            };
        }
    }
}
