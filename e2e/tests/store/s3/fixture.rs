//! A bucket for one test, and checksums that are computed independently of the gateway.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use crc_fast::CrcAlgorithm;
use http::Method;
use md5::{Digest, Md5};
use ozone_e2e::s3::{Request, Response};
use ozone_e2e::{LocalCluster, S3Client};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const DEADLINE: Duration = Duration::from_secs(60);

pub struct Bucket {
    pub s3: S3Client,
    pub name: String,
}

impl Bucket {
    pub async fn new() -> Self {
        Self::owned_by(LocalCluster::shared().s3()).await
    }

    pub async fn owned_by(s3: S3Client) -> Self {
        let name = unique_name();
        s3.create_bucket(&name).await.unwrap();
        Self { s3, name }
    }

    pub async fn with_directories() -> Self {
        let bucket = Self { s3: LocalCluster::shared().s3(), name: unique_name() };
        bucket.s3.create_directory_bucket(&bucket.name).await.unwrap();
        bucket
    }

    /// A flat bucket and a directory bucket, in this order.
    pub async fn of_each_layout() -> [Self; 2] {
        [Self::new().await, Self::with_directories().await]
    }

    pub fn via_second_gateway(&self) -> Self {
        Self { s3: LocalCluster::shared().s3_via(1), name: self.name.clone() }
    }

    /// Creates a bucket with these keys. Each object's body is its own key.
    pub async fn with_keys(keys: &[&str]) -> Self {
        let bucket = Self::new().await;
        for key in keys {
            bucket.put(key).body(key.to_string()).send().await.unwrap();
        }
        bucket
    }

    pub fn get(&self, key: &str) -> Request {
        self.s3.request(Method::GET, &self.name, key)
    }

    pub fn head(&self, key: &str) -> Request {
        self.s3.request(Method::HEAD, &self.name, key)
    }

    pub fn put(&self, key: &str) -> Request {
        self.s3.request(Method::PUT, &self.name, key)
    }

    pub fn post(&self, key: &str) -> Request {
        self.s3.request(Method::POST, &self.name, key)
    }

    pub fn delete(&self, key: &str) -> Request {
        self.s3.request(Method::DELETE, &self.name, key)
    }

    pub fn rename(&self, from: &str, to: &str) -> Request {
        self.s3.rename_request(&self.name, from, to)
    }

    pub fn append(&self, key: &str, offset: usize, body: impl Into<Bytes>) -> Request {
        self.s3.append_request(&self.name, key, offset as u64, body)
    }

    pub fn remove_path(&self, path: &str, mode: &str) -> Request {
        self.delete(path).query("x-ozone-remove", mode)
    }

    pub async fn read(&self, key: &str) -> Bytes {
        self.s3.get(&self.name, key).await.unwrap()
    }

    pub async fn keys(&self) -> Vec<String> {
        self.s3.list(&self.name).await.unwrap()
    }

    pub async fn assert_empty(&self) {
        assert_eq!(self.keys().await, [""; 0]);
    }
}

pub fn unique_name() -> String {
    format!("t{:016x}", rand::random::<u64>())
}

/// The name and a client of a new user of the shared cluster.
pub async fn new_user() -> (String, S3Client) {
    let cluster = LocalCluster::shared();
    let name = unique_name();
    let user = cluster.ozone(&["user", "create", &name]).await;
    (name, cluster.s3_as(&user, 0))
}

pub async fn ok(request: Request) -> Response {
    request.send().await.unwrap()
}

/// Sends the request, and returns its status and any error code, such as `200` or `404 NoSuchKey`.
pub async fn outcome(request: Request) -> String {
    let response = request.exchange().await.unwrap();
    match (response.status >= 400).then(|| response.first("Code")).flatten() {
        Some(code) => format!("{} {code}", response.status),
        None => response.status.to_string(),
    }
}

/// Sends bytes on a new connection, and returns all that comes back before the gateway closes it.
pub async fn raw_exchange(s3: &S3Client, bytes: &[u8]) -> String {
    let mut socket = TcpStream::connect(s3.authority()).await.unwrap();
    socket.write_all(bytes).await.unwrap();
    read_to_close(&mut socket).await
}

pub async fn read_to_close(socket: &mut TcpStream) -> String {
    let mut answer = String::new();
    tokio::time::timeout(DEADLINE, socket.read_to_string(&mut answer)).await.unwrap().unwrap();
    answer
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

pub fn md5(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    Md5::digest(bytes).to_vec()
}

pub fn etag(bytes: impl AsRef<[u8]>) -> String {
    format!("\"{}\"", hex::encode(md5(bytes)))
}

pub fn crc32(bytes: impl AsRef<[u8]>) -> String {
    base64((crc_fast::checksum(CrcAlgorithm::Crc32IsoHdlc, bytes.as_ref()) as u32).to_be_bytes())
}

pub fn crc64(bytes: impl AsRef<[u8]>) -> String {
    base64(crc_fast::checksum(CrcAlgorithm::Crc64Nvme, bytes.as_ref()).to_be_bytes())
}

/// Converts a time in a document into the form of a header. Panics unless it has whole seconds, as a header has.
pub fn http_date(time: &str) -> String {
    let time = chrono::NaiveDateTime::parse_from_str(time, "%Y-%m-%dT%H:%M:%S.000Z").unwrap();
    time.format("%a, %d %b %Y %H:%M:%S GMT").to_string()
}
