//! Decides what to write, as a pure function of the spec and of what was observed.

use k8s_openapi::ByteString;
use ozone_core::settings::Settings;
use serde_json::{Value, json};

use super::manifests::{self, Manifest};
use super::observe::Observed;
use super::pods::PodView;
use super::{drift, guard};
use crate::conditions::Cause;
use crate::identity::{self, Identity};
use crate::names::Role;
use crate::resources::OzoneCluster;

#[derive(Debug)]
pub enum Step {
    CreateIdentity,
    /// A merge patch, which names no key and so can overwrite none.
    AmendIdentity(Value),
    Apply(Manifest),
    /// Deletes a pod, so that its StatefulSet makes it again from the present template.
    Replace(PodView),
}

/// The steps to take, in order, or why none may be taken.
pub fn plan(cluster: &OzoneCluster, observed: &Observed) -> Result<Vec<Step>, Cause> {
    let settings = guard::settings(cluster)?;
    guard::names_are_free(cluster, observed)?;
    let Some(identity) = guard::identity(cluster, observed)? else { return Ok(vec![Step::CreateIdentity]) };

    let mut wanted = vec![manifests::admin_secret(cluster, &identity)];
    for role in Role::ALL {
        wanted.push(manifests::service(cluster, role));
        wanted.push(manifests::disruption_budget(cluster, role));
        wanted.push(manifests::workload(cluster, role, template(cluster, observed, role, &settings)));
    }
    wanted.retain(|wanted| {
        let live = observed.objects.get(&(wanted.kind, wanted.name.clone()));
        !live.is_some_and(|live| drift::satisfies(live, &wanted.body))
    });

    let amendment = amend_identity(cluster, observed, &identity).map(Step::AmendIdentity);
    let replacement = next_to_replace(cluster, observed).cloned().map(Step::Replace);
    Ok(amendment.into_iter().chain(wanted.into_iter().map(Step::Apply)).chain(replacement).collect())
}

fn amend_identity(cluster: &OzoneCluster, observed: &Observed, identity: &Identity) -> Option<Value> {
    let metadata = &observed.identity.as_ref()?.metadata;
    let live_owners = metadata.owner_references.clone().unwrap_or_default();
    let others = live_owners.iter().filter(|owner| Some(&owner.uid) != cluster.metadata.uid.as_ref());
    let owners: Vec<_> = others.cloned().chain(manifests::owner_of_data(cluster)).collect();
    let formed = identity.bootstrap && observed.is_serving(cluster);
    let mut patch = json!({"metadata": {"resourceVersion": metadata.resource_version, "ownerReferences": owners}});
    if formed {
        patch["data"] = json!({identity::BOOTSTRAP: ByteString(b"false".to_vec())});
    }
    (formed || owners != live_owners).then_some(patch)
}

/// A template is rendered anew only when the spec changes, so a new operator that renders otherwise restarts no pod.
fn template(cluster: &OzoneCluster, observed: &Observed, role: Role, settings: &Settings) -> Value {
    let keep = |applied: &Value| {
        // A gateway must never be newer than the servers that it calls.
        let must_wait = role == Role::Gateway
            && applied["spec"]["containers"][0]["image"] != cluster.spec.image.as_str()
            && !servers_are_current(cluster, observed);
        must_wait || applied["metadata"]["annotations"][manifests::REVISION] == manifests::revision(cluster, role)
    };
    let applied = observed.workload(cluster, role).and_then(manifests::applied_template);
    applied.filter(keep).unwrap_or_else(|| manifests::pod_template(cluster, role, settings))
}

fn servers_are_current(cluster: &OzoneCluster, observed: &Observed) -> bool {
    Role::STATEFUL.into_iter().all(|role| observed.is_up(cluster, role) && outdated(cluster, observed, role).is_empty())
}

pub fn outdated<'a>(cluster: &OzoneCluster, observed: &'a Observed, role: Role) -> Vec<&'a PodView> {
    let revision = manifests::revision(cluster, role);
    observed.pods(role).filter(|pod| pod.revision != revision).collect()
}

/// Only a pod that runs no process is replaced: stopping it cannot cost a quorum, and needs no answer from it.
fn next_to_replace<'a>(cluster: &OzoneCluster, observed: &'a Observed) -> Option<&'a PodView> {
    // Until the StatefulSet's controller has seen the new template, it would make the same pod again.
    let has_new_template = |role: &Role| {
        observed.workload(cluster, *role).is_some_and(|live| {
            let revision = &live["spec"]["template"]["metadata"]["annotations"][manifests::REVISION];
            *revision == manifests::revision(cluster, *role)
                && live["status"]["observedGeneration"] == live["metadata"]["generation"]
        })
    };
    let mut pods =
        Role::STATEFUL.into_iter().filter(has_new_template).flat_map(|role| outdated(cluster, observed, role));
    pods.find(|pod| pod.stuck.is_some() && !pod.stopping)
}
