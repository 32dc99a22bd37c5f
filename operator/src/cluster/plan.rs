//! Decides what to write, as a pure function of the spec and of what was observed.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use kube::ResourceExt;
use ozone_core::settings::Settings;
use serde_json::{Value, json};

use super::manifests::{self, Manifest};
use super::observe::Observed;
use super::rollout::check::Finding;
use super::rollout::{Move, Rollout, Stage};
use super::{drift, guard};
use crate::conditions::Cause;
use crate::identity::{self, Identity};
use crate::names::Role;
use crate::resources::OzoneCluster;

#[derive(Debug)]
pub enum Step {
    CreateIdentity,
    /// A merge patch, which names no key that is in use and so can overwrite none.
    AmendIdentity(Value),
    Apply(Manifest),
    /// Creates the check pod of this image.
    Check(String),
    /// Deletes the check pod of this name.
    DropCheck(String),
    Finalize,
}

/// The steps to take, in order, or why none may be taken. None of them stops a server: the rollout's replacement does.
pub fn plan(cluster: &OzoneCluster, observed: &Observed, rollout: &Rollout) -> Result<Vec<Step>, Cause> {
    let settings = guard::settings(cluster)?;
    guard::names_are_free(cluster, observed)?;
    let Some(identity) = guard::identity(cluster, observed)? else { return Ok(vec![Step::CreateIdentity]) };

    let mut wanted = vec![manifests::admin_secret(cluster, &identity)];
    for role in Role::ALL {
        wanted.push(manifests::service(cluster, role));
        wanted.push(manifests::disruption_budget(cluster, role));
        wanted.push(workload(cluster, observed, rollout, role, &settings));
    }
    wanted.retain(|wanted| {
        let live = observed.objects.get(&(wanted.kind, wanted.name.clone()));
        !live.is_some_and(|live| drift::satisfies(live, &wanted.body))
    });

    let mut steps = Vec::from_iter(amend_identity(cluster, observed, rollout, &identity).map(Step::AmendIdentity));
    steps.extend(wanted.into_iter().map(Step::Apply));
    steps.extend(checks(cluster, observed, rollout));
    steps.extend(matches!(rollout.stage, Stage::Finalizing { ask: true, .. }).then_some(Step::Finalize));
    Ok(steps)
}

fn amend_identity(
    cluster: &OzoneCluster,
    observed: &Observed,
    rollout: &Rollout,
    identity: &Identity,
) -> Option<Value> {
    let secret = observed.identity.as_ref()?;
    let others = secret.owner_references().iter().filter(|owner| Some(&owner.uid) != cluster.metadata.uid.as_ref());
    let owners: Vec<_> = others.cloned().chain(manifests::owner_of_data(cluster)).collect();
    let target = serde_json::to_string(&rollout.record.target).ok()?;
    let mut data = BTreeMap::new();
    if identity.bootstrap && observed.is_serving(cluster) {
        data.insert(identity::BOOTSTRAP, ByteString(b"false".to_vec()));
    }
    if !secret.data.as_ref()?.contains_key(identity::RECON_TOKEN) {
        let token = identity.token_keys.standing_token(Role::Recon.in_store());
        data.insert(identity::RECON_TOKEN, ByteString(token.into_bytes()));
    }
    let settled = owners == secret.owner_references() && secret.annotations().get(manifests::TARGET) == Some(&target);
    let metadata = json!({
        "resourceVersion": secret.metadata.resource_version,
        "ownerReferences": owners,
        "annotations": {manifests::TARGET: target},
    });
    (!settled || !data.is_empty()).then(|| json!({"metadata": metadata, "data": data}))
}

/// A template is rendered anew only on its role's turn, so a new operator that renders otherwise restarts no pod.
fn workload(
    cluster: &OzoneCluster,
    observed: &Observed,
    rollout: &Rollout,
    role: Role,
    settings: &Settings,
) -> Manifest {
    let turn = rollout.turn().filter(|turn| turn.role == role);
    let applied = observed.workload(cluster, role).and_then(manifests::applied_template);
    // A paused Deployment that has no pods yet would never get any.
    let paused = rollout.record.paused && rollout.turn().is_some() && observed.pods(role).next().is_some();
    let template = applied.filter(|_| !turn.is_some_and(|turn| matches!(turn.next, Move::Template)));
    let template = template.unwrap_or_else(|| {
        let image = rollout.in_force.as_ref().filter(|_| turn.is_none()).unwrap_or(&rollout.record.target.image);
        manifests::pod_template(cluster, role, image, settings)
    });
    manifests::workload(cluster, role, template, paused)
}

fn checks(cluster: &OzoneCluster, observed: &Observed, rollout: &Rollout) -> Vec<Step> {
    let wanted: BTreeMap<_, _> = rollout.checks().map(|image| (manifests::check_name(cluster, image), image)).collect();
    let spent =
        observed.checks.iter().filter(|(name, found)| !wanted.contains_key(*name) || **found == Finding::Abandoned);
    let missing = wanted.iter().filter(|(name, _)| !observed.checks.contains_key(*name));
    let drops = spent.map(|(name, _)| Step::DropCheck(name.clone()));
    drops.chain(missing.map(|(_, image)| Step::Check((*image).to_owned()))).collect()
}
