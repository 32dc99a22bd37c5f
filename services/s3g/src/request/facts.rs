//! The facts about a request that the conditions of a policy can test.
//!
//! A fact is sent only for a parameter or header that the operation accepts. Otherwise a client could meet a condition
//! with one that has no effect, such as `?prefix=` on a GET. A malformed value is left to the handler to refuse.

use http::HeaderMap;
use ozone_core::clock::now_ms;
use ozone_core::limits::SNAPSHOT_PREFIX;
use ozone_proto::Pair;

use super::context::RequestContext;
use super::copy_source;
use super::object_lock::Lock;
use crate::protocol::headers::PAYLOAD_HASH;
use crate::protocol::operations::{
    CANNED_ACL, COPY_SOURCE, GRANTS, LOCK_MODE, METADATA_DIRECTIVE, OWNERSHIP, Operation, SSE, SSE_CUSTOMER,
    SSE_KMS_KEY, TAGGING, TAGGING_DIRECTIVE, WEBSITE_REDIRECT,
};
use crate::protocol::query::Query;
use crate::protocol::{REGION, storage_class};
use crate::signature::Signer;

/// Apart from the grants and the algorithm of a customer's key, these are the headers whose condition key is their name after `s3:`.
const HEADERS: [&str; 7] =
    [CANNED_ACL, METADATA_DIRECTIVE, OWNERSHIP, SSE, SSE_KMS_KEY, WEBSITE_REDIRECT, storage_class::HEADER];
/// Room for the facts of most requests, so that their list is allocated once.
const USUAL_FACTS: usize = 12;

pub fn fact(name: impl Into<String>, value: impl Into<String>) -> Pair {
    Pair { name: name.into(), value: value.into() }
}

/// The facts about the client, its connection and its signature. They also hold for the source of a copy.
pub fn of_sender(context: &RequestContext, signer: &Signer, headers: &HeaderMap) -> Vec<Pair> {
    let mut facts = Vec::with_capacity(USUAL_FACTS);
    facts.push(fact("aws:sourceip", context.client_ip.to_string()));
    facts.push(fact("aws:securetransport", if context.is_secure { "true" } else { "false" }));
    facts.push(fact("aws:requestedregion", if signer.region.is_empty() { REGION } else { &signer.region }));
    facts.extend(context.tls_version.map(|version| fact("s3:tlsversion", version)));
    facts.extend(text(headers, "referer").map(|referer| fact("aws:referer", referer)));
    facts.extend(text(headers, "user-agent").map(|agent| fact("aws:useragent", agent)));
    if !signer.is_anonymous() {
        facts.push(fact("s3:authtype", signer.auth_type));
        facts.push(fact("s3:signatureversion", signer.signature_version));
        let age_ms = signer.signed_at_ms.map(|signed_at_ms| now_ms().saturating_sub(signed_at_ms));
        facts.extend(age_ms.map(|age_ms| fact("s3:signatureage", age_ms.to_string())));
        // The holder of a presigned URL can add this header, which then says nothing about what the signer allowed.
        let payload_hash = text(headers, PAYLOAD_HASH)
            .filter(|_| signer.covers_payload_hash)
            .unwrap_or_else(|| "UNSIGNED-PAYLOAD".to_owned());
        facts.push(fact("s3:x-amz-content-sha256", payload_hash));
    }
    facts
}

/// The facts about the operation's parameters and headers.
pub fn of_arguments(operation: Operation, query: &Query, headers: &HeaderMap) -> Vec<Pair> {
    let parameter = |name| query.get(name).filter(|_| operation.accepts(name));
    let mut facts = Vec::new();
    if operation != Operation::ListBuckets {
        facts.extend(parameter("prefix").map(|prefix| fact("s3:prefix", prefix)));
    }
    facts.extend(parameter("delimiter").map(|delimiter| fact("s3:delimiter", delimiter)));
    // The number is written anew, so that a policy reads `+5000` as the listing does.
    let max_keys = parameter("max-keys").and_then(|text| text.parse::<u32>().ok());
    facts.extend(max_keys.map(|count| fact("s3:max-keys", count.to_string())));

    // The attributes on the later requests of an upload have no effect. OM judges those by the upload's own.
    let continues_upload = operation.accepts("uploadId");
    let has_effect = |name: &str| operation.accepts(name) && (!continues_upload || name.starts_with("if-"));
    let header = |name| text(headers, name).filter(|value| !value.is_empty() && has_effect(name));
    let of_header = |name| header(name).map(|value| fact(format!("s3:{name}"), value));
    facts.extend(of_header(SSE_CUSTOMER[0]));
    if operation.reads_object() {
        return facts;
    }
    facts.extend(HEADERS.into_iter().chain(GRANTS).filter_map(of_header));
    if has_effect(LOCK_MODE)
        && let Ok(lock) = Lock::from_headers(headers)
    {
        facts.extend(lock.facts());
    }
    // Policies demand these two to prevent blind overwrites, so a value that would allow one does not count.
    let has_wildcard = |etags: &String| etags.split(',').any(|etag| etag.trim().trim_matches('"') == "*");
    facts.extend(header("if-none-match").filter(has_wildcard).map(|_| fact("s3:if-none-match", "*")));
    let if_match = header("if-match").filter(|etags| operation == Operation::DeleteObject || !has_wildcard(etags));
    facts.extend(if_match.map(|etags| fact("s3:if-match", etags)));
    if operation.accepts(COPY_SOURCE)
        && let Ok(source) = copy_source::parse(headers)
    {
        // A read of a snapshot is judged by the key within it, so a copy from one is too.
        let in_snapshot = source.key.strip_prefix(SNAPSHOT_PREFIX).and_then(|rest| rest.split_once('/'));
        let key = in_snapshot.map_or(&*source.key, |(_, key)| key);
        facts.push(fact("s3:x-amz-copy-source", format!("{}/{key}", source.bucket)));
    }
    let keeps_source_tags =
        operation == Operation::CopyObject && header(TAGGING_DIRECTIVE).as_deref() != Some("REPLACE");
    if let Some(tags) = header(TAGGING).filter(|_| !keeps_source_tags) {
        facts.extend(form_urlencoded::parse(tags.as_bytes()).flat_map(|(key, value)| of_tag(&key, &value)));
    }
    facts.extend(creates_object(operation).map(|creates| fact("s3:objectcreationoperation", creates.to_string())));
    facts
}

/// The facts about one tag that a request gives to an object.
pub fn of_tag(key: &str, value: &str) -> [Pair; 2] {
    [fact(format!("s3:requestobjecttag/{key}"), value), fact("s3:requestobjecttagkeys", key)]
}

/// For an operation that `s3:PutObject` authorizes, whether it is the one that makes the object appear.
fn creates_object(operation: Operation) -> Option<bool> {
    use Operation::*;
    match operation {
        PutObject | PostObject | CopyObject | CompleteMultipartUpload | AppendObject | RenameObject => Some(true),
        CreateMultipartUpload | UploadPart | UploadPartCopy => Some(false),
        _ => None,
    }
}

/// A header's value, with repeats joined as the handlers join them. A browser may send any bytes in `Referer`.
fn text(headers: &HeaderMap, name: &str) -> Option<String> {
    let values = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
    values.reduce(|earlier, next| format!("{earlier},{next}"))
}

#[cfg(test)]
mod tests {
    use super::Operation::*;
    use super::*;
    use crate::protocol::operations::{LEGAL_HOLD, RETAIN_UNTIL};

    type Case = (Operation, &'static str, &'static [(&'static str, &'static str)], &'static str);

    #[test]
    fn only_an_argument_that_has_an_effect_becomes_a_fact() {
        let cases: [Case; 14] = [
            (
                CreateMultipartUpload,
                "",
                &[(LOCK_MODE, "GOVERNANCE"), (RETAIN_UNTIL, "2001-01-01T01:00:00+01:00"), (SSE, "AES256")],
                "s3:x-amz-server-side-encryption=AES256 s3:object-lock-mode=GOVERNANCE \
                 s3:object-lock-retain-until-date=2001-01-01T00:00:00.000Z s3:object-lock-remaining-retention-days=0 \
                 s3:objectcreationoperation=false",
            ),
            (UploadPart, "", &[(LEGAL_HOLD, "ON"), (SSE, "AES256")], "s3:objectcreationoperation=false"),
            (PutObjectLegalHold, "", &[(LEGAL_HOLD, "OFF")], ""),
            (
                GetObject,
                "",
                &[(SSE, "AES256"), (SSE_CUSTOMER[0], "AES256"), (SSE_CUSTOMER[1], "a2V5")],
                "s3:x-amz-server-side-encryption-customer-algorithm=AES256",
            ),
            (PutObject, "", &[("if-none-match", "\"a\""), ("if-match", "\"b\", *")], "s3:objectcreationoperation=true"),
            (
                CompleteMultipartUpload,
                "",
                &[("if-none-match", "*"), (CANNED_ACL, "private")],
                "s3:if-none-match=* s3:objectcreationoperation=true",
            ),
            (DeleteObject, "", &[("if-match", "*")], "s3:if-match=*"),
            (
                UploadPartCopy,
                "",
                &[(COPY_SOURCE, "photos/.snapshot/old/private/a")],
                "s3:x-amz-copy-source=photos/private/a s3:objectcreationoperation=false",
            ),
            (ListObjectsV2, "prefix=&max-keys=%2B05", &[], "s3:prefix= s3:max-keys=5"),
            (GetObject, "prefix=home/", &[(CANNED_ACL, "private")], ""),
            (DeleteBucket, "", &[(CANNED_ACL, "private")], ""),
            (
                PutObject,
                "",
                &[(CANNED_ACL, "private"), (TAGGING, "Team=a%20b")],
                "s3:x-amz-acl=private s3:requestobjecttag/Team=a b s3:requestobjecttagkeys=Team \
                 s3:objectcreationoperation=true",
            ),
            (
                CopyObject,
                "",
                &[(COPY_SOURCE, "/photos%2F%70rivate/a+b?versionId=null"), (TAGGING, "Team=a")],
                "s3:x-amz-copy-source=photos/private/a b s3:objectcreationoperation=true",
            ),
            (UploadPart, "", &[(CANNED_ACL, "private"), (TAGGING, "Team=a")], "s3:objectcreationoperation=false"),
        ];
        for (operation, query, headers, expected) in cases {
            let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            let facts = of_arguments(operation, &Query::parse(query), &headers);
            let facts: Vec<_> = facts.iter().map(|fact| format!("{}={}", fact.name, fact.value)).collect();
            assert_eq!(facts.join(" "), expected, "{operation:?}");
        }
    }
}
