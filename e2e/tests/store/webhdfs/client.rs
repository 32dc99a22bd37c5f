//! A WebHDFS client that shows every answer as it is, and follows a redirect only when asked to.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::Method;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Frame;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use ozone_core::clock::now_ms;
use ozone_core::webhdfs_token;
use ozone_e2e::LocalCluster;
use ozone_e2e::s3::Response;
use serde_json::Value;

pub type Body = UnsyncBoxBody<Bytes, io::Error>;

pub fn whole(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(io::Error::other).boxed_unsync()
}

/// A body of unknown length, in chunks of the size that Hadoop sends.
pub fn chunked(bytes: &[u8]) -> Body {
    let chunks: Vec<_> = bytes.chunks(32 << 10).map(Bytes::copy_from_slice).collect();
    StreamBody::new(stream::iter(chunks).map(|chunk| Ok(Frame::data(chunk)))).boxed_unsync()
}

pub async fn send(method: Method, url: &str, headers: &[(&str, &str)], body: Body) -> Response {
    let request = http::Request::builder().method(method).uri(url);
    let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let client = Client::builder(TokioExecutor::new()).build_http();
    let (head, body) = client.request(request.body(body).unwrap()).await.unwrap().into_parts();
    Response { status: head.status.as_u16(), headers: head.headers, body: body.collect().await.unwrap().to_bytes() }
}

pub fn json_of(response: &Response) -> Value {
    assert_eq!(response.header("content-type"), Some("application/json"), "{response:?}");
    serde_json::from_slice(&response.body).unwrap()
}

#[track_caller]
pub fn assert_exception(response: &Response, status: u16, name: &str, words: &str) {
    let exception = &json_of(response)["RemoteException"];
    let is_expected = response.status == status
        && exception["exception"] == name
        && exception["javaClassName"].as_str().unwrap().ends_with(&format!(".{name}"))
        && exception["message"].as_str().unwrap().contains(words);
    assert!(is_expected, "{response:?}");
}

/// Makes a token from keys as `cluster.json` or a `user` command gives them.
pub fn token_of(keys: &Value, made_at_ms: u64) -> String {
    let [access_key, secret_key] = ["access_key", "secret_key"].map(|field| keys[field].as_str().unwrap());
    webhdfs_token::make(access_key, secret_key, keys["session_token"].as_str(), made_at_ms, Duration::from_hours(1))
        .unwrap()
}

pub struct WebHdfs {
    pub endpoint: String,
    pub token: String,
}

impl WebHdfs {
    pub fn new(cluster: &LocalCluster, keys: &Value) -> Self {
        let endpoint = cluster.summary()["webhdfs_endpoint"].as_str().unwrap().to_owned();
        Self { endpoint, token: token_of(keys, now_ms()) }
    }

    /// `op` is the operation's name, and perhaps further parameters.
    pub fn url(&self, path: &str, op: &str) -> String {
        format!("{}/webhdfs/v1{path}?op={op}&delegation={}", self.endpoint, self.token)
    }

    pub async fn call(&self, method: Method, path: &str, op: &str) -> Response {
        send(method, &self.url(path, op), &[], whole("")).await
    }

    pub async fn get(&self, path: &str, op: &str) -> Response {
        self.call(Method::GET, path, op).await
    }

    pub async fn put(&self, path: &str, op: &str) -> Response {
        self.call(Method::PUT, path, op).await
    }

    pub async fn delete(&self, path: &str, recursive: bool) -> Response {
        self.call(Method::DELETE, path, &format!("DELETE&recursive={recursive}")).await
    }

    pub async fn rename(&self, from: &str, to: &str) -> Response {
        self.put(from, &format!("RENAME&destination={to}")).await
    }

    /// Takes the first of an operation's two steps, and returns the URL of the second.
    pub async fn locate(&self, method: Method, path: &str, op: &str) -> String {
        let first = self.call(method, path, op).await;
        assert_eq!(first.status, 307, "{first:?}");
        first.header("location").unwrap().to_owned()
    }

    pub async fn create(&self, path: &str, body: Body) {
        let created =
            send(Method::PUT, &self.locate(Method::PUT, path, "CREATE&overwrite=true").await, &[], body).await;
        assert_eq!(created.status, 201, "{created:?}");
    }

    pub async fn read(&self, path: &str) -> Bytes {
        let read = send(Method::GET, &self.locate(Method::GET, path, "OPEN").await, &[], whole("")).await;
        assert_eq!((read.status, read.header("content-length")), (200, Some(&*read.body.len().to_string())));
        read.body
    }

    /// The names in a directory, with a slash after those of directories.
    pub async fn names(&self, path: &str) -> Vec<String> {
        names_in(&json_of(&self.get(path, "LISTSTATUS").await))
    }
}

pub fn names_in(listing: &Value) -> Vec<String> {
    let name = |status: &Value| {
        format!("{}{}", status["pathSuffix"].as_str().unwrap(), if status["type"] == "DIRECTORY" { "/" } else { "" })
    };
    let statuses = listing["FileStatuses"]["FileStatus"].as_array().unwrap_or_else(|| panic!("{listing}"));
    statuses.iter().map(name).collect()
}

#[track_caller]
pub fn boolean(response: Response) -> bool {
    json_of(&response)["boolean"].as_bool().unwrap_or_else(|| panic!("{response:?}"))
}
