//! Looks after the claims: their labels, owners and sizes, and the pods of a pool that is gaining a volume.

use super::{Chores, EXPANDING, MARKING, Task};
use crate::cluster::manifests::{self, Revision};
use crate::cluster::observed::ObservedCluster;
use crate::cluster::observed::claims::Claim;
use crate::names::Role;
use crate::quantity::{is_less, parse_quantity};
use crate::resources::{OzoneCluster, PodSet};

/// Kubernetes lets a claim's request be lowered only to more than the volume's size. This is how much more.
const LEAST_GROWTH_BYTES: f64 = 1024.0 * 1024.0;

/// How many volumes the live StatefulSet gives a datanode.
pub(super) fn in_template(set: PodSet<'_>, observed: &ObservedCluster) -> u16 {
    observed.workload(set).map_or(0, |live| Revision::of(&live["spec"]["template"], Role::Datanode).datanode_volumes)
}

impl Chores {
    /// Deletes a pod's claims. Without them `effective_cluster` no longer counts the pod, so its StatefulSet shrinks.
    pub(super) fn delete_claims(&mut self, set: PodSet<'_>, observed: &ObservedCluster, ordinal: u16) {
        let claims = observed.claims.iter().filter(|claim| claim.ordinal(set) == Some(ordinal));
        self.tasks.extend(claims.map(|claim| Task::DeleteClaim(claim.into())));
    }

    pub(super) fn look_after_volumes(&mut self, cluster: &OzoneCluster, observed: &ObservedCluster) {
        for set in cluster.pod_sets() {
            for claim in observed.claims.iter().filter(|claim| claim.ordinal(set).is_some()) {
                self.resize(set, observed, claim);
                self.mark(set, claim);
            }
        }
        cluster.pod_sets_of(Role::Datanode).for_each(|set| self.stand_in_for_stateful_set(set, observed));
    }

    /// Labels a claim that was made by hand, and sets a claim's owners according to the deletion policy. The owner is
    /// the OzoneCluster and never a StatefulSet, because a StatefulSet may be deleted just to be created again.
    fn mark(&mut self, set: PodSet<'_>, claim: &Claim) {
        if claim.unlabelled {
            self.tasks.push(Task::LabelClaim(claim.name.clone(), manifests::selector(set)));
            self.wait(MARKING, format!("Adopting the claim {}", claim.name));
        }
        let owners = manifests::owners_of_data(set.cluster, &claim.owners);
        if owners != claim.owners {
            self.tasks.push(Task::SetClaimOwners(claim.name.clone(), owners));
            self.wait(MARKING, "Applying the deletion policy to the claims");
        }
    }

    fn resize(&mut self, set: PodSet<'_>, observed: &ObservedCluster, claim: &Claim) {
        let Some(storage) = set.storage() else { return };
        let Some(size) = parse_quantity(&storage.size) else { return };
        let Some(capacity) = claim.capacity_bytes else {
            // Kubernetes can only resize a claim that is bound. One that asks for too much is made again instead, once
            // the StatefulSet has the lower size.
            let volume = claim.name.split('-').next().unwrap_or_default();
            let template_size = observed.workload(set).and_then(|live| manifests::claim_template_size(live, volume));
            let is_made_again_lower = template_size.is_some_and(|made_at| !is_less(size, made_at));
            if claim.blank && is_less(size, claim.requested_bytes) && is_made_again_lower {
                self.tasks.push(Task::DeleteClaim(claim.into()));
            }
            return;
        };
        let lowest_request = size.max(capacity + LEAST_GROWTH_BYTES);
        if is_less(claim.requested_bytes.max(capacity), size) {
            self.tasks.push(Task::ExpandClaim(claim.name.clone(), storage.size.clone()));
        } else if claim.expanded && is_less(lowest_request, claim.requested_bytes) {
            self.tasks.push(Task::CancelExpansion(claim.name.clone(), format!("{lowest_request:.0}")));
        }
        if is_less(capacity, size) {
            let message = format!(
                "Waiting for the storage driver to grow {} to {}. Lowering storage.size calls that off",
                claim.name, storage.size
            );
            self.wait(EXPANDING, message);
        }
    }

    /// Creates a pool's missing pods while some of its pods lack a volume of the template. The StatefulSet's controller
    /// fails on the first such pod, and then never gets to the pods after it.
    fn stand_in_for_stateful_set(&mut self, set: PodSet<'_>, observed: &ObservedCluster) {
        let volumes = in_template(set, observed);
        let mut pods = observed.pods.iter().chain(&observed.gated_pods).filter(|pod| pod.is_in(set));
        let live = observed.workload(set).filter(|_| pods.any(|pod| pod.revision.datanode_volumes < volumes));
        let Some(live) = live else { return };
        for name in (0..set.replicas()).map(|ordinal| set.pod(ordinal)) {
            if observed.any_pod(&name).is_some() || observed.claims_of(&name).any(|claim| claim.terminating) {
                continue;
            }
            let templates = live["spec"]["volumeClaimTemplates"].as_array().into_iter().flatten();
            let claims = templates.map(|template| manifests::claim_from_template(set, template, &name));
            let missing =
                claims.filter(|new| observed.claims.iter().all(|claim| new["metadata"]["name"] != claim.name));
            let pod = manifests::pod_from_template(set, &live["spec"]["template"], &name);
            self.tasks.push(Task::CreatePod(pod, missing.collect()));
        }
    }
}
