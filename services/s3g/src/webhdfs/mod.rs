//! The WebHDFS REST API, through which Hadoop's and fsspec's own clients use the buckets as a file system.
//!
//! Each operation is made of the calls that S3's operations make, under S3's actions. So OM decides access, quotas and
//! encryption in the same way for both.

mod authentication;
mod data;
mod exception;
mod json;
mod listing;
mod metadata;
mod namespace;
mod path;
mod request;
mod session;
mod summary;

use std::sync::Arc;
use std::time::Duration;

use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderValue};

pub use self::authentication::{TOKEN_ENDPOINT, answer_token_request};
pub use self::data::RequestBody;
pub use self::exception::Result;
pub use self::path::Path;
use self::request::Op;
pub use self::request::Request;
use self::session::Session;
use crate::gateway::Gateway;
use crate::protocol::reply::Reply;
use crate::request::context::RequestContext;

/// How long a client may pause in the middle of a file. This is longer than for S3, because a Hadoop task keeps one
/// request open for as long as it has the file open, and computes between its reads or writes.
pub const STALL_TIMEOUT: Duration = Duration::from_mins(10);

/// Finds out who sent the request, and runs its operation.
pub async fn answer(
    gateway: Arc<Gateway>,
    context: Arc<RequestContext>,
    headers: &HeaderMap,
    request: Request,
    body: RequestBody,
) -> Result<Reply> {
    let signer = authentication::authenticate(&gateway, &context, &request.parameters, headers).await?;
    gateway.require_directories().await?;
    let session = Session::new(gateway, context, signer, headers);
    match request.op {
        Op::Open => Box::pin(data::open(&session, &request)).await,
        Op::Create => Box::pin(data::create(&session, &request, body)).await,
        Op::Append => Box::pin(data::append(&session, &request, body)).await,

        Op::Mkdirs => Box::pin(namespace::mkdirs(&session, &request.path)).await,
        Op::Rename => Box::pin(namespace::rename(&session, &request)).await,
        Op::Delete => Box::pin(namespace::delete(&session, &request)).await,

        Op::ListStatus => Box::pin(listing::all(session, &request.path)).await,
        Op::ListStatusBatch => Box::pin(listing::one_batch(session, &request)).await,
        Op::GetContentSummary => Box::pin(summary::get(&session, &request.path)).await,

        Op::GetHomeDirectory => Ok(metadata::home_directory(&session)),
        Op::GetTrashRoot => Ok(metadata::trash_root(&session, &request.path)),
        Op::GetServerDefaults => Ok(metadata::server_defaults()),
        Op::GetFileStatus | Op::GetFileLinkStatus => metadata::status(&session, &request.path).await,
        Op::GetFileBlockLocations => metadata::block_locations(&session, &request).await,
        Op::GetBlockLocations => metadata::located_blocks(&session, &request).await,
        Op::GetFileChecksum => metadata::checksum(&session, &request.path).await,
        Op::SetPermission => metadata::set_permission(&session, &request.path).await,
        Op::SetReplication => metadata::set_replication(&session, &request.path).await,
        Op::SetOwner => metadata::refuse_change(&session, &request.path, "a file belongs to its bucket's owner").await,
        Op::SetTimes => metadata::refuse_change(&session, &request.path, "a file's time is that of its write").await,
    }
}

/// Adds the headers that every response has. They keep a browser from running a file, and a cache from keeping a file
/// or a redirect that holds a token.
pub fn set_safety_headers(reply: &mut Reply) {
    let headers = reply.headers_mut();
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("default-src 'none'; sandbox"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
}
