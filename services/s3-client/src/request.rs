//! One request before it is signed, and its answer.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;

use crate::error::Error;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

pub type Answer = http::Response<Bytes>;

#[derive(Clone)]
#[must_use]
pub struct Request {
    pub(crate) method: Method,
    /// The path is encoded already.
    pub(crate) path: String,
    query: BTreeMap<&'static str, String>,
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) body: Bytes,
}

pub fn encode_path(path: &str) -> String {
    utf8_percent_encode(path, RESERVED_IN_PATH).to_string()
}

pub fn encode_value(value: &str) -> String {
    utf8_percent_encode(value, RESERVED).to_string()
}

pub fn parse<T: DeserializeOwned>(answer: &Answer) -> Result<T, Error> {
    quick_xml::de::from_reader(&answer.body()[..]).map_err(|_| Error::Malformed("its XML cannot be read"))
}

impl Request {
    /// An empty key addresses the bucket, and an empty bucket addresses the service.
    pub fn new(method: Method, bucket: &str, key: &str) -> Self {
        let path = encode_path(&if key.is_empty() { format!("/{bucket}") } else { format!("/{bucket}/{key}") });
        Self { method, path, query: BTreeMap::new(), headers: BTreeMap::new(), body: Bytes::new() }
    }

    pub fn get(bucket: &str, key: &str) -> Self {
        Self::new(Method::GET, bucket, key)
    }

    pub fn head(bucket: &str, key: &str) -> Self {
        Self::new(Method::HEAD, bucket, key)
    }

    pub fn put(bucket: &str, key: &str) -> Self {
        Self::new(Method::PUT, bucket, key)
    }

    pub fn delete(bucket: &str, key: &str) -> Self {
        Self::new(Method::DELETE, bucket, key)
    }

    pub fn query(mut self, name: &'static str, value: impl ToString) -> Self {
        self.query.insert(name, value.to_string());
        self
    }

    /// Addresses this version of the object, or without an id the current one.
    pub fn version(self, id: Option<&str>) -> Self {
        id.into_iter().fold(self, |request, id| request.query("versionId", id))
    }

    /// The name must be in lower case.
    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.to_owned(), value.to_string());
        self
    }

    pub fn headers(mut self, headers: impl IntoIterator<Item = (String, String)>) -> Self {
        self.headers.extend(headers);
        self
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    /// The query in the form and order that are signed.
    pub(crate) fn encoded_query(&self) -> String {
        let pairs = self.query.iter().map(|(name, value)| format!("{name}={}", encode_value(value)));
        pairs.collect::<Vec<_>>().join("&")
    }

    pub(crate) fn has_body(&self) -> bool {
        [Method::PUT, Method::POST].contains(&self.method)
    }
}
