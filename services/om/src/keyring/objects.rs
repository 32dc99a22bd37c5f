//! What the leader does for encrypted objects: it wraps and unwraps their data keys, and enforces the default.

use std::sync::Arc;

use ozone_consensus::apparent_version;
use ozone_core::node::blocking;
use ozone_core::version::{Feature, Version};
use ozone_proto::config_change::Config;
use ozone_proto::om_command::Write;
use ozone_proto::om_command::write::{CopyKey, CopyPart, Operation};
use ozone_proto::{
    Attributes, BucketRow, Content, EncryptedRun, Encryption, EncryptionKind, EncryptionRule, Reason, Refusal, Target,
};
use ozone_tables::{Source, TableError};

use super::rotation;
use crate::handle::Om;
use crate::key_store::cluster_keys::ClusterKeys;
use crate::key_store::rows;
use crate::tables::BUCKETS;

const MAX_RUN_KEY_BYTES: usize = 128;
const MAX_OBJECT_KEY_BYTES: usize = 1024;
const MAX_KEY_NAME_BYTES: usize = 128;
const MAX_CONTEXT_BYTES: usize = 2048;
/// The keys of more runs than this would hold up the other tasks of a thread.
const MAX_RUNS_ON_THIS_THREAD: usize = 64;

/// The encryption that a new object in this bucket gets if its request names none.
pub fn effective_rule(om: &Om, source: &impl Source, bucket: &BucketRow) -> Result<EncryptionRule, TableError> {
    let own = bucket.encryption.clone().unwrap_or_default();
    if own.kind() != EncryptionKind::None {
        return Ok(own);
    }
    let encrypts = match om.0.settings.default_encryption {
        Some(kind) => kind != EncryptionKind::None && Feature::ENCRYPTION.is_on(apparent_version(source)?),
        None => rows::keyring(source)?.is_some_and(|keyring| keyring.encrypts_by_default),
    };
    Ok(if encrypts { EncryptionRule { kind: EncryptionKind::Store.into(), ..own } } else { own })
}

async fn change_each(
    keys: Arc<ClusterKeys>,
    runs: &mut [EncryptedRun],
    change: fn(&ClusterKeys, &mut EncryptedRun) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    if runs.len() <= MAX_RUNS_ON_THIS_THREAD {
        return runs.iter_mut().try_for_each(|run| change(&keys, run));
    }
    let mut taken: Vec<_> = runs.iter_mut().map(std::mem::take).collect();
    let changed = blocking(move || taken.iter_mut().try_for_each(|run| change(&keys, run)).map(|()| taken));
    runs.swap_with_slice(&mut changed.await?);
    Ok(())
}

/// Wraps the keys that a call has brought, so that they may enter the log.
pub async fn wrap_runs(om: &Om, runs: &mut [EncryptedRun]) -> Result<(), Refusal> {
    if runs.is_empty() {
        return Ok(());
    }
    if runs.iter().any(|run| run.wrapped_by != 0 || !(1..=MAX_RUN_KEY_BYTES).contains(&run.key.len())) {
        let message = format!("each encrypted run needs its unwrapped key, of 1 to {MAX_RUN_KEY_BYTES} bytes");
        return Err(Reason::InvalidArgument.because(message));
    }
    change_each(rotation::require_cluster_keys(om).await?, runs, ClusterKeys::wrap_run).await
}

/// Unwraps the keys of stored runs, for a caller who may read the bytes.
pub async fn unwrap_runs(om: &Om, runs: &mut [EncryptedRun]) -> Result<(), Refusal> {
    if runs.is_empty() {
        return Ok(());
    }
    change_each(rotation::require_cluster_keys(om).await?, runs, ClusterKeys::unwrap_run).await
}

/// Empties the keys of stored runs, for a caller who needs only their lengths.
pub fn withhold_keys(content: &mut Content) {
    for run in &mut content.runs {
        run.key = Vec::new();
        run.wrapped_by = 0;
    }
}

/// The attributes of the object or the upload that an operation makes. The outer `None` means that it makes neither.
fn new_attributes(operation: &Operation) -> Option<Option<&Attributes>> {
    match operation {
        Operation::PutKey(put) | Operation::CopyKey(CopyKey { key: Some(put), .. }) => Some(put.attributes.as_ref()),
        // An append to a plain object follows that object, as a part follows its upload.
        Operation::AppendKey(append)
            if append.generation == 0 || kind_of(append.attributes.as_ref()) != EncryptionKind::None =>
        {
            Some(append.attributes.as_ref())
        }
        Operation::CreateUpload(create) => Some(create.attributes.as_ref()),
        _ => None,
    }
}

fn kind_of(attributes: Option<&Attributes>) -> EncryptionKind {
    attributes.and_then(|attributes| attributes.encryption.as_ref()).map_or(EncryptionKind::None, |it| it.kind())
}

fn check_length(what: &str, length: usize, limit: usize) -> Result<(), Refusal> {
    if length > limit {
        return Err(Reason::InvalidArgument.because(format!("{what} may take {limit} bytes")));
    }
    Ok(())
}

/// Checks what a call says about an object's encryption.
pub fn check_encryption(encryption: &Encryption) -> Result<(), Refusal> {
    if encryption.kind() == EncryptionKind::None {
        return Err(Reason::InvalidArgument.because("the kind of encryption is missing or unknown"));
    }
    check_length("a wrapped object key", encryption.wrapped_object_key.len(), MAX_OBJECT_KEY_BYTES)?;
    check_length("the name of a KMS key", encryption.kms_key.len(), MAX_KEY_NAME_BYTES)?;
    check_length("an encryption context", encryption.kms_context.len(), MAX_CONTEXT_BYTES)
}

/// Wraps the keys in a write. One that asks for encryption is refused if the cluster has no master key.
pub async fn prepare_write(om: &Om, write: &mut Write) -> Result<(), Refusal> {
    let Some(operation) = &mut write.operation else { return Ok(()) };
    let asks_for_encryption = match &*operation {
        Operation::SetConfig(change) => match &change.config {
            Some(Config::Encryption(rule)) => {
                check_length("the name of a KMS key", rule.kms_key.len(), MAX_KEY_NAME_BYTES)?;
                rule.kind() != EncryptionKind::None
            }
            other => matches!(other, Some(Config::EncryptExisting(_))),
        },
        other => {
            let encryption = new_attributes(other).flatten().and_then(|attributes| attributes.encryption.as_ref());
            encryption.map(check_encryption).transpose()?.is_some()
        }
    };
    let content = match operation {
        Operation::PutKey(put) | Operation::CopyKey(CopyKey { key: Some(put), .. }) => put.content.as_mut(),
        Operation::PutPart(put) | Operation::CopyPart(CopyPart { part: Some(put), .. }) => put.content.as_mut(),
        Operation::AppendKey(append) => append.content.as_mut(),
        _ => None,
    };
    match content.filter(|content| !content.runs.is_empty()) {
        Some(content) => wrap_runs(om, &mut content.runs).await,
        None if asks_for_encryption => rotation::require_cluster_keys(om).await.map(drop),
        None => Ok(()),
    }
}

/// Whether a bucket's rule lets a gateway store a new object with this kind of encryption.
fn check_kind(rule: &EncryptionRule, kind: EncryptionKind, gateway: Version) -> Result<(), Refusal> {
    if kind == EncryptionKind::None && rule.kind() != EncryptionKind::None {
        Feature::ENCRYPTION.require_client(gateway)?;
        return Err(Reason::EncryptionRequired.because("the bucket encrypts its new objects by default"));
    }
    if kind == EncryptionKind::Customer && rule.blocks_customer_keys {
        return Err(Reason::AccessDenied.because("the bucket blocks encryption with a customer's key"));
    }
    Ok(())
}

/// Refuses a gateway's new object or upload if the bucket's rule forbids its encryption, or its lack of one. The parts of
/// an upload follow the upload.
pub fn check_write(om: &Om, source: &impl Source, target: &Target, write: &Write) -> Result<(), Refusal> {
    let Some(attributes) = write.operation.as_ref().and_then(new_attributes) else { return Ok(()) };
    // No rule forbids these kinds, so the usual write needs no lookup.
    if matches!(kind_of(attributes), EncryptionKind::Store | EncryptionKind::Kms) {
        return Ok(());
    }
    let Some(bucket) = source.get(&BUCKETS, &target.bucket)? else { return Ok(()) };
    // A write in a batch does not carry its gateway's version. Only the gateways before this feature name no caller.
    let gateway = if target.caller.is_some() { Feature::ENCRYPTION.since } else { Version::FIRST };
    check_kind(&effective_rule(om, source, &bucket)?, kind_of(attributes), gateway)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_default_refuses_only_plain_objects_and_a_block_only_the_customers_keys() {
        use EncryptionKind::{Customer, Kms, None as Plain, Store};
        for (default, blocks_customer_keys, kind, gateway, expected) in [
            (Plain, false, Plain, 101, None),
            (Store, false, Plain, 102, Some(Reason::EncryptionRequired)),
            (Store, false, Plain, 101, Some(Reason::Unsupported)),
            (Kms, false, Store, 102, None),
            (Store, false, Customer, 102, None),
            (Store, true, Customer, 102, Some(Reason::AccessDenied)),
            (Plain, true, Kms, 102, None),
        ] {
            let rule = EncryptionRule { kind: default.into(), blocks_customer_keys, ..EncryptionRule::default() };
            let refusal = check_kind(&rule, kind, Version(gateway)).err();
            assert_eq!(refusal.map(|refusal| refusal.reason()), expected, "{default:?} {kind:?} {gateway}");
        }
    }
}
