//! Turns the requests of OM's callers into log commands. Each conversion names every field of the request, so that a new
//! field enters the log only by decision.

use crate::om_command::write::{self as logged, Operation};
use crate::om_command::{NewAccessKey, Write};
use crate::{
    AccessKey, BucketAccess, Content, Cors, Part, Reason, Refusal, Target, WriteRequest, required,
    write_request as requested,
};

impl From<AccessKey> for NewAccessKey {
    fn from(AccessKey { id, secret, user, expires_at_ms: _, token_sha256: _ }: AccessKey) -> Self {
        Self { id, secret, user, wrapped_secret: None }
    }
}

/// The command is not marked as an admin's, whatever the request says, and has no decision or stamp yet.
impl TryFrom<WriteRequest> for Write {
    type Error = Refusal;

    fn try_from(request: WriteRequest) -> Result<Self, Refusal> {
        let WriteRequest { request_id: _, target, operation, by_admin: _, code, sent_at_ms: _, layout } = request;
        let Target { actor, bucket, key, caller: _, version_id, wanted: _ } = required(target, "target")?;
        let operation = operation_of(required(operation, "operation")?)?;
        Ok(Self {
            target: Some(logged::Target { actor, bucket, key, version_id }),
            operation: Some(operation),
            by_admin: false,
            code,
            decision: None,
            stamp: None,
            layout,
            parent: None,
        })
    }
}

fn operation_of(operation: requested::Operation) -> Result<Operation, Refusal> {
    use requested::Operation as Requested;
    Ok(match operation {
        Requested::CreateBucket(empty) => Operation::CreateBucket(empty),
        Requested::DeleteBucket(empty) => Operation::DeleteBucket(empty),
        Requested::PutKey(requested::PutKey { content, attributes, condition }) => {
            Operation::PutKey(logged::PutKey { content: without_slices(content)?, attributes, condition })
        }
        Requested::DeleteKeys(requested::DeleteKeys { keys, bypass_governance }) => {
            let keys = keys.into_iter().map(|requested::DeleteKey { key, condition, version_id }| logged::DeleteKey {
                key,
                condition,
                denied: false,
                version_id,
                bypass_governance,
            });
            Operation::DeleteKeys(logged::DeleteKeys { keys: keys.collect() })
        }
        Requested::SetTags(requested::SetTags { tags }) => Operation::SetTags(logged::SetTags { tags }),
        Requested::CreateUpload(requested::CreateUpload { attributes, checksum }) => {
            Operation::CreateUpload(logged::CreateUpload { attributes, checksum, facts: Vec::new() })
        }
        Requested::PutPart(requested::PutPart { upload_id, number, content }) => {
            Operation::PutPart(logged::PutPart { upload_id, number, content: without_slices(content)? })
        }
        Requested::CompleteUpload(requested::CompleteUpload { upload_id, parts, etag, checksum, condition }) => {
            let parts =
                parts.into_iter().map(|requested::ChosenPart { number, etag }| logged::ChosenPart { number, etag });
            let parts = parts.collect();
            Operation::CompleteUpload(logged::CompleteUpload { upload_id, parts, etag, checksum, condition })
        }
        Requested::AbortUpload(requested::AbortUpload { upload_id }) => {
            Operation::AbortUpload(logged::AbortUpload { upload_id })
        }
        Requested::CopyKey(requested::CopyKey { source, content, attributes, condition, parts }) => {
            Operation::CopyKey(logged::CopyKey {
                source: source.map(source_of),
                key: Some(logged::PutKey { content, attributes, condition }),
                parts: parts.into_iter().map(copied_part).collect::<Result<_, _>>()?,
            })
        }
        Requested::CopyPart(requested::CopyPart { source, upload_id, number, content }) => {
            let part = Some(logged::PutPart { upload_id, number, content });
            Operation::CopyPart(logged::CopyPart { source: source.map(source_of), part })
        }
        Requested::SetAccess(BucketAccess { readers, writers, public_read, others, omits_owner }) => {
            Operation::SetAccess(logged::SetAccess { readers, writers, public_read, others, omits_owner })
        }
        Requested::SetGrant(requested::SetGrant { user, read, write }) => {
            Operation::SetGrant(logged::SetGrant { user, read, write })
        }
        Requested::SetPublicRead(public) => Operation::SetPublicRead(public),
        Requested::SetQuota(quota) => Operation::SetQuota(quota),
        Requested::SetCors(Cors { rules }) => Operation::SetCors(logged::SetCors { rules }),
        Requested::SetConfig(change) => Operation::SetConfig(change),
        Requested::SetObjectAcl(acl) => Operation::SetObjectAcl(acl),
        Requested::SetRetention(requested::SetRetention { retention, bypass_governance }) => {
            Operation::SetRetention(logged::SetRetention { retention, bypass_governance })
        }
        Requested::SetLegalHold(hold) => Operation::SetLegalHold(hold),
        Requested::Rename(rename) => Operation::Rename(rename),
        Requested::AppendKey(requested::AppendKey { offset, content, attributes, condition, generation }) => {
            let content = without_slices(content)?;
            Operation::AppendKey(logged::AppendKey { offset, content, attributes, condition, generation })
        }
        Requested::Remove(remove) => Operation::Remove(remove),
    })
}

/// Refuses a slice in newly written content. A member of an earlier version would drop it, and so store another row.
fn without_slices(content: Option<Content>) -> Result<Option<Content>, Refusal> {
    if content.iter().flat_map(|content| &content.blocks).any(|block| block.slice.is_some()) {
        return Err(Reason::InvalidArgument.because("only a copy may have a slice of a block"));
    }
    Ok(content)
}

fn source_of(source: requested::CopySource) -> logged::CopySource {
    let requested::CopySource { bucket, key, generation, version_id } = source;
    logged::CopySource { bucket, key, generation, version_id, stored_name: String::new() }
}

fn copied_part(Part { number, modified_at_ms: _, content }: Part) -> Result<logged::CopiedPart, Refusal> {
    let Content { size, etag, checksum, blocks: _, runs: _ } = required(content, "part's content")?;
    Ok(logged::CopiedPart { number, size, etag, checksum })
}
