//! Version ids in requests and responses, and the headers that say when a lifecycle rule will act.

use http::StatusCode;
use ozone_proto::{Expiry, Key, NULL_VERSION, WriteResponse, is_version_id};

use super::error::{Code, Result, VERSION_ID};
use super::reply::{self, Reply};

/// Checks the form of the version id in the argument `name`. The result is empty if the request names no version.
pub fn checked_version(name: &str, version_id: Option<&str>) -> Result<String> {
    match version_id {
        Some(id) if !is_version_id(id) => Err(Code::InvalidArgument
            .because(format!("{name} is not a valid version id, which is null or has 32 hexadecimal digits"))
            .with_argument(name, id)),
        id => Ok(id.unwrap_or_default().to_owned()),
    }
}

/// Names the version that a response is about. A bucket that has never had versions gives an empty id, and no header.
pub fn set_version(reply: &mut Reply, version_id: &str) -> Result {
    if version_id.is_empty() { Ok(()) } else { reply::set(reply, VERSION_ID, version_id) }
}

/// A response without a body, about this version.
pub fn empty_reply(status: StatusCode, version_id: &str) -> Result<Reply> {
    let mut reply = reply::empty(status);
    set_version(&mut reply, version_id)?;
    Ok(reply)
}

pub fn set_source_version(reply: &mut Reply, version_id: &str) -> Result {
    if version_id.is_empty() { Ok(()) } else { reply::set(reply, "x-amz-copy-source-version-id", version_id) }
}

/// Sets the version and the expiry of an object that was read.
pub fn set_of_read(reply: &mut Reply, key: &Key) -> Result {
    set_version(reply, &key.version_id)?;
    set_expiration(reply, key.expiry.as_ref())
}

/// Sets the version and the expiry of an object that was written. S3 names no version while versioning is suspended.
pub fn set_of_write(reply: &mut Reply, response: &WriteResponse) -> Result {
    if response.version_id != NULL_VERSION {
        set_version(reply, &response.version_id)?;
    }
    set_expiration(reply, response.expiry.as_ref())
}

/// Says when, and by which rule, an unfinished upload will be aborted.
pub fn set_abort(reply: &mut Reply, abort: Option<&Expiry>) -> Result {
    let Some(Expiry { at_ms, rule_id }) = abort else { return Ok(()) };
    reply::set(reply, "x-amz-abort-date", reply::http_date(*at_ms))?;
    reply::set(reply, "x-amz-abort-rule-id", reply::url_encode(rule_id))
}

/// A rule's id can be any text, so it is URL-encoded, as on AWS.
fn set_expiration(reply: &mut Reply, expiry: Option<&Expiry>) -> Result {
    let Some(Expiry { at_ms, rule_id }) = expiry else { return Ok(()) };
    let value = format!(r#"expiry-date="{}", rule-id="{}""#, reply::http_date(*at_ms), reply::url_encode(rule_id));
    reply::set(reply, "x-amz-expiration", value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_rule_id_fits_in_the_header_of_an_expiry() {
        let expiry = Some(Expiry { at_ms: 86_400_000, rule_id: "old \"logs\"\n".to_owned() });
        let mut reply = Reply::default();
        set_of_write(&mut reply, &WriteResponse { expiry, ..Default::default() }).unwrap();
        assert_eq!(
            reply.headers()["x-amz-expiration"],
            r#"expiry-date="Fri, 02 Jan 1970 00:00:00 GMT", rule-id="old%20%22logs%22%0A""#
        );
        assert!(!reply.headers().contains_key(VERSION_ID));
    }
}
