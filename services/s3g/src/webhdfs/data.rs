//! Reads, creates and appends to files.
//!
//! The protocol has two steps: a request without data is redirected to the server that holds the bytes. Here that is any
//! gateway, so the redirect leads to the same URL with `data=true`. The first step refuses what it can, because Hadoop
//! reports a refusal of the second only when the file is closed.

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, future, stream};
use http::header::{CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_TYPE, IF_MATCH, LOCATION, RANGE};
use http::uri::Authority;
use http::{HeaderName, HeaderValue, StatusCode};
use ozone_core::limits::GIB;
use ozone_proto::AppendBaseRequest;
use s3s::Body;
use serde_json::json;

use super::exception::{Class, Exception, Result};
use super::json;
use super::path::Path;
use super::request::{PATH_PREFIX, Request};
use super::session::{Session, already_exists, if_absent};
use crate::api;
use crate::payload::declared_checksums::DeclaredChecksums;
use crate::payload::upload::Payload;
use crate::protocol::error::{Code, Error, required};
use crate::protocol::operations::{Operation, WRITE_OFFSET};
use crate::protocol::reply::{self, Reply, url_encode};
use crate::request::call::Call;

/// The largest body of a CREATE or an APPEND. It is above S3's limit, because Hadoop sends a whole file as one request.
const MAX_BODY_BYTES: u64 = 64 * GIB;
/// The flags of a CREATE. All but `OVERWRITE` are hints, or ask for what every write does.
const CREATE_FLAGS: [&str; 9] = [
    "CREATE",
    "OVERWRITE",
    "SYNC_BLOCK",
    "LAZY_PERSIST",
    "NEW_BLOCK",
    "NO_LOCAL_WRITE",
    "NO_LOCAL_RACK",
    "SHOULD_REPLICATE",
    "IGNORE_CLIENT_LOCALITY",
];

pub struct RequestBody {
    pub pieces: BoxStream<'static, Result<Bytes, Error>>,
    /// A chunked body has no known length.
    pub length: Option<u64>,
}

impl RequestBody {
    /// Returns the body as S3's writers take it. Its stream fails once it has passed `max_bytes`.
    fn into_payload(self, max_bytes: u64) -> Result<Payload> {
        let too_large =
            move || Code::EntityTooLarge.because(format!("one request may write at most {max_bytes} bytes"));
        if self.length.is_some_and(|length| length > max_bytes) {
            return Err(too_large().into());
        }
        let mut left = max_bytes;
        let pieces = self.pieces.map(move |piece| {
            let piece = piece?;
            left = left.checked_sub(piece.len() as u64).ok_or_else(too_large)?;
            Ok::<_, Error>(piece)
        });
        Ok(Payload { body: reply::stream(pieces), trailers: None })
    }

    /// Waits for the body's first byte, and returns nothing if it has none.
    async fn unless_empty(self) -> Result<Option<Self>> {
        let mut pieces = self.pieces.try_filter(|piece| future::ready(!piece.is_empty()));
        let Some(first) = pieces.try_next().await? else { return Ok(None) };
        Ok(Some(Self { pieces: stream::iter([Ok(first)]).chain(pieces).boxed(), length: self.length }))
    }
}

/// Stores the body as S3's PUT or append does.
async fn store(call: &Call, body: RequestBody) -> Result {
    let mut declared = DeclaredChecksums::without_checksum(call)?;
    declared.length = body.length;
    api::put::store(call, body.into_payload(MAX_BODY_BYTES)?, declared).await?;
    Ok(())
}

fn is_second_step(request: &Request) -> Result<bool> {
    Ok(request.parameters.flag("data")?.unwrap_or(false))
}

/// The URL of a request's second step. It has the scheme and the host that the client used, and a token only if the
/// request's own URL has one.
fn second_step_url(scheme: &str, host: Option<&HeaderValue>, request: &Request) -> Result<String> {
    let host = host.and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let host = host.filter(|host| !host.as_str().contains('@'));
    let host = host.ok_or_else(|| Class::IllegalArgument.because("the header Host must be HOST or HOST:PORT"))?;
    let path = url_encode(&request.path.to_string());
    let query = request.parameters.query_without(&["data", "noredirect"]);
    Ok(format!("{scheme}://{host}{PATH_PREFIX}{path}?{query}&data=true"))
}

fn redirect(session: &Session, request: &Request) -> Result<Reply> {
    let url = second_step_url(session.context.scheme, session.context.host.as_ref(), request)?;
    if request.parameters.flag("noredirect")? == Some(true) {
        return Ok(json::reply(&json!({ "Location": url })));
    }
    let mut reply = reply::empty(StatusCode::TEMPORARY_REDIRECT);
    reply::set(&mut reply, LOCATION, url)?;
    Ok(reply)
}

pub async fn open(session: &Session, request: &Request) -> Result<Reply> {
    let Request { path, parameters, .. } = request;
    let offset = parameters.number("offset")?.unwrap_or(0);
    let length = parameters.number("length")?;
    if !path.is_in_bucket() {
        return Err(no_file(path));
    }
    // A read of a given length is answered at once. fsspec sends those, and does not check the status of a second step,
    // so it would take an error's text for the file's bytes.
    let reads_now = is_second_step(request)? || (length.is_some() && parameters.flag("noredirect")? != Some(true));
    if reads_now && length != Some(0) {
        return read(session, path, offset, length).await;
    }
    check_offset(path, offset, readable_length(session, path).await?)?;
    if reads_now { Ok(no_bytes()) } else { redirect(session, request) }
}

/// Reads from `offset` to the end of a file, or at most `length` bytes. That must not be zero.
async fn read(session: &Session, path: &Path, offset: u64, length: Option<u64>) -> Result<Reply> {
    let last = length.map(|length| offset.saturating_add(length - 1).to_string()).unwrap_or_default();
    let range = header_value(format!("bytes={offset}-{last}"))?;
    let call = session.call(Operation::GetObject, path.key.clone(), Some((RANGE, range)))?;
    match api::dispatch(call, Payload { body: Body::empty(), trailers: None }).await {
        Ok(object) => Ok(file_reply(object)),
        Err(error) if error.code == Code::InvalidRange => {
            let size = error.elements.iter().find(|(name, _)| *name == "ActualObjectSize");
            let size = size.and_then(|(_, size)| size.parse().ok()).ok_or_else(|| Exception::from(error.clone()))?;
            check_offset(path, offset, size).map(|()| no_bytes())
        }
        Err(error) => Err(failed_read(path, error)),
    }
}

/// Returns the length of a file, or the refusal that a read would get. Once Hadoop has opened a file and its first read
/// is refused, it takes the file for empty.
async fn readable_length(session: &Session, path: &Path) -> Result<u64> {
    let call = session.call(Operation::HeadObject, path.key.clone(), None)?;
    let head = api::dispatch(call, Payload { body: Body::empty(), trailers: None }).await;
    let head = head.map_err(|error| failed_read(path, error))?;
    let length = head.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    Ok(required(length, "object's length")?)
}

fn header_value(text: String) -> Result<HeaderValue> {
    HeaderValue::try_from(text).map_err(|cause| Class::Internal.because(cause))
}

fn no_file(path: &Path) -> Exception {
    Class::FileNotFound.because(format!("there is no file {path}"))
}

fn failed_read(path: &Path, error: Error) -> Exception {
    if matches!(error.code, Code::NoSuchBucket | Code::NoSuchKey) { no_file(path) } else { error.into() }
}

/// A read may start at the end of a file, but not past it.
fn check_offset(path: &Path, offset: u64, size: u64) -> Result {
    if offset > size {
        return Err(Class::EndOfFile.because(format!("the offset {offset} is past the {size} bytes of {path}")));
    }
    Ok(())
}

fn no_bytes() -> Reply {
    file_reply(reply::empty(StatusCode::OK))
}

/// Keeps only the body and the length of S3's answer. The object's own headers could make a browser run it.
fn file_reply(object: Reply) -> Reply {
    let (mut head, body) = object.into_parts();
    let mut reply = Reply::new(body);
    let headers = reply.headers_mut();
    headers.extend(head.headers.remove(CONTENT_LENGTH).map(|length| (CONTENT_LENGTH, length)));
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
    headers.insert(CONTENT_DISPOSITION, HeaderValue::from_static("attachment"));
    reply
}

pub async fn create(session: &Session, request: &Request, body: RequestBody) -> Result<Reply> {
    let Request { path, parameters, .. } = request;
    let has_overwrite_flag = parameters.lists("createflag", "OVERWRITE", &CREATE_FLAGS)?;
    let overwrites = parameters.flag("overwrite")?.unwrap_or(false) || has_overwrite_flag;
    match session.find(path).await {
        Ok(Some(found)) if found.entry.is_directory() || !overwrites => return Err(already_exists(path)),
        // A user may be allowed to write and not to look. The commit checks the same again.
        Err(exception) if exception.class != Class::AccessControl => return Err(exception),
        _ => {}
    }
    if !path.is_in_bucket() {
        return Err(Class::Io.because(format!("{path} cannot be a file: the root holds only buckets")));
    }
    if parameters.flag("createparent")? == Some(false) {
        session.require_parent(path).await?;
    }
    let call = session.call(Operation::PutObject, path.key.clone(), (!overwrites).then(if_absent))?;
    if !is_second_step(request)? {
        call.check_allowed().await?;
        return redirect(session, request);
    }
    match store(&call, body).await {
        Err(exception) if exception.class == Class::FileAlreadyExists => Err(already_exists(path)),
        outcome => outcome.map(|()| reply::empty(StatusCode::CREATED)),
    }
}

/// Appends to the file as it is when the second step begins. If the file changes before the body ends, the append fails
/// as a whole.
pub async fn append(session: &Session, request: &Request, body: RequestBody) -> Result<Reply> {
    let path = &request.path;
    let (offset, etag) = session.file(path).await?;
    let at_offset = (HeaderName::from_static(WRITE_OFFSET), offset.into());
    let mut call = session.call(Operation::AppendObject, path.key.clone(), Some(at_offset))?;
    if !is_second_step(request)? {
        let base = AppendBaseRequest { target: Some(call.target), offset, condition: None };
        session.gateway.om.append_base(base).await?;
        return redirect(session, request);
    }
    // The offset alone would let the bytes land in another file of the same length, or bring back an empty file that
    // was deleted. The header is added after the call has its facts, because the client did not send it.
    call.headers.insert(IF_MATCH, header_value(reply::quoted(&etag))?);
    // S3 refuses an empty append, but clients send one when they close a file with nothing left to write.
    let Some(body) = body.unless_empty().await? else { return Ok(reply::empty(StatusCode::OK)) };
    match store(&call, body).await {
        Err(Exception { class: Class::FileAlreadyExists, .. }) => {
            Err(Class::Io.because(format!("{path} changed during the append, so nothing was added")))
        }
        Err(Exception { class: Class::FileNotFound, .. }) => Err(no_file(path)),
        outcome => outcome.map(|()| reply::empty(StatusCode::OK)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signature::examples::head;

    fn body(pieces: &[&'static str], length: Option<u64>) -> RequestBody {
        let pieces: Vec<_> = pieces.iter().map(|piece| Ok(Bytes::from(*piece))).collect();
        RequestBody { pieces: stream::iter(pieces).boxed(), length }
    }

    async fn read(body: RequestBody, max_bytes: u64) -> Option<Vec<u8>> {
        let pieces: Vec<_> = body.into_payload(max_bytes).ok()?.body.try_collect().await.ok()?;
        Some(pieces.concat())
    }

    #[tokio::test]
    async fn a_body_is_bounded_whether_or_not_it_has_a_length() {
        assert_eq!(read(body(&["ab", "cd"], None), 4).await.unwrap(), b"abcd");
        assert_eq!(read(body(&["ab", "cde"], None), 4).await, None);
        assert!(body(&[], Some(5)).into_payload(4).is_err());
    }

    #[tokio::test]
    async fn looking_for_the_first_byte_loses_none() {
        assert!(body(&["", ""], None).unless_empty().await.unwrap().is_none());
        let body = body(&["", "ab", "c"], None).unless_empty().await.unwrap().unwrap();
        assert_eq!(read(body, 4).await.unwrap(), b"abc");
    }

    #[test]
    fn a_redirect_leads_only_to_the_host_that_the_client_used() {
        let request = Request::parse(&head(
            "PUT /webhdfs/v1//b/a+%3F?op=CREATE&noredirect=true&data=false&delegation=%26&junk=1",
        ));
        let request = request.unwrap();
        let url = |host| second_step_url("https", Some(&HeaderValue::from_static(host)), &request).ok();
        assert_eq!(
            url("[::1]:80").unwrap(),
            "https://[::1]:80/webhdfs/v1/b/a%2B%3F?delegation=%26&op=CREATE&data=true"
        );
        assert_eq!(["", "a.example@b.example", "a.example/path", "a b"].map(url), [None, None, None, None]);
        assert!(second_step_url("http", None, &request).is_err());
    }
}
