//! Claims the datanodes' volumes again, under the names that the backup records.

use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use serde_json::{Value, json};

use super::step::{Stop, wait};
use crate::backup::record::RecordedClaim;
use crate::backup::task_pod;
use crate::resources::OzoneRestore;
use crate::runtime::context::Context;

/// What a recorded claim needs next.
#[derive(Debug, PartialEq)]
enum Need {
    Nothing,
    Create(Value),
    /// The user or Kubernetes must act first.
    Await(String),
}

fn need(
    recorded: &RecordedClaim,
    namespace: &str,
    claim: Option<&PersistentVolumeClaim>,
    volume: Option<&PersistentVolume>,
) -> Need {
    let RecordedClaim { name, labels, volume: volume_name } = recorded;
    if let Some(claim) = claim {
        let names_volume = claim.spec.as_ref().is_some_and(|spec| spec.volume_name.is_some());
        let is_bound = claim.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Bound"));
        // A claim that names no volume was made by the user for an empty one, and may bind only once it has a pod.
        return match (is_bound || !names_volume) && claim.metadata.deletion_timestamp.is_none() {
            true => Need::Nothing,
            false => Need::Await(format!("the claim {name} is not bound to its volume")),
        };
    }
    let Some(spec) = volume.and_then(|volume| volume.spec.as_ref()) else {
        return Need::Await(format!(
            "there is no PersistentVolume {volume_name}: create it, or the claim {name} for the volume's new name, or \
             list that claim in spec.lostClaims"
        ));
    };
    // The operator changes no volume, so that a restore cannot take one that is not the user's.
    if let Some(holder) = &spec.claim_ref {
        let holder_name = [&holder.namespace, &holder.name].map(|part| part.clone().unwrap_or_default()).join("/");
        if holder.uid.is_some() || holder_name != format!("{namespace}/{name}") {
            let patch = json!({"spec": {"claimRef": {"namespace": namespace, "name": name, "uid": null}}});
            return Need::Await(format!(
                "the PersistentVolume {volume_name} is kept for the claim {holder_name}; if that claim is gone, run: \
                 kubectl patch pv {volume_name} -p '{patch}'"
            ));
        }
    }
    Need::Create(json!({
        "metadata": {"name": name, "labels": labels},
        "spec": {
            "volumeName": volume_name,
            "accessModes": spec.access_modes,
            "storageClassName": spec.storage_class_name.as_deref().unwrap_or_default(),
            "resources": {"requests": spec.capacity},
        },
    }))
}

/// Returns once every claim exists and is bound. Until then the pods must not start, as they would get empty volumes.
pub async fn restore(context: &Context, restore: &OzoneRestore, recorded: &[RecordedClaim]) -> Result<(), Stop> {
    let namespace = restore.namespace().unwrap_or_default();
    let claims = context.api::<PersistentVolumeClaim>(&namespace).list(&ListParams::default()).await?;
    let mut awaited = Vec::new();
    let mut binding = 0;
    for recorded in recorded.iter().filter(|claim| !restore.spec.lost_claims.contains(&claim.name)) {
        let claim = claims.iter().find(|claim| claim.name_any() == recorded.name);
        let volume = match claim {
            Some(_) => None,
            None => Api::<PersistentVolume>::all(context.client.clone()).get_opt(&recorded.volume).await?,
        };
        match need(recorded, &namespace, claim, volume.as_ref()) {
            Need::Nothing => {}
            Need::Await(why) => awaited.push(why),
            Need::Create(manifest) => {
                task_pod::create::<PersistentVolumeClaim>(context, &namespace, manifest).await.map_err(Stop::Wait)?;
                binding += 1;
            }
        }
    }
    let first = awaited.first().map_or("they are being bound", String::as_str);
    match awaited.len() + binding {
        0 => Ok(()),
        count => Err(wait("AwaitingVolumes", format!("Waiting for {count} of the datanodes' volumes: {first}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_is_made_only_for_a_volume_that_is_free_for_it() {
        let recorded = RecordedClaim { name: "data-0".to_owned(), labels: [].into(), volume: "pv".to_owned() };
        let held = |namespace: &str, uid: Option<&str>| json!({"spec": {"claimRef": {"namespace": namespace, "name": "data-0", "uid": uid}}});
        let claim =
            |volume: Option<&str>, phase: &str| json!({"spec": {"volumeName": volume}, "status": {"phase": phase}});
        for (claim, volume, expected) in [
            (json!(null), json!(null), "no PersistentVolume pv"),
            (json!(null), json!({"spec": {}}), "Create"),
            (json!(null), held("ours", None), "Create"),
            (json!(null), held("ours", Some("old")), "kubectl patch pv pv"),
            (json!(null), held("theirs", None), "kept for the claim theirs/data-0"),
            (claim(Some("pv"), "Pending"), json!(null), "not bound"),
            (claim(Some("renamed"), "Bound"), json!(null), "Nothing"),
            (claim(None, "Pending"), json!(null), "Nothing"),
        ] {
            let claim: Option<_> = serde_json::from_value(claim).unwrap();
            let volume: Option<_> = serde_json::from_value(volume).unwrap();
            let found = format!("{:?}", need(&recorded, "ours", claim.as_ref(), volume.as_ref()));
            assert!(found.contains(expected), "{found}");
        }
    }
}
