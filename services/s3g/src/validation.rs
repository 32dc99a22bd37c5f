//! Request validation: bounds the head of a request, and splits it into its signature and the operation's arguments.

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::protocol::error::{Code, Result};
use crate::protocol::headers::{AMZ, PAYLOAD_HASH};
use crate::protocol::query::Query;
use crate::signature::{Claim, is_signature_parameter};

const MAX_HEAD_BYTES: usize = 32 << 10;

pub struct Validated {
    /// The parameters of the operation.
    pub query: Query,
    /// The request's signature. A fault in it is kept for later, so that the refusal still gets its operation's name in
    /// the audit log, and its CORS headers.
    pub claim: Result<Option<Claim>>,
}

/// Validates a request's head, and turns the parameters that stand for headers into headers.
pub fn validate(head: &mut Parts, now_ms: u64) -> Result<Validated> {
    check_size(head)?;
    let mut query = Query::parse(head.uri.query().unwrap_or_default());
    if let Some(name) = query.names().find(|name| is_protocol_parameter(name) && query.is_repeated(name)) {
        return Err(Code::InvalidArgument.because(format!("the parameter {name} is given twice")));
    }
    let claim = Claim::of(&head.headers, &query, now_ms);
    query.take_all(is_signature_parameter).for_each(drop);
    move_to_headers(&mut query, &mut head.headers, matches!(claim, Ok(Some(Claim::V2(_)))))?;
    if matches!(claim, Ok(None)) && head.headers.contains_key("x-amz-trailer") {
        // In an SDK the signer names the framing, so an anonymous upload with a trailer may come without the name.
        head.headers.entry(PAYLOAD_HASH).or_insert(HeaderValue::from_static("STREAMING-UNSIGNED-PAYLOAD-TRAILER"));
    }
    Ok(Validated { query, claim })
}

fn is_amz(name: &str) -> bool {
    name.get(..AMZ.len()).is_some_and(|start| start.eq_ignore_ascii_case(AMZ))
}

/// Whether this parameter belongs to a signature, or stands for a header.
fn is_protocol_parameter(name: &str) -> bool {
    is_amz(name) || is_signature_parameter(name)
}

pub fn check_size(head: &Parts) -> Result {
    let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    let headers: usize = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    if target + headers > MAX_HEAD_BYTES {
        return Err(Code::RequestHeaderSectionTooLarge.because("the URL and the headers may take at most 32 KiB"));
    }
    Ok(())
}

/// Turns `x-amz-*` query parameters back into headers. SDKs move those headers into the query when they presign a URL.
/// Signature version 4 signs them as parameters, and version 2 signs them as headers.
fn move_to_headers(query: &mut Query, headers: &mut HeaderMap, is_v2: bool) -> Result {
    for (name, value) in query.take_all(is_amz) {
        // Ignore these. The JavaScript SDK presigns an upload before it has the body, and so adds the checksum of an
        // empty body.
        if name == "x-amz-sdk-checksum-algorithm" || (name == "x-amz-checksum-crc32" && value == "AAAAAA==") {
            continue;
        }
        // Version 2 does not sign the spaces around a value, so they must have no effect.
        let value = if is_v2 { value.trim_ascii() } else { &value };
        let (Ok(header), Ok(value)) = (HeaderName::try_from(&name), HeaderValue::from_bytes(value.as_bytes())) else {
            return Err(Code::InvalidArgument.because(format!("the parameter {name} cannot stand for a header")));
        };
        // This is the one x-amz header that need not be signed, so it must not displace a parameter that is.
        if header == PAYLOAD_HASH {
            headers.remove(PAYLOAD_HASH);
        }
        // This cannot overflow the map: the limit on the head's size allows far fewer headers than a map can hold.
        headers.entry(header).or_insert(value);
    }
    Ok(())
}
