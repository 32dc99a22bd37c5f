//! Chores are the routine jobs besides rollouts: scaling, replacing lost pods, looking after claims and routes, and
//! rotating keys. A pure function decides them, and `perform` carries them out.

mod datanodes;
mod master_key;
mod members;
mod perform;
pub mod replacement;
pub mod rotation;
mod volumes;

use std::collections::BTreeSet;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use k8s_openapi::jiff::Timestamp;
use ozone_core::members::Peer;
use ozone_proto::Duty;
use serde_json::Value;

pub use self::perform::perform;
use super::drift;
use super::manifests::{self, Kind, Manifest, Revision};
use super::observed::ObservedCluster;
use super::observed::claims::Claim;
use super::observed::pods::PodView;
use super::rollout::Rollout;
use crate::names::{CLUSTER_LABEL, RACK_LABEL, Role, ZONE_LABEL};
use crate::resources::{OzoneCluster, PodSet};
use crate::runtime::conditions::Cause;
use crate::store::identity::{self, SecretData};

pub const SCALING: &str = "Scaling";
pub const EXPANDING: &str = "Expanding";
pub const MARKING: &str = "MarkingClaims";
pub const ROTATING: &str = "Rotating";
pub const REPLACING: &str = "Replacing";

/// One pod or claim, and not a later one of the same name.
#[derive(Debug, PartialEq)]
pub struct Instance {
    pub name: String,
    pub uid: String,
}

impl From<&Claim> for Instance {
    fn from(claim: &Claim) -> Self {
        Self { name: claim.name.clone(), uid: claim.uid.clone() }
    }
}

/// A pod to delete.
#[derive(Debug, PartialEq)]
pub struct PodRemoval {
    pub pod: Instance,
    /// Whether not to wait for the kubelet, because it is gone.
    pub force: bool,
    /// Whether the pod has the annotation that asks for its replacement.
    pub is_marked: bool,
}

impl From<&PodView> for PodRemoval {
    fn from(pod: &PodView) -> Self {
        let force = pod.lost || pod.loss.is_some();
        Self {
            pod: Instance { name: pod.pod_name.clone(), uid: pod.uid.clone() },
            force,
            is_marked: pod.replacement_asked,
        }
    }
}

/// One action on Kubernetes or on the store.
#[derive(Debug, PartialEq)]
pub enum Task {
    AddMember(Role, Peer),
    RemoveMember(Role, String),
    SetDuty(String, Duty),
    ForgetDatanode(String),
    DeleteClaim(Instance),
    DeletePod(PodRemoval),
    /// Deletes the claims and then the pod, which comes back with empty volumes.
    ReplacePod(PodRemoval, Vec<Instance>),
    /// Creates the claims and then the pod, in place of their StatefulSet.
    CreatePod(Value, Vec<Value>),
    /// Removes the scheduling gate of the pod with this name.
    UngatePod(String),
    /// Gives the claim of this name these labels.
    LabelClaim(String, Value),
    SetClaimOwners(String, Vec<OwnerReference>),
    /// Makes the claim of this name ask for this size.
    ExpandClaim(String, String),
    /// Lowers the request of the claim of this name to this size, if Kubernetes allows that.
    CancelExpansion(String, String),
    /// Copies labels from a Kubernetes node to a pod. Each pair is the node's label and the pod's.
    CopyNodeLabels {
        pod: String,
        node: String,
        labels: Vec<(String, &'static str)>,
    },
    /// Annotates the named pod with this generation of the secrets, which makes its kubelet refresh the mounted Secret.
    RefreshSecrets(String, String),
    RotateAdminKey(u16),
    Apply(Manifest),
    Delete(Kind, String),
}

/// The chores that one pass has decided on.
#[derive(Default)]
pub struct Chores {
    /// What the identity Secret should hold.
    pub identity: SecretData,
    pub tasks: Vec<Task>,
    /// The StatefulSets whose next pod must not be scheduled, because it is the placeholder of a retired datanode.
    pub gated_workloads: BTreeSet<String>,
    /// Why the cluster is not yet as its spec says.
    pub unfinished: Option<Cause>,
}

impl Chores {
    /// Records why the cluster does not match its spec yet. Only the first cause is kept.
    fn wait(&mut self, reason: &'static str, message: impl Into<String>) {
        self.unfinished.get_or_insert_with(|| Cause::new(reason, message));
    }
}

/// The cluster as it must run right now. This is the user's spec, except that the pools, the replica counts and the
/// admin key's rotation number reflect how far scaling and rotation have got.
pub fn effective_cluster(wanted: &OzoneCluster, observed: &ObservedCluster) -> OzoneCluster {
    let mut cluster = wanted.clone();
    let kept = observed.identity.as_ref().map(identity::secret_data).unwrap_or_default();
    let recorded = |key: &str, otherwise: u16| kept.get(key).and_then(|text| text.parse().ok()).unwrap_or(otherwise);
    for (live, mut pool) in observed.objects.values().filter_map(|live| Some((live, manifests::applied_pool(live)?))) {
        if wanted.find_pod_set(Role::Datanode, Some(&pool.name)).is_none() {
            pool.datanodes.replicas = 0;
            // The StatefulSet is now the pool's only record, so nothing may call for making it again.
            pool.datanodes.volumes = Revision::of(&live["spec"]["template"], Role::Datanode).datanode_volumes;
            let size = live.pointer("/spec/volumeClaimTemplates/0/spec/resources/requests/storage");
            pool.datanodes.storage.size =
                size.and_then(Value::as_str).unwrap_or(&pool.datanodes.storage.size).to_owned();
            cluster.spec.pools.push(pool);
        }
    }
    // A claim may hold data until the store says otherwise. So every pod that has a claim is included in the replica
    // count, even if the spec or a restored Secret gives a lower count.
    let claimed = |set: PodSet<'_>| {
        let ordinals = observed.claims.iter().filter_map(|claim| claim.ordinal(set));
        ordinals.max().map_or(0, |last| last.saturating_add(1))
    };
    let claimed_datanodes: Vec<_> = cluster.pod_sets_of(Role::Datanode).map(claimed).collect();
    let spec = &mut cluster.spec;
    spec.scm.replicas = recorded(identity::SCM_MEMBERS, spec.scm.replicas).max(claimed(wanted.pod_set(Role::Scm)));
    spec.om.replicas = recorded(identity::OM_MEMBERS, spec.om.replicas).max(claimed(wanted.pod_set(Role::Om)));
    let pools = std::iter::once(&mut spec.datanodes).chain(spec.pools.iter_mut().map(|pool| &mut pool.datanodes));
    for (pool, claimed) in pools.zip(claimed_datanodes) {
        pool.replicas = pool.replicas.max(claimed);
    }
    let gateways = observed.workload(wanted.pod_set(Role::Gateway)).filter(|_| spec.s3g.autoscaled);
    if let Some(count) = gateways.and_then(|live| live["spec"]["replicas"].as_u64()?.try_into().ok()) {
        spec.s3g.replicas = count;
    }
    spec.rotation.admin_key = recorded(rotation::ADMIN_KEY_ROTATED, spec.rotation.admin_key);
    cluster
}

pub fn decide(wanted: &OzoneCluster, observed: &ObservedCluster, rollout: &Rollout, now: Timestamp) -> Chores {
    let Some(secret) = &observed.identity else { return Chores::default() };
    let cluster = effective_cluster(wanted, observed);
    let mut chores = Chores { identity: identity::secret_data(secret), ..Chores::default() };
    let leaving = chores.replace_pods(&cluster, observed, now);
    for (role, key) in [(Role::Scm, identity::SCM_MEMBERS), (Role::Om, identity::OM_MEMBERS)] {
        let set = cluster.pod_set(role);
        let pod_count = match leaving.iter().any(|pod| pod.role == role) {
            true => set.replicas(),
            false => chores.resize_group(set, observed, wanted.pod_set(role).replicas(), rollout.turn().is_some()),
        };
        chores.identity.insert(key.to_owned(), pod_count.to_string());
        chores.identity.insert(role.name().to_owned(), set.members(pod_count));
    }
    for set in cluster.pod_sets_of(Role::Datanode) {
        chores.resize_pool(set, observed, wanted.find_pod_set(set.role, set.pool_name()).map(PodSet::replicas));
    }
    chores.look_after_volumes(&cluster, observed);
    chores.rotate(wanted, observed, now);
    chores.label_datanodes(&cluster, observed);
    chores.keep_routes(&cluster, observed);
    chores
}

impl Chores {
    /// Tells the datanodes their zone and rack, where Kubernetes has not copied those from the node to the pod.
    fn label_datanodes(&mut self, cluster: &OzoneCluster, observed: &ObservedCluster) {
        for pod in observed.pods(Role::Datanode).filter(|pod| !pod.stopping && pod.loss.is_none()) {
            let zone = pod.zone.is_none().then(|| (ZONE_LABEL.to_owned(), ZONE_LABEL));
            let rack = cluster.spec.rack_label.clone().filter(|_| pod.rack.is_none()).map(|label| (label, RACK_LABEL));
            let labels: Vec<_> = zone.into_iter().chain(rack).collect();
            if let Some(node) = pod.node.clone().filter(|_| !labels.is_empty()) {
                self.tasks.push(Task::CopyNodeLabels { pod: pod.pod_name.clone(), node, labels });
            }
        }
    }

    /// Applies and deletes the routes. They are chores, so that one that Kubernetes refuses holds up nothing else.
    fn keep_routes(&mut self, cluster: &OzoneCluster, observed: &ObservedCluster) {
        for set in [Role::Gateway, Role::Recon].map(|role| cluster.pod_set(role)) {
            let name = cluster.names().of(set.role);
            for kind in Kind::ROUTES {
                match (manifests::route(set, kind), observed.objects.get(&(kind, name.clone()))) {
                    (Some(_), Some(live)) if live["metadata"]["labels"][CLUSTER_LABEL] != cluster.names().cluster => {
                        self.wait(
                            "NameTaken",
                            format!("the {kind} {name} exists and is not of this cluster: delete it"),
                        );
                    }
                    (Some(wanted), Some(live)) if drift::satisfies(live, &wanted.body) => {}
                    (Some(wanted), _) => self.tasks.push(Task::Apply(wanted)),
                    (None, Some(_)) => self.tasks.push(Task::Delete(kind, name.clone())),
                    (None, None) => {}
                }
            }
        }
    }
}
