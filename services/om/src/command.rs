//! OM's log commands: the version that each needs, and how a member reads one from the log.

use ozone_consensus::Fault;
use ozone_core::version::Feature;
use ozone_proto::config_change::Config;
use ozone_proto::om_command::write::{DeleteKey, Operation};
use ozone_proto::om_command::{Command, CreateUser, RotateKey, Write};
use ozone_proto::{Attributes, Condition, Content, OmCommand};
use prost::Message;

/// The feature that introduced a command, or `None` if every version has the command. The matches have no catch-all
/// arm, so that a new command or operation does not compile until it is listed.
pub fn needed_feature(command: &Command) -> Option<Feature> {
    match command {
        Command::Write(write) => needed_by_write(write),
        Command::NoteDatanodes(_) => Some(Feature::SCM_RECOVERY),
        Command::DropSharedReferences(_) => Some(Feature::SHARED_BLOCKS),
        Command::HoldDeletions(_) | Command::ReleaseDeletions(_) | Command::ExpireDeletionHolds(_) => {
            Some(Feature::DELETION_HOLDS)
        }
        Command::SetSnapshotSchedule(_) | Command::TakeScheduledSnapshot(_) => Some(Feature::SNAPSHOT_SCHEDULES),
        Command::SetTenantLimits(_) => Some(Feature::TENANT_LIMITS),
        Command::LifecycleStep(_) | Command::FinishRewrite(_) => Some(Feature::LIFECYCLE),
        Command::PurgeDirectories(_) => Some(Feature::DIRECTORIES),
        Command::Identity(_) => Some(Feature::IDENTITIES),
        Command::Keyring(_) => Some(Feature::ENCRYPTION),
        Command::CreateUser(CreateUser { key, .. }) | Command::RotateKey(RotateKey { key, .. }) => {
            key.as_ref()?.wrapped_secret.as_ref().map(|_| Feature::ENCRYPTION)
        }
        Command::AddLease(_)
        | Command::RenewLease(_)
        | Command::ReleaseLease(_)
        | Command::ExpireLeases(_)
        | Command::ForgetGarbage(_)
        | Command::DeleteUser(_)
        | Command::RevokeKey(_)
        | Command::CreateSnapshot(_)
        | Command::DeleteSnapshot(_)
        | Command::PurgeSnapshot(_) => None,
    }
}

fn needed_by_write(write: &Write) -> Option<Feature> {
    let of_operation = match write.operation.as_ref()? {
        Operation::CreateBucket(_) => write.code().is_coded().then_some(Feature::ERASURE_CODING),
        Operation::CopyKey(_) | Operation::CopyPart(_) => Some(Feature::SHARED_BLOCKS),
        Operation::PutKey(put) => needed_by_attributes(put.attributes.as_ref())
            .or(needed_by_condition(put.condition.as_ref()))
            .or(needed_by_content(put.content.as_ref())),
        Operation::PutPart(put) => needed_by_content(put.content.as_ref()),
        Operation::CompleteUpload(complete) => needed_by_condition(complete.condition.as_ref()),
        Operation::DeleteKeys(delete) => delete.keys.iter().find_map(needed_by_delete),
        Operation::CreateUpload(create) => needed_by_attributes(create.attributes.as_ref()),
        Operation::SetAccess(access) => (access.omits_owner || !access.others.is_empty()).then_some(Feature::POLICIES),
        Operation::SetConfig(change) => Some(match change.config {
            Some(Config::Tags(_) | Config::PlainSnapshotKeys(_)) => Feature::OBJECT_SETTINGS,
            Some(Config::Versioning(_)) => Feature::VERSIONING,
            Some(Config::ObjectLock(_)) => Feature::OBJECT_LOCK,
            Some(Config::Lifecycle(_)) => Feature::LIFECYCLE,
            Some(Config::Encryption(_) | Config::EncryptExisting(_)) => Feature::ENCRYPTION,
            Some(Config::Policy(_) | Config::PublicAccess(_) | Config::Ownership(_)) | None => Feature::POLICIES,
        }),
        Operation::SetRetention(_) | Operation::SetLegalHold(_) => Some(Feature::OBJECT_LOCK),
        Operation::Rewind(_) => Some(Feature::VERSIONING),
        Operation::SetObjectAcl(_) => Some(Feature::POLICIES),
        Operation::Rename(_) | Operation::AppendKey(_) | Operation::Remove(_) => Some(Feature::DIRECTORIES),
        Operation::DeleteBucket(_)
        | Operation::SetTags(_)
        | Operation::AbortUpload(_)
        | Operation::SetGrant(_)
        | Operation::SetPublicRead(_)
        | Operation::SetQuota(_)
        | Operation::SetCors(_) => None,
    };
    let of_decision = write.decision.as_ref().map(|_| Feature::POLICIES);
    let names_version = write.target.as_ref().is_some_and(|target| !target.version_id.is_empty());
    let of_version = (names_version || write.stamp.is_some()).then_some(Feature::VERSIONING);
    let of_layout = (write.layout != 0 || write.parent.is_some()).then_some(Feature::DIRECTORIES);
    [of_decision, of_version, of_layout, of_operation].into_iter().flatten().max_by_key(|feature| feature.since)
}

fn needed_by_attributes(attributes: Option<&Attributes>) -> Option<Feature> {
    let Attributes { acl, storage_class, retention, legal_hold, encryption, headers: _, metadata: _, tags: _ } =
        attributes?;
    let needs = [
        (encryption.is_some(), Feature::ENCRYPTION),
        (retention.is_some() || *legal_hold != 0, Feature::OBJECT_LOCK),
        (acl.is_some(), Feature::POLICIES),
        (!storage_class.is_empty(), Feature::OBJECT_SETTINGS),
    ];
    needs.into_iter().find_map(|(is_used, feature)| is_used.then_some(feature))
}

fn needed_by_content(content: Option<&Content>) -> Option<Feature> {
    (!content?.runs.is_empty()).then_some(Feature::ENCRYPTION)
}

fn needed_by_delete(key: &DeleteKey) -> Option<Feature> {
    let of_version = (key.bypass_governance || !key.version_id.is_empty()).then_some(Feature::VERSIONING);
    of_version.or(needed_by_condition(key.condition.as_ref()))
}

fn needed_by_condition(condition: Option<&Condition>) -> Option<Feature> {
    let Condition { size, modified_at_seconds, if_match: _, if_none_match: _ } = condition?;
    (size.is_some() || modified_at_seconds.is_some()).then_some(Feature::OBJECT_SETTINGS)
}

/// Reads a command from a log entry.
pub fn decode(bytes: &[u8]) -> Result<Command, Fault> {
    let decoded = OmCommand::decode(bytes).map_err(|_| Fault::UnknownCommand)?;
    // A write can decode without an operation for two reasons. Versions 100 and 101 logged writes that really had none,
    // and a replay must refuse those as they did. Or the operation is unknown to this version. In that case decoding
    // has dropped its bytes, so the command is shorter when encoded again.
    let lacks_operation = matches!(&decoded.command, Some(Command::Write(write)) if write.operation.is_none());
    if lacks_operation && decoded.encoded_len() < bytes.len() {
        return Err(Fault::UnknownCommand);
    }
    decoded.command.ok_or(Fault::UnknownCommand)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_or_an_operation_of_a_later_version_is_unknown_and_so_is_a_garbled_one() {
        let empty_field_1000 = [0xc2, 0x3e, 0];
        let write_with_that_field = [&[0x0a, 3][..], &empty_field_1000].concat();
        for bytes in [&empty_field_1000[..], &write_with_that_field, &[0xff], &[]] {
            assert!(matches!(decode(bytes), Err(Fault::UnknownCommand)), "{bytes:?}");
        }
    }
}
