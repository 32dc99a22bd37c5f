//! The `If-*` headers. The gateway evaluates those of a read, and OM those of a write.

use ozone_proto::Condition;
use s3s::dto::{Timestamp, TimestampFormat};

use super::call::Call;
use crate::protocol::error::{Code, Result};
use crate::protocol::reply;

const WEAK: &str = "W/";

/// Whether the object differs from the version that the client already has.
#[derive(Debug, PartialEq, Eq)]
pub enum Freshness {
    Changed,
    NotModified,
}

pub fn for_write(call: &Call) -> Result<Option<Condition>> {
    let condition = etag_condition(call, "")?;
    Ok((condition != Condition::default()).then_some(condition))
}

/// Evaluates a read's conditions in the order of RFC 9110, section 13.2.2. `prefix` goes before each header's name: it
/// is empty for a read, and `x-amz-copy-source-` for the source of a copy.
pub fn check_read(call: &Call, prefix: &str, etag: &str, modified_at_ms: u64) -> Result<Freshness> {
    let Condition { if_match, if_none_match } = etag_condition(call, prefix)?;
    let matches = |wanted: &[String]| wanted.iter().any(|wanted| wanted == "*" || wanted == etag);
    // Dates in headers have whole seconds. A date that cannot be parsed is ignored.
    let modified = reply::timestamp(modified_at_ms / 1000 * 1000);
    let date = |name: &str| -> Result<_> {
        let text = call.header(&format!("{prefix}{name}"))?;
        Ok(text.and_then(|text| Timestamp::parse(TimestampFormat::HttpDate, &text).ok()))
    };

    let holds = match if_match.is_empty() {
        true => date("if-unmodified-since")?.is_none_or(|since| modified <= since),
        false => matches(&if_match),
    };
    if !holds {
        return Err(Code::PreconditionFailed.because("the object is not the one that the request's condition names"));
    }
    let known = match if_none_match.is_empty() {
        true => date("if-modified-since")?.is_some_and(|since| modified <= since),
        false => matches(&if_none_match),
    };
    Ok(if known { Freshness::NotModified } else { Freshness::Changed })
}

/// Evaluates `If-Range`: a resumed download gets its range only if the object is still the one that it began with.
pub fn range_applies(call: &Call, etag: &str, modified_at_ms: u64) -> Result<bool> {
    Ok(call
        .header("if-range")?
        .is_none_or(|wanted| unquoted(&wanted) == etag || wanted == reply::http_date(modified_at_ms)))
}

fn etag_condition(call: &Call, prefix: &str) -> Result<Condition> {
    let list = |name: &str, weak_counts: bool| -> Result<Vec<String>> {
        let text = call.header(&format!("{prefix}{name}"))?;
        let etags = text.iter().flat_map(|text| text.split(',')).map(str::trim);
        Ok(etags
            .map(|etag| unquoted(etag.strip_prefix(WEAK).filter(|_| weak_counts).unwrap_or(etag)).to_owned())
            .collect())
    };
    Ok(Condition { if_match: list("if-match", false)?, if_none_match: list("if-none-match", true)? })
}

fn unquoted(etag: &str) -> &str {
    etag.trim_matches('"')
}
