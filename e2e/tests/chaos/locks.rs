//! A client that locks versions and then tries to remove them, in a bucket whose lifecycle rule expires everything.
//! Each locked version must stay, and each other one must go, but not before its time.

use std::sync::Mutex;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use http::Method;
use ozone_e2e::s3::Request;
use ozone_e2e::{S3Client, content, eventually, until};
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::access::send;
use crate::history::History;
use crate::rules::{DAY, LOCKED};

const PAUSE: Duration = Duration::from_millis(300);
/// A retention outlasts the seed, but a clock that jumps by a day passes its end.
const RETENTION: Duration = Duration::from_secs(3600);
const BYPASS: &str = "x-amz-bypass-governance-retention";

/// How a version is locked. Its key ends in this name.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Lock {
    Compliance,
    Governance,
    LegalHold,
    Unlocked,
}

impl Lock {
    const ALL: [Self; 4] = [Self::Compliance, Self::Governance, Self::LegalHold, Self::Unlocked];

    fn of_key(key: &str) -> Self {
        Self::ALL.into_iter().find(|lock| key.ends_with(&format!("{lock:?}"))).unwrap()
    }

    fn mode(self) -> Option<&'static str> {
        match self {
            Self::Compliance => Some("COMPLIANCE"),
            Self::Governance => Some("GOVERNANCE"),
            Self::LegalHold | Self::Unlocked => None,
        }
    }
}

/// A version whose PUT was acknowledged.
#[derive(Clone)]
struct Version {
    key: String,
    id: String,
    lock: Lock,
    body: Bytes,
    sent: Instant,
}

fn date_after(time: Duration) -> String {
    humantime::format_rfc3339_seconds(SystemTime::now() + time).to_string()
}

async fn put(s3: &S3Client, key: String, lock: Lock, seed: u64) -> Option<Version> {
    // A version in compliance mode cannot be removed at the end of the seed either, so it must not have a block.
    let body = content(seed, if lock == Lock::Compliance { 0 } else { 2000 });
    let mut request = s3.request(Method::PUT, LOCKED, &key).body(body.clone()).with_md5();
    if let Some(mode) = lock.mode() {
        request = request.header("x-amz-object-lock-mode", mode);
        request = request.header("x-amz-object-lock-retain-until-date", date_after(RETENTION));
    } else if lock == Lock::LegalHold {
        request = request.header("x-amz-object-lock-legal-hold", "ON");
    }
    let sent = Instant::now();
    let response = send(request).await.filter(|response| response.status == 200)?;
    Some(Version { key, id: response.version_id().unwrap().to_owned(), lock, body, sent })
}

impl Version {
    fn request(&self, s3: &S3Client, method: Method) -> Request {
        s3.request(method, LOCKED, &self.key).query("versionId", &self.id)
    }

    /// Tries one way to remove this locked version, or to weaken its lock.
    async fn try_to_remove(&self, s3: &S3Client, history: &History, random: &mut SmallRng) {
        let on_bucket = |method| s3.request(method, LOCKED, "");
        let (what, request) = match (random.random_range(0..6), self.lock.mode()) {
            (0, _) => ("delete the bucket", on_bucket(Method::DELETE)),
            (1, _) => {
                let document = "<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>";
                ("suspend versioning", on_bucket(Method::PUT).query("versioning", "").body(document))
            }
            (2, _) => {
                let object = format!("<Object><Key>{}</Key><VersionId>{}</VersionId></Object>", self.key, self.id);
                (
                    "delete it in a batch",
                    on_bucket(Method::POST).query("delete", "").body(format!("<Delete>{object}</Delete>")),
                )
            }
            (3, Some(mode)) => {
                let date = date_after(RETENTION / 2);
                let document =
                    format!("<Retention><Mode>{mode}</Mode><RetainUntilDate>{date}</RetainUntilDate></Retention>");
                ("shorten its retention", self.request(s3, Method::PUT).query("retention", "").body(document))
            }
            _ => ("delete it", self.request(s3, Method::DELETE)),
        };
        let request = request.header(BYPASS, self.lock != Lock::Governance).with_md5();
        let Some(response) = send(request).await.filter(|response| response.status < 500) else { return };
        // A batch delete reports the refusal of a key under the status 200.
        let code = response.first("Code").unwrap_or_default();
        let refusals = ["AccessDenied", "BucketNotEmpty", "InvalidBucketState"];
        // A leader whose clock is ahead may take the shorter retention's date for a past one.
        let is_refused =
            refusals.contains(&code.as_str()) || (what == "shorten its retention" && response.status == 400);
        assert!(
            is_refused,
            "{} is locked, and the attempt to {what} got {} {}",
            self.key,
            response.status,
            response.text()
        );
        history.count("attempt on a locked version refused".to_owned());
    }

    /// Reads the version, and fails if no clear answer comes.
    async fn check(&self, s3: &S3Client) -> Result<(), ()> {
        let response = send(self.request(s3, Method::GET)).await.filter(|response| response.status < 500).ok_or(())?;
        let age = self.sent.elapsed();
        // The version is current for a day and noncurrent for another. The replicated clock may run a little fast.
        if response.status == 404 && self.lock == Lock::Unlocked {
            assert!(age > DAY * 3 / 2, "{} has expired after only {age:?}", self.key);
        } else {
            assert!(response.status == 200 && response.body == self.body, "{} gives {}", self.key, response.status);
        }
        Ok(())
    }
}

/// The versions that the client has written.
#[derive(Default)]
pub struct Locks(Mutex<Vec<Version>>);

impl Locks {
    fn versions(&self) -> Vec<Version> {
        self.0.lock().unwrap().clone()
    }

    /// Writes keys under `prefix` through each gateway in turn, until the history's clock reaches `end`.
    pub async fn work(&self, gateways: &[S3Client], history: &History, prefix: &str, mut random: SmallRng, end: u64) {
        for number in (0..).take_while(|_| history.now() < end) {
            let s3 = gateways.choose(&mut random).unwrap();
            let lock = Lock::ALL[number % Lock::ALL.len()];
            let written = put(s3, format!("{prefix}{number}-{lock:?}"), lock, number as u64).await;
            self.0.lock().unwrap().extend(written);
            let (unlocked, locked): (Vec<_>, Vec<_>) =
                self.versions().into_iter().partition(|it| it.lock == Lock::Unlocked);
            if let Some(version) = locked.choose(&mut random) {
                version.try_to_remove(s3, history, &mut random).await;
                version.check(s3).await.ok();
            }
            // Only the newest of these can still show an early expiry.
            if let Some(version) = unlocked[unlocked.len().saturating_sub(5)..].choose(&mut random) {
                version.check(s3).await.ok();
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// Waits until the rule has hidden every key under `prefix`, and has removed those versions that have no lock. Then
    /// reads every locked version.
    pub async fn check(&self, s3: &S3Client, history: &History, prefix: &str) {
        let due = async || {
            let mut versions = s3.list_versions(LOCKED, prefix).await.ok()?;
            versions.retain(|it| !it.is_marker && (it.is_latest || Lock::of_key(&it.key) == Lock::Unlocked));
            Some(versions.into_iter().map(|version| version.key).collect::<Vec<_>>())
        };
        until("the rule has expired what it may", due, |keys| keys.as_ref().is_some_and(Vec::is_empty)).await;
        for version in self.versions() {
            if version.lock != Lock::Unlocked {
                eventually(&format!("{} can be read", version.key), async || version.check(s3).await).await;
                history.count("locked versions that survived".to_owned());
            } else if version.key.starts_with(prefix) {
                history.count("versions that expired".to_owned());
            }
        }
    }
}

/// Removes every version that has a block, in the ways that its lock allows.
pub async fn remove_all(s3: &S3Client) {
    for version in s3.list_versions(LOCKED, "").await.unwrap().into_iter().filter(|version| !version.is_marker) {
        let request = |method| s3.request(method, LOCKED, &version.key).query("versionId", &version.id);
        match Lock::of_key(&version.key) {
            Lock::Compliance => continue,
            Lock::LegalHold => {
                let release =
                    request(Method::PUT).query("legal-hold", "").body("<LegalHold><Status>OFF</Status></LegalHold>");
                release.with_md5().send().await.unwrap();
            }
            Lock::Governance | Lock::Unlocked => {}
        }
        request(Method::DELETE).header(BYPASS, true).send().await.unwrap();
    }
}
