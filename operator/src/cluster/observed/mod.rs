//! The observed state of a cluster, as plain data. Every decision of a pass is a function of this and of the spec.

pub mod claims;
pub mod image_check;
pub mod master_key;
pub mod pods;

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Secret;
use ozone_client::ClusterStatus;
use ozone_core::authority::CertifiedKey;
use ozone_proto::{KeyringStatus, Verdict};
use serde_json::Value;

use self::claims::Claim;
use self::image_check::CheckResult;
use self::pods::PodView;
use super::manifests::Kind;
use crate::names::Role;
use crate::resources::{ClusterUpgrade, OzoneCluster, Platform, PodSet};

/// Everything that one pass has read from Kubernetes and from the store.
pub struct ObservedCluster {
    pub identity: Option<Secret>,
    /// The existing Kubernetes objects whose names this cluster needs, including any that someone else created.
    pub objects: BTreeMap<(Kind, String), Value>,
    pub pods: Vec<PodView>,
    /// The pods that a scheduling gate holds back. They are not in `pods`.
    pub gated_pods: Vec<PodView>,
    /// Why the API server refuses a workload's pods, by the workload's name. Only a workload that lacks a pod is tried.
    pub refused_pods: BTreeMap<String, String>,
    /// Whether the store can do without the nodes of each role that are due to be replaced.
    pub replacement_verdicts: BTreeMap<Role, Verdict>,
    /// The name of an unfinished OzoneRestore of this cluster.
    pub restore: Option<String>,
    pub platform: Platform,
    /// The result of each image check, by the name of its pod.
    pub checks: BTreeMap<String, CheckResult>,
    pub upgrades: Vec<ClusterUpgrade>,
    pub claims: Vec<Claim>,
    /// The user's certificate authority, from the Secret that `spec.tls` names, if that exists.
    pub authority: Option<CertifiedKey>,
    /// The user's master keys, from the Secret that `spec.encryption` names, if that has any.
    pub given_master_keys: Option<String>,
    /// What the leader of OM says about its master key, if it answers.
    pub keyring: Option<KeyringStatus>,
    /// The generation of the secrets that each pod has loaded, by pod name. It is empty unless a new generation is
    /// still propagating.
    pub secrets_generations: BTreeMap<String, String>,
    /// The datanodes that share a host with an evicted datanode, if the store says that they can all stop too.
    pub evictable_neighbours: Vec<String>,
    /// The new pods that some caller is not yet known to reach, by name, each with a message for the status.
    pub unreached: BTreeMap<String, String>,
    /// The store's own status, or why it could not be fetched.
    pub store: Result<ClusterStatus, String>,
}

impl ObservedCluster {
    /// The state of a cluster of which nothing exists.
    pub fn empty() -> Self {
        Self {
            identity: None,
            objects: BTreeMap::new(),
            pods: Vec::new(),
            gated_pods: Vec::new(),
            refused_pods: BTreeMap::new(),
            replacement_verdicts: BTreeMap::new(),
            restore: None,
            platform: Platform::default(),
            checks: BTreeMap::new(),
            upgrades: Vec::new(),
            claims: Vec::new(),
            authority: None,
            given_master_keys: None,
            keyring: None,
            secrets_generations: BTreeMap::new(),
            evictable_neighbours: Vec::new(),
            unreached: BTreeMap::new(),
            store: Err("no scm pod is ready".to_owned()),
        }
    }

    pub fn workload(&self, set: PodSet<'_>) -> Option<&Value> {
        self.objects.get(&(Kind::workload(set), set.workload()))
    }

    pub fn pods(&self, role: Role) -> impl Iterator<Item = &PodView> {
        self.pods.iter().filter(move |pod| pod.role == role)
    }

    pub fn pods_in<'a>(&'a self, set: PodSet<'a>) -> impl Iterator<Item = &'a PodView> {
        self.pods.iter().filter(move |pod| pod.is_in(set))
    }

    /// The views of the pod with this name: one, or four in the combined layout.
    pub fn views_of<'a>(&'a self, pod_name: &'a str) -> impl Iterator<Item = &'a PodView> {
        self.pods.iter().filter(move |pod| pod.pod_name == pod_name)
    }

    /// The pod with this name, even if a scheduling gate holds it back.
    pub fn any_pod(&self, pod_name: &str) -> Option<&PodView> {
        self.pods.iter().chain(&self.gated_pods).find(|pod| pod.pod_name == pod_name)
    }

    pub fn claims_of<'a>(&'a self, pod_name: &'a str) -> impl Iterator<Item = &'a Claim> {
        self.claims.iter().filter(move |claim| claim.pod_name() == pod_name)
    }

    /// How many of the role's pods are ready and not retired. This is the lower of two counts: the workload's lags
    /// behind, while the pod list may include pods of an earlier cluster of this name.
    pub fn ready_pods(&self, cluster: &OzoneCluster, role: Role) -> usize {
        let in_set = |set: PodSet<'_>| {
            let counted = self.workload(set).and_then(|workload| workload["status"]["readyReplicas"].as_u64());
            let is_retired = |pod: &PodView| set.ordinal_of_pod(&pod.pod_name).is_some_and(|at| set.is_retired(at));
            let listed = self.pods_in(set).filter(|pod| pod.ready && !is_retired(pod)).count();
            listed.min(counted.unwrap_or(0).try_into().unwrap_or(usize::MAX))
        };
        cluster.pod_sets_of(role).map(in_set).sum()
    }

    pub fn is_up(&self, cluster: &OzoneCluster, role: Role) -> bool {
        // An autoscaler adds gateways all the time, and the store is not unready while they start.
        let is_autoscaled = role == Role::Gateway && cluster.spec.s3g.autoscaled;
        self.ready_pods(cluster, role) >= if is_autoscaled { 1 } else { cluster.desired_nodes(role) }
    }

    /// Whether every pod that S3 depends on is up, and a write can succeed.
    pub fn is_serving(&self, cluster: &OzoneCluster) -> bool {
        Role::SERVING.iter().all(|role| self.is_up(cluster, *role))
            && self.store.as_ref().is_ok_and(|store| store.writable)
    }
}
