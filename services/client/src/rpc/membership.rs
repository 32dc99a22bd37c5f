//! Adds and removes the members of a Raft group.

use ozone_core::members::Peer;
use ozone_proto::group_admin_client::GroupAdminClient;
use ozone_proto::{Member, Refusal, Role};

use super::cluster::Cluster;
use super::group::{Group, on_leader};

impl Cluster {
    pub(crate) fn group(&self, role: Role) -> &Group {
        if role == Role::Scm { &self.scm.0 } else { &self.om.0 }
    }

    /// Adds a running node to the group. It is a learner when this returns, and becomes a voter once it has caught up.
    pub async fn add_member(&self, role: Role, Peer { name, address }: Peer) -> Result<(), Refusal> {
        on_leader!(self.group(role), GroupAdminClient::add_member, Member { id: 0, name, address }).map(drop)
    }

    /// Removes a member. This is refused with `NotSafe` unless a majority of the remaining members is up.
    pub async fn remove_member(&self, role: Role, name: &str) -> Result<(), Refusal> {
        let member = Member { name: name.to_owned(), ..Member::default() };
        on_leader!(self.group(role), GroupAdminClient::remove_member, member).map(drop)
    }

    /// Keeps this role's list of members current, in every clone of that list. It never returns.
    pub async fn follow_members(self, role: Role) {
        self.group(role).follow_members().await;
    }
}
