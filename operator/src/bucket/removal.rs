//! Cleans up after a deleted OzoneBucket. Its access keys are revoked, and under the policy `Delete` its bucket is
//! deleted too.

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;
use ozone_client::{Cluster, Om};
use ozone_proto::write_request::Operation;
use ozone_proto::{Bucket, Empty, Reason, Refusal};

use super::limits::{self, unless_unsupported};
use super::{admin_target, find_bucket, sweep};
use crate::resources::{BucketSweep, OzoneBucket, OzoneCluster, TenantResource};
use crate::runtime::conditions::Cause;
use crate::runtime::context::Context;
use crate::tenancy::{self, UNAVAILABLE, connect_to_cluster};

/// How long an unavailable store or a locked version may hold up the deletion of the resource, and so that of its
/// namespace.
const GIVE_UP_AFTER: SignedDuration = SignedDuration::from_secs(120);
const VERSIONS_LOCKED: &str = "VersionsLocked";

/// What follows a pass over a resource whose bucket is being deleted.
#[derive(Debug, PartialEq)]
pub enum Step {
    /// The bucket is gone.
    Finish,
    /// The next pass goes on with this sweep, or starts a new one.
    Continue(Option<BucketSweep>),
    /// The same, but something is in the way that may yet clear.
    Wait(Cause, Option<BucketSweep>),
    /// The bucket stays.
    GiveUp(Cause),
}

/// Takes the deletion of the bucket a step further.
pub async fn advance(context: &Context, resource: &OzoneBucket) -> Step {
    let since = resource.metadata.deletion_timestamp.as_ref().map_or(Timestamp::MIN, |time| time.0);
    let sweep = resource.status.as_ref().and_then(|status| status.deletion.clone());
    let outcome = delete(context, resource, sweep.clone().unwrap_or_default()).await;
    outcome.unwrap_or_else(|cause| after_failure(cause, sweep, Timestamp::now().duration_since(since)))
}

/// Decides whether to try again. A lock that was lifted may be behind the sweep, so a new one has to start.
fn after_failure(cause: Cause, sweep: Option<BucketSweep>, waited: SignedDuration) -> Step {
    match cause.reason {
        UNAVAILABLE if waited < GIVE_UP_AFTER => Step::Wait(cause, sweep),
        VERSIONS_LOCKED if waited < GIVE_UP_AFTER => Step::Wait(cause, None),
        _ => Step::GiveUp(cause),
    }
}

/// Decides what follows if OM refuses to delete the bucket after a whole sweep. `bucket` is as the pass first saw it.
fn after_refusal(refusal: Refusal, bucket: &Bucket, sweep: &BucketSweep) -> Result<Step, Cause> {
    let had_entries = bucket.key_count > 0 || bucket.noncurrent_versions > 0 || bucket.delete_markers > 0;
    match refusal.reason() {
        Reason::BucketNotEmpty if sweep.locked_versions > 0 => Err(Cause::new(
            VERSIONS_LOCKED,
            format!("A retention or a legal hold protects {} of the bucket's versions", sweep.locked_versions),
        )),
        Reason::BucketNotEmpty if bucket.object_lock.is_some() && !sweep.is_final => {
            Ok(Step::Continue(Some(BucketSweep { is_final: true, ..BucketSweep::default() })))
        }
        // Something was written behind the sweep.
        Reason::BucketNotEmpty if had_entries => Ok(Step::Continue(None)),
        _ => Err(refusal.into()),
    }
}

async fn delete(context: &Context, resource: &OzoneBucket, mut sweep: BucketSweep) -> Result<Step, Cause> {
    let (_, om) = connect_to_cluster(context, resource).await?;
    if let Some(bucket) = find_bucket(&om, resource).await? {
        delete_own_snapshots(&om, resource).await?;
        for key in om.access_keys(&bucket.owner).await? {
            om.revoke_key(&bucket.owner, &key.id).await?;
        }
        let target = admin_target(resource);
        if !sweep::advance(&om, &target, &bucket, &mut sweep).await? {
            return Ok(Step::Continue(Some(sweep)));
        }
        if let Err(refusal) = om.write(target, Operation::DeleteBucket(Empty {})).await {
            return after_refusal(refusal, &bucket, &sweep);
        }
    }
    // This fails for a user who owns another bucket. That user stays, without access keys.
    drop(om.delete_user(&resource.user()).await);
    Ok(Step::Finish)
}

/// Ends the resource's schedule and deletes its snapshots. Fails, with nothing deleted, if the bucket has any other.
async fn delete_own_snapshots(om: &Om, resource: &OzoneBucket) -> Result<(), Cause> {
    let bucket = resource.bucket_name();
    let schedule = unless_unsupported(om.snapshot_schedule(&bucket).await)?.schedule;
    let is_declared = resource.spec.snapshots.is_some() && schedule.as_ref().is_none_or(|schedule| schedule.declared);
    let own_snapshots = async || {
        let snapshots = om.snapshots(&bucket).await?;
        let are_own = snapshots.iter().all(|snapshot| is_declared && snapshot.scheduled);
        are_own
            .then_some(snapshots)
            .ok_or_else(|| Cause::new("HasSnapshots", "it has snapshots that are not of spec.snapshots"))
    };
    own_snapshots().await?;
    if schedule.is_some() {
        om.set_snapshot_schedule(&bucket, None).await?;
    }
    // The list is read again, because the schedule may have taken one more before it ended.
    for snapshot in own_snapshots().await? {
        om.delete_snapshot(&bucket, &snapshot.name).await?;
    }
    Ok(())
}

/// Revokes the access keys of OzoneBuckets that were deleted, or whose namespace is no longer allowed. With the same
/// list of users, it brings each namespace's limits up to date.
pub async fn sync_users(context: &Context, cluster: &OzoneCluster, store: &Cluster) {
    if let Err(cause) = try_sync_users(context, cluster, store.om()).await {
        tracing::debug!(cause = cause.message, "cannot bring the users of OzoneBuckets up to date");
    }
}

async fn try_sync_users(context: &Context, cluster: &OzoneCluster, om: &Om) -> Result<(), Cause> {
    let mut users = tenancy::list_users::<OzoneBucket>(om).await?;
    let limited = limits::update_all(om, cluster, users.keys().map(String::as_str).collect()).await;
    // The owner of a kept bucket stays for ever, and is no reason to list its namespace's resources.
    users.values_mut().for_each(|users| users.retain(|_, user| !user.access_keys.is_empty()));
    for user in tenancy::abandoned::<OzoneBucket>(context, cluster, users).await {
        for id in &user.access_keys {
            tracing::info!(cluster = cluster.name_any(), user = user.name, "revoking the key of an OzoneBucket");
            om.revoke_key(&user.name, id).await?;
        }
    }
    limited
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sweep_past(locked_versions: i64) -> BucketSweep {
        BucketSweep { last_key: "key".into(), last_version_id: "null".into(), locked_versions, is_final: false }
    }

    #[test]
    fn nothing_that_is_in_the_way_holds_the_resource_for_more_than_two_minutes() {
        let step = |reason, seconds| {
            after_failure(Cause::new(reason, ""), Some(sweep_past(1)), SignedDuration::from_secs(seconds))
        };
        assert_eq!(step(UNAVAILABLE, 119), Step::Wait(Cause::new(UNAVAILABLE, ""), Some(sweep_past(1))));
        assert_eq!(step(VERSIONS_LOCKED, 119), Step::Wait(Cause::new(VERSIONS_LOCKED, ""), None));
        for (reason, seconds) in [(UNAVAILABLE, 120), (VERSIONS_LOCKED, 120), ("HasSnapshots", 0)] {
            assert_eq!(step(reason, seconds), Step::GiveUp(Cause::new(reason, "")));
        }
    }

    #[test]
    fn the_markers_of_a_bucket_with_a_lock_go_only_after_a_sweep_that_met_no_locked_version() {
        let bucket = Bucket { object_lock: Some(Default::default()), ..Bucket::default() };
        let after = |sweep| after_refusal(Reason::BucketNotEmpty.because(""), &bucket, &sweep).map_err(|it| it.reason);
        let last = BucketSweep { is_final: true, ..BucketSweep::default() };
        assert_eq!(after(sweep_past(1)), Err(VERSIONS_LOCKED));
        assert_eq!(after(sweep_past(0)), Ok(Step::Continue(Some(last.clone()))));
        assert_eq!(after(last), Err("Refused"));
    }

    #[test]
    fn a_bucket_that_is_not_empty_after_a_sweep_gets_another_unless_that_cannot_help() {
        for (reason, delete_markers, locked, expected) in [
            (Reason::BucketNotEmpty, 1, 0, Ok(Step::Continue(None))),
            (Reason::BucketNotEmpty, 1, 2, Err(VERSIONS_LOCKED)),
            (Reason::BucketNotEmpty, 0, 0, Err("Refused")),
            (Reason::Unavailable, 1, 2, Err(UNAVAILABLE)),
        ] {
            let bucket = Bucket { delete_markers, ..Bucket::default() };
            let step = after_refusal(reason.because(""), &bucket, &sweep_past(locked));
            assert_eq!(step.map_err(|cause| cause.reason), expected, "{reason:?} {delete_markers} {locked}");
        }
    }
}
