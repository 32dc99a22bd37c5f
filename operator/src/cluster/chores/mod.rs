//! The routine jobs beside a rollout: scaling, growing volumes and rotating keys. Deciding them is a pure function.

mod perform;
pub mod rotation;
mod scaling;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use k8s_openapi::jiff::Timestamp;
use ozone_proto::Duty;

pub use self::perform::perform;
use super::manifests::owners_of_data;
use super::observed::Observed;
use super::rollout::Rollout;
use crate::names::Role;
use crate::quantity::amount;
use crate::resources::OzoneCluster;
use crate::runtime::conditions::Cause;
use crate::store::identity::{self, Texts};

pub const SCALING: &str = "Scaling";
pub const EXPANDING: &str = "Expanding";
pub const MARKING: &str = "MarkingClaims";
pub const ROTATING: &str = "Rotating";

#[derive(Debug, PartialEq)]
pub enum Task {
    AddMember(Role, String),
    RemoveMember(Role, String),
    SetDuty(String, Duty),
    ForgetDatanode(String),
    DeleteClaim(String),
    DeletePod(String),
    SetClaimOwners(String, Vec<OwnerReference>),
    /// A claim, and its new size.
    Expand(String, String),
    /// Copies a node's zone to a pod, where Kubernetes has not.
    LabelZone {
        pod: String,
        node: String,
    },
    /// Has a pod's kubelet look at this generation of the secrets.
    Remind(String, String),
    RotateAdminKey(u16),
}

#[derive(Default)]
pub struct Chores {
    /// What the identity Secret should hold.
    pub identity: Texts,
    pub tasks: Vec<Task>,
    /// Why the cluster is not yet as its spec says.
    pub unfinished: Option<Cause>,
}

impl Chores {
    fn wait(&mut self, reason: &'static str, message: impl Into<String>) {
        self.unfinished.get_or_insert_with(|| Cause::new(reason, message));
    }
}

/// The cluster as far as it has come: with the pods that it must have now, and the admin's key that it has now.
pub fn present(wanted: &OzoneCluster, observed: &Observed) -> OzoneCluster {
    let (mut cluster, kept) = (wanted.clone(), observed.identity.as_ref().map(identity::texts).unwrap_or_default());
    let recorded = |key: &str, otherwise: u16| kept.get(key).and_then(|text| text.parse().ok()).unwrap_or(otherwise);
    // A claim may hold data until the store has said otherwise, whatever a spec or a restored Secret says.
    let claimed = |role| {
        let ordinals = observed.claims.iter().filter_map(|claim| claim.ordinal(wanted.names(), role));
        ordinals.max().map_or(0, |last| last.saturating_add(1))
    };
    let spec = &mut cluster.spec;
    spec.scm.replicas = recorded(identity::SCM_MEMBERS, spec.scm.replicas).max(claimed(Role::Scm));
    spec.om.replicas = recorded(identity::OM_MEMBERS, spec.om.replicas).max(claimed(Role::Om));
    spec.datanodes.replicas = spec.datanodes.replicas.max(claimed(Role::Datanode));
    spec.rotation.admin_key = recorded(rotation::ADMIN_KEY_ROTATED, spec.rotation.admin_key);
    cluster
}

pub fn decide(wanted: &OzoneCluster, observed: &Observed, rollout: &Rollout, now: Timestamp) -> Chores {
    let Some(secret) = &observed.identity else { return Chores::default() };
    let (cluster, mut chores) =
        (present(wanted, observed), Chores { identity: identity::texts(secret), ..Chores::default() });
    for (role, key) in [(Role::Scm, identity::SCM_MEMBERS), (Role::Om, identity::OM_MEMBERS)] {
        let seats = chores.resize_group(&cluster, observed, role, wanted.spec.replicas(role), rollout.turn().is_some());
        chores.identity.insert(key.to_owned(), seats.to_string());
        chores.identity.insert(role.name().to_owned(), cluster.names().members(role, seats));
    }
    chores.resize_datanodes(&cluster, observed, wanted.spec.datanodes.replicas);
    chores.expand_claims(&cluster, observed);
    chores.mark_claims(&cluster, observed);
    chores.rotate(wanted, observed, now);
    for pod in observed.pods(Role::Datanode).filter(|pod| !pod.stopping) {
        if let (None, Some(node)) = pod.place.clone() {
            chores.tasks.push(Task::LabelZone { pod: pod.name.clone(), node });
        }
    }
    chores
}

impl Chores {
    /// The OzoneCluster owns them, and never a StatefulSet, which someone might delete to have it made again.
    fn mark_claims(&mut self, cluster: &OzoneCluster, observed: &Observed) {
        for claim in observed.claims.iter().filter(|claim| !claim.going) {
            let owners = owners_of_data(cluster, &claim.owners);
            if owners != claim.owners {
                self.tasks.push(Task::SetClaimOwners(claim.name.clone(), owners));
                self.wait(MARKING, "Applying the deletion policy to the claims");
            }
        }
    }

    fn expand_claims(&mut self, cluster: &OzoneCluster, observed: &Observed) {
        for (role, storage) in Role::ALL.into_iter().filter_map(|role| Some((role, cluster.spec.storage(role)?))) {
            let size = amount(&storage.size).unwrap_or_default();
            for claim in observed.claims.iter().filter(|claim| claim.ordinal(cluster.names(), role).is_some()) {
                // Kubernetes resizes only what is bound.
                let Some(capacity) = claim.capacity_bytes else { continue };
                if claim.requested_bytes.max(capacity) < size {
                    self.tasks.push(Task::Expand(claim.name.clone(), storage.size.clone()));
                }
                if capacity < size {
                    self.wait(
                        EXPANDING,
                        format!("Waiting for the storage driver to grow {} to {}", claim.name, storage.size),
                    );
                }
            }
        }
    }
}
