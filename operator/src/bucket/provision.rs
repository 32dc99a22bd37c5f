//! Creates an OzoneBucket's user, bucket and Secret, and keeps them in line with its spec.

use std::time::Duration;

use k8s_openapi::api::core::v1::Secret;
use kube::api::{ObjectMeta, PostParams};
use kube::{Resource, ResourceExt};
use ozone_client::Om;
use ozone_proto::write_request::Operation;
use ozone_proto::{AccessKey, Bucket, ErasureCode, Quota, Reason, Target};

use super::{admin_target, connect_to_cluster, find_bucket};
use crate::names::MANAGER;
use crate::quantity::parse_quantity;
use crate::resources::{OzoneBucket, OzoneCluster};
use crate::runtime::conditions::Cause;
use crate::runtime::context::Context;
use crate::store::KEY_OVERLAP;
use crate::store::client_env::client_variables;
use crate::store::identity::{SecretData, secret_data};

/// The annotation on the Secret that records the value of `keyRotation` for which its access key was created.
const ROTATION: &str = "ozone-rs.dev/key-rotation";

pub async fn provision(context: &Context, resource: &OzoneBucket) -> Result<(), Cause> {
    let (cluster, om) = connect_to_cluster(context, resource).await?;
    let user = resource.user();
    let secret = context.api::<Secret>(&resource.namespace().unwrap_or_default()).get_opt(&resource.name_any()).await?;
    let is_ours = |secret: &Secret| {
        secret.owner_references().iter().any(|owner| Some(&owner.uid) == resource.metadata.uid.as_ref())
    };
    if !secret.as_ref().is_none_or(is_ours) {
        return Err(Cause::new("SecretTaken", format!("There is another Secret named {}", resource.name_any())));
    }
    let bucket = find_bucket(&om, resource).await?;
    let keys = match om.access_keys(&user).await {
        Err(refusal) if refusal.reason() == Reason::NoSuchUser => vec![om.create_user(&user, true).await?],
        keys => keys?,
    };
    let code = ErasureCode::named(&resource.spec.replication);
    match &bucket {
        None => om.create_bucket(Target { actor: user, ..admin_target(resource) }, code).await?,
        Some(bucket) if code.is_some_and(|code| code != bucket.code()) => {
            let message =
                format!("The bucket exists with the replication {}, which cannot change", bucket.code().name());
            return Err(Cause::new("ReplicationDiffers", message));
        }
        Some(_) => {}
    }
    // The quota is set before the access key is handed out, so that it applies from the first write.
    configure(&om, resource, &bucket.unwrap_or_default()).await?;
    write_secret(context, (&cluster, &om), resource, secret, &keys).await
}

async fn configure(om: &Om, resource: &OzoneBucket, bucket: &Bucket) -> Result<(), Cause> {
    if let Some(quota) = &resource.spec.quota {
        let bytes = quota.size.as_deref().and_then(parse_quantity).unwrap_or_default() as u64;
        let keys = quota.keys.unwrap_or_default().try_into().unwrap_or_default();
        let wanted = Quota { bytes, keys, locked: (bytes, keys) != (0, 0) };
        if bucket.quota.unwrap_or_default() != wanted {
            om.write(admin_target(resource), Operation::SetQuota(wanted)).await?;
        }
    }
    if let Some(public) = resource.spec.public_read
        && om.bucket_access(admin_target(resource)).await?.public_read != public
    {
        om.write(admin_target(resource), Operation::SetPublicRead(public)).await?;
    }
    Ok(())
}

/// Makes sure that the Secret holds a working access key, and rotates the key if needed. If a new key never gets into
/// the Secret, the next pass creates another one, and the lost key expires.
async fn write_secret(
    context: &Context,
    (cluster, om): (&OzoneCluster, &Om),
    resource: &OzoneBucket,
    secret: Option<Secret>,
    working_keys: &[AccessKey],
) -> Result<(), Cause> {
    let stored = secret.as_ref().map(secret_data).unwrap_or_default();
    let [id, secret_key] =
        ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|name| stored.get(name).cloned().unwrap_or_default());
    let stored_rotation =
        secret.as_ref().and_then(|secret| secret.annotations().get(ROTATION)?.parse().ok()).unwrap_or(0);
    let rotation = resource.spec.key_rotation.max(stored_rotation);
    let key = match working_keys.iter().find(|key| key.id == id) {
        None => om.rotate_key(&resource.user(), Duration::ZERO).await?,
        Some(key) if key.expires_at_ms != 0 || rotation > stored_rotation => {
            om.rotate_key(&resource.user(), KEY_OVERLAP).await?
        }
        Some(_) => AccessKey { id, secret: secret_key, ..AccessKey::default() },
    };
    let wanted =
        client_variables(cluster, &key.id, &key.secret).into_iter().chain([("BUCKET_NAME", resource.bucket_name())]);
    let wanted: SecretData = wanted.map(|(name, text)| (name.to_owned(), text)).collect();
    if wanted.iter().all(|(name, text)| stored.get(name) == Some(text)) {
        return Ok(());
    }

    let exists = secret.is_some();
    let name = resource.name_any();
    let mut secret = secret.unwrap_or_else(|| {
        let owner_references = resource.controller_owner_ref(&()).map(|owner| vec![owner]);
        Secret {
            metadata: ObjectMeta { name: Some(name.clone()), owner_references, ..Default::default() },
            ..Default::default()
        }
    });
    secret.annotations_mut().insert(ROTATION.to_owned(), rotation.to_string());
    secret.string_data = Some(wanted);
    let secrets = context.api::<Secret>(&resource.namespace().unwrap_or_default());
    let params = PostParams { field_manager: Some(MANAGER.to_owned()), ..PostParams::default() };
    context.writes.inc();
    // Neither call can overwrite an unseen change: `replace` checks the resource version, and `create` fails if the
    // Secret exists.
    if exists {
        secrets.replace(&name, &params, &secret).await?
    } else {
        secrets.create(&params, &secret).await?
    };
    Ok(())
}
