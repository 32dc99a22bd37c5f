//! Divides a spec into sets of pods, and derives each set's names and addresses. Running clusters depend on those, so
//! they must not change.

use super::{DatanodesSpec, Layout, OzoneCluster, PodOptions, Pool, Storage};
use crate::names::{COMBINED, GRPC_PORT, OPS_PORT, Role, VOLUME};

/// The processes of one role that are alike: a Raft group, a pool of datanodes, the gateways or Recon.
///
/// Each set has a workload of its own, except in the combined layout, where four sets share one. There a *pod* runs
/// several *nodes* of the store, and the two have different names.
#[derive(Clone, Copy)]
pub struct PodSet<'a> {
    pub cluster: &'a OzoneCluster,
    pub role: Role,
    /// The pool, for datanodes other than those of `spec.datanodes`.
    pub pool: Option<&'a Pool>,
}

impl OzoneCluster {
    /// The role's only set, or the first pool of datanodes.
    pub fn pod_set(&self, role: Role) -> PodSet<'_> {
        PodSet { cluster: self, role, pool: None }
    }

    pub fn pod_sets_of(&self, role: Role) -> impl Iterator<Item = PodSet<'_>> {
        let pools = self.spec.pools.iter().filter(move |_| role == Role::Datanode);
        std::iter::once(None).chain(pools.map(Some)).map(move |pool| PodSet { cluster: self, role, pool })
    }

    /// Every set, in the order of an upgrade.
    pub fn pod_sets(&self) -> impl Iterator<Item = PodSet<'_>> {
        Role::ALL.into_iter().flat_map(|role| self.pod_sets_of(role))
    }

    pub fn find_pod_set(&self, role: Role, pool: Option<&str>) -> Option<PodSet<'_>> {
        self.pod_sets_of(role).find(|set| set.pool_name() == pool)
    }

    /// One set for each workload. The datanodes stand for the combined workload.
    pub fn workloads(&self) -> impl Iterator<Item = PodSet<'_>> {
        self.pod_sets().filter(|set| !set.is_combined() || set.role == Role::Datanode)
    }

    /// How many processes of this role should run.
    pub fn desired_nodes(&self, role: Role) -> usize {
        self.pod_sets_of(role).map(|set| set.active_ordinals().count()).sum()
    }

    /// The DNS names that the certificate for TLS between the pods must cover.
    pub fn server_names(&self) -> Vec<String> {
        let servers = self.workloads().filter(|set| set.is_stateful() && set.pool.is_none());
        servers.map(|set| format!("*.{}", self.names().host(&set.service()))).collect()
    }
}

impl<'a> PodSet<'a> {
    pub fn is_combined(self) -> bool {
        self.cluster.spec.layout == Layout::Combined && self.role != Role::Recon
    }

    /// Whether the workload is a StatefulSet, whose pods only the operator replaces.
    pub fn is_stateful(self) -> bool {
        self.role.is_stateful() || self.is_combined()
    }

    /// The sets that run in this set's pods, including itself.
    pub fn in_same_pods(self) -> Vec<Self> {
        if self.is_combined() { Role::SERVING.map(|role| self.cluster.pod_set(role)).into() } else { vec![self] }
    }

    pub fn pool_name(self) -> Option<&'a str> {
        self.pool.map(|pool| pool.name.as_str())
    }

    /// The value of the pods' role label.
    pub fn role_label(self) -> &'static str {
        if self.is_combined() { COMBINED } else { self.role.name() }
    }

    /// The name of the Service that gives the pods their DNS names, and of their disruption budget. Pools share both.
    pub fn service(self) -> String {
        format!("{}-{}", self.cluster.names().cluster, self.role_label())
    }

    pub fn workload(self) -> String {
        self.pool.map_or_else(|| self.service(), |pool| format!("{}-{}", self.service(), pool.name))
    }

    pub fn pod(self, ordinal: u16) -> String {
        format!("{}-{ordinal}", self.workload())
    }

    pub fn ordinal_of_pod(self, pod: &str) -> Option<u16> {
        let ordinal = pod.strip_prefix(&self.workload())?.strip_prefix('-')?.parse().ok()?;
        (self.pod(ordinal) == pod).then_some(ordinal)
    }

    /// The name by which the store knows this set's process in `pod`.
    pub fn node_in(self, pod: &str) -> String {
        if self.is_combined() { combined_node_name(pod, self.role) } else { pod.to_owned() }
    }

    pub fn node(self, ordinal: u16) -> String {
        self.node_in(&self.pod(ordinal))
    }

    pub fn ordinal_of_node(self, node: &str) -> Option<u16> {
        self.ordinal_of_pod(node.strip_suffix(&self.node_in(""))?)
    }

    fn port_offset(self) -> u16 {
        if self.is_combined() { self.role.combined_port_offset() } else { 0 }
    }

    pub fn grpc_port(self) -> u16 {
        GRPC_PORT + self.port_offset()
    }

    pub fn ops_port(self) -> u16 {
        OPS_PORT + self.port_offset()
    }

    /// The `HOST:PORT` by which the store knows this set's process in `pod`.
    pub fn address(self, pod: &str) -> String {
        format!("{pod}.{}:{}", self.cluster.names().host(&self.service()), self.grpc_port())
    }

    /// The first `count` members of a Raft group, in the format of `OZONE_SCM` and `OZONE_OM`.
    pub fn members(self, count: u16) -> String {
        let members = (0..count).map(|ordinal| format!("{}={}", self.node(ordinal), self.address(&self.pod(ordinal))));
        members.collect::<Vec<_>>().join(",")
    }

    pub fn datanodes(self) -> Option<&'a DatanodesSpec> {
        let datanodes = self.pool.map_or(&self.cluster.spec.datanodes, |pool| &pool.datanodes);
        (self.role == Role::Datanode).then_some(datanodes)
    }

    /// The size of the workload, which includes the placeholders of retired datanodes.
    pub fn replicas(self) -> u16 {
        let spec = &self.cluster.spec;
        match (self.datanodes(), self.role) {
            (Some(datanodes), _) => datanodes.replicas,
            _ if self.is_combined() => spec.datanodes.replicas,
            (_, Role::Scm) => spec.scm.replicas,
            (_, Role::Om) => spec.om.replicas,
            (_, Role::Gateway) => spec.s3g.replicas,
            _ => spec.recon.replicas,
        }
    }

    pub fn is_retired(self, ordinal: u16) -> bool {
        self.datanodes().is_some_and(|datanodes| datanodes.retired.contains(&ordinal))
    }

    pub fn active_ordinals(self) -> impl Iterator<Item = u16> {
        (0..self.replicas()).filter(move |ordinal| !self.is_retired(*ordinal))
    }

    /// The options of this set's container.
    pub fn options(self) -> &'a PodOptions {
        let spec = &self.cluster.spec;
        match (self.datanodes(), self.role) {
            (Some(datanodes), _) => &datanodes.pods,
            (_, Role::Scm) => &spec.scm.pods,
            (_, Role::Om) => &spec.om.pods,
            (_, Role::Gateway) => &spec.s3g.pods,
            _ => &spec.recon.pods,
        }
    }

    /// The options that apply to the whole pod, such as its placement.
    pub fn pod_options(self) -> &'a PodOptions {
        if self.is_combined() { &self.cluster.spec.datanodes.pods } else { self.options() }
    }

    pub fn storage(self) -> Option<&'a Storage> {
        match self.role {
            Role::Scm => Some(&self.cluster.spec.scm.storage),
            Role::Om => Some(&self.cluster.spec.om.storage),
            _ => self.datanodes().map(|datanodes| &datanodes.storage),
        }
    }

    pub fn volume_count(self) -> u16 {
        self.datanodes().map_or(u16::from(self.role != Role::Gateway), |datanodes| datanodes.volumes)
    }

    /// The name of a data volume. It is mounted at `/NAME`, and its claim is `NAME-POD`.
    pub fn volume(self, number: u16) -> String {
        match number {
            _ if self.is_combined() && self.role != Role::Datanode => self.role.name().to_owned(),
            0 => VOLUME.to_owned(),
            _ => format!("{VOLUME}{number}"),
        }
    }

    pub fn volumes(self) -> impl Iterator<Item = String> {
        (0..self.volume_count()).map(move |number| self.volume(number))
    }

    /// The ordinal of the pod whose process of this set mounts the claim.
    pub fn ordinal_of_claim(self, claim: &str) -> Option<u16> {
        let (volume, pod) = claim.split_once('-').filter(|_| self.storage().is_some())?;
        self.ordinal_of_pod(pod).filter(|_| self.volumes().any(|own| own == volume))
    }
}

/// The name by which the store knows one of the processes in a pod of the combined layout.
pub fn combined_node_name(pod: &str, role: Role) -> String {
    format!("{pod}-{role}")
}
