//! Stores the body of a request as an object or as a part.

use http::StatusCode;
use http::header::ETAG;
use ozone_proto::Content;
use ozone_proto::write_request::{Operation, PutKey};

use super::multipart::PartAddress;
use crate::payload::checksums;
use crate::payload::declared_checksums::Promise;
use crate::payload::upload::{self, Payload, Stored};
use crate::protocol::error::{Code, Result};
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;
use crate::request::{attributes, conditions};

pub async fn object(call: &Call, payload: Payload) -> Result<Reply> {
    let promise = Promise::of_object(call)?;
    let (attributes, condition) = (Some(attributes::from_request(call)?), conditions::for_write(call)?);
    let code = call.gateway.check_bucket(&call.target).await?;
    let code = call.gateway.blocks.code_for(code, promise.length.unwrap_or(u64::MAX));
    let Stored { content, written } = upload::store_body(call, payload, &promise, code).await?;
    let reply = describe(&content)?;
    call.write(Operation::PutKey(PutKey { content: Some(content), attributes, condition })).await?;
    drop(written);
    Ok(reply)
}

pub async fn part(call: &Call, payload: Payload) -> Result<Reply> {
    let mut promise = Promise::of_object(call)?;
    let part = PartAddress::look_up(call).await?;
    if let Some(required) = part.algorithm
        && *promise.algorithm.get_or_insert(required) != required
    {
        let name = checksums::name(required);
        return Err(
            Code::InvalidRequest.because(format!("the upload was created with {name}, so its parts need {name}"))
        );
    }
    let Stored { content, written } = upload::store_body(call, payload, &promise, part.code).await?;
    // A client repeats each part's checksum when it completes the upload, so it is told none that it did not ask for.
    let reply = describe(&Content { checksum: promise.algorithm.and(content.checksum.clone()), ..content.clone() })?;
    call.write(part.filled_with(content)).await?;
    drop(written);
    Ok(reply)
}

fn describe(content: &Content) -> Result<Reply> {
    let mut reply = reply::empty(StatusCode::OK);
    reply::set(&mut reply, ETAG, reply::quoted(&content.etag))?;
    checksums::describe(&mut reply, content.checksum.as_ref(), &content.etag)?;
    Ok(reply)
}
