//! Decides what to write, as a pure function of the spec and of what was observed.

use std::collections::BTreeMap;
use std::fmt;

use k8s_openapi::ByteString;
use kube::ResourceExt;
use ozone_core::settings::Settings;
use serde_json::{Value, json};

use super::budget::budget;
use super::chores::Chores;
use super::chores::rotation::AUTHORITY_INVALID;
use super::manifests::{self, Manifest, Revision, WorkloadState};
use super::observed::ObservedCluster;
use super::observed::image_check::CheckResult;
use super::observed::master_key::MASTER_KEY_INVALID;
use super::rollout::{Rollout, RolloutStep, Stage};
use super::{drift, guard};
use crate::resources::{OzoneCluster, Platform, PodSet};
use crate::runtime::conditions::Cause;
use crate::store::identity;

/// A merge patch for the identity Secret. It carries the resource version, so it fails if the Secret has changed.
pub struct IdentityPatch(pub Value);

impl fmt::Debug for IdentityPatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

/// One write that a pass makes to Kubernetes or to the store.
#[derive(Debug)]
pub enum Step {
    CreateIdentity,
    PatchIdentity(IdentityPatch),
    Apply(Manifest),
    /// Deletes the StatefulSet of this name and leaves its pods running, so that it can be made again with other claim
    /// templates.
    OrphanPods(String),
    /// Creates the check pod of this image.
    CreateCheckPod(String, Platform),
    /// Deletes the check pod of this name.
    DeleteCheckPod(String),
    Finalize,
}

/// Returns the steps to take, in order, or why none may be taken. No step stops an SCM, an OM or a datanode: the
/// rollout replaces those pods separately.
pub fn plan(
    cluster: &OzoneCluster,
    observed: &ObservedCluster,
    rollout: &Rollout,
    chores: &Chores,
) -> Result<Vec<Step>, Cause> {
    let settings = guard::settings(cluster)?;
    guard::check_names_are_free(cluster, observed)?;
    let Some(identity) = guard::identity(cluster, observed)? else { return Ok(vec![Step::CreateIdentity]) };

    if cluster.spec.tls.enabled && !chores.identity.contains_key(identity::CERTIFICATE) {
        return Err(chores
            .unfinished
            .clone()
            .unwrap_or_else(|| Cause::new(AUTHORITY_INVALID, "there is no certificate")));
    }

    if identity.bootstrap && chores.identity.get(identity::MASTER_KEY).is_none_or(String::is_empty) {
        return Err(chores
            .unfinished
            .clone()
            .unwrap_or_else(|| Cause::new(MASTER_KEY_INVALID, "there is no master key")));
    }

    let mut wanted = vec![manifests::admin_secret(cluster, &identity)];
    wanted.extend(manifests::services(cluster));
    for set in cluster.workloads() {
        if set.pool.is_none() {
            wanted.push(manifests::disruption_budget(set, &budget(set, observed, rollout)));
        }
        wanted.push(workload(set, observed, rollout, &settings, chores.gated_workloads.contains(&set.workload())));
    }

    let mut steps =
        Vec::from_iter(identity_patch(cluster, observed, rollout, chores).map(IdentityPatch).map(Step::PatchIdentity));
    steps.extend(wanted.into_iter().filter_map(|manifest| step_towards(manifest, observed)));
    steps.extend(checks(cluster, observed, rollout));
    steps.extend(matches!(rollout.stage, Stage::Finalizing { ask: true, .. }).then_some(Step::Finalize));
    Ok(steps)
}

/// The step that brings an object in line with its manifest, or `None` if there is nothing to do now.
fn step_towards(manifest: Manifest, observed: &ObservedCluster) -> Option<Step> {
    match observed.objects.get(&(manifest.kind, manifest.name.clone())) {
        Some(live) if !live["metadata"]["deletionTimestamp"].is_null() => None,
        Some(live) if manifests::has_other_claim_templates(live, &manifest) => Some(Step::OrphanPods(manifest.name)),
        Some(live) if drift::satisfies(live, &manifest.body) => None,
        _ => Some(Step::Apply(manifest)),
    }
}

/// The patch that brings the identity Secret up to date, or `None` if it already is.
fn identity_patch(
    cluster: &OzoneCluster,
    observed: &ObservedCluster,
    rollout: &Rollout,
    chores: &Chores,
) -> Option<Value> {
    let secret = observed.identity.as_ref()?;
    let owners = manifests::owners_of_data(cluster, secret.owner_references());
    let target = serde_json::to_string(&rollout.record.target).ok()?;
    let stored = identity::secret_data(secret);
    let mut wanted = chores.identity.clone();
    if observed.is_serving(cluster) {
        wanted.insert(identity::BOOTSTRAP.to_owned(), false.to_string());
    }
    let changed = stored.keys().chain(wanted.keys()).filter(|key| stored.get(*key) != wanted.get(*key));
    let data: BTreeMap<_, _> =
        changed.map(|key| (key, wanted.get(key).map(|text| ByteString(text.clone().into())))).collect();
    let settled = owners == secret.owner_references() && secret.annotations().get(manifests::TARGET) == Some(&target);
    let metadata = json!({
        "resourceVersion": secret.metadata.resource_version,
        "ownerReferences": owners,
        "annotations": {manifests::TARGET: target},
    });
    (!settled || !data.is_empty()).then(|| json!({"metadata": metadata, "data": data}))
}

/// The pod template that the set's workload should have now. An existing one is rendered again only on its turn in a
/// rollout, so a new operator version that renders templates differently restarts no pod.
pub fn template(set: PodSet<'_>, observed: &ObservedCluster, rollout: &Rollout, settings: &Settings) -> Value {
    let turn = rollout.turn().filter(|turn| turn.workload == set.workload());
    let applied = observed.workload(set).and_then(manifests::applied_template);
    match applied {
        Some(applied) if !turn.is_some_and(|turn| matches!(turn.next, RolloutStep::ApplyTemplate)) => applied,
        _ => {
            let target = &rollout.record.target.image;
            // In a combined pod, the other roles keep their images until their own turns.
            let kept = |role| Revision::of(applied.as_ref()?, role).own_image;
            let image_of = |role| match turn {
                Some(turn) if turn.role == role => target.clone(),
                _ => kept(role).or_else(|| rollout.in_force.clone()).unwrap_or_else(|| target.clone()),
            };
            manifests::pod_template(set, image_of, settings, observed.platform)
        }
    }
}

fn workload(
    set: PodSet<'_>,
    observed: &ObservedCluster,
    rollout: &Rollout,
    settings: &Settings,
    gated: bool,
) -> Manifest {
    let state = WorkloadState {
        live: observed.workload(set),
        // A paused Deployment that has no pods yet would never get any.
        paused: rollout.record.paused && rollout.turn().is_some() && observed.pods_in(set).next().is_some(),
        gated,
        // A StatefulSet that is made again loses the template that it is keeping until its turn.
        may_lower_size: rollout.turn().is_none(),
    };
    manifests::workload(set, template(set, observed, rollout, settings), state)
}

/// The steps that create missing image check pods, and delete those that are evicted or no longer needed.
fn checks(cluster: &OzoneCluster, observed: &ObservedCluster, rollout: &Rollout) -> Vec<Step> {
    let wanted: BTreeMap<_, _> =
        rollout.checks().map(|image| (manifests::check_pod_name(cluster, image), image)).collect();
    let obsolete =
        observed.checks.iter().filter(|(name, found)| !wanted.contains_key(*name) || **found == CheckResult::Evicted);
    let missing = wanted.iter().filter(|(name, _)| !observed.checks.contains_key(*name));
    let drops = obsolete.map(|(name, _)| Step::DeleteCheckPod(name.clone()));
    drops.chain(missing.map(|(_, image)| Step::CreateCheckPod((*image).to_owned(), observed.platform))).collect()
}
