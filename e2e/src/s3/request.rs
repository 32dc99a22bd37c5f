//! Builds, signs and sends one request, which need not be a valid one.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures::{Stream, StreamExt};
use http::Method;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use md5::{Digest, Md5};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::signer::{Signer, sha256_hex, sign_version_2};
use super::{Body, Chunked, Form, Response, S3Client, S3Error};

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');
const PAYLOAD_HASH: &str = "x-amz-content-sha256";
const SESSION_TOKEN: &str = "x-amz-security-token";
const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";

#[derive(Clone)]
enum Signature {
    InHeader,
    InQuery { seconds: u64 },
    Version2,
    None,
}

/// A request that is being built. Header names must be in lower case.
#[derive(Clone)]
#[must_use]
pub struct Request {
    client: S3Client,
    method: Method,
    path: String,
    query: BTreeMap<String, String>,
    headers: BTreeMap<String, String>,
    unsigned_headers: Vec<(String, String)>,
    body: Bytes,
    chunked: Option<Chunked>,
    form: Option<Form>,
    signature: Signature,
    region: String,
    service: &'static str,
    signed_at: SystemTime,
}

impl Request {
    pub(super) fn new(client: S3Client, method: Method, bucket: &str, key: &str) -> Self {
        let path = if key.is_empty() { format!("/{bucket}") } else { format!("/{bucket}/{key}") };
        Self {
            method,
            path: utf8_percent_encode(&path, IN_PATH).to_string(),
            query: BTreeMap::new(),
            headers: BTreeMap::from([("host".into(), client.authority.to_string())]),
            unsigned_headers: Vec::new(),
            body: Bytes::new(),
            chunked: None,
            form: None,
            signature: Signature::InHeader,
            region: "us-east-1".into(),
            service: "s3",
            signed_at: SystemTime::now(),
            client,
        }
    }

    pub fn method(&self) -> &Method {
        &self.method
    }

    pub fn query(mut self, name: &str, value: impl ToString) -> Self {
        self.query.insert(name.into(), value.to_string());
        self
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.into(), value.to_string());
        self
    }

    /// Adds a header that the signature does not cover.
    pub fn unsigned_header(mut self, name: &str, value: impl ToString) -> Self {
        self.unsigned_headers.push((name.into(), value.to_string()));
        self
    }

    /// Makes a PUT a copy of this object.
    pub fn copy_of(self, bucket: &str, key: &str) -> Self {
        self.header("x-amz-copy-source", utf8_percent_encode(&format!("/{bucket}/{key}"), IN_PATH))
    }

    /// Makes a part copy (UploadPartCopy) take only this byte range of the source.
    pub fn copy_range(self, range: Range<usize>) -> Self {
        self.header("x-amz-copy-source-range", format!("bytes={}-{}", range.start, range.end - 1))
    }

    /// Makes a PUT a rename of this object. The source is sent in the form that has only one reading.
    pub fn rename_of(self, bucket: &str, key: &str) -> Self {
        let source = format!("/{bucket}/{key}");
        self.query("renameObject", "").header("x-amz-rename-source", utf8_percent_encode(&source, IN_QUERY))
    }

    /// Makes a rename keep the source's directory, even if it is then empty.
    pub fn keep_directory(self) -> Self {
        self.header("x-ozone-keep-directory", true)
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    /// Adds the Content-MD5 of the body given so far.
    pub fn with_md5(self) -> Self {
        let digest = BASE64_STANDARD.encode(Md5::digest(&self.body));
        self.header("content-md5", digest)
    }

    /// Makes the signature cover the body given so far. By default it does not.
    pub fn sign_body(self) -> Self {
        let hash = sha256_hex(&self.body);
        self.header(PAYLOAD_HASH, hash)
    }

    pub fn chunked(self, chunked: Chunked) -> Self {
        Self { chunked: Some(chunked), ..self }
    }

    /// Makes a POST on a bucket the upload of this form. The signature then goes into the form's fields.
    pub fn form(self, form: Form) -> Self {
        Self { form: Some(form), ..self }
    }

    /// Signs with version 2, in a header or in the form. The signature covers every query parameter.
    pub fn version_2(self) -> Self {
        Self { signature: Signature::Version2, ..self }
    }

    /// Signs for another service than S3, such as `sts`. The signature then covers the body, as that of an SDK does.
    pub fn service(self, service: &'static str) -> Self {
        Self { service, ..self }
    }

    /// Signs in the query string, as a presigned URL does.
    pub fn presigned(self, seconds: u64) -> Self {
        Self { signature: Signature::InQuery { seconds }, ..self }
    }

    pub fn anonymous(self) -> Self {
        Self { signature: Signature::None, ..self }
    }

    pub fn region(self, region: &str) -> Self {
        Self { region: region.into(), ..self }
    }

    pub fn signed_at(self, signed_at: SystemTime) -> Self {
        Self { signed_at, ..self }
    }

    /// Sends the request, and treats a status of 300 or more as an error.
    pub async fn send(self) -> Result<Response, S3Error> {
        succeeded(self.exchange().await?)
    }

    /// Sends a copy, and returns its ETag. A slow copy reports its failure in the body of a response with status 200.
    pub async fn send_copy(self) -> Result<String, S3Error> {
        let response = self.send().await?;
        response.first("ETag").ok_or_else(|| response.error())
    }

    /// Sends the request, and returns the response whatever its status.
    pub async fn exchange(self) -> Result<Response, S3Error> {
        Response::collect(self.start().await?).await
    }

    pub async fn send_stream(
        self,
        length: u64,
        body: impl Stream<Item = Bytes> + Send + 'static,
    ) -> Result<Response, S3Error> {
        let client = self.client.clone();
        let body = StreamBody::new(body.map(|piece| Ok(Frame::data(piece)))).boxed_unsync();
        let request = self.header("content-length", length).build().map(|_| body);
        succeeded(Response::collect(client.http.request(request).await.map_err(S3Error::transport)?).await?)
    }

    /// Sends the request, and returns as soon as the response's headers have arrived.
    pub async fn start(self) -> Result<http::Response<Incoming>, S3Error> {
        let client = self.client.clone();
        let request = self.build().map(|body| Body::new(Full::new(body).map_err(|never| match never {})));
        client.http.request(request).await.map_err(S3Error::transport)
    }

    pub fn url(self) -> String {
        self.build().uri().to_string()
    }

    /// Returns the request's head and body as the bytes that would be written to the socket.
    pub fn wire(self) -> (Vec<u8>, Bytes) {
        let (head, body) = self.build().into_parts();
        let mut text = format!("{} {} HTTP/1.1\r\n", head.method, head.uri.path_and_query().unwrap()).into_bytes();
        for (name, value) in &head.headers {
            text.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        text.extend(b"\r\n");
        (text, body)
    }

    fn build(mut self) -> http::Request<Bytes> {
        let signer = Signer::new(&self.client.secret_key, &self.region, self.service, self.signed_at);
        match (self.form.take(), &self.signature) {
            (Some(form), _) => {
                self.body = self.sign_form(form, &signer).encode();
                self.default_header("content-type", Form::content_type());
            }
            (None, Signature::InHeader) => self.sign_in_header(&signer),
            (None, &Signature::InQuery { seconds }) => self.sign_in_query(&signer, seconds),
            (None, Signature::Version2) => self.sign_with_version_2(&signer),
            (None, Signature::None) => {}
        }
        if self.method == Method::PUT || self.method == Method::POST {
            self.default_header("content-length", self.body.len());
        }
        let mark = if self.query.is_empty() { "" } else { "?" };
        let uri = format!("http://{}{}{mark}{}", self.client.authority, self.path, self.query_string());
        let mut request = http::Request::builder().method(self.method).uri(uri);
        for (name, value) in self.headers.into_iter().chain(self.unsigned_headers) {
            request = request.header(name, value.as_bytes());
        }
        request.body(self.body).unwrap()
    }

    fn sign_in_header(&mut self, signer: &Signer) {
        if let Some(chunked) = self.chunked.clone() {
            self.default_header(PAYLOAD_HASH, chunked.payload_hash());
            self.default_header("content-encoding", "aws-chunked");
            self.default_header("x-amz-decoded-content-length", self.body.len());
            if let Some(name) = chunked.declared_trailer {
                self.default_header("x-amz-trailer", name);
            }
        }
        if self.service == "s3" {
            self.default_header(PAYLOAD_HASH, UNSIGNED_PAYLOAD);
        }
        self.default_header("x-amz-date", &signer.time);
        self.add_token_header();
        let payload_hash = self.headers.get(PAYLOAD_HASH).cloned().unwrap_or_else(|| sha256_hex(&self.body));
        let signature = self.sign(signer, &payload_hash);
        let credential = format!("{}/{}", self.client.access_key, signer.scope);
        let names = self.signed_names();
        self.default_header(
            "authorization",
            format!("AWS4-HMAC-SHA256 Credential={credential}, SignedHeaders={names}, Signature={signature}"),
        );
        if let Some(chunked) = &self.chunked {
            self.body = chunked.encode(&self.body, signer, signature);
        }
    }

    fn sign_in_query(&mut self, signer: &Signer, seconds: u64) {
        let fields = [
            ("X-Amz-Algorithm", "AWS4-HMAC-SHA256".to_owned()),
            ("X-Amz-Credential", format!("{}/{}", self.client.access_key, signer.scope)),
            ("X-Amz-Date", signer.time.clone()),
            ("X-Amz-Expires", seconds.to_string()),
            ("X-Amz-SignedHeaders", self.signed_names()),
        ];
        self.query.extend(fields.map(|(name, value)| (name.to_owned(), value)));
        self.query
            .extend(self.client.session_token.iter().map(|token| ("X-Amz-Security-Token".into(), token.to_string())));
        self.query.insert("X-Amz-Signature".into(), self.sign(signer, UNSIGNED_PAYLOAD));
    }

    fn sign_with_version_2(&mut self, signer: &Signer) {
        if !self.headers.contains_key("date") {
            self.default_header("x-amz-date", &signer.time);
        }
        self.add_token_header();
        let [md5, kind, date] =
            ["content-md5", "content-type", "date"].map(|name| self.headers.get(name).map_or("", String::as_str));
        let amz = self.headers.iter().filter(|(name, _)| name.starts_with("x-amz-"));
        let amz: String = amz.map(|(name, value)| format!("{name}:{value}\n")).collect();
        let mut text = format!("{}\n{md5}\n{kind}\n{date}\n{amz}{}", self.method, self.path);
        for (index, (name, value)) in self.query.iter().enumerate() {
            let equals = if value.is_empty() { "" } else { "=" };
            text += &format!("{}{name}{equals}{value}", if index == 0 { '?' } else { '&' });
        }
        let signature = sign_version_2(&self.client.secret_key, &text);
        self.default_header("authorization", format!("AWS {}:{signature}", self.client.access_key));
    }

    fn sign_form(&self, form: Form, signer: &Signer) -> Form {
        let S3Client { access_key, secret_key, session_token, .. } = &self.client;
        let bucket = self.path.trim_matches('/');
        let with_token = |form| session_token.iter().fold(form, |form: Form, token| form.field(SESSION_TOKEN, token));
        match self.signature {
            Signature::None => form,
            Signature::Version2 => {
                with_token(form)
                    .bare_field("AWSAccessKeyId", access_key)
                    .signed(bucket, "signature", |policy| sign_version_2(secret_key, policy))
            }
            Signature::InHeader | Signature::InQuery { .. } => with_token(form)
                .field("x-amz-algorithm", "AWS4-HMAC-SHA256")
                .field("x-amz-credential", &format!("{access_key}/{}", signer.scope))
                .field("x-amz-date", &signer.time)
                .signed(bucket, "x-amz-signature", |policy| signer.sign_text(policy)),
        }
    }

    fn add_token_header(&mut self) {
        if let Some(token) = self.client.session_token.clone() {
            self.default_header(SESSION_TOKEN, token);
        }
    }

    fn sign(&self, signer: &Signer, payload_hash: &str) -> String {
        let headers: String = self.headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
        let query = self.query_string();
        let names = self.signed_names();
        let canonical = [self.method.as_str(), &self.path, &query, &headers, &names, payload_hash].join("\n");
        signer.sign("", &sha256_hex(canonical))
    }

    fn default_header(&mut self, name: &str, value: impl ToString) {
        self.headers.entry(name.into()).or_insert_with(|| value.to_string());
    }

    fn signed_names(&self) -> String {
        self.headers.keys().map(String::as_str).collect::<Vec<_>>().join(";")
    }

    fn query_string(&self) -> String {
        let pair = |(name, value): (&String, &String)| format!("{name}={}", utf8_percent_encode(value, IN_QUERY));
        self.query.iter().map(pair).collect::<Vec<_>>().join("&")
    }
}

fn succeeded(response: Response) -> Result<Response, S3Error> {
    if response.status < 300 { Ok(response) } else { Err(response.error()) }
}
