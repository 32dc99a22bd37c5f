//! Signs S3 requests with AWS Signature Version 4.

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ring::digest::{SHA256, digest};
use ring::hmac;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub struct Signer {
    pub access_key: String,
    pub secret_key: String,
    pub region: String,
}

fn sha256(bytes: &[u8]) -> String {
    hex::encode(digest(&SHA256, bytes))
}

pub fn encode_path(path: &str) -> String {
    path.split('/').map(|part| utf8_percent_encode(part, RESERVED).to_string()).collect::<Vec<_>>().join("/")
}

/// The query in the form and order that are signed.
pub fn encode_query(query: &[(&str, &str)]) -> String {
    let sorted = BTreeMap::from_iter(query.iter().copied());
    let pairs = sorted.into_iter().map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, RESERVED)));
    pairs.collect::<Vec<_>>().join("&")
}

impl Signer {
    /// Adds the date, the body's digest and the signature to `headers`. The path and the query are encoded already.
    pub fn sign(
        &self,
        (method, path, query): (&str, &str, &str),
        headers: &mut BTreeMap<&'static str, String>,
        body: &[u8],
        now_ms: u64,
    ) {
        let time = crate::output::timestamp(now_ms).replace(['-', ':'], "");
        let payload = sha256(body);
        headers.extend([("x-amz-date", time.clone()), ("x-amz-content-sha256", payload.clone())]);
        let lines: String = headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
        let names = Vec::from_iter(headers.keys().copied()).join(";");
        let request = sha256([method, path, query, &lines, &names, &payload].join("\n").as_bytes());

        let scope = [&time[..8], &self.region, "s3", "aws4_request"];
        let credential = scope.join("/");
        let text = format!("AWS4-HMAC-SHA256\n{time}\n{credential}\n{request}");
        let step = |key: Vec<u8>, part: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes()).as_ref().to_vec()
        };
        let signing_key = scope.into_iter().fold(format!("AWS4{}", self.secret_key).into_bytes(), step);
        let signature = hex::encode(step(signing_key, &text));
        let credential = format!("{}/{credential}", self.access_key);
        let value = format!("AWS4-HMAC-SHA256 Credential={credential}, SignedHeaders={names}, Signature={signature}");
        headers.insert("authorization", value);
    }
}
