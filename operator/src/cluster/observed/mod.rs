//! The observed state of a cluster, as plain data. Every decision of a pass is a function of this and of the spec.

pub mod claims;
pub mod image_check;
pub mod pods;

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Secret;
use ozone_client::ClusterStatus;
use ozone_core::authority::Pair;
use serde_json::Value;

use self::claims::Claim;
use self::image_check::Finding;
use self::pods::PodView;
use super::manifests::Kind;
use crate::names::Role;
use crate::resources::{ClusterUpgrade, OzoneCluster};

pub struct Observed {
    pub identity: Option<Secret>,
    /// Whatever exists under the names that the cluster needs.
    pub objects: BTreeMap<(Kind, String), Value>,
    pub pods: Vec<PodView>,
    /// What each image's check pod has found, by the pod's name.
    pub checks: BTreeMap<String, Finding>,
    pub upgrades: Vec<ClusterUpgrade>,
    pub claims: Vec<Claim>,
    /// From the Secret that `spec.tls` names, if that exists.
    pub authority: Option<Pair>,
    /// Of the secrets that each pod has in force. Pods are asked only while a change is on its way to them.
    pub generations: BTreeMap<String, String>,
    /// Datanodes that can stop too, beside those that were evicted from their hosts.
    pub may_follow: Vec<String>,
    /// The new pods that some other pod cannot be shown to reach yet, each with what a rollout waits for.
    pub unreached: BTreeMap<String, String>,
    /// What the store says of itself, or why it does not.
    pub store: Result<ClusterStatus, String>,
}

impl Observed {
    pub fn workload(&self, cluster: &OzoneCluster, role: Role) -> Option<&Value> {
        self.objects.get(&(Kind::workload(role), cluster.names().of(role)))
    }

    pub fn pods(&self, role: Role) -> impl Iterator<Item = &PodView> {
        self.pods.iter().filter(move |pod| pod.role == role)
    }

    /// The workload's count is slower than the pods', but leaves out pods of an earlier cluster of this name.
    pub fn ready_pods(&self, cluster: &OzoneCluster, role: Role) -> u64 {
        let counted = self.workload(cluster, role).and_then(|workload| workload["status"]["readyReplicas"].as_u64());
        counted.unwrap_or(0).min(self.pods(role).filter(|pod| pod.ready).count() as u64)
    }

    pub fn is_up(&self, cluster: &OzoneCluster, role: Role) -> bool {
        self.ready_pods(cluster, role) >= cluster.spec.replicas(role).into()
    }

    /// Every pod that S3 depends on is up, and a write can succeed.
    pub fn is_serving(&self, cluster: &OzoneCluster) -> bool {
        Role::SERVING.iter().all(|role| self.is_up(cluster, *role))
            && self.store.as_ref().is_ok_and(|store| store.writable)
    }
}
