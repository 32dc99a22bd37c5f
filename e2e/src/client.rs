//! Talks to a local cluster's SCM and OM directly.

use ozone_client::Cluster;
use ozone_core::token::{Credential, TokenKeys};
use ozone_proto::Role;

use crate::LocalCluster;

impl LocalCluster {
    /// A client with the rights of this role.
    pub fn client(&self, role: Role) -> Cluster {
        let summary = self.summary();
        let members = |role: Role| {
            let nodes = summary["nodes"].as_array().unwrap().iter().filter(|node| node["role"] == role.name());
            let pairs = nodes.map(|node| ["name", "address"].map(|field| node[field].as_str().unwrap()).join("="));
            pairs.collect::<Vec<_>>().join(",").parse().unwrap()
        };
        Cluster::new(members(Role::Scm), members(Role::Om), self.credential(role))
    }

    pub fn credential(&self, role: Role) -> Credential {
        let keys = TokenKeys::parse(&std::fs::read_to_string(self.dir().join("secrets/token-key")).unwrap()).unwrap();
        Credential::minted(keys, role)
    }
}
