//! The OzoneBucket controller. It polls, because no Kubernetes watch reports changes inside the store.

mod lifecycle;
mod limits;
mod provision;
mod removal;
mod settings;
mod sweep;

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::{PartialObjectMeta, Patch, PatchParams};
use kube::runtime::controller::{self, Action};
use kube::runtime::events::EventType;
use kube::runtime::{Controller, watcher};
use ozone_client::Om;
use ozone_core::limits::ADMIN_USER;
use ozone_proto::{Bucket, Reason, Target};
use serde_json::json;

use self::limits::Allowance;
use self::removal::Step;
pub use self::removal::sync_users;
use crate::resources::{BucketDeletionPolicy, BucketSweep, OzoneBucket, OzoneBucketStatus, READY, TenantResource};
use crate::runtime::conditions::{Cause, ConditionBuilder};
use crate::runtime::context::{Context, PassError, Scope, is_stale_write};
use crate::tenancy::{self, CONCURRENT_PASSES, POLL_OTHERWISE, POLL_WHEN_READY};

/// The finalizer that deletes the bucket. A resource has it only while its deletion policy is `Delete`.
const FINALIZER: &str = "ozone-rs.dev/delete-bucket";
/// The condition that says whether the namespace may store more.
const WITHIN_LIMITS: &str = "WithinLimits";

pub async fn run(context: Arc<Context>, scope: Scope) {
    let passes = Controller::new(scope.metadata_api::<OzoneBucket>(&context), watcher::Config::default())
        .with_config(controller::Config::default().concurrency(CONCURRENT_PASSES))
        .run(|resource, context| async move { pass(&resource, &context).await }, Context::retry, context.clone());
    context.drive(passes).await;
}

async fn pass(resource: &PartialObjectMeta<OzoneBucket>, context: &Context) -> Result<Action, PassError> {
    let Some(resource) = context.fetch_even_if_terminating(resource, READY).await? else {
        return Ok(Action::await_change());
    };
    let deletes = resource.spec.deletion_policy == BucketDeletionPolicy::Delete;
    if resource.metadata.deletion_timestamp.is_some() {
        if deletes
            && has_finalizer(&resource)
            && let Some(delay) = advance_deletion(context, &resource).await?
        {
            return Ok(Action::requeue(delay));
        }
        return set_finalizer(context, &resource, false).await.map(|()| Action::await_change());
    }
    set_finalizer(context, &resource, deletes).await?;
    let outcome = provision::provision(context, &resource).await;
    let is_ready = outcome.is_ok();
    report(context, &resource, outcome).await?;
    Ok(Action::requeue(if is_ready { POLL_WHEN_READY } else { POLL_OTHERWISE }))
}

/// Takes the deletion of the bucket a step further. Returns the delay until the next step, or `None` once the bucket is
/// deleted, or the operator has given up and left it in place.
async fn advance_deletion(context: &Context, resource: &OzoneBucket) -> Result<Option<Duration>, PassError> {
    let previous = resource.status.clone().unwrap_or_default();
    let not_ready = |cause| vec![condition_builder(resource).condition(READY, Some(false), cause)];
    match removal::advance(context, resource).await {
        Step::Finish => Ok(None),
        Step::Continue(sweep) => {
            publish(context, resource, previous.conditions, sweep).await?;
            Ok(Some(Duration::from_secs(1)))
        }
        Step::Wait(cause, sweep) => {
            publish(context, resource, not_ready(cause), sweep).await?;
            Ok(Some(POLL_OTHERWISE))
        }
        Step::GiveUp(cause) => {
            let note = format!("The bucket {} was not deleted: {}", resource.bucket_name(), cause.message);
            let kept = Cause::new("BucketKept", note);
            context.publish_event(resource, EventType::Warning, kept.reason, &kept.message).await;
            Ok(None)
        }
    }
}

fn has_finalizer(resource: &OzoneBucket) -> bool {
    resource.finalizers().iter().any(|name| name == FINALIZER)
}

async fn set_finalizer(context: &Context, resource: &OzoneBucket, wanted: bool) -> Result<(), PassError> {
    if has_finalizer(resource) == wanted {
        return Ok(());
    }
    let others = resource.finalizers().iter().map(String::as_str).filter(|name| *name != FINALIZER);
    let finalizers: Vec<_> = others.chain(wanted.then_some(FINALIZER)).collect();
    let patch = json!({"metadata": {"resourceVersion": resource.resource_version(), "finalizers": finalizers}});
    let api = context.api::<OzoneBucket>(&resource.namespace().unwrap_or_default());
    context.writes.inc();
    match api.patch(&resource.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await {
        Err(error) if !is_stale_write(&error) => Err(PassError::Finalizer(error)),
        _ => Ok(()),
    }
}

fn condition_builder(resource: &OzoneBucket) -> ConditionBuilder<'_> {
    let previous = resource.status.as_ref().map_or(&[][..], |status| &status.conditions);
    ConditionBuilder { previous, generation: resource.metadata.generation, now: Timestamp::now() }
}

async fn report(context: &Context, resource: &OzoneBucket, outcome: Result<Allowance, Cause>) -> Result<(), PassError> {
    let builder = condition_builder(resource);
    let room = outcome.as_ref().ok().and_then(Allowance::room);
    let provided = || Cause::new("Provided", format!("The Secret {} has the bucket's keys", resource.name_any()));
    let mut conditions = vec![builder.condition(READY, Some(outcome.is_ok()), outcome.err().unwrap_or_else(provided))];
    conditions.extend(room.map(|(has_room, cause)| builder.condition(WITHIN_LIMITS, Some(has_room), cause)));
    publish(context, resource, conditions, None).await
}

/// Writes the status if it has changed, and records an Event for each condition that has.
async fn publish(
    context: &Context,
    resource: &OzoneBucket,
    conditions: Vec<Condition>,
    deletion: Option<BucketSweep>,
) -> Result<(), PassError> {
    let previous = resource.status.clone().unwrap_or_default();
    let status = OzoneBucketStatus { conditions, bucket_name: resource.bucket_name(), user: resource.user(), deletion };
    if status != previous {
        context.write_status(resource, &status).await?;
        tenancy::announce(context, resource, &previous.conditions, &status.conditions).await;
    }
    Ok(())
}

fn admin_target(resource: &OzoneBucket) -> Target {
    Target::new(ADMIN_USER, &resource.bucket_name(), "")
}

/// Looks up the resource's bucket. Fails if a bucket of that name belongs to another user.
async fn find_bucket(om: &Om, resource: &OzoneBucket) -> Result<Option<Bucket>, Cause> {
    match om.bucket(admin_target(resource)).await {
        Ok(bucket) if bucket.owner == resource.user() => Ok(Some(bucket)),
        Ok(bucket) => Err(Cause::new("BucketTaken", format!("Someone else has a bucket named {}", bucket.name))),
        Err(refusal) if refusal.reason() == Reason::NoSuchBucket => Ok(None),
        Err(refusal) => Err(refusal.into()),
    }
}
