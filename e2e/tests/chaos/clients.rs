//! Clients that contend for a few keys through both gateways, and never retry.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use http::Method;
use ozone_e2e::s3::{Request, Response};
use ozone_e2e::{S3Client, S3Error};
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::history::{ABSENT, History, Outcome, body, etag};

const KEYS_A_FOLDER: u64 = 4;
/// Then all move on to another folder. So most values stay until the end, and the checker's search stays small.
const FOLDER_MICROSECONDS: u64 = 4_000_000;
const PATIENCE: Duration = Duration::from_secs(3);
const FAILURE_PAUSE: Duration = Duration::from_secs(1);
const MEAN_PAUSE_MS: u64 = 100;

pub struct Client {
    pub s3: S3Client,
    pub history: Arc<History>,
}

impl Client {
    fn request(&self, method: Method, path: &str) -> Request {
        let (bucket, key) = path.split_once('/').unwrap();
        self.s3.request(method, bucket, key)
    }

    /// Gives the answers that say what happened, and fails for the rest.
    async fn send(&self, what: &str, request: Request) -> Result<Response, String> {
        let answer = match tokio::time::timeout(PATIENCE, request.exchange()).await {
            Ok(Ok(response)) if response.status >= 500 => Err(response.text().to_owned()),
            Ok(Ok(response)) => Ok(response),
            Ok(Err(S3Error { message, .. })) => Err(message),
            Err(late) => Err(late.to_string()),
        };
        if let Ok(response) = &answer {
            let is_absent = || response.status == 404 && response.first("Code").as_deref() == Some("NoSuchKey");
            assert!([200, 204, 412].contains(&response.status) || is_absent(), "{what}: {}", response.text());
        }
        self.history.count(format!("{what} {}", if answer.is_ok() { "answered" } else { "failed" }));
        if answer.is_err() {
            // Each write of unknown outcome doubles the checker's search.
            tokio::time::sleep(FAILURE_PAUSE).await;
        }
        answer
    }

    pub async fn get(&self, path: &str) -> Result<u64, String> {
        let called = self.history.now();
        let response = self.send("GET", self.request(Method::GET, path)).await?;
        let value =
            if response.status == 404 { ABSENT } else { u64::from_le_bytes(*response.body.first_chunk().unwrap()) };
        assert!(response.status == 404 || response.body == body(value), "{path} has wrong bytes");
        self.history.record(path, called, Some(value), None, Outcome::Done);
        Ok(value)
    }

    /// It counts as a read of each key that the folder can have.
    pub async fn list(&self, folder: &str) -> Result<(), String> {
        let (called, (bucket, prefix)) = (self.history.now(), folder.split_once('/').unwrap());
        let request =
            self.s3.request(Method::GET, bucket, "").query("list-type", 2).query("prefix", format!("{prefix}/"));
        let page = self.send("LIST", request).await?;
        let listed: HashMap<_, _> = page.all("Key").into_iter().zip(page.all("ETag")).collect();
        for number in 0..KEYS_A_FOLDER {
            let value = listed.get(&format!("{prefix}/{number}")).map_or(ABSENT, |etag| self.history.value_with(etag));
            self.history.record(&format!("{folder}/{number}"), called, Some(value), None, Outcome::Done);
        }
        Ok(())
    }

    async fn write(&self, path: &str, expects: Option<u64>, value: u64) {
        let put = || self.request(Method::PUT, path).body(body(value));
        let (what, request) = match expects {
            _ if value == ABSENT => ("DELETE", self.request(Method::DELETE, path)),
            None => ("PUT", put()),
            Some(ABSENT) => ("conditional PUT", put().header("if-none-match", "*")),
            Some(expected) => ("conditional PUT", put().header("if-match", etag(expected))),
        };
        let called = self.history.now();
        let outcome = match self.send(what, request).await {
            Ok(response) if response.status < 300 => Outcome::Done,
            Ok(_) => Outcome::Refused,
            Err(_) => Outcome::Unknown,
        };
        self.history.record(path, called, expects, Some(value), outcome);
    }

    /// Some only read, so that reads go on where writes hang.
    pub async fn work(self, buckets: &[&str], only_reads: bool, mut random: SmallRng, until: u64) {
        while self.history.now() < until {
            let folder =
                format!("{}/{}", buckets.choose(&mut random).unwrap(), self.history.now() / FOLDER_MICROSECONDS);
            let path = format!("{folder}/{}", random.random_range(0..KEYS_A_FOLDER));
            match random.random_range(if only_reads { 0..3 } else { 0..12 }) {
                0 => drop(self.list(&folder).await),
                1 | 2 => drop(self.get(&path).await),
                3 => self.write(&path, None, ABSENT).await,
                4..7 => {
                    if let Ok(seen) = self.get(&path).await {
                        self.write(&path, Some(seen), self.history.new_value()).await;
                    }
                }
                _ => self.write(&path, None, self.history.new_value()).await,
            }
            tokio::time::sleep(Duration::from_millis(random.random_range(0..2 * MEAN_PAUSE_MS))).await;
        }
    }
}
