//! The names, labels, ports and addresses that follow from a cluster's name. Running clusters depend on them.

use std::fmt;

pub const MANAGER: &str = "ozone-operator";
pub const CLUSTER_LABEL: &str = "ozone-rs.dev/cluster";
pub const ROLE_LABEL: &str = "ozone-rs.dev/role";
pub const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
/// A pod's first volume.
pub const VOLUME: &str = "data";

pub const GRPC_PORT: u16 = 9860;
pub const OPS_PORT: u16 = 9870;
pub const S3_PORT: u16 = 9878;
pub const CONSOLE_PORT: u16 = 9888;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Scm,
    Recon,
    Datanode,
    Om,
    Gateway,
}

impl Role {
    /// In the order of an upgrade: every server before its clients.
    pub const ALL: [Role; 5] = [Role::Scm, Role::Recon, Role::Datanode, Role::Om, Role::Gateway];
    /// Those that S3 requests depend on.
    pub const SERVING: [Role; 4] = [Role::Scm, Role::Datanode, Role::Om, Role::Gateway];

    pub fn is_stateful(self) -> bool {
        matches!(self, Role::Scm | Role::Datanode | Role::Om)
    }

    pub fn in_store(self) -> ozone_proto::Role {
        match self {
            Role::Scm => ozone_proto::Role::Scm,
            Role::Recon => ozone_proto::Role::Recon,
            Role::Datanode => ozone_proto::Role::Datanode,
            Role::Om => ozone_proto::Role::Om,
            Role::Gateway => ozone_proto::Role::Gateway,
        }
    }

    /// Also the subcommand of `ozone` that runs it.
    pub fn name(self) -> &'static str {
        self.in_store().name()
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub cluster: &'a str,
    pub namespace: &'a str,
}

impl Names<'_> {
    /// The role's workload, Service and disruption budget.
    pub fn of(self, role: Role) -> String {
        format!("{}-{role}", self.cluster)
    }

    /// A pod of a StatefulSet. This is also its node's name in the store.
    pub fn pod(self, role: Role, ordinal: u16) -> String {
        format!("{}-{ordinal}", self.of(role))
    }

    pub fn ordinal(self, role: Role, pod: &str) -> Option<u16> {
        pod.strip_prefix(&self.of(role))?.strip_prefix('-')?.parse().ok()
    }

    /// What the certificate between the pods must cover.
    pub fn server_names(self) -> Vec<String> {
        Role::ALL.into_iter().filter(|role| role.is_stateful()).map(|role| format!("*.{}", self.host(role))).collect()
    }

    pub fn identity_secret(self) -> String {
        format!("{}-identity", self.cluster)
    }

    pub fn admin_secret(self) -> String {
        format!("{}-admin", self.cluster)
    }

    /// A pod's search path completes this, whatever the cluster's domain is.
    fn host(self, role: Role) -> String {
        format!("{}.{}.svc", self.of(role), self.namespace)
    }

    pub fn pod_address(self, role: Role, pod: &str) -> String {
        format!("{pod}.{}:{GRPC_PORT}", self.host(role))
    }

    /// The Service that leads to any one SCM.
    pub fn seed_service(self) -> String {
        format!("{}-any", self.of(Role::Scm))
    }

    pub fn seed_address(self) -> String {
        format!("{}.{}.svc:{GRPC_PORT}", self.seed_service(), self.namespace)
    }

    /// A Raft group, in the form of `OZONE_SCM` and `OZONE_OM`.
    pub fn members(self, role: Role, count: u16) -> String {
        let pods = (0..count).map(|ordinal| self.pod(role, ordinal));
        pods.map(|pod| format!("{pod}={}", self.pod_address(role, &pod))).collect::<Vec<_>>().join(",")
    }

    pub fn s3_endpoint(self, scheme: &str) -> String {
        format!("{scheme}://{}:{S3_PORT}", self.host(Role::Gateway))
    }

    pub fn selector(self) -> String {
        format!("{CLUSTER_LABEL}={}", self.cluster)
    }
}
