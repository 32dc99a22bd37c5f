//! Clients that append to a few files and rename them, in a flat bucket and in a directory bucket. In the second they
//! also rename and remove directories, at times through WebHDFS.
//!
//! The checker judges a tree as a whole. A tree is a folder with four directories of two files. Its clients move on to
//! a new one every few seconds, as the others do.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use http::Method;
use ozone_e2e::s3::{Request, Response};
use ozone_e2e::{S3Client, S3Error, content, eventually};
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, IteratorRandom};

use crate::clients::{Client, FOLDER_MICROSECONDS, MEAN_PAUSE_MS, outcome_of};
use crate::history::{History, Outcome, TreeStep};
use crate::webhdfs::WebHdfs;

pub const FLAT: &str = "flat";
pub const DIRECTORIES: &str = "directories";
/// Each client leaves a tree at most two writes of unknown outcome. The checker's tests allow for six in all.
pub const CLIENTS: usize = 3;
const DIRECTORY_NAMES: [&str; 4] = ["a/", "b/", "c/", "d/"];
const FILE_NAMES: [&str; 2] = ["0", "1"];
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// The bytes that one PUT or append writes. They start with the piece's number, so a file shows what it is made of.
fn piece(number: u64) -> Bytes {
    // The longest pieces have more than one segment of encryption.
    [&number.to_le_bytes()[..], &content(number, (number * 997 % 20_000) as usize)].concat().into()
}

/// Splits a file into its pieces, and panics if it has any other byte.
fn pieces_of(mut body: &[u8], what: &str) -> Vec<String> {
    let mut names = Vec::new();
    while !body.is_empty() {
        let number = body.first_chunk().map(|bytes| u64::from_le_bytes(*bytes)).filter(|number| number >> 32 == 0);
        let rest = number.and_then(|number| body.strip_prefix(&piece(number)[..]));
        body = rest.unwrap_or_else(|| panic!("{what} has wrong bytes after the pieces {names:?}"));
        names.extend(number.map(|number| number.to_string()));
    }
    names
}

/// Tries once to create the directory bucket, and returns whether it exists.
pub async fn create_bucket(s3: &S3Client) -> bool {
    match tokio::time::timeout(PROBE_TIMEOUT, s3.create_directory_bucket(DIRECTORIES)).await {
        Ok(Err(error)) => error.code == "BucketAlreadyOwnedByYou",
        answer => answer.is_ok(),
    }
}

/// Tries the new calls on a cluster that has not been asked to finalize, and panics if it takes one. Returns whether each
/// was refused, and not just failed. The gateway must run this release, because the previous one does not know them.
pub async fn are_refused(s3: &S3Client, history: &History) -> bool {
    let probe = async |request: BoxFuture<'_, Result<(), S3Error>>| {
        let Ok(answer) = tokio::time::timeout(PROBE_TIMEOUT, request).await else { return false };
        let error = answer.expect_err("a call of version 102 succeeded before finalization");
        assert!(error.status == 0 || error.status >= 500, "a call of version 102 was attempted too early: {error}");
        if error.status == 501 {
            history.count("rename, append or layout refused before finalization".to_owned());
        }
        error.status == 501
    };
    // A probe that gets no answer may still arrive after finalization. It then changes nothing, or makes the bucket.
    let refusals = tokio::join!(
        probe(Box::pin(s3.create_directory_bucket(DIRECTORIES))),
        probe(Box::pin(s3.rename(FLAT, "absent", "renamed"))),
        probe(Box::pin(async { s3.append(FLAT, "absent", 1, "more").await.map(drop) })),
    );
    refusals == (true, true, true)
}

/// One tree, as a client sees it through one gateway. Paths are relative to the tree's folder.
struct Tree<'a> {
    client: &'a Client,
    bucket: &'a str,
    folder: &'a str,
}

impl Tree<'_> {
    fn key(&self, path: &str) -> String {
        format!("{}/{path}", self.folder)
    }

    fn request(&self, method: Method, path: &str) -> Request {
        self.client.s3.request(method, self.bucket, &self.key(path))
    }

    fn record(&self, called: u64, step: TreeStep, outcome: Outcome) {
        self.client.history.record_in_tree(&format!("{}/{}", self.bucket, self.folder), called, step, outcome);
    }

    /// Sends a request that may be refused only with one of these codes.
    async fn send(&self, what: &str, request: Request, refusals: &[&str]) -> Result<Response, String> {
        let response = self.client.exchange(what, request).await?;
        let is_expected = || response.first("Code").is_some_and(|code| refusals.contains(&code.as_str()));
        assert!(response.status < 300 || is_expected(), "{what} in {}: {}", self.bucket, response.text());
        Ok(response)
    }

    fn record_write(&self, what: &str, called: u64, step: TreeStep, outcome: Outcome) -> Outcome {
        self.record(called, step, outcome);
        if outcome == Outcome::Done {
            self.client.history.count(format!("{what} succeeded"));
        }
        outcome
    }

    async fn write(&self, what: &str, request: Request, refusals: &[&str], step: TreeStep) -> Outcome {
        let called = self.client.history.now();
        let outcome = outcome_of(&self.send(what, request, refusals).await);
        self.record_write(what, called, step, outcome)
    }

    /// Returns the file's size, which is zero if there is no file.
    async fn read(&self, path: &str) -> Result<u64, String> {
        let called = self.client.history.now();
        let response = self.send("GET in a tree", self.request(Method::GET, path), &["NoSuchKey"]).await?;
        let body = if response.status == 200 { &response.body[..] } else { &[] };
        assert!(response.status != 200 || !body.is_empty(), "{} is empty", self.key(path));
        self.record(
            called,
            TreeStep::Read { path: path.into(), pieces: pieces_of(body, &self.key(path)) },
            Outcome::Done,
        );
        Ok(body.len() as u64)
    }

    /// Lists the tree on one page, which must show one moment of it. Returns the paths.
    async fn list(&self) -> Result<Vec<String>, String> {
        let called = self.client.history.now();
        let prefix = self.key("");
        let request = self.client.s3.request(Method::GET, self.bucket, "").query("list-type", 2);
        let page = self.send("LIST of a tree", request.query("prefix", &prefix), &[]).await?;
        assert_eq!(page.first("IsTruncated").unwrap(), "false");
        let entry = |(key, size): (String, String)| (key[prefix.len()..].to_owned(), size.parse().unwrap());
        let mut sizes: BTreeMap<_, _> = page.all("Key").into_iter().zip(page.all("Size")).map(entry).collect();
        // Removing the last directory makes the folder itself an object.
        sizes.remove("");
        let paths = sizes.keys().cloned().collect();
        self.record(called, TreeStep::List { sizes }, Outcome::Done);
        Ok(paths)
    }

    async fn put(&self, path: &str) -> Outcome {
        let number = self.client.values.fresh_piece();
        let body = piece(number);
        let step = TreeStep::Put { path: path.into(), piece: number.to_string(), bytes: body.len() };
        self.write("PUT in a tree", self.request(Method::PUT, path).body(body), &[], step).await
    }

    async fn append(&self, path: &str, offset: u64) -> Outcome {
        let number = self.client.values.fresh_piece();
        let body = piece(number);
        let step = TreeStep::Append { path: path.into(), offset, piece: number.to_string(), bytes: body.len() };
        let request = self.client.s3.append_request(self.bucket, &self.key(path), offset, body);
        self.write("append", request, &["InvalidWriteOffset", "NoSuchKey"], step).await
    }

    async fn delete(&self, path: &str) -> Outcome {
        self.write("DELETE in a tree", self.request(Method::DELETE, path), &[], TreeStep::Delete { path: path.into() })
            .await
    }

    async fn rename_file(&self, path: &str, target: &str, replaces: bool) -> Outcome {
        let request = self.client.s3.rename_request(self.bucket, &self.key(path), &self.key(target));
        let step = TreeStep::Rename { path: path.into(), target: target.into(), replaces };
        let request = if replaces { request } else { request.header("if-none-match", "*") };
        self.write("rename of a file", request, &["NoSuchKey", "PreconditionFailed"], step).await
    }

    async fn rename_directory(&self, path: &str, target: &str, webhdfs: Option<&WebHdfs>) -> Outcome {
        let step = TreeStep::Rename { path: path.into(), target: target.into(), replaces: false };
        let [source, target] = [path, target].map(|path| self.key(path));
        let Some(webhdfs) = webhdfs else {
            let request = self.client.s3.rename_request(self.bucket, &source, &target);
            return self.write("rename of a directory", request, &["NoSuchKey", "DirectoryNotEmpty"], step).await;
        };
        let called = self.client.history.now();
        let outcome = webhdfs.rename(self.client, self.bucket, &source, &target).await;
        self.record_write("WebHDFS RENAME", called, step, outcome)
    }

    async fn remove_directory(&self, path: &str, webhdfs: Option<&WebHdfs>) -> Outcome {
        let step = TreeStep::Remove { path: path.into() };
        let Some(webhdfs) = webhdfs else {
            let request = self.request(Method::DELETE, path).query("x-ozone-remove", "recursive");
            return self.write("removal of a directory", request, &["NoSuchKey"], step).await;
        };
        let called = self.client.history.now();
        let outcome = webhdfs.delete(self.client, self.bucket, &self.key(path)).await;
        self.record_write("WebHDFS DELETE", called, step, outcome)
    }
}

fn any_path(random: &mut SmallRng) -> String {
    [DIRECTORY_NAMES.choose(random), FILE_NAMES.choose(random)].into_iter().flatten().copied().collect()
}

pub struct TreesClient {
    pub client: Client,
    /// A client of the other gateway, whose appends race this one's.
    pub rival: Client,
    pub webhdfs: WebHdfs,
}

impl TreesClient {
    /// Makes one random change, mostly to one of the `listed` files, and returns its outcomes.
    async fn change(&self, tree: &Tree<'_>, listed: &[String], random: &mut SmallRng) -> Vec<Outcome> {
        // New files start in the first directory, as a job's output does. So the others are often free as targets.
        let new_path = format!("{}{}", DIRECTORY_NAMES[0], FILE_NAMES.choose(random).unwrap());
        let path = listed.choose(random).filter(|_| random.random_bool(0.8)).unwrap_or(&new_path);
        let directory = path.split_inclusive('/').next().unwrap();
        let webhdfs = random.random_bool(0.3).then_some(&self.webhdfs);
        match random.random_range(0..if tree.bucket == DIRECTORIES { 16 } else { 11 }) {
            0 | 1 => vec![tree.put(&new_path).await],
            2 => vec![tree.delete(path).await],
            choice @ 3..8 => {
                let Ok(size) = tree.read(path).await else { return Vec::new() };
                if choice < 6 {
                    return vec![tree.append(path, size).await];
                }
                let rival = Tree { client: &self.rival, ..*tree };
                let outcomes = <[Outcome; 2]>::from(tokio::join!(tree.append(path, size), rival.append(path, size)));
                if outcomes.contains(&Outcome::Done) && outcomes.contains(&Outcome::Refused) {
                    self.client.history.count("race of two appends with one winner".to_owned());
                }
                outcomes.into()
            }
            8..11 => {
                let target = std::iter::repeat_with(|| any_path(random)).find(|target| target != path).unwrap();
                vec![tree.rename_file(path, &target, random.random()).await]
            }
            11 => vec![tree.remove_directory(directory, webhdfs).await],
            _ => {
                let target = DIRECTORY_NAMES.into_iter().filter(|name| *name != directory).choose(random).unwrap();
                vec![tree.rename_directory(directory, target, webhdfs).await]
            }
        }
    }

    /// Sends random requests until the history's clock reaches `end`.
    pub async fn work(self, mut random: SmallRng, end: u64) {
        // Each write of unknown outcome multiplies the checker's search. After one, the client only reads that tree.
        let mut unsure = BTreeSet::new();
        while self.client.history.now() < end {
            let folder = (self.client.history.now() / FOLDER_MICROSECONDS).to_string();
            let bucket = *[FLAT, DIRECTORIES, DIRECTORIES].choose(&mut random).unwrap();
            let tree = Tree { client: &self.client, bucket, folder: &folder };
            // A listing that fails does not stop the write, which must meet the same fault.
            let listed = tree.list().await.unwrap_or_default();
            let place = (bucket, folder.clone());
            if unsure.contains(&place) {
                drop(tree.read(&any_path(&mut random)).await);
            } else if self.change(&tree, &listed, &mut random).await.contains(&Outcome::Unknown) {
                unsure.insert(place);
            }
            tokio::time::sleep(Duration::from_millis(random.random_range(0..2 * MEAN_PAUSE_MS))).await;
        }
    }
}

/// Lists every tree of the history once more, and reads each file that is left.
pub async fn read_all(client: &Client) {
    for name in client.history.trees() {
        let (bucket, folder) = name.split_once('/').unwrap();
        let tree = Tree { client, bucket, folder };
        for path in eventually(&format!("{name} can be listed"), async || tree.list().await).await {
            eventually(&format!("{name}/{path} can be read"), async || tree.read(&path).await).await;
        }
    }
}

/// Empties both buckets. The directory bucket's trees are removed whole, so that their space returns in the background.
pub async fn remove_all(s3: &S3Client) {
    for key in s3.list(FLAT).await.unwrap() {
        s3.delete(FLAT, &key).await.unwrap();
    }
    let keys = s3.list(DIRECTORIES).await.unwrap();
    for folder in keys.iter().filter_map(|key| key.split_inclusive('/').next()).collect::<BTreeSet<_>>() {
        s3.remove(DIRECTORIES, folder, true).await.unwrap();
    }
}
