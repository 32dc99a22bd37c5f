//! Creates an OzoneBucket's user, bucket and Secret, and keeps them in line with its spec.

use kube::ResourceExt;
use ozone_client::Om;
use ozone_proto::write_request::Operation;
use ozone_proto::{Bucket, ErasureCode, Quota, Reason, SnapshotSchedule, Target};

use super::limits::{Allowance, explain_new_bucket, explain_schedule, unless_unsupported};
use super::{admin_target, find_bucket, settings};
use crate::quantity::parse_quantity;
use crate::resources::{BucketQuota, OzoneBucket, TenantResource};
use crate::runtime::conditions::Cause;
use crate::runtime::context::Context;
use crate::tenancy::{UNAVAILABLE, connect_to_cluster, key_secret};

/// Provides what the spec asks for, and returns the limits of the resource's namespace.
pub async fn provision(context: &Context, resource: &OzoneBucket) -> Result<Allowance, Cause> {
    let (cluster, om) = connect_to_cluster(context, resource).await?;
    // The limits are in force before the namespace gets a bucket or an access key.
    let allowance = Allowance::enforce(&om, &cluster, &resource.namespace().unwrap_or_default()).await;
    let user = resource.user();
    let secret = key_secret::find(context, &cluster, resource).await?;
    let bucket = find_bucket(&om, resource).await?;
    let allowance = match allowance {
        Ok(allowance) => allowance,
        // Deleting the Secret must end a leaked key, even while the limits cannot be enforced.
        Err(cause) if bucket.is_some() => {
            let keys = om.access_keys(&user).await?;
            return key_secret::write(context, (&cluster, &om), resource, secret, &keys).await.and(Err(cause));
        }
        Err(cause) => return Err(cause),
    };
    let code = ErasureCode::named(&resource.spec.replication);
    let layout = resource.spec.layout();
    if bucket.is_none() {
        allowance.check_new_bucket(code)?;
        // An application must not start to write to a bucket that lacks the protection that it was promised.
        settings::check_finalized(&om, &resource.spec).await?;
    }
    let keys = match om.access_keys(&user).await {
        Err(refusal) if refusal.reason() == Reason::NoSuchUser => vec![om.create_user(&user, true).await?],
        keys => keys?,
    };
    match &bucket {
        None => om
            .create_bucket(Target { actor: user, ..admin_target(resource) }, code, layout.unwrap_or_default())
            .await
            .map_err(explain_new_bucket)?,
        Some(bucket) if code.is_some_and(|code| code != bucket.code()) => {
            let message =
                format!("The bucket exists with the replication {}, which cannot change", bucket.code().name());
            return Err(Cause::new("ReplicationDiffers", message));
        }
        Some(bucket) if layout.is_some_and(|layout| layout != bucket.layout()) => {
            let found = bucket.layout().name().to_lowercase();
            let message = format!("The bucket exists with the layout {found}, which cannot change");
            return Err(Cause::new("LayoutDiffers", message));
        }
        Some(_) => {}
    }
    // The quota and the settings come before the access key is handed out, so that they apply from the first write.
    let bucket = bucket.unwrap_or_default();
    set_quota(&om, resource, &bucket).await?;
    let settings = match settings::update(&om, resource, &bucket).await {
        Err(cause) if cause.reason == UNAVAILABLE => return Err(cause),
        // No key is handed out for a bucket that lacks its protection. Deleting the Secret must still end a leaked one.
        Err(cause) if secret.is_none() => {
            for key in &keys {
                om.revoke_key(&resource.user(), &key.id).await?;
            }
            return Err(cause);
        }
        outcome => outcome,
    };
    // A refusal of the settings, of public reads or of the schedule must stop neither the others nor a key's rotation.
    let public_read = set_public_read(&om, resource, &allowance).await;
    let schedule = set_schedule(&om, resource).await;
    key_secret::write(context, (&cluster, &om), resource, secret, &keys).await?;
    settings.and(public_read).and(schedule).map(|()| allowance)
}

/// The quota in OM's terms, where zero means no limit. A limit that cannot be read is refused, and not lifted.
fn wanted_quota(quota: &BucketQuota) -> Result<Quota, Cause> {
    let invalid = |message| Cause::new("InvalidQuota", message);
    let bytes = quota.size.as_deref().map_or(Some(0.0), parse_quantity).filter(|bytes| *bytes >= 0.0);
    // Rounding down would turn a fraction of a byte into no limit.
    let bytes = bytes.ok_or_else(|| invalid("quota.size must be a size such as 100Gi"))?.ceil() as u64;
    let keys = quota.keys.map_or(Ok(0), u64::try_from).map_err(|_| invalid("quota.keys must be at least 1"))?;
    Ok(Quota { bytes, keys, locked: (bytes, keys) != (0, 0) })
}

async fn set_quota(om: &Om, resource: &OzoneBucket, bucket: &Bucket) -> Result<(), Cause> {
    if let Some(quota) = &resource.spec.quota {
        let wanted = wanted_quota(quota)?;
        if bucket.quota.unwrap_or_default() != wanted {
            om.write(admin_target(resource), Operation::SetQuota(wanted)).await?;
        }
    }
    Ok(())
}

async fn set_public_read(om: &Om, resource: &OzoneBucket, allowance: &Allowance) -> Result<(), Cause> {
    let Some(public) = resource.spec.public_read else { return Ok(()) };
    if public {
        allowance.check_public()?;
    }
    if om.bucket_access(admin_target(resource)).await?.public_read != public {
        om.write(admin_target(resource), Operation::SetPublicRead(public)).await?;
    }
    Ok(())
}

/// Sets the schedule of the spec. Without one, it removes a schedule that a resource declared.
async fn set_schedule(om: &Om, resource: &OzoneBucket) -> Result<(), Cause> {
    let bucket = resource.bucket_name();
    let wanted = resource.spec.snapshots.as_ref().map(|snapshots| SnapshotSchedule {
        cron: snapshots.schedule.clone(),
        // OM refuses zero, with a message that gives the range.
        keep: snapshots.keep.try_into().unwrap_or(0),
        declared: true,
    });
    let stored = unless_unsupported(om.snapshot_schedule(&bucket).await)?.schedule;
    match stored {
        // Replacing an admin's schedule would let a tenant delete the snapshots that it keeps.
        Some(stored) if !stored.declared => wanted.map_or(Ok(()), |_| {
            Err(Cause::new("ScheduleTaken", "An admin has set the bucket's snapshot schedule, and it stays in force"))
        }),
        stored if stored == wanted => Ok(()),
        _ => om.set_snapshot_schedule(&bucket, wanted).await.map_err(explain_schedule),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_absent_limit_means_none_and_an_unreadable_one_is_refused() {
        for (size, keys, expected) in [
            (None, None, Some((0, 0, false))),
            (Some("1Ki"), None, Some((1024, 0, true))),
            (None, Some(5), Some((0, 5, true))),
            (Some("lots"), None, None),
            (Some("-1"), None, None),
            (None, Some(-1), None),
        ] {
            let quota = wanted_quota(&BucketQuota { size: size.map(str::to_owned), keys }).ok();
            assert_eq!(quota.map(|quota| (quota.bytes, quota.keys, quota.locked)), expected, "{size:?} {keys:?}");
        }
    }
}
