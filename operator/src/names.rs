//! The names, labels, ports and addresses that are derived from a cluster's name. Running clusters depend on them, so
//! they must not change.

use std::fmt;

/// The operator's name as a field manager, in labels and in Events.
pub const MANAGER: &str = "ozone-operator";
pub const CLUSTER_LABEL: &str = "ozone-rs.dev/cluster";
pub const ROLE_LABEL: &str = "ozone-rs.dev/role";
pub const POOL_LABEL: &str = "ozone-rs.dev/pool";
/// The label of a datanode's pod that holds its node's rack.
pub const RACK_LABEL: &str = "ozone-rs.dev/rack";
/// A user sets this annotation on a pod to have it replaced by one with empty volumes.
pub const REPLACE: &str = "ozone-rs.dev/replace";
/// What stands for the role in the names and labels of a pod of the combined layout, which runs four roles.
pub const COMBINED: &str = "server";
pub const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
/// The name of a pod's first data volume.
pub const VOLUME: &str = "data";

pub const GRPC_PORT: u16 = 9860;
pub const OPS_PORT: u16 = 9870;
pub const S3_PORT: u16 = 9878;
pub const WEBHDFS_PORT: u16 = 9879;
pub const CONSOLE_PORT: u16 = 9888;

/// A kind of pod in a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Scm,
    Recon,
    Datanode,
    Om,
    Gateway,
}

impl Role {
    /// Every role, in the order of an upgrade: each server comes before its clients.
    pub const ALL: [Role; 5] = [Role::Scm, Role::Recon, Role::Datanode, Role::Om, Role::Gateway];
    /// The roles that S3 requests depend on.
    pub const SERVING: [Role; 4] = [Role::Scm, Role::Datanode, Role::Om, Role::Gateway];

    pub fn is_stateful(self) -> bool {
        matches!(self, Role::Scm | Role::Datanode | Role::Om)
    }

    /// What is added to the ports of this role in a combined pod, whose containers share one IP address.
    pub fn combined_port_offset(self) -> u16 {
        match self {
            Role::Scm | Role::Recon => 0,
            Role::Om => 1,
            Role::Datanode => 2,
            Role::Gateway => 3,
        }
    }

    /// The same role in the store's protocol.
    pub fn store_role(self) -> ozone_proto::Role {
        match self {
            Role::Scm => ozone_proto::Role::Scm,
            Role::Recon => ozone_proto::Role::Recon,
            Role::Datanode => ozone_proto::Role::Datanode,
            Role::Om => ozone_proto::Role::Om,
            Role::Gateway => ozone_proto::Role::Gateway,
        }
    }

    /// The role's name, which is also the subcommand of `ozone` that runs it.
    pub fn name(self) -> &'static str {
        self.store_role().name()
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Derives the names and addresses of one cluster's objects.
#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub cluster: &'a str,
    pub namespace: &'a str,
}

impl Names<'_> {
    /// The name of the role's workload, Service and disruption budget.
    pub fn of(self, role: Role) -> String {
        format!("{}-{role}", self.cluster)
    }

    pub fn identity_secret(self) -> String {
        format!("{}-identity", self.cluster)
    }

    pub fn admin_secret(self) -> String {
        format!("{}-admin", self.cluster)
    }

    /// The DNS name of a Service. It omits the cluster domain, which a pod's DNS search path supplies.
    pub fn host(self, service: &str) -> String {
        format!("{service}.{}.svc", self.namespace)
    }

    /// The name of the Service that leads to any one SCM.
    pub fn seed_service(self) -> String {
        format!("{}-any", self.of(Role::Scm))
    }

    pub fn seed_address(self) -> String {
        format!("{}:{GRPC_PORT}", self.host(&self.seed_service()))
    }

    pub fn s3_endpoint(self, scheme: &str) -> String {
        format!("{scheme}://{}:{S3_PORT}", self.host(&self.of(Role::Gateway)))
    }

    pub fn selector(self) -> String {
        format!("{CLUSTER_LABEL}={}", self.cluster)
    }
}
