//! Decides a write before it enters the log, and records in the entry what the decision rests on.

use ozone_consensus::{Fault, apparent_version};
use ozone_core::version::Feature;
use ozone_policy::{Action, Kind, Policy, clean_text};
use ozone_proto::config_change::Config;
use ozone_proto::om_command::Write;
use ozone_proto::om_command::write::{DeleteKey, Operation};
use ozone_proto::{Attributes, ConfigChange, KeyRow, LegalHold, Pair, Reason, Refusal, Target, required};
use ozone_tables::Source;

use super::check::{Check, action_of};
use super::object_facts::{self, TAG_KEYS_FACT, describes_object};
use super::rules::RuleCache;
use super::{moves, object_acl};
use crate::namespace::decisions::state_of;
use crate::namespace::{appends, keys, paths, uploads};
use crate::tenants;

/// Checks that the target's caller may make `write`, and completes the entry. Once OM is finalized to version 102, the
/// entry gets a decision. Before that, applying it checks the bucket's owner and grants again.
pub fn decide_write(source: &impl Source, cache: &RuleCache, target: &Target, write: &mut Write) -> Result<(), Fault> {
    let is_finalized = cache.is_finalized(source)?;
    let operation = required(write.operation.as_mut(), "operation")?;
    let mut check = match operation {
        Operation::CreateBucket(_) => Check::without_bucket(source, cache, target)?,
        _ => Check::new(source, cache, target)?,
    };
    if check.has_policies() {
        check.add_facts(implied_facts(source, &check, target, operation)?);
    }
    let mut decision = check.decision();
    let action = action_for(operation, target)?;
    let key = &target.key;
    match operation {
        Operation::PutKey(put) => decide_new_object(source, &check, key, &mut put.attributes)?,
        Operation::CopyKey(copy) => {
            decide_new_object(source, &check, key, &mut required(copy.key.as_mut(), "key")?.attributes)?
        }
        Operation::CreateUpload(create) => {
            decide_new_object(source, &check, key, &mut create.attributes)?;
            let facts = target.caller.iter().flat_map(|caller| &caller.facts);
            create.facts = facts.filter(|fact| is_finalized && describes_object(fact)).cloned().collect();
        }
        Operation::AppendKey(append) => {
            if append.generation == 0 {
                decide_new_object(source, &check, key, &mut append.attributes)?;
            }
            decision.object = moves::require_to_append(source, &mut check, key)?;
            // Each winning append makes this decision stale, so one that has lost must not go round again.
            if decision.object.is_some() {
                appends::find_base(source, check.bucket()?, key, append.offset, append.condition.as_ref())?;
            }
        }
        Operation::Rename(rename) => {
            decision.object = moves::decide_rename(source, &mut check, key, rename)?;
            decision.object_key = decision.object.as_ref().map_or(String::new(), |_| rename.source.clone());
        }
        Operation::Remove(remove) => moves::decide_remove(&mut check, key, remove)?,
        Operation::DeleteKeys(delete) => mark_denied(&mut check, &mut delete.keys)?,
        Operation::SetRetention(set) => {
            let object = existing_object(source, &check, action, target)?;
            let attributes = object.as_ref().and_then(|object| object.attributes.as_ref());
            set.bypass_governance &= check.allows(Action::BypassGovernanceRetention, key, attributes);
            decision.object = check.has_policies().then(|| state_of(object.as_ref()));
        }
        Operation::SetTags(_) | Operation::SetLegalHold(_) => {
            let object = existing_object(source, &check, action, target)?;
            // Without a policy, neither the tags nor the ACL of the object matter to this action.
            decision.object = check.has_policies().then(|| state_of(object.as_ref()));
        }
        Operation::SetObjectAcl(acl) => {
            let object = existing_object(source, &check, action, target)?;
            let current = object.as_ref().and_then(|object| object.attributes.as_ref()?.acl.as_ref());
            *acl = object_acl::replacement(source, &check, current, std::mem::take(&mut acl.grants))?;
            decision.object = Some(state_of(object.as_ref()));
        }
        Operation::SetConfig(ConfigChange { config: Some(Config::Policy(text)) }) if !text.is_empty() => {
            check.require(action, "", None)?;
            *text = checked_policy(source, &check, text)?.into_bytes();
        }
        // A gateway takes back a bucket that it could not create as it was asked to.
        Operation::DeleteBucket(_) if action_of(target, action)? == Action::CreateBucket => check.require(
            if check.bucket()?.owner == target.actor { Action::CreateBucket } else { action },
            "",
            None,
        )?,
        _ if action.is_on_object() => {
            keys::check_writable(check.bucket()?, key)?;
            check.require(action, key, None)?;
        }
        _ => check.require(action, "", None)?,
    }
    write.decision = is_finalized.then_some(decision);
    if let Some(place) = &check.place {
        write.parent = cache.directories.known_parent(source, &place.row, key)?;
    }
    Ok(())
}

/// The action that an operation needs. The caller's own is used only where one operation serves two of S3's.
fn action_for(operation: &Operation, target: &Target) -> Result<Action, Refusal> {
    Ok(match operation {
        Operation::CreateBucket(_) => Action::CreateBucket,
        Operation::DeleteBucket(_) => Action::DeleteBucket,
        Operation::PutKey(_)
        | Operation::AppendKey(_)
        | Operation::Rename(_)
        | Operation::CopyKey(_)
        | Operation::CreateUpload(_)
        | Operation::PutPart(_)
        | Operation::CopyPart(_)
        | Operation::CompleteUpload(_) => Action::PutObject,
        Operation::AbortUpload(_) => Action::AbortMultipartUpload,
        Operation::DeleteKeys(_) | Operation::Remove(_) => Action::DeleteObject,
        Operation::SetTags(set) => match action_of(target, Action::PutObjectTagging)? {
            Action::DeleteObjectTagging if set.tags.is_empty() => Action::DeleteObjectTagging,
            _ => Action::PutObjectTagging,
        },
        Operation::SetObjectAcl(_) => Action::PutObjectAcl,
        Operation::SetRetention(_) => Action::PutObjectRetention,
        Operation::SetLegalHold(_) => Action::PutObjectLegalHold,
        Operation::Rewind(_) => return Err(Reason::AccessDenied.because("only an admin's command rewinds a bucket")),
        Operation::SetAccess(_) | Operation::SetGrant(_) | Operation::SetPublicRead(_) => Action::PutBucketAcl,
        Operation::SetQuota(_) => Action::PutBucketQuota,
        Operation::SetCors(_) => Action::PutBucketCORS,
        Operation::SetConfig(change) => match required(change.config.as_ref(), "configuration")? {
            Config::Policy(text) if text.is_empty() => Action::DeleteBucketPolicy,
            Config::Policy(_) => Action::PutBucketPolicy,
            Config::Tags(_) => Action::PutBucketTagging,
            Config::PublicAccess(_) => Action::PutBucketPublicAccessBlock,
            Config::Ownership(_) => Action::PutBucketOwnershipControls,
            Config::Versioning(_) => Action::PutBucketVersioning,
            Config::ObjectLock(_) => Action::PutBucketObjectLockConfiguration,
            Config::Lifecycle(_) => Action::PutLifecycleConfiguration,
            Config::Encryption(_) => Action::PutEncryptionConfiguration,
            Config::EncryptExisting(_) => {
                return Err(Reason::AccessDenied.because("only an admin's command encrypts the existing objects"));
            }
            Config::PlainSnapshotKeys(_) => {
                return Err(Reason::AccessDenied.because("only an admin's command changes what .snapshot/ means"));
            }
        },
    })
}

/// The facts that bear on a write although its request does not carry them. A multipart upload goes on under the facts
/// of its creation, and the tags that a copy takes from its source count as requested.
fn implied_facts(
    source: &impl Source,
    check: &Check<'_>,
    target: &Target,
    operation: &Operation,
) -> Result<Vec<Pair>, Fault> {
    let of_upload = |id: &str| Ok(uploads::facts_of(source, check.bucket()?, &target.key, id)?);
    let attributes = match operation {
        Operation::PutPart(put) => return of_upload(&put.upload_id),
        Operation::CopyPart(copy) => return of_upload(&required(copy.part.as_ref(), "part")?.upload_id),
        Operation::CompleteUpload(complete) => return of_upload(&complete.upload_id),
        Operation::PutKey(put) => put.attributes.as_ref(),
        Operation::AppendKey(append) => append.attributes.as_ref(),
        Operation::CopyKey(copy) => required(copy.key.as_ref(), "key")?.attributes.as_ref(),
        _ => None,
    };
    if target.caller.iter().flat_map(|caller| &caller.facts).any(|fact| fact.name == TAG_KEYS_FACT) {
        return Ok(Vec::new());
    }
    Ok(attributes.map_or(Vec::new(), |attributes| object_facts::of_tags(&attributes.tags)))
}

/// Tags and grants can open an object to others, and a lock binds its owner. So writing them with the object needs their
/// own actions, as on AWS.
fn decide_new_object(
    source: &impl Source,
    check: &Check<'_>,
    key: &str,
    attributes: &mut Option<Attributes>,
) -> Result<(), Fault> {
    keys::check_writable(check.bucket()?, key)?;
    let allowed = check.reason_to_allow(Action::PutObject, key, None)?;
    if let Some(attributes) = attributes {
        // Some clients say with every write that there is no legal hold, even to a bucket without a lock.
        if attributes.legal_hold() == LegalHold::Off && check.bucket()?.object_lock.is_none() {
            attributes.set_legal_hold(LegalHold::Unset);
        }
        for (is_given, action) in [
            (!attributes.tags.is_empty(), Action::PutObjectTagging),
            (attributes.retention.is_some(), Action::PutObjectRetention),
            (attributes.legal_hold() == LegalHold::On, Action::PutObjectLegalHold),
        ] {
            if is_given {
                check.require(action, key, None)?;
            }
        }
    }
    let requested = attributes.as_mut().and_then(|attributes| attributes.acl.take());
    if let Some(acl) = object_acl::for_new_object(source, check, key, allowed, requested)? {
        attributes.get_or_insert_default().acl = Some(acl);
    }
    Ok(())
}

/// Judges each key of a delete alone. Without a policy, a caller who may delete no key is refused the whole request.
fn mark_denied(check: &mut Check<'_>, keys: &mut [DeleteKey]) -> Result<(), Refusal> {
    if !check.has_policies() {
        check.set_version("");
        check.require(Action::DeleteObject, "", None)?;
    }
    for key in keys {
        check.set_version(&key.version_id);
        key.denied = check.is_in_snapshots(&key.key) || !check.allows(Action::DeleteObject, &key.key, None);
        key.bypass_governance = key.bypass_governance
            && check.bucket()?.object_lock.is_some()
            && check.allows(Action::BypassGovernanceRetention, &key.key, None);
    }
    Ok(())
}

/// Reads the version that `action` is to change, and checks the action against it.
fn existing_object(
    source: &impl Source,
    check: &Check<'_>,
    action: Action,
    target: &Target,
) -> Result<Option<KeyRow>, Fault> {
    let Target { key, version_id, .. } = target;
    keys::check_writable(check.bucket()?, key)?;
    let object: Option<KeyRow> = paths::object(source, check.bucket()?, key, version_id)?;
    match check.require(action, key, object.as_ref().and_then(|object| object.attributes.as_ref())) {
        Err(_) if object.is_none() => {
            check.require_to_miss(action, key)?;
            Err(if version_id.is_empty() { keys::no_such_key(key) } else { keys::no_such_version(key) }.into())
        }
        outcome => Ok(outcome.map(|()| object)?),
    }
}

/// Returns the text to store for a bucket's new policy.
fn checked_policy(source: &impl Source, check: &Check<'_>, text: &[u8]) -> Result<String, Fault> {
    Feature::POLICIES.require(apparent_version(source)?)?;
    let place = check.place()?;
    let malformed = |error| Reason::MalformedPolicy.because(error);
    let text = clean_text(text).map_err(malformed)?;
    if Policy::parse(text.as_bytes(), Kind::Bucket(&place.row.name)).map_err(malformed)?.is_public() {
        if place.rules.block.block_public_policy {
            let message = "the policy is public, and the bucket's public access block has BlockPublicPolicy";
            return Err(Reason::AccessDenied.because(message).into());
        }
        tenants::check_public(source, &place.row.owner)?;
    }
    Ok(text)
}
