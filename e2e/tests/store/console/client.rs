//! Plain HTTP, for the console and for the browser's driver.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use ozone_e2e::s3::Response;
use ozone_e2e::{LocalCluster, until};
use serde_json::Value;

pub async fn send(method: &str, url: &str, headers: &[(&str, &str)], body: &str) -> Response {
    let request = http::Request::builder().method(method).uri(url);
    let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let request = request.body(Full::new(Bytes::from(body.to_owned()))).unwrap();
    let (head, body) = Client::builder(TokioExecutor::new()).build_http().request(request).await.unwrap().into_parts();
    Response { status: head.status.as_u16(), headers: head.headers, body: body.collect().await.unwrap().to_bytes() }
}

pub fn basic(access_key: &str, secret_key: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(format!("{access_key}:{secret_key}")))
}

/// A client of the console that has the admin's access key, as a script would.
pub struct Console {
    pub url: String,
    pub access_key: String,
    pub secret_key: String,
}

impl Console {
    pub fn of(cluster: &LocalCluster) -> Self {
        let summary = cluster.summary();
        let [url, access_key, secret_key] =
            ["recon_url", "access_key", "secret_key"].map(|field| summary[field].as_str().unwrap().to_owned());
        Self { url, access_key, secret_key }
    }

    /// Sends a request with these headers, and without the admin's access key.
    pub async fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> Response {
        send(method, &format!("{}{path}", self.url), headers, body).await
    }

    pub async fn ask(&self, method: &str, path: &str) -> Response {
        self.send(method, path, &[("authorization", &basic(&self.access_key, &self.secret_key))], "").await
    }

    pub async fn json(&self, path: &str) -> Value {
        let response = self.ask("GET", &format!("/api/v1{path}")).await;
        assert_eq!(response.status, 200, "{path}: {}", response.text());
        serde_json::from_slice(&response.body).unwrap()
    }

    /// One field of every row of a list, fetched two rows at a time.
    pub async fn paged(&self, path: &str, list: &str, field: &str) -> Value {
        let mut all = Vec::new();
        let mut after = Some(String::new());
        while let Some(cursor) = after {
            let joint = if path.contains('?') { '&' } else { '?' };
            let page = self.json(&format!("{path}{joint}limit=2&after={cursor}")).await;
            let rows = page[list].as_array().unwrap();
            all.extend(rows.iter().map(|row| row[field].clone()));
            assert!(rows.len() <= 2 && all.len() < 100, "{page}");
            after = page["next"].as_str().map(str::to_owned);
        }
        all.into()
    }

    /// Waits until the overview has this verdict and its reasons contain `words`, and returns the overview.
    pub async fn wait_for(&self, verdict: &str, words: &str) -> Value {
        let fits = |overview: &Value| overview["verdict"] == verdict && overview["reasons"].to_string().contains(words);
        until(&format!("the verdict is {verdict}: {words}"), async || self.json("/overview").await, fits).await
    }

    /// Waits until the metrics have all these lines, and returns them.
    pub async fn wait_for_metrics(&self, lines: &[&str]) -> String {
        let has_all = |text: &String| lines.iter().all(|wanted| text.lines().any(|line| line == *wanted));
        let scrape = async || self.send("GET", "/metrics", &[], "").await.text().to_owned();
        until(&format!("the metrics have {lines:?}"), scrape, has_all).await
    }
}
