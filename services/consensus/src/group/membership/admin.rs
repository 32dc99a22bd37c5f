//! The admin service of a group: adding and removing members, backup and restore.

use std::collections::BTreeSet;

use futures::stream::BoxStream;
use openraft::{ChangeMembers, Instant as _, RaftMetrics};
use ozone_core::members::{MAX_MEMBERS, Peer, parse_address};
use ozone_proto::group_admin_server::GroupAdmin;
use ozone_proto::{CheckpointPiece, Empty, Member, Reason, Refusal};
use tonic::{Request, Response, Status, Streaming};

use crate::group::Group;
use crate::wire::{Contact, Types};

impl Group {
    /// Adds a member as a learner. It becomes a voter when it asks to join.
    async fn add_learner(&self, Member { name, address, .. }: Member) -> Result<Empty, Refusal> {
        let address = parse_address(&address).map_err(|error| Reason::InvalidArgument.because(error))?;
        let _one_at_a_time = self.0.membership_lock.lock().await;
        self.read().await?;
        let current = self.metrics(|metrics| metrics.membership_config.clone());
        if current.nodes().any(|(_, contact)| contact.name == name) {
            return Ok(Empty {});
        }
        if current.nodes().count() >= MAX_MEMBERS {
            return Err(Reason::InvalidArgument.because(format!("a group has at most {MAX_MEMBERS} members")));
        }
        if let Some(listed) = self.0.network.members.configured(&name).filter(|listed| listed.address != address) {
            let message = format!(
                "the members were started with {name} at {}; use that address, or another name",
                listed.address
            );
            return Err(Reason::InvalidArgument.because(message));
        }
        let role = self.0.options.role;
        let status = self.describe_peer(&Peer { name: name.clone(), address: address.clone() }).await;
        let absent =
            || Reason::InvalidArgument.because(format!("no {} named {name} answers at {address}", role.name()));
        let status = status.filter(|status| status.role() == role).ok_or_else(absent)?;
        if status.health.is_some_and(|health| health.ends_when_removed) {
            let message = format!("the removed {name} still answers at {address}; add it once it has started again");
            return Err(Reason::InvalidArgument.because(message));
        }
        let id = status.member.ok_or_else(absent)?.id;
        tracing::info!(member = name, "adding a learner");
        self.change_members(ChangeMembers::AddNodes([(id, Contact { name, address })].into())).await?;
        Ok(Empty {})
    }

    /// Refuses to remove `leaving` unless a majority of the voters that stay is up.
    async fn require_majority_of(&self, staying: &BTreeSet<u64>, leaving: &str) -> Result<(), Refusal> {
        let limit = self.0.timers.election_timeout;
        let count_up = |metrics: &RaftMetrics<Types>| {
            let last_heard = |id: &u64| *metrics.heartbeat.as_ref()?.get(id)?;
            let is_up = |id: &&u64| **id == self.0.me.id || last_heard(id).is_some_and(|at| at.elapsed() < limit);
            staying.iter().filter(is_up).count()
        };
        // A leader that has just taken over has not heard from everyone yet.
        let count = staying.len();
        let wait = self.0.raft.wait(Some(limit));
        if count > 0 && wait.metrics(|metrics| 2 * count_up(metrics) > count, "a majority answers").await.is_ok() {
            return Ok(());
        }
        let up = self.metrics(count_up);
        Err(Reason::NotSafe
            .because(format!("without {leaving}, the group would have {count} members, of which {up} are up")))
    }

    /// Removes every voter and learner with this name. A leader does not remove itself: it hands over, and the caller
    /// retries with the next leader.
    async fn remove_by_name(&self, name: &str) -> Result<Empty, Refusal> {
        let _one_at_a_time = self.0.membership_lock.lock().await;
        self.read().await?;
        let current = self.metrics(|metrics| metrics.membership_config.clone());
        let named: BTreeSet<u64> =
            current.nodes().filter(|(_, contact)| contact.name == name).map(|(id, _)| *id).collect();
        let (leaving, staying): (BTreeSet<_>, BTreeSet<_>) = current.voter_ids().partition(|id| named.contains(id));
        if !leaving.is_empty() {
            self.require_majority_of(&staying, name).await?;
            if leaving.contains(&self.0.me.id) {
                self.hand_over().await;
                return Err(Reason::NotLeader.because("the next leader removes this member"));
            }
            tracing::info!(member = name, "removing a voter");
            self.change_members(ChangeMembers::ReplaceAllVoters(staying)).await?;
        }
        if named != leaving {
            self.change_members(ChangeMembers::RemoveNodes(&named - &leaving)).await?;
        }
        Ok(Empty {})
    }
}

#[tonic::async_trait]
impl GroupAdmin for Group {
    type BackupStream = BoxStream<'static, Result<CheckpointPiece, Status>>;

    async fn add_member(&self, request: Request<Member>) -> Result<Response<Empty>, Status> {
        let entry = self.0.node.audit.admin(&request, "AddMember", &[&request.get_ref().name]);
        entry.answer(self.add_learner(request.into_inner()).await)
    }

    async fn remove_member(&self, request: Request<Member>) -> Result<Response<Empty>, Status> {
        let entry = self.0.node.audit.admin(&request, "RemoveMember", &[&request.get_ref().name]);
        let group = self.clone();
        let name = request.into_inner().name;
        // The removal runs in its own task, so that a caller who hangs up cannot leave the change half made.
        let removal = tokio::spawn(async move { group.remove_by_name(&name).await });
        entry.answer(removal.await.unwrap_or_else(|stopped| Err(Reason::Unavailable.because(stopped))))
    }

    async fn backup(&self, request: Request<Empty>) -> Result<Response<Self::BackupStream>, Status> {
        let entry = self.0.node.audit.admin(&request, "Backup", &[]);
        entry.answer(self.export().await)
    }

    async fn restore(&self, request: Request<Streaming<CheckpointPiece>>) -> Result<Response<Empty>, Status> {
        let entry = self.0.node.audit.admin(&request, "Restore", &[]);
        entry.answer(self.import(request.into_inner()).await.map(|()| Empty {}))
    }

    async fn form_for_recovery(&self, request: Request<Empty>) -> Result<Response<Empty>, Status> {
        let entry = self.0.node.audit.admin(&request, "FormForRecovery", &[]);
        entry.answer(self.form_empty().await.map(|()| Empty {}))
    }
}
