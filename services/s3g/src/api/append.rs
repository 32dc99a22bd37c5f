//! Adds the body of a PUT to the end of an object, as a part of its own.

use http::StatusCode;
use http::header::ETAG;
use ozone_proto::write_request::{AppendKey, Operation};
use ozone_proto::{AppendBase, AppendBaseRequest, Attributes, ChecksumAlgorithm, Condition, LegalHold};

use crate::encryption::{Protection, StoredBody};
use crate::payload::checksums;
use crate::payload::declared_checksums::DeclaredChecksums;
use crate::payload::new_object::{Committed, NewObject};
use crate::payload::upload::{self, Payload};
use crate::protocol::error::{Code, Result, required};
use crate::protocol::operations::WRITE_OFFSET;
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;
use crate::request::{attributes, conditions};

/// Everything but the body's checksums is checked before the body is read. OM checks the offset again at the commit.
pub async fn object(call: &Call, payload: Payload, mut declared: DeclaredChecksums) -> Result<Reply> {
    let offset = offset(call)?;
    call.audit(&format!("offset={offset}"));
    let condition = conditions::for_write(call)?;
    call.gateway.require_directories().await?;
    let request = AppendBaseRequest { target: Some(call.target.clone()), offset, condition: condition.clone() };
    let base = call.gateway.om.append_base(request).await?;
    let generation = base.generation;
    let object = if generation == 0 {
        // Without a length, the bucket's default encryption is looked up anew and does not come from a cache.
        NewObject::of_request(call, None).await?
    } else {
        if declared.length == Some(0) {
            // Mountpoint recognizes this error by its first words.
            return Err(Code::InvalidArgument.because("Request body cannot be empty in an append to an object"));
        }
        // The object keeps a checksum of all its bytes only if the new ones have the same kind.
        let of_object = Some(base.checksum_algorithm()).filter(|algorithm| *algorithm != ChecksumAlgorithm::None);
        declared.algorithm = declared.algorithm.or(of_object);
        like_existing(call, base, condition).await?
    };

    // Even a tiny piece gets the object's code. If it were replicated, it would be the weakest piece of a large object.
    let NewObject { attributes, condition, protection, code } = object;
    let StoredBody { content, written } = upload::store_body(call, payload, &declared, &protection, code).await?;
    let mut reply = reply::empty(StatusCode::OK);
    // This is the checksum of the added bytes. The caller may lack the right to read the others.
    checksums::set_headers(&mut reply, content.checksum.as_ref(), &content.etag)?;
    let append = AppendKey { offset, content: Some(content), attributes: Some(attributes), condition, generation };
    let response = call.write(Operation::AppendKey(append)).await?;
    drop(written);

    let whole = required(response.appended.as_ref(), "object's new size")?;
    reply::set(&mut reply, ETAG, reply::quoted(&whole.etag))?;
    reply::set(&mut reply, "x-amz-object-size", whole.size.to_string())?;
    Committed { response, protection }.set_headers(call, &mut reply)?;
    Ok(reply)
}

fn offset(call: &Call) -> Result<u64> {
    let text = call.header(WRITE_OFFSET)?.unwrap_or_default();
    text.parse().map_err(|_| {
        Code::InvalidArgument
            .because(format!("{WRITE_OFFSET} must be a number of bytes"))
            .with_argument(WRITE_OFFSET, &text)
    })
}

/// The added bytes are stored as their object is, whatever the bucket's defaults are by now.
async fn like_existing(call: &Call, base: AppendBase, condition: Option<Condition>) -> Result<NewObject> {
    if let Some(what) = first_setting(&attributes::from_request(call)?) {
        return Err(Code::InvalidRequest.because(format!("an append to an existing object cannot set {what}")));
    }
    let code = base.code();
    let protection = Protection::for_append(call, base.encryption).await?;
    let attributes = Attributes { encryption: protection.encryption().cloned(), ..Attributes::default() };
    Ok(NewObject { attributes, condition, protection, code })
}

/// Names an attribute that the request asks for. Standard headers do not count, because SDKs add `Content-Type` to
/// every PUT.
fn first_setting(attributes: &Attributes) -> Option<&'static str> {
    let settings = [
        (!attributes.metadata.is_empty(), "user-defined metadata"),
        (!attributes.tags.is_empty(), "tags"),
        (attributes.acl.is_some(), "an ACL"),
        (!attributes.storage_class.is_empty(), "a storage class"),
        (attributes.retention.is_some() || attributes.legal_hold() == LegalHold::On, "a lock"),
    ];
    settings.into_iter().find_map(|(is_set, name)| is_set.then_some(name))
}
