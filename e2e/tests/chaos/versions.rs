//! Clients that contend for the versions of a few keys, while a lifecycle rule moves those to an erasure code.
//!
//! The history names an object by its ETag, because a PUT that gets no answer has no known version id. No two PUTs
//! have the same body. A delete marker is named by its id.

use std::collections::{BTreeSet, HashMap};
use std::sync::Mutex;
use std::time::Duration;

use http::Method;
use ozone_e2e::s3::{ListedVersion, Request, Response};
use ozone_e2e::{eventually, until};
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::clients::{Client, FOLDER_MICROSECONDS, MEAN_PAUSE_MS, outcome_of};
use crate::history::{Outcome, Step};
use crate::rules::{COLD_CLASS, VERSIONED};

const KEYS_PER_FOLDER: u64 = 2;
/// The name of the marker that a DELETE without an answer may have added.
const NAMELESS_MARKER: &str = "marker";

fn marker_name(id: &str) -> String {
    format!("{NAMELESS_MARKER}-{id}")
}

/// A version that the store has shown. It may have been removed since.
#[derive(Clone)]
struct Version {
    name: String,
    id: String,
}

/// The versions of each key that the clients can ask for by id, in the order in which they were first seen.
#[derive(Default)]
pub struct Known(Mutex<HashMap<String, Vec<Version>>>);

impl Known {
    /// Adds a version. A write that took effect twice would show as a second id for one ETag.
    fn add(&self, key: &str, name: &str, id: &str) {
        let mut keys = self.0.lock().unwrap();
        let versions = keys.entry(key.to_owned()).or_default();
        match versions.iter().find(|version| version.name == name || version.id == id) {
            Some(earlier) => assert!(
                earlier.name == name && earlier.id == id,
                "{key} has {name} as the version {id}, and had {} as {}",
                earlier.name,
                earlier.id
            ),
            None => versions.push(Version { name: name.to_owned(), id: id.to_owned() }),
        }
    }

    /// Picks a version. Most are the newest, since removing the latest version promotes the one before it.
    fn pick(&self, key: &str, random: &mut SmallRng) -> Option<Version> {
        let keys = self.0.lock().unwrap();
        let versions = keys.get(key)?;
        if random.random_bool(0.6) { versions.last() } else { versions.choose(random) }.cloned()
    }
}

pub struct VersionsClient<'a> {
    pub client: Client,
    pub known: &'a Known,
}

impl VersionsClient<'_> {
    fn request(&self, method: Method, key: &str) -> Request {
        self.client.s3.request(method, VERSIONED, key)
    }

    async fn send(&self, what: &str, request: Request, statuses: &[u16]) -> Result<Response, String> {
        let response = self.client.exchange(&format!("versioned {what}"), request).await?;
        assert!(statuses.contains(&response.status), "{what}: {} {}", response.status, response.text());
        Ok(response)
    }

    fn record(&self, key: &str, called: u64, step: Step, outcome: Outcome) {
        self.client.history.record_step(key, called, step, None, outcome);
    }

    /// Checks the object that a GET has returned, and returns its name.
    fn check_object(&self, key: &str, response: &Response) -> String {
        let values = &self.client.values;
        let etag = response.header("etag").unwrap();
        assert!(response.body == values.body(values.with_etag(etag)).bytes(), "a version of {key} has wrong bytes");
        assert_eq!(response.header("x-amz-server-side-encryption"), Some("AES256"), "{key}");
        self.known.add(key, etag, response.version_id().unwrap());
        etag.to_owned()
    }

    /// Reads the latest version. Returns the ETag of the current object, which is empty if there is none.
    async fn get_latest(&self, key: &str) -> Result<String, String> {
        let called = self.client.history.now();
        let response = self.send("GET", self.request(Method::GET, key), &[200, 404]).await?;
        let current = if response.status == 200 { self.check_object(key, &response) } else { String::new() };
        let is_marker = response.header("x-amz-delete-marker") == Some("true");
        let latest = if is_marker { marker_name(response.version_id().unwrap()) } else { current.clone() };
        self.record(key, called, Step::Latest { version: latest }, Outcome::Done);
        Ok(current)
    }

    async fn get_by_id(&self, key: &str, version: Version) -> Result<(), String> {
        let found = if version.name.starts_with(NAMELESS_MARKER) { 405 } else { 200 };
        let called = self.client.history.now();
        let request = self.request(Method::GET, key).query("versionId", &version.id);
        let response = self.send("GET by id", request, &[found, 404]).await?;
        if response.status == 200 {
            assert_eq!(self.check_object(key, &response), version.name, "{key} gave another version");
        }
        let outcome = if response.status == found { Outcome::Done } else { Outcome::Refused };
        self.record(key, called, Step::Has { version: version.name }, outcome);
        Ok(())
    }

    /// Lists a folder's versions, which fit on one page. That counts as a read of each key that the folder can have.
    async fn list_versions(&self, folder: &str) -> Result<Vec<ListedVersion>, String> {
        let called = self.client.history.now();
        let request = self.request(Method::GET, "").query("versions", "").query("prefix", format!("{folder}/"));
        let page = self.send("ListObjectVersions", request, &[200]).await?;
        assert_eq!(page.first("IsTruncated").unwrap(), "false");
        let listed = page.versions();
        for key in keys_in(folder) {
            let mut versions = Vec::new();
            for version in listed.iter().filter(|version| version.key == key) {
                assert_eq!(version.is_latest, versions.is_empty(), "{listed:?}");
                version.etag.iter().for_each(|etag| self.known.add(&key, etag, &version.id));
                versions.push(version.etag.clone().unwrap_or_else(|| marker_name(&version.id)));
            }
            self.record(&key, called, Step::List { versions }, Outcome::Done);
        }
        Ok(listed)
    }

    /// Lists a folder's current objects, which OM keeps in another table than the older versions.
    async fn list_current(&self, folder: &str) -> Result<(), String> {
        let called = self.client.history.now();
        let request = self.request(Method::GET, "").query("list-type", 2).query("prefix", format!("{folder}/"));
        let page = self.send("LIST", request, &[200]).await?;
        let mut listed: HashMap<_, _> = page.all("Key").into_iter().zip(page.all("ETag")).collect();
        for key in keys_in(folder) {
            let current = listed.remove(&key).unwrap_or_default();
            self.client.history.record_step(&key, called, Step::Current, Some(current), Outcome::Done);
        }
        Ok(())
    }

    /// Adds an object. With `expects`, the PUT is conditional on that being the current object's ETag.
    async fn put(&self, key: &str, expects: Option<String>) {
        let value = self.client.values.fresh();
        let name = self.client.values.etag(value);
        let put = self.request(Method::PUT, key).body(self.client.values.body(value).bytes());
        let called = self.client.history.now();
        let answer = match expects.as_deref() {
            None => self.send("PUT", put, &[200]).await,
            Some("") => self.send("conditional PUT", put.header("if-none-match", "*"), &[200, 412]).await,
            Some(etag) => self.send("conditional PUT", put.header("if-match", etag), &[200, 404, 412]).await,
        };
        let outcome = outcome_of(&answer);
        if outcome == Outcome::Done {
            self.known.add(key, &name, answer.unwrap().version_id().unwrap());
        }
        self.client.history.record_step(key, called, Step::Add { version: name }, expects, outcome);
    }

    async fn add_marker(&self, key: &str) {
        let called = self.client.history.now();
        let answer = self.send("DELETE", self.request(Method::DELETE, key), &[204]).await;
        let id = answer.as_ref().ok().map(|response| response.version_id().unwrap());
        let name = id.map_or_else(|| NAMELESS_MARKER.to_owned(), marker_name);
        id.iter().for_each(|id| self.known.add(key, &name, id));
        self.record(key, called, Step::Add { version: name }, outcome_of(&answer));
    }

    async fn remove(&self, key: &str, version: Version) {
        let called = self.client.history.now();
        let request = self.request(Method::DELETE, key).query("versionId", version.id);
        let outcome = outcome_of(&self.send("DELETE by id", request, &[204]).await);
        self.record(key, called, Step::Remove { version: version.name }, outcome);
    }

    /// Sends random requests for keys under `prefix`, until the history's clock reaches `until`.
    pub async fn work(self, prefix: &str, mut random: SmallRng, until: u64) {
        while self.client.history.now() < until {
            let folder = format!("{prefix}{}", self.client.history.now() / FOLDER_MICROSECONDS);
            let key = format!("{folder}/{}", random.random_range(0..KEYS_PER_FOLDER));
            match (random.random_range(0..13), self.known.pick(&key, &mut random)) {
                (0 | 1, _) => drop(self.list_versions(&folder).await),
                (2, _) => drop(self.list_current(&folder).await),
                (3 | 4, _) => drop(self.get_latest(&key).await),
                (5 | 6, Some(version)) => drop(self.get_by_id(&key, version).await),
                (7 | 8, Some(version)) => self.remove(&key, version).await,
                (9, _) => self.add_marker(&key).await,
                (10, _) => {
                    if let Ok(current) = self.get_latest(&key).await {
                        self.put(&key, Some(current)).await;
                    }
                }
                _ => self.put(&key, None).await,
            }
            tokio::time::sleep(Duration::from_millis(random.random_range(0..2 * MEAN_PAUSE_MS))).await;
        }
    }

    /// Waits until every version under `prefix` has moved to the cold class, and returns how many versions that is.
    pub async fn await_transitions(&self, prefix: &str) -> u64 {
        let counts = async || {
            let versions = self.client.s3.list_versions(VERSIONED, prefix).await.ok()?;
            let classes = versions.into_iter().filter_map(|version| version.storage_class);
            let (cold, others): (Vec<_>, Vec<_>) = classes.partition(|class| class == COLD_CLASS);
            Some((cold.len() as u64, others.len()))
        };
        until("every version has moved", counts, |counts| matches!(counts, Some((_, 0)))).await.unwrap().0
    }

    /// Lists every folder of the history once more, and reads each version that is left.
    pub async fn read_all(&self) {
        let keys = self.client.history.versioned_keys();
        for folder in keys.iter().map(|key| key.rsplit_once('/').unwrap().0).collect::<BTreeSet<_>>() {
            eventually("a folder can be listed", async || self.list_current(folder).await).await;
            for listed in eventually("versions can be listed", async || self.list_versions(folder).await).await {
                let Some(name) = listed.etag else { continue };
                let version = Version { name, id: listed.id };
                let read = async || self.get_by_id(&listed.key, version.clone()).await;
                eventually(&format!("the version {} of {} can be read", version.id, listed.key), read).await;
            }
        }
    }

    pub async fn remove_all(&self) {
        let s3 = &self.client.s3;
        for version in s3.list_versions(VERSIONED, "").await.unwrap() {
            s3.delete_version(VERSIONED, &version.key, &version.id).await.unwrap();
        }
    }
}

fn keys_in(folder: &str) -> impl Iterator<Item = String> {
    (0..KEYS_PER_FOLDER).map(move |number| format!("{folder}/{number}"))
}
