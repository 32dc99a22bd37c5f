//! Builds responses: headers, XML documents and errors.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use http::header::{CONTENT_TYPE, IntoHeaderName};
use http::{HeaderValue, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::Body;
use s3s::dto::{ETag, Initiator, Owner, Timestamp};
use s3s::xml::{SerResult, Serialize, Serializer};

pub use super::dates::http_date;
use super::error::{Code, Error, Result};

pub type Reply = http::Response<Body>;

pub const NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');
const DECLARATION: &[u8] = br#"<?xml version="1.0" encoding="UTF-8"?>"#;

pub fn empty(status: StatusCode) -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = status;
    reply
}

pub fn set(reply: &mut Reply, name: impl IntoHeaderName, value: impl AsRef<str>) -> Result {
    let value = HeaderValue::from_bytes(value.as_ref().as_bytes())
        .map_err(|_| Code::InvalidArgument.because(format!("{:?} cannot be a header's value", value.as_ref())))?;
    reply.headers_mut().insert(name, value);
    Ok(())
}

pub fn xml(document: &impl Serialize) -> Result<Reply> {
    let text = render(|out| document.serialize(out))?;
    Ok(with_xml(StatusCode::OK, text.into()))
}

pub fn error(error: &Error, request_id: &str) -> Reply {
    let mut reply = with_xml(error.code.status(), error_text(error, request_id).into());
    for (name, value) in &error.headers {
        reply.headers_mut().extend(HeaderValue::try_from(value).map(|value| (name.clone(), value)));
    }
    reply
}

pub fn stream<E>(pieces: impl Stream<Item = Result<Bytes, E>> + Send + 'static) -> Body
where
    E: std::error::Error + Send + Sync + 'static,
{
    Body::http_body_unsync(StreamBody::new(pieces.map_ok(Frame::data)))
}

/// Runs work that may outlast a client's read timeout. If it is not done after `pause`, this does as S3 does: it
/// answers 200, sends a space after each further `pause`, and ends the body with either the result or an error.
pub async fn with_keepalive(
    pause: Duration,
    request_id: String,
    work: impl Future<Output = Result<Reply>> + Send + 'static,
) -> Result<Reply> {
    let mut work = Box::pin(work);
    if let Ok(outcome) = tokio::time::timeout(pause, &mut work).await {
        return outcome;
    }
    let rest = stream::unfold(Some((work, request_id)), move |state| async move {
        let (mut work, request_id) = state?;
        let text = match tokio::time::timeout(pause, &mut work).await {
            Err(_) => return Some((Bytes::from_static(b" "), Some((work, request_id)))),
            Ok(Ok(reply)) => BodyExt::collect(reply.into_body()).await.unwrap_or_default().to_bytes(),
            Ok(Err(error)) => {
                error.log(&request_id);
                error_text(&error, &request_id).into()
            }
        };
        Some((text.slice(DECLARATION.len().min(text.len())..), None))
    });
    let pieces = stream::iter([Bytes::from_static(DECLARATION)]).chain(rest);
    Ok(with_xml(StatusCode::OK, stream(pieces.map(Ok::<_, Infallible>))))
}

fn with_xml(status: StatusCode, body: Body) -> Reply {
    let mut reply = empty(status).map(|_| body);
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    reply
}

fn error_text(error: &Error, request_id: &str) -> Vec<u8> {
    let elements = error.elements.iter().map(|(name, text)| (*name, text.as_str()));
    let first = [("Code", error.code.name()), ("Message", &error.message)];
    let mut fields = first.into_iter().chain(elements).chain([("RequestId", request_id)]);
    // XML has no way to write most control characters, and an error may quote a key.
    let printable = |text: &str| text.replace(char::is_control, "\u{fffd}");
    render(|out| out.element("Error", |out| fields.try_for_each(|(name, text)| out.content(name, &printable(text)))))
        .unwrap_or_default()
}

fn render(write: impl FnOnce(&mut Serializer<&mut Vec<u8>>) -> SerResult) -> Result<Vec<u8>> {
    let mut text = DECLARATION.to_vec();
    write(&mut Serializer::new(&mut text)).map_err(|cause| Code::InternalError.because(cause))?;
    // Control characters are escaped. An XML parser would turn a bare carriage return into a line feed, and the client
    // would see a different key.
    let is_control = |byte: &u8| *byte < b' ' && !matches!(byte, b'\t' | b'\n');
    // Unlike `any`, `fold` has no early exit, so it compiles to vector instructions.
    if !text.iter().fold(false, |found, byte| found | is_control(byte)) {
        return Ok(text);
    }
    let escape = |byte: u8| if is_control(&byte) { format!("&#{byte};").into_bytes() } else { vec![byte] };
    Ok(text.into_iter().flat_map(escape).collect())
}

/// A time in whole seconds. `Last-Modified` has no more, and a sync by exact time compares it with a listing's.
pub fn timestamp(ms: u64) -> Timestamp {
    ozone_core::clock::time_of(ms - ms % 1000).into()
}

pub fn url_encode(key: &str) -> String {
    utf8_percent_encode(key, RESERVED).to_string()
}

pub fn quoted(etag: &str) -> String {
    format!("\"{etag}\"")
}

pub fn etag(etag: String) -> Option<ETag> {
    Some(ETag::Strong(etag))
}

pub fn owner(name: &str) -> Option<Owner> {
    Some(Owner { display_name: Some(name.to_owned()), id: Some(name.to_owned()) })
}

pub fn initiator(name: String) -> Option<Initiator> {
    Some(Initiator { display_name: Some(name.clone()), id: Some(name) })
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn slow_work_keeps_the_client_waiting_with_spaces_and_ends_in_one_document() {
        let (finish, finished) = oneshot::channel();
        let work = async { finished.await.unwrap() };
        let reply = with_keepalive(Duration::from_millis(1), "id".into(), work).await.unwrap();
        assert_eq!(reply.status(), 200);
        let mut body = reply.into_body();
        assert_eq!(body.next().await.unwrap().unwrap(), DECLARATION);
        assert_eq!(body.next().await.unwrap().unwrap(), " ");
        finish.send(Err(Code::NoSuchBucket.because("gone"))).unwrap();
        let rest = BodyExt::collect(body).await.unwrap().to_bytes();
        assert_eq!(rest, "<Error><Code>NoSuchBucket</Code><Message>gone</Message><RequestId>id</RequestId></Error>");
    }
}
