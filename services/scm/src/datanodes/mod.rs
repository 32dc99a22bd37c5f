//! The live state of the datanodes: what they have reported, and the commands that SCM sends them.

pub mod admission;
mod command_queue;
mod kept_fleet;
pub mod roster;
pub mod succession;

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use ozone_consensus::Group;
use ozone_core::ids::ContainerId;
use ozone_core::settings::Settings;
use ozone_proto::datanode_command::Action;
use ozone_proto::{CommandResult, DatanodeCommand, NodeHealth, Reason, Refusal};
use ozone_tables::{Database, TableError};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot};

use crate::datanodes::kept_fleet::KeptFleet;
use crate::datanodes::roster::Roster;
use crate::fleet::{Datanode, Fleet, Holder};

const CHECK_PAUSE: Duration = Duration::from_millis(250);

/// Owns the roster. The other parts read reports and send commands through this type.
pub struct Datanodes {
    group: Group,
    roster: Mutex<Roster>,
    /// This is locked before the roster.
    fleet: Mutex<KeptFleet>,
    /// Starts the replication manager's next slice early.
    wake: Notify,
}

impl Datanodes {
    pub fn new(group: Group, settings: Settings) -> Self {
        Self { group, roster: Mutex::new(Roster::new(settings)), fleet: Mutex::default(), wake: Notify::new() }
    }

    pub fn lock_roster(&self) -> MutexGuard<'_, Roster> {
        self.roster.lock()
    }

    /// Has the replication manager examine these containers soon.
    pub fn mark_changed(&self, ids: impl IntoIterator<Item = ContainerId>) {
        self.roster.lock().changed.extend(ids);
        self.notify_change();
    }

    pub fn notify_change(&self) {
        self.wake.notify_one();
    }

    /// Waits for `notify_change`. Each notification wakes one waiter, so only the replication manager may call this.
    pub async fn wait_for_change(&self) {
        self.wake.notified().await;
    }

    /// The registered datanodes as they are now.
    pub fn fleet(&self, database: &Database) -> Result<Arc<Fleet>, TableError> {
        let mut kept = self.fleet.lock();
        kept.follow_rows(database)?;
        Ok(kept.follow_reports(&mut self.roster.lock()))
    }

    /// A container's reported replicas, each with its node in `fleet`.
    pub fn holders<'a>(&self, fleet: &'a Fleet, id: ContainerId) -> Vec<Holder<'a>> {
        fleet.holders(self.roster.lock().replicas_of(id))
    }

    /// Runs a command on a datanode. When its result arrives, the roster already has the replica's new state. The wait
    /// needs no timeout: it ends when the datanode stops running the command or goes stale, or when this member is no
    /// longer the leader.
    pub async fn command(&self, node: &Datanode, container: ContainerId, action: Action) -> CommandResult {
        let (sender, mut receiver) = oneshot::channel();
        let term = self.group.leader_term();
        let command = DatanodeCommand { id: rand::random(), container: container.0, action: Some(action) };
        if let Some(entry) = self.roster.lock().entry(node.id()) {
            entry.commands.push(command, sender);
        }
        let error = loop {
            match tokio::time::timeout(CHECK_PAUSE, &mut receiver).await {
                Ok(Ok(result)) => return result,
                Ok(Err(_)) => break "the command was lost",
                Err(_) if term.is_none() || self.group.leader_term() != term => break "this SCM no longer leads",
                Err(_) if self.roster.lock().health(node.id()) != NodeHealth::Healthy => {
                    break "the datanode does not answer";
                }
                Err(_) => {}
            }
        };
        CommandResult { error: error.to_owned(), ..CommandResult::default() }
    }

    /// Sends a command to each holder, waits for all of the results, and fails if any command failed.
    pub async fn command_each<'a>(
        &self,
        id: ContainerId,
        holders: impl Iterator<Item = &'a Holder<'a>>,
        action: impl Fn(&Holder<'_>) -> Action,
    ) -> Result<(), Refusal> {
        let (names, commands): (Vec<_>, Vec<_>) =
            holders.map(|holder| (&holder.node.address.name, self.command(holder.node, id, action(holder)))).unzip();
        let failure = names.into_iter().zip(join_all(commands).await).find(|(_, result)| !result.error.is_empty());
        failure.map_or(Ok(()), |(name, result)| Err(Reason::Unavailable.because(format!("{name}: {}", result.error))))
    }
}
