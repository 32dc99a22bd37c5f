//! Answers RenameObject, for an object or a directory. OM does all of it in one step, and no byte moves.

use http::StatusCode;
use ozone_core::limits::MAX_CLIENT_TOKEN_BYTES;
use ozone_proto::write_request::Operation;
use ozone_proto::{Reason, Refusal, Rename};

use crate::payload::declared_checksums::DeclaredChecksums;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::operations::{CLIENT_TOKEN, KEEP_DIRECTORY};
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;
use crate::request::conditions;
use crate::request::rename_source::RenameSource;

const SOURCE_CONDITION_PREFIX: &str = "x-amz-rename-source-";
const CONDITIONS: [&str; 4] = ["If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"];

pub async fn object(call: &Call) -> Result<Reply> {
    let source = RenameSource::of(call)?;
    call.audit(&source.key);
    if DeclaredChecksums::without_checksum(call)?.length.is_some_and(|length| length > 0) {
        return Err(Code::InvalidRequest.because("a rename takes no body"));
    }
    let rename = Rename {
        source: source.key.clone(),
        source_condition: conditions::for_rename(call, SOURCE_CONDITION_PREFIX)?,
        target_condition: conditions::for_rename(call, "")?,
        client_token: client_token(call)?,
        keeps_directory: call.flag(KEEP_DIRECTORY)?,
    };
    call.gateway.require_directories().await?;
    source.check_unambiguous(call).await?;
    let outcome = call.gateway.write(call.target.clone(), Operation::Rename(rename)).await;
    outcome.map_err(|refusal| explain(refusal, &source.key))?;
    Ok(reply::empty(StatusCode::OK))
}

fn client_token(call: &Call) -> Result<String> {
    let token = call.header(CLIENT_TOKEN)?.unwrap_or_default();
    if token.len() > MAX_CLIENT_TOKEN_BYTES || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Code::InvalidArgument
            .because(format!("{CLIENT_TOKEN} takes at most {MAX_CLIENT_TOKEN_BYTES} ASCII characters, and no space"))
            .with("ArgumentName", CLIENT_TOKEN));
    }
    Ok(token.into_owned())
}

/// Names the missing source, or the header whose condition has failed. Mountpoint tells a target that exists from other
/// failures by that name.
fn explain(refusal: Refusal, source: &str) -> Error {
    let condition = CONDITIONS.into_iter().find(|name| refusal.message.contains(name));
    match (refusal.reason(), condition) {
        (Reason::PreconditionFailed, Some(name)) => conditions::failed(name),
        (Reason::SourcePreconditionFailed, Some(name)) => {
            conditions::failed(&format!("{SOURCE_CONDITION_PREFIX}{name}"))
        }
        (Reason::NoSuchKey, _) => Error::from(refusal).with("Key", source),
        _ => refusal.into(),
    }
}
