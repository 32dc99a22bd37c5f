//! What follows when an OzoneBucket goes: its keys end, and under the policy `Delete` its bucket goes too.

use std::collections::BTreeMap;

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::api::ListParams;
use kube::core::DeserializeGuard;
use kube::runtime::events::EventType;
use kube::{Resource, ResourceExt};
use ozone_client::{Cluster, Om};
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::write_request::{DeleteKey, DeleteKeys, Operation};
use ozone_proto::{Empty, ListRequest, Reason, User};

use super::{UNAVAILABLE, as_admin, find_bucket, reach};
use crate::resources::{BUCKET_USER_SUFFIX, OzoneBucket, OzoneCluster};
use crate::runtime::conditions::Cause;
use crate::runtime::context::Context;

/// After this, a store that does not answer no longer holds up the resource, or its namespace.
const GIVE_UP_AFTER: SignedDuration = SignedDuration::from_secs(120);
const PAGES_A_PASS: usize = 100;

/// Takes the deletion of the bucket a step further. True once it is done, or is given up and the data kept.
pub async fn is_over(context: &Context, resource: &OzoneBucket) -> bool {
    let since = resource.metadata.deletion_timestamp.as_ref().map_or(Timestamp::MIN, |time| time.0);
    match delete(context, resource).await {
        Ok(is_done) => is_done,
        Err(cause) if cause.reason == UNAVAILABLE && Timestamp::now().duration_since(since) < GIVE_UP_AFTER => false,
        Err(cause) => {
            let note = format!("The bucket {} was not deleted: {}", resource.bucket_name(), cause.message);
            context.announce(resource, EventType::Warning, "BucketKept", &Cause::new("BucketKept", note).message).await;
            true
        }
    }
}

async fn delete(context: &Context, resource: &OzoneBucket) -> Result<bool, Cause> {
    let (_, om) = reach(context, resource).await?;
    if let Some(bucket) = find_bucket(&om, resource).await? {
        if !om.snapshots(&bucket.name).await?.is_empty() {
            return Err(Cause::new("HasSnapshots", "it has snapshots"));
        }
        for key in om.access_keys(&bucket.owner).await? {
            om.revoke_key(&bucket.owner, &key.id).await?;
        }
        let is_empty = empty(&om, resource).await?;
        match om.write(as_admin(resource), Operation::DeleteBucket(Empty {})).await {
            Err(refusal) if refusal.reason() == Reason::BucketNotEmpty && !is_empty => return Ok(false),
            deleted => deleted?,
        };
    }
    // A user who owns another bucket stays, without keys.
    drop(om.delete_user(&resource.user()).await);
    Ok(true)
}

/// Gives whether the bucket had no key to begin with.
async fn empty(om: &Om, resource: &OzoneBucket) -> Result<bool, Cause> {
    let mut request =
        ListRequest { target: Some(as_admin(resource)), limit: MAX_PAGE_ENTRIES, ..ListRequest::default() };
    for _ in 0..PAGES_A_PASS {
        let page = om.list_keys(request.clone()).await?;
        if page.keys.is_empty() {
            break;
        }
        let keys = page.keys.into_iter().map(|listed| DeleteKey { key: listed.key, condition: None }).collect();
        om.write(as_admin(resource), Operation::DeleteKeys(DeleteKeys { keys })).await?;
        request.after = page.last;
    }
    Ok(request.after.is_empty())
}

/// Ends the keys of OzoneBuckets that are gone, or no longer allowed. This needs no finalizer, and misses no deletion.
pub async fn revoke_abandoned_keys(context: &Context, cluster: &OzoneCluster, store: &Cluster) {
    if let Err(cause) = sweep(context, cluster, store.om()).await {
        tracing::debug!(cause = cause.message, "cannot look for the keys of deleted OzoneBuckets");
    }
}

async fn sweep(context: &Context, cluster: &OzoneCluster, om: &Om) -> Result<(), Cause> {
    // The users come first. A resource exists before its key, so a new one is never taken for gone.
    let (mut by_namespace, mut after) = (BTreeMap::<String, Vec<(String, User)>>::new(), String::new());
    loop {
        let page = om.list_users(&after).await?;
        let Some(last) = page.last() else { break };
        after.clone_from(&last.name);
        for user in page.into_iter().filter(|user| user.confined && !user.access_keys.is_empty()) {
            if let Some((name, namespace)) =
                user.name.strip_suffix(BUCKET_USER_SUFFIX).and_then(|it| it.split_once('@'))
            {
                by_namespace.entry(namespace.to_owned()).or_default().push((name.to_owned(), user));
            }
        }
    }
    for (namespace, users) in by_namespace {
        let resources = match cluster.allows_buckets_from(&namespace) {
            true => match context.api::<DeserializeGuard<OzoneBucket>>(&namespace).list(&ListParams::default()).await {
                Ok(list) => list.items,
                Err(error) => {
                    tracing::warn!(namespace, %error, "cannot list the OzoneBuckets, so their keys stay");
                    continue;
                }
            },
            false => Vec::new(),
        };
        let is_here = |resource: &OzoneBucket| {
            let (theirs, ours) = (resource.cluster_names(), cluster.names());
            (theirs.cluster, theirs.namespace) == (ours.cluster, ours.namespace)
        };
        for (name, user) in users {
            let resource = resources.iter().find(|resource| resource.meta().name.as_ref() == Some(&name));
            let is_wanted = resource.is_some_and(|resource| resource.0.as_ref().map_or(true, is_here));
            for id in user.access_keys.iter().filter(|_| !is_wanted) {
                tracing::info!(cluster = cluster.name_any(), user = user.name, "revoking the key of an OzoneBucket");
                om.revoke_key(&user.name, id).await?;
            }
        }
    }
    Ok(())
}
