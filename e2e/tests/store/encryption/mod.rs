//! Encrypted objects: the three kinds, their defaults, damage, rewrites, and what the disks give away.

mod appends;
mod customer_keys;
mod damage;
mod defaults;
mod disks;
mod key_service;
mod objects;
mod rewrites;
mod transit;

use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::Method;
use md5::{Digest, Md5};
use ozone_e2e::s3::{Request, Response, completion};
use ozone_e2e::{LocalCluster, S3Client, content};

use self::transit::MockTransit;

const BUCKET: &str = "sealed";
const SEGMENT: usize = ozone_proto::SEGMENT_BYTES as usize;
const SSE: &str = "x-amz-server-side-encryption";
const KMS_KEY: &str = "x-amz-server-side-encryption-aws-kms-key-id";
const NO_DEFAULT: &str = "om.default-encryption=none";
const KINDS: [Sse; 4] = [Sse::Unasked, Sse::Store, Sse::Kms("first"), Sse::Customer(1)];

/// The encryption that a request asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Sse {
    Unasked,
    Store,
    Kms(&'static str),
    /// The number is the seed of the key.
    Customer(u64),
}

fn customer_key(seed: u64) -> Bytes {
    content(u64::MAX - seed, 32)
}

impl Sse {
    /// The headers of a customer's key, with names that begin with `prefix`. The other kinds have none.
    fn key_headers(self, prefix: &str) -> Vec<(String, String)> {
        let Self::Customer(seed) = self else { return Vec::new() };
        let key = customer_key(seed);
        let values = ["AES256".to_owned(), BASE64_STANDARD.encode(&key), BASE64_STANDARD.encode(Md5::digest(&key))];
        let names =
            ["algorithm", "key", "key-md5"].map(|name| format!("{prefix}server-side-encryption-customer-{name}"));
        names.into_iter().zip(values).collect()
    }

    /// The headers of a request that creates an object or an upload.
    fn headers(self) -> Vec<(String, String)> {
        match self {
            Self::Store => vec![(SSE.into(), "AES256".into())],
            Self::Kms(name) => vec![(SSE.into(), "aws:kms".into()), (KMS_KEY.into(), name.into())],
            Self::Unasked | Self::Customer(_) => self.key_headers("x-amz-"),
        }
    }

    fn creating(self, request: Request) -> Request {
        with_headers(request, self.headers())
    }

    /// Prepares a request about an existing object or upload of this kind.
    fn using(self, request: Request) -> Request {
        with_headers(request, self.key_headers("x-amz-"))
    }

    fn copying_from(self, request: Request) -> Request {
        with_headers(request, self.key_headers("x-amz-copy-source-"))
    }

    /// Checks that a response names this encryption and no other, and does not return a key.
    #[track_caller]
    fn assert_reported(self, response: &Response) {
        let reported = response.headers.iter().filter(|(name, _)| name.as_str().starts_with(SSE));
        let mut reported: Vec<_> =
            reported.map(|(name, value)| (name.to_string(), value.to_str().unwrap().to_owned())).collect();
        reported.sort();
        let mut expected = self.headers();
        expected.retain(|(name, _)| !name.ends_with("customer-key"));
        assert_eq!(reported, expected);
    }
}

fn with_headers(request: Request, headers: Vec<(String, String)>) -> Request {
    headers.into_iter().fold(request, |request, (name, value)| request.header(&name, value))
}

/// A cluster with a key service and the bucket [`BUCKET`]. It takes customers' keys over HTTP.
struct Store {
    cluster: LocalCluster,
    transit: MockTransit,
    s3: S3Client,
}

impl Store {
    async fn start(datanodes: u8, settings: &str) -> Self {
        Self::with(&["--datanodes", &datanodes.to_string()], settings).await
    }

    async fn with(arguments: &[&str], settings: &str) -> Self {
        let transit = MockTransit::start(&["first", "second", "fallback"]).await;
        let [token_file, ca_file] = [transit.token_file(), transit.ca_file()].map(|path| path.display().to_string());
        let variables = [
            ("OZONE_KMS_ADDRESS", transit.url.as_str()),
            ("OZONE_KMS_TOKEN_FILE", &token_file),
            ("OZONE_KMS_CA_FILE", &ca_file),
            ("OZONE_KMS_MOUNT", transit::MOUNT),
            ("OZONE_KMS_NAMESPACE", transit::NAMESPACE),
            ("OZONE_KMS_DEFAULT_KEY", "fallback"),
        ];
        let settings =
            format!("datanode.heartbeat-interval=100ms,om.delete-after=1s,s3g.proxy-ends-tls=true,{settings}");
        let arguments = [&["--metadata-nodes", "1", "--set", &settings], arguments].concat();
        let cluster = LocalCluster::start_with_variables(&variables, &arguments).await;
        let s3 = cluster.s3();
        s3.create_bucket(BUCKET).await.unwrap();
        Self { cluster, transit, s3 }
    }

    fn request(&self, method: Method, key: &str) -> Request {
        self.s3.request(method, BUCKET, key)
    }

    fn put(&self, sse: Sse, key: &str, body: &Bytes) -> Request {
        sse.creating(self.request(Method::PUT, key)).body(body.clone())
    }

    fn get(&self, sse: Sse, key: &str) -> Request {
        sse.using(self.request(Method::GET, key))
    }

    fn copy(&self, from: Sse, source: &str, to: Sse, key: &str) -> Request {
        from.copying_from(to.creating(self.request(Method::PUT, key))).copy_of(BUCKET, source)
    }

    /// Checks an object's bytes, and the encryption that a read reports.
    async fn assert_object(&self, sse: Sse, key: &str, body: &[u8]) {
        let read = ok(self.get(sse, key)).await;
        assert!(read.body == body, "{key} under {sse:?}");
        sse.assert_reported(&read);
    }

    async fn range(&self, sse: Sse, key: &str, range: &Range<usize>) -> Bytes {
        ok(self.get(sse, key).header("range", format!("bytes={}-{}", range.start, range.end - 1))).await.body
    }

    async fn create_upload(&self, sse: Sse, key: &str) -> Upload<'_> {
        let created = ok(sse.creating(self.request(Method::POST, key).query("uploads", ""))).await;
        sse.assert_reported(&created);
        Upload { store: self, sse, key: key.to_owned(), id: created.first("UploadId").unwrap(), etags: Vec::new() }
    }

    /// Uploads an object in these parts.
    async fn upload(&self, sse: Sse, key: &str, parts: &[Bytes]) {
        let mut upload = self.create_upload(sse, key).await;
        for part in parts {
            upload.add(|request| request.body(part.clone())).await;
        }
        upload.complete().await;
    }
}

struct Upload<'a> {
    store: &'a Store,
    sse: Sse,
    key: String,
    id: String,
    etags: Vec<(u32, String)>,
}

impl Upload<'_> {
    /// A request about the upload, without any customer's key.
    fn request(&self, method: Method) -> Request {
        self.store.request(method, &self.key).query("uploadId", &self.id)
    }

    /// Sends the next part, to which `fill` gives its body or its source.
    async fn add(&mut self, fill: impl FnOnce(Request) -> Request) {
        let number = self.etags.len() as u32 + 1;
        let stored = ok(fill(self.sse.using(self.request(Method::PUT)).query("partNumber", number))).await;
        self.sse.assert_reported(&stored);
        let etag = stored.header("etag").map(str::to_owned).or_else(|| stored.first("ETag"));
        self.etags.push((number, etag.unwrap()));
    }

    fn completion(&self) -> Request {
        self.request(Method::POST).body(completion(&self.etags))
    }

    async fn complete(&self) {
        self.sse.assert_reported(&ok(self.sse.using(self.completion())).await);
    }
}

async fn ok(request: Request) -> Response {
    request.send().await.unwrap()
}

/// Sends a request that must fail, and returns its status and its code, such as `400 InvalidRequest`.
async fn refusal(request: Request) -> String {
    let error = request.send().await.map(|response| response.status).unwrap_err();
    format!("{} {}", error.status, error.code).trim_end().to_owned()
}

fn md5_etag(body: &[u8]) -> String {
    format!("\"{}\"", hex::encode(Md5::digest(body)))
}

/// The request that sets a bucket's encryption to this content of a `Rule` element.
fn put_rule(s3: &S3Client, bucket: &str, rule: &str) -> Request {
    let document =
        format!("<ServerSideEncryptionConfiguration><Rule>{rule}</Rule></ServerSideEncryptionConfiguration>");
    s3.request(Method::PUT, bucket, "").query("encryption", "").body(document)
}

fn kms_rule(key_name: &str) -> String {
    format!(
        "<ApplyServerSideEncryptionByDefault><SSEAlgorithm>aws:kms</SSEAlgorithm>\
         <KMSMasterKeyID>{key_name}</KMSMasterKeyID></ApplyServerSideEncryptionByDefault>"
    )
}
