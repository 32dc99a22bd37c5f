//! The `If-*` headers. The gateway evaluates those of a read, and OM those of a write.

use ozone_proto::{Condition, RenameCondition};

use super::call::Call;
use crate::protocol::dates::{parse_http_date, whole_seconds};
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::operations::{IF_MODIFIED_AT, IF_SIZE};

const WEAK: &str = "W/";

/// Whether the object differs from the version that the client already has.
#[derive(Debug, PartialEq, Eq)]
pub enum Freshness {
    Changed,
    /// The client has this version, according to the named condition.
    NotModified(&'static str),
}

pub fn for_write(call: &Call) -> Result<Option<Condition>> {
    let condition = etag_condition(call, "")?;
    Ok((condition != Condition::default()).then_some(condition))
}

/// Reads the conditions of DeleteObject, which can also name the object's size and its time.
pub fn for_delete(call: &Call) -> Result<Option<Condition>> {
    let size = call.header(IF_SIZE)?.map(|text| {
        let malformed = |_| Code::InvalidArgument.because(format!("{IF_SIZE} must be a number of bytes"));
        text.parse().map_err(malformed)
    });
    let modified_at_seconds = expected_time(call, IF_MODIFIED_AT)?;
    let condition = Condition { size: size.transpose()?, modified_at_seconds, ..etag_condition(call, "")? };
    Ok((condition != Condition::default()).then_some(condition))
}

/// Reads the conditions on one side of a rename. `prefix` goes before each header's name, and is empty for the target.
pub fn for_rename(call: &Call, prefix: &str) -> Result<Option<RenameCondition>> {
    let Condition { if_match, if_none_match, .. } = etag_condition(call, prefix)?;
    let condition = RenameCondition {
        if_match,
        if_none_match,
        modified_since_seconds: expected_time(call, &format!("{prefix}if-modified-since"))?,
        unmodified_since_seconds: expected_time(call, &format!("{prefix}if-unmodified-since"))?,
    };
    Ok((condition != RenameCondition::default()).then_some(condition))
}

/// Evaluates a read's conditions in the order of RFC 9110, section 13.2.2. `prefix` goes before each header's name: it
/// is empty for a read, and `x-amz-copy-source-` for the source of a copy.
pub fn check_read(call: &Call, prefix: &str, etag: &str, modified_at_ms: u64) -> Result<Freshness> {
    let Condition { if_match, if_none_match, .. } = etag_condition(call, prefix)?;
    let matches = |wanted: &[String]| wanted.iter().any(|wanted| wanted == "*" || wanted == etag);
    let modified = whole_seconds(modified_at_ms);
    // A date that cannot be parsed is ignored.
    let date = |name: &str| -> Result<_> {
        Ok(call.header(&format!("{prefix}{name}"))?.and_then(|text| parse_http_date(&text)))
    };

    let (holds, condition) = match if_match.is_empty() {
        true => (date("if-unmodified-since")?.is_none_or(|since| modified <= since), "If-Unmodified-Since"),
        false => (matches(&if_match), "If-Match"),
    };
    if !holds {
        return Err(failed(&format!("{prefix}{condition}")));
    }
    let (known, condition) = match if_none_match.is_empty() {
        true => (date("if-modified-since")?.is_some_and(|since| modified <= since), "If-Modified-Since"),
        false => (matches(&if_none_match), "If-None-Match"),
    };
    Ok(if known { Freshness::NotModified(condition) } else { Freshness::Changed })
}

/// The error for a request whose condition in this header does not hold.
pub fn failed(condition: &str) -> Error {
    Code::PreconditionFailed.because(format!("the condition {condition} does not hold")).with("Condition", condition)
}

/// Reads a header with a time on which a delete or a rename depends. It is refused if malformed, because ignoring it
/// would delete what the client meant to keep.
pub fn expected_time(call: &Call, name: &str) -> Result<Option<i64>> {
    let Some(text) = call.header(name)? else { return Ok(None) };
    let malformed = || Code::InvalidArgument.because(format!("{name} must be an HTTP date")).with_argument(name, &text);
    parse_http_date(&text).map(Some).ok_or_else(malformed)
}

/// Evaluates `If-Range`: a resumed download gets its range only if the object is still the one that it began with.
pub fn range_applies(call: &Call, etag: &str, modified_at_ms: u64) -> Result<bool> {
    let Some(wanted) = call.header("if-range")? else { return Ok(true) };
    Ok(unquoted(&wanted) == etag || parse_http_date(&wanted) == Some(whole_seconds(modified_at_ms)))
}

fn etag_condition(call: &Call, prefix: &str) -> Result<Condition> {
    let list = |name: &str, weak_counts: bool| -> Result<Vec<String>> {
        let text = call.header(&format!("{prefix}{name}"))?;
        let etags = text.iter().flat_map(|text| text.split(',')).map(str::trim);
        Ok(etags
            .map(|etag| unquoted(etag.strip_prefix(WEAK).filter(|_| weak_counts).unwrap_or(etag)).to_owned())
            .collect())
    };
    Ok(Condition {
        if_match: list("if-match", false)?,
        if_none_match: list("if-none-match", true)?,
        ..Condition::default()
    })
}

fn unquoted(etag: &str) -> &str {
    etag.trim_matches('"')
}
