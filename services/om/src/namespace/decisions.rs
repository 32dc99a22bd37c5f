//! Checks, as a write is applied, that the leader's decision to allow it still rests on the current state.

use ozone_consensus::Fault;
use ozone_proto::om_command::write::decision::Object;
use ozone_proto::om_command::write::{Decision, Target};
use ozone_proto::{BucketRow, KeyRow, Reason};
use ozone_tables::Source;

use super::paths;
use crate::identity;
use crate::tables::BUCKETS;

/// What a decision can read of an object.
pub fn state_of(object: Option<&KeyRow>) -> Object {
    let attributes = object.and_then(|object| object.attributes.as_ref());
    Object {
        generation: object.map_or(0, |object| object.generation),
        tags: attributes.map_or(Vec::new(), |attributes| attributes.tags.clone()),
        acl: attributes.and_then(|attributes| attributes.acl.clone()),
    }
}

fn stale() -> Fault {
    Reason::StaleDecision.because("the rules of access changed while the write was on its way").into()
}

/// Fails if any user's rights have changed since the decision.
pub fn check_identities(source: &impl Source, decision: &Decision) -> Result<(), Fault> {
    if identity::epoch(source)? == decision.identity_epoch { Ok(()) } else { Err(stale()) }
}

/// Returns the target's bucket, unless something that the decision read has changed.
pub fn decided_bucket(source: &impl Source, decision: &Decision, target: &Target) -> Result<BucketRow, Fault> {
    check_identities(source, decision)?;
    let is_unchanged =
        |bucket: &BucketRow| (bucket.id, bucket.config_epoch) == (decision.bucket_id, decision.config_epoch);
    let bucket = source.get(&BUCKETS, &target.bucket)?.filter(is_unchanged).ok_or_else(stale)?;
    let path = if decision.object_key.is_empty() { &target.key } else { &decision.object_key };
    if let Some(read) = &decision.object
        && *read != state_of(paths::object(source, &bucket, path, &target.version_id)?.as_ref())
    {
        return Err(stale());
    }
    Ok(bucket)
}
