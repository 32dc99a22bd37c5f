//! Sees the store as files and directories, through S3 and the gateway's extensions of it.

use std::cell::Cell;

use anyhow::{Context, anyhow, bail};
use futures::{Stream, TryStreamExt, stream};
use ozone_s3_client::{Answer, Error, ListedObject, Listing, Request, S3Client, encode_value, parse};
use serde::Deserialize;

use super::path::{Kind, StorePath};

pub const NO_SUCH_PATH: &str = "there is no such file or directory";

pub struct Store {
    pub s3: S3Client,
    has_answered: Cell<bool>,
}

/// What a path names.
#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Status {
    r#type: String,
    layout: String,
    pub size: u64,
    #[serde(default, rename = "ETag")]
    pub etag: String,
    #[serde(default)]
    pub last_modified: String,
}

impl Status {
    pub fn kind(&self) -> Kind {
        if self.r#type == "file" { Kind::File } else { Kind::Directory }
    }

    pub fn is_in_flat_bucket(&self) -> bool {
        self.layout == "flat"
    }
}

impl Store {
    pub fn new(s3: S3Client) -> Self {
        Self { s3, has_answered: Cell::new(false) }
    }

    /// The first request is not repeated for want of an answer, so that a wrong address is reported at once.
    pub async fn send(&self, request: &Request) -> Result<Answer, Error> {
        if !self.has_answered.replace(true) {
            match self.s3.send_once(request).await {
                Err(error @ Error::Refused { .. }) if error.is_transient() => {}
                answer => return answer,
            }
        }
        self.s3.send(request).await
    }

    /// Says what a path names, if anything.
    pub async fn find(&self, path: &StorePath) -> anyhow::Result<Option<Status>> {
        // The path `a//` has the key `a/`, which the gateway would take for the directory `a`.
        let key = if path.key.ends_with('/') { path.prefix() } else { path.key.clone() };
        let status: Status = match self.send(&Request::get(&path.bucket, &key).query("x-ozone-path", "")).await {
            Ok(answer) => parse(&answer).map_err(|_| {
                anyhow!("{} is not a gateway of ozone-rs, or is older than version 102", self.s3.endpoint())
            })?,
            Err(error) if error.code() == Some("NoSuchKey") => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        if !path.has_slash || status.kind() == Kind::Directory {
            return Ok(Some(status));
        }
        // In a flat bucket, a file and a directory can have one name. The slash chooses the directory.
        let first = self.s3.list(&path.bucket, &path.prefix()).in_pages_of(1).next_page().await?;
        if first.is_none_or(|objects| objects.is_empty()) {
            bail!("it is not a directory");
        }
        Ok(Some(Status { layout: status.layout, ..Status::default() }))
    }

    pub async fn status(&self, path: &StorePath) -> anyhow::Result<Status> {
        self.find(path).await?.context(NO_SUCH_PATH)
    }

    /// Says what is at a path that is to be written. To a user who may write there but not read, nothing is.
    pub async fn existing(&self, path: &StorePath) -> anyhow::Result<Option<Kind>> {
        match self.find(path).await {
            Err(error) if error.downcast_ref().and_then(Error::code) == Some("AccessDenied") => {
                Ok(path.is_root().then_some(Kind::Directory))
            }
            found => Ok(found?.map(|status| status.kind())),
        }
    }

    /// Lists every object in and below a directory, in the order of their keys.
    pub fn objects<'a>(&'a self, directory: &StorePath) -> impl Stream<Item = anyhow::Result<ListedObject>> + use<'a> {
        let next = |mut listing: Listing<'a>| async move {
            let page = listing.next_page().await?;
            anyhow::Ok(page.map(|objects| (stream::iter(objects.into_iter().map(anyhow::Ok)), listing)))
        };
        stream::try_unfold(self.s3.list(&directory.bucket, &directory.prefix()), next).try_flatten()
    }

    pub async fn make_directory(&self, path: &StorePath) -> anyhow::Result<()> {
        if !path.is_root() {
            self.send(&Request::put(&path.bucket, &path.prefix())).await?;
        }
        Ok(())
    }

    /// Renames a file, or a directory if both keys end in a slash. Returns false if it has kept an existing target.
    pub async fn rename(&self, bucket: &str, from: &str, to: &str, keeps_target: bool) -> anyhow::Result<bool> {
        let request = (Request::put(bucket, to).query("renameObject", ""))
            // With its slashes encoded too, the source cannot be taken for another key.
            .header("x-amz-rename-source", encode_value(&format!("/{bucket}/{from}")))
            .header("x-ozone-keep-directory", true)
            // With the token, a repeat succeeds if only the answer to the first request was lost.
            .header("x-amz-client-token", hex::encode(rand::random::<[u8; 16]>()));
        was_written(self.send(&request.headers(condition(keeps_target))).await)
    }
}

/// The header with which a write leaves an existing object as it is, if that is wanted.
pub fn condition(keeps_target: bool) -> Option<(String, String)> {
    keeps_target.then(|| ("if-none-match".to_owned(), "*".to_owned()))
}

/// Turns the refusal that `condition` can cause into false.
pub fn was_written<T>(answer: Result<T, impl Into<anyhow::Error>>) -> anyhow::Result<bool> {
    match answer.map_err(Into::into) {
        Err(error) if error.downcast_ref().and_then(Error::status) == Some(412) => Ok(false),
        answer => answer.map(|_| true),
    }
}

/// Whether the same work may succeed a little later.
pub fn is_transient(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(Error::is_transient)
}
