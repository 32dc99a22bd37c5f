//! Hands each committed command to the code that applies it.

use ozone_consensus::{Fault, Machine};
use ozone_proto::om_command::Command;
use ozone_proto::write_request::Operation;
use ozone_proto::{OmCommand, Reason, Right, WriteRequest, WriteResponse, required};
use ozone_tables::Transaction;
use prost::Message;

use crate::applier::Step;
use crate::namespace::access;
use crate::{orphans, tables};

/// Every member must use the same number, so changing it takes a new version.
const PURGE_BATCH_CHANGES: usize = 1000;

pub const MACHINE: Machine = Machine {
    tables: tables::NAMES,
    apply,
    snapshot_tables: &[tables::KEYS.name],
    restore: orphans::prepare_restored,
    finalization: &[],
};

fn apply(tables: &mut Transaction<'_>, now_ms: u64, command: &[u8]) -> Result<Vec<u8>, Fault> {
    let command = OmCommand::decode(command).map_err(|error| Reason::InvalidArgument.because(error))?;
    let mut step = Step { tables, now_ms };
    match required(command.command, "command")? {
        Command::Write(request) => return Ok(step.write(request)?.encode_to_vec()),
        Command::CreateUser(request) => return Ok(step.create_user(request)?.encode_to_vec()),
        Command::DeleteUser(name) => step.delete_user(&name)?,
        Command::RotateKey(rotation) => return Ok(step.rotate_key(rotation)?.encode_to_vec()),
        Command::RevokeKey(request) => step.revoke_key(&request.user, &request.id)?,
        Command::AddLease(lease) => step.add_lease(lease)?,
        Command::NoteDatanodes(list) => step.note_datanodes(&list),
        Command::RenewLease(renewal) => return Ok(step.renew_lease(renewal)?.encode_to_vec()),
        Command::ReleaseLease(release) => step.release_lease(release)?,
        Command::ExpireLeases(leases) => step.expire_leases(&leases.ids)?,
        Command::ForgetGarbage(entries) => step.forget_garbage(&entries.ids),
        Command::CreateSnapshot(request) => return Ok(step.create_snapshot(request)?.encode_to_vec()),
        Command::DeleteSnapshot(request) => step.delete_snapshot(&request)?,
        Command::PurgeSnapshot(purge) => step.purge_snapshot(purge.bucket_id, purge.id, PURGE_BATCH_CHANGES)?,
    }
    Ok(Vec::new())
}

impl Step<'_, '_> {
    fn write(&mut self, request: WriteRequest) -> Result<WriteResponse, Fault> {
        let code = request.code();
        let target = required(request.target, "target")?;
        let operation = required(request.operation, "operation")?;
        let mut response = WriteResponse { modified_at_ms: self.now_ms, ..WriteResponse::default() };
        let right = match operation {
            Operation::CreateBucket(_) => {
                return self.create_bucket(&target, code, request.by_admin).map(|()| response);
            }
            Operation::PutKey(_)
            | Operation::DeleteKeys(_)
            | Operation::SetTags(_)
            | Operation::CreateUpload(_)
            | Operation::PutPart(_)
            | Operation::CompleteUpload(_)
            | Operation::AbortUpload(_) => Right::Write,
            _ => Right::Own,
        };
        let mut bucket = access::authorize(self.tables, &target, right)?;
        let (limited, key) = (bucket.quota.map(|_| bucket.clone()), &target.key);
        match operation {
            Operation::CreateBucket(_) => {}
            Operation::DeleteBucket(_) => return self.delete_bucket(bucket).map(|()| response),
            Operation::SetAccess(access) => self.set_access(&bucket, access)?,
            Operation::SetGrant(grant) => self.set_grant(&bucket, grant)?,
            Operation::SetPublicRead(public) => self.set_public_read(&bucket, public)?,
            Operation::SetQuota(quota) => self.set_quota(bucket, &target.actor, quota)?,
            Operation::SetCors(cors) => self.set_cors(&bucket, &cors)?,
            Operation::PutKey(put) => self.put_key(bucket, key, put)?,
            Operation::DeleteKeys(delete) => response.unmet = self.delete_keys(bucket, delete.keys)?,
            Operation::SetTags(set) => self.set_tags(&bucket, key, set.tags)?,
            Operation::CreateUpload(create) => response.upload_id = self.create_upload(&bucket, &target, create)?,
            Operation::PutPart(put) => self.put_part(bucket, key, put)?,
            Operation::CompleteUpload(complete) => {
                response.completed = Some(self.complete_upload(bucket, key, complete)?)
            }
            Operation::AbortUpload(abort) => self.abort_upload(&mut bucket, key, &abort.upload_id)?,
        }
        if let Some(before) = limited {
            // A refusal undoes the whole step.
            access::check_quota(&before, &tables::find_bucket(self.tables, &before.name)?)?;
        }
        Ok(response)
    }
}
