//! OM's Raft state machine. It hands each committed command to the code that applies it.

use ozone_consensus::{Fault, Machine, Retention, WithoutBackup};
use ozone_proto::om_command::write::Operation;
use ozone_proto::om_command::{Command, Write};
use ozone_proto::{Right, WriteResponse, required};
use ozone_tables::Transaction;
use prost::Message;

use crate::applier::Applier;
use crate::command::decode;
use crate::ids::{BucketId, SnapshotId};
use crate::namespace::{access, decisions, paths};
use crate::{orphans, tables, tenants};

/// The most changes that one purge command moves. Every member must use the same number, so changing it requires a new
/// version.
const PURGE_BATCH_CHANGES: usize = 1000;

pub const MACHINE: Machine = Machine {
    tables: tables::NAMES,
    apply,
    retention: Retention {
        tables: &[tables::KEYS.name, tables::DIRECTORIES.name, tables::RENAMED.name],
        noun: "snapshot",
    },
    restore: |tables, header| orphans::prepare_restored(tables, header.next_block_id),
    without_backup: WithoutBackup::Refuse("only SCM's state can be rebuilt without a backup"),
    finalization: &[],
};

fn apply(tables: &mut Transaction<'_>, now_ms: u64, command: &[u8]) -> Result<Vec<u8>, Fault> {
    let mut applier = Applier::new(tables, now_ms);
    match decode(command)? {
        Command::Write(request) => return Ok(applier.write(request)?.encode_to_vec()),
        Command::CreateUser(request) => return Ok(applier.create_user(request)?.encode_to_vec()),
        Command::Identity(command) => return applier.change_identities(command),
        Command::Keyring(command) => applier.change_keyring(command)?,
        Command::DeleteUser(name) => applier.delete_user(&name)?,
        Command::RotateKey(rotation) => return Ok(applier.rotate_key(rotation)?.encode_to_vec()),
        Command::RevokeKey(request) => applier.revoke_key(&request.user, &request.id)?,
        Command::AddLease(lease) => applier.add_lease(lease)?,
        Command::NoteDatanodes(list) => applier.record_datanodes(list),
        Command::RenewLease(renewal) => return Ok(applier.renew_lease(renewal)?.encode_to_vec()),
        Command::ReleaseLease(release) => applier.release_lease(release)?,
        Command::ExpireLeases(leases) => applier.expire_leases(&leases.ids)?,
        Command::DropSharedReferences(entries) => applier.drop_shared_references(&entries.ids)?,
        Command::ForgetGarbage(entries) => applier.dequeue_garbage(&entries.ids),
        Command::HoldDeletions(hold) => applier.hold_deletions(hold)?,
        Command::ReleaseDeletions(name) => applier.release_deletions(&name),
        Command::ExpireDeletionHolds(_) => applier.expire_deletion_holds()?,
        Command::CreateSnapshot(request) => return Ok(applier.create_snapshot(request, false)?.encode_to_vec()),
        Command::DeleteSnapshot(request) => applier.delete_snapshot(&request)?,
        Command::SetSnapshotSchedule(request) => applier.set_snapshot_schedule(request)?,
        Command::TakeScheduledSnapshot(request) => applier.take_scheduled_snapshot(request)?,
        Command::SetTenantLimits(request) => applier.set_tenant_limits(request)?,
        Command::LifecycleStep(step) => return Ok(applier.take_lifecycle_step(step)?.encode_to_vec()),
        Command::FinishRewrite(finish) => return Ok(applier.finish_rewrite(finish)?.encode_to_vec()),
        Command::PurgeDirectories(purge) => return Ok(applier.purge_directories(purge)?.encode_to_vec()),
        Command::PurgeSnapshot(purge) => {
            applier.purge_snapshot(BucketId(purge.bucket_id), SnapshotId(purge.id), PURGE_BATCH_CHANGES)?
        }
    }
    Ok(Vec::new())
}

fn makes_object_or_upload(operation: &Operation) -> bool {
    use Operation::{AppendKey, CompleteUpload, CopyKey, CreateUpload, PutKey};
    matches!(operation, PutKey(_) | AppendKey(_) | CopyKey(_) | CreateUpload(_) | CompleteUpload(_))
}

impl Applier<'_, '_> {
    /// Authorizes and applies one write to a bucket, and then checks the bucket's quota and its tenant's limits.
    fn write(&mut self, request: Write) -> Result<WriteResponse, Fault> {
        let code = request.code();
        let layout = request.layout();
        self.stamp = request.stamp.unwrap_or_default();
        let target = required(request.target, "target")?;
        let operation = required(request.operation, "operation")?;
        self.known_parent = request.parent.map(|known| (paths::split_path(&target.key).0.to_owned(), known));
        let mut response = WriteResponse { modified_at_ms: self.now_ms, ..WriteResponse::default() };
        let right = match operation {
            Operation::CreateBucket(_) => {
                request.decision.iter().try_for_each(|decision| decisions::check_identities(self.tables, decision))?;
                return self.create_bucket(&target, code, layout, request.by_admin).map(|()| response);
            }
            Operation::PutKey(_)
            | Operation::CopyKey(_)
            | Operation::AppendKey(_)
            | Operation::Rename(_)
            | Operation::DeleteKeys(_)
            | Operation::Remove(_)
            | Operation::SetTags(_)
            | Operation::CreateUpload(_)
            | Operation::PutPart(_)
            | Operation::CopyPart(_)
            | Operation::CompleteUpload(_)
            | Operation::AbortUpload(_) => Right::Write,
            _ => Right::Own,
        };
        let mut bucket = match &request.decision {
            Some(decision) => decisions::decided_bucket(self.tables, decision, &target)?,
            None => access::authorize(self.tables, &target.actor, &target.bucket, right)?,
        };
        // A decision covers the source of a copy too. Without one, the actor's right to read it is checked.
        let reader = request.decision.is_none().then_some(target.actor.as_str());
        let tenant = tenants::of_user(self.tables, &bucket.owner)?;
        let baseline = (bucket.quota.is_some() || tenant.is_some()).then(|| bucket.clone());
        let is_delete = matches!(operation, Operation::DeleteKeys(_) | Operation::Remove(_));
        let is_rename = matches!(operation, Operation::Rename(_));
        let (key, version) = (&target.key, &target.version_id);
        response.has_lifecycle = bucket.has_lifecycle && makes_object_or_upload(&operation);
        match operation {
            Operation::CreateBucket(_) => {}
            Operation::DeleteBucket(_) => {
                self.charge_tenant(tenant, Some(&bucket), None)?;
                return self.delete_bucket(bucket).map(|()| response);
            }
            Operation::SetAccess(access) => self.set_access(bucket, access)?,
            Operation::SetGrant(grant) => self.set_grant(bucket, grant)?,
            Operation::SetPublicRead(public) => self.set_public_read(bucket, public)?,
            Operation::SetQuota(quota) => self.set_quota(bucket, &target.actor, quota)?,
            Operation::SetCors(cors) => self.set_cors(bucket, cors)?,
            Operation::PutKey(put) => response.version_id = self.put_key(bucket, key, put)?,
            Operation::CopyKey(copy) => response.version_id = self.copy_key(bucket, reader, key, copy)?,
            Operation::DeleteKeys(delete) => self.delete_keys(bucket, delete.keys, &mut response)?,
            Operation::Remove(remove) => self.remove(bucket, key, remove)?,
            Operation::Rename(rename) => self.rename(bucket, &target, rename)?,
            Operation::AppendKey(append) => self.append_key(bucket, key, append, &mut response)?,
            Operation::SetTags(set) => response.version_id = self.set_tags(&bucket, key, version, set.tags)?,
            Operation::SetObjectAcl(acl) => response.version_id = self.set_object_acl(&bucket, key, version, acl)?,
            Operation::SetRetention(set) => response.version_id = self.set_retention(&bucket, key, version, set)?,
            Operation::SetLegalHold(hold) => response.version_id = self.set_legal_hold(&bucket, key, version, hold)?,
            Operation::Rewind(rewind) => response.unmet = self.rewind(bucket, rewind)?,
            Operation::SetConfig(change) => self.change_config(bucket, change)?,
            Operation::CreateUpload(create) => response.upload_id = self.create_upload(&bucket, &target, create)?,
            Operation::PutPart(put) => self.put_part(bucket, key, put)?,
            Operation::CopyPart(copy) => self.copy_part(bucket, reader, key, copy)?,
            Operation::CompleteUpload(complete) => self.complete_upload(bucket, key, complete, &mut response)?,
            Operation::AbortUpload(abort) => self.abort_upload(&mut bucket, key, &abort.upload_id)?,
        }
        if let Some(before) = baseline {
            // The limits can be checked after the writes, because a refusal discards the whole transaction.
            let after = tables::find_bucket(self.tables, &before.name)?;
            if is_delete {
                let of_tenant = tenant.as_ref().and_then(|tenant| tenant.limits.as_ref()?.keys);
                access::check_markers(&before, &after, of_tenant)?;
                // No limit stops a delete, although it can add to the counts: a snapshot may hold a version that stays,
                // and an emptied directory may become a key.
                self.recount_tenant(tenant, &before, &after)?;
            } else {
                access::check_quota(&before, &after)?;
                if is_rename {
                    self.charge_tenant_for_rename(tenant, &before, &after)?;
                } else {
                    self.charge_tenant(tenant, Some(&before), Some(&after))?;
                }
            }
        }
        Ok(response)
    }
}
