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
use super::manifests::{self, Manifest};
use super::observed::Observed;
use super::observed::image_check::Finding;
use super::rollout::{Move, Rollout, Stage};
use super::{drift, guard};
use crate::names::Role;
use crate::resources::OzoneCluster;
use crate::runtime::conditions::Cause;
use crate::store::identity;

/// A merge patch, which applies only to the Secret as it was read.
pub struct Amendment(pub Value);

impl fmt::Debug for Amendment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

#[derive(Debug)]
pub enum Step {
    CreateIdentity,
    AmendIdentity(Amendment),
    Apply(Manifest),
    /// Creates the check pod of this image.
    Check(String),
    /// Deletes the check pod of this name.
    DropCheck(String),
    Finalize,
}

/// The steps to take, in order, or why none may be taken. None of them stops a server: the rollout's replacement does.
pub fn plan(
    cluster: &OzoneCluster,
    observed: &Observed,
    rollout: &Rollout,
    chores: &Chores,
) -> Result<Vec<Step>, Cause> {
    let settings = guard::settings(cluster)?;
    guard::names_are_free(cluster, observed)?;
    let Some(identity) = guard::identity(cluster, observed)? else { return Ok(vec![Step::CreateIdentity]) };

    if cluster.spec.tls.enabled && !chores.identity.contains_key(identity::CERTIFICATE) {
        return Err(chores
            .unfinished
            .clone()
            .unwrap_or_else(|| Cause::new(AUTHORITY_INVALID, "there is no certificate")));
    }

    let mut wanted = vec![manifests::admin_secret(cluster, &identity), manifests::seed_service(cluster)];
    for role in Role::ALL {
        wanted.push(manifests::service(cluster, role));
        wanted.push(manifests::disruption_budget(cluster, role, &budget(cluster, observed, rollout, role)));
        wanted.push(workload(cluster, observed, rollout, role, &settings));
    }
    wanted.retain(|wanted| {
        let live = observed.objects.get(&(wanted.kind, wanted.name.clone()));
        !live.is_some_and(|live| drift::satisfies(live, &wanted.body))
    });

    let mut steps =
        Vec::from_iter(amend_identity(cluster, observed, rollout, chores).map(Amendment).map(Step::AmendIdentity));
    steps.extend(wanted.into_iter().map(Step::Apply));
    steps.extend(checks(cluster, observed, rollout));
    steps.extend(matches!(rollout.stage, Stage::Finalizing { ask: true, .. }).then_some(Step::Finalize));
    Ok(steps)
}

fn amend_identity(cluster: &OzoneCluster, observed: &Observed, rollout: &Rollout, chores: &Chores) -> Option<Value> {
    let secret = observed.identity.as_ref()?;
    let owners = manifests::owners_of_data(cluster, secret.owner_references());
    let target = serde_json::to_string(&rollout.record.target).ok()?;
    let (held, mut wanted) = (identity::texts(secret), chores.identity.clone());
    if observed.is_serving(cluster) {
        wanted.insert(identity::BOOTSTRAP.to_owned(), false.to_string());
    }
    let changed = held.keys().chain(wanted.keys()).filter(|key| held.get(*key) != wanted.get(*key));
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
    manifests::workload(cluster, role, template, paused, observed.workload(cluster, role))
}

fn checks(cluster: &OzoneCluster, observed: &Observed, rollout: &Rollout) -> Vec<Step> {
    let wanted: BTreeMap<_, _> = rollout.checks().map(|image| (manifests::check_name(cluster, image), image)).collect();
    let spent =
        observed.checks.iter().filter(|(name, found)| !wanted.contains_key(*name) || **found == Finding::Abandoned);
    let missing = wanted.iter().filter(|(name, _)| !observed.checks.contains_key(*name));
    let drops = spent.map(|(name, _)| Step::DropCheck(name.clone()));
    drops.chain(missing.map(|(_, image)| Step::Check((*image).to_owned()))).collect()
}
