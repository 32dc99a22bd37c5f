//! The sender of one request, and the lookups that are made in its name.

use std::sync::Arc;

use http::header::{IF_NONE_MATCH, REFERER, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue};
use ozone_proto::{KeySummary, Layout, ListKeysResponse, ListRequest};

use super::exception::{Class, Exception, Result};
use super::json::Entry;
use super::path::Path;
use crate::gateway::Gateway;
use crate::protocol::error::required;
use crate::protocol::operations::Operation;
use crate::request::call::Call;
use crate::request::context::RequestContext;
use crate::request::facts::fact;
use crate::signature::Signer;

/// The S3 header of a write that must not replace anything.
pub fn if_absent() -> (HeaderName, HeaderValue) {
    (IF_NONE_MATCH, HeaderValue::from_static("*"))
}

/// What a path names.
pub struct Status {
    pub entry: Entry,
    /// The ETag of a file, without quotes. It is empty for a directory.
    pub etag: String,
    pub owner: String,
    pub layout: Layout,
}

/// A request whose sender is known. All of its calls are about the bucket in its URL.
pub struct Session {
    pub gateway: Arc<Gateway>,
    pub context: Arc<RequestContext>,
    pub signer: Signer,
    /// The headers that a policy can test. No other header reaches S3's handlers, which would give it S3's meaning.
    headers: HeaderMap,
}

impl Session {
    pub fn new(gateway: Arc<Gateway>, context: Arc<RequestContext>, signer: Signer, headers: &HeaderMap) -> Self {
        let tested = headers.iter().filter(|(name, _)| [REFERER, USER_AGENT].contains(name));
        let headers = tested.map(|(name, value)| (name.clone(), value.clone())).collect();
        Self { gateway, context, signer, headers }
    }

    /// The S3 request that this user would send for `operation` on `key`, perhaps with a header.
    pub fn call(&self, operation: Operation, key: String, header: Option<(HeaderName, HeaderValue)>) -> Result<Call> {
        let mut headers = self.headers.clone();
        headers.extend(header);
        Ok(Call::new(self.gateway.clone(), self.context.clone(), &self.signer, operation, key, headers)?)
    }

    /// Adds an argument of the request to its record in the audit log.
    pub fn audit(&self, detail: String) {
        self.context.record.lock().details.push(detail);
    }

    /// Looks up a path, which need not exist.
    pub async fn find(&self, path: &Path) -> Result<Option<Status>> {
        if path.is_root() {
            let owner = self.signer.user.clone();
            let entry = Entry::UNDATED_DIRECTORY;
            return Ok(Some(Status { entry, etag: String::new(), owner, layout: Layout::Flat }));
        }
        let operation = if path.is_in_bucket() { Operation::GetPath } else { Operation::GetRootPath };
        let target = self.call(operation, path.key.clone(), None)?.target;
        let status = match self.gateway.om.path(target).await.map_err(Exception::from) {
            Err(exception) if matches!(exception.class, Class::FileNotFound | Class::ParentNotDirectory) => {
                return Ok(None);
            }
            answer => answer?,
        };
        let directory = Entry { length: None, modified_at_ms: status.directory_made_at_ms };
        let entry = status.file.as_ref().map_or(Ok(directory), file_entry)?;
        let layout = status.layout();
        let etag = status.file.and_then(|file| file.content).map(|content| content.etag).unwrap_or_default();
        Ok(Some(Status { entry, etag, layout, owner: status.bucket_owner }))
    }

    /// Looks up a path that must exist.
    pub async fn status(&self, path: &Path) -> Result<Status> {
        self.find(path).await?.ok_or_else(|| not_found(path))
    }

    /// Returns the length and the ETag of a file that must exist.
    pub async fn file(&self, path: &Path) -> Result<(u64, String)> {
        let Status { entry, etag, .. } = self.status(path).await?;
        let is_directory = || Class::FileNotFound.because(format!("{path} is a directory, and not a file"));
        Ok((entry.length.ok_or_else(is_directory)?, etag))
    }

    /// Fails if a directory has gone since it was looked up. Call this after an empty page of its keys, which would
    /// otherwise pass for the end of its entries.
    pub async fn check_not_gone(&self, directory: &Path) -> Result {
        if !self.find(directory).await?.is_some_and(|status| status.entry.is_directory()) {
            return Err(Class::FileNotFound.because(format!("{directory} was renamed or deleted while it was listed")));
        }
        Ok(())
    }

    /// Fails unless the directory that would hold `path` exists. OM would otherwise make it.
    pub async fn require_parent(&self, path: &Path) -> Result {
        let parent = path.parent();
        if parent.is_in_bucket() && !self.status(&parent).await?.entry.is_directory() {
            return Err(Class::ParentNotDirectory.because(format!("{parent} is a file, and not a directory")));
        }
        Ok(())
    }

    /// Lists one page of keys, as ListObjectsV2 would.
    pub async fn list(&self, prefix: &str, delimiter: &str, after: String, limit: u32) -> Result<ListKeysResponse> {
        let mut call = self.call(Operation::ListObjectsV2, String::new(), None)?;
        call.add_facts([fact("s3:prefix", prefix), fact("s3:max-keys", limit.to_string())]);
        call.add_facts((!delimiter.is_empty()).then(|| fact("s3:delimiter", delimiter)));
        let request = ListRequest {
            target: Some(call.target),
            prefix: prefix.to_owned(),
            delimiter: delimiter.to_owned(),
            after,
            limit,
            ..ListRequest::default()
        };
        Ok(self.gateway.om.list_keys(request).await?)
    }
}

pub fn file_entry(summary: &KeySummary) -> Result<Entry> {
    let length = required(summary.content.as_ref(), "object's content")?.size;
    Ok(Entry { length: Some(length), modified_at_ms: summary.modified_at_ms })
}

pub fn not_found(path: &Path) -> Exception {
    Class::FileNotFound.because(format!("{path} does not exist"))
}

pub fn already_exists(path: &Path) -> Exception {
    Class::FileAlreadyExists.because(format!("{path} already exists"))
}
