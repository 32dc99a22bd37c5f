//! Commands for a datanode. They leave with a heartbeat's answer, and their results come back with a later heartbeat.

use std::collections::HashMap;
use std::time::Duration;

use ozone_core::ids::ContainerId;
use ozone_proto::datanode_command::Action;
use ozone_proto::{CommandResult, DatanodeCommand, NodeHealth};
use tokio::sync::oneshot;

use crate::Scm;
use crate::fleet::Datanode;

const COMMANDS_A_HEARTBEAT: usize = 32;
const CHECK_PAUSE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Mailbox {
    unsent: Vec<(DatanodeCommand, oneshot::Sender<CommandResult>)>,
    sent: HashMap<u64, oneshot::Sender<CommandResult>>,
}

impl Mailbox {
    /// A command that is neither running nor finished was lost on its way. Dropping it tells its sender.
    pub fn receive(&mut self, results: Vec<CommandResult>, running: &[u64]) {
        for result in results {
            if let Some(sender) = self.sent.remove(&result.id) {
                // The sender may have given up.
                let _ = sender.send(result);
            }
        }
        self.sent.retain(|id, _| running.contains(id));
    }

    pub fn send(&mut self) -> Vec<DatanodeCommand> {
        self.unsent.retain(|(_, sender)| !sender.is_closed());
        let leaving = self.unsent.drain(..self.unsent.len().min(COMMANDS_A_HEARTBEAT));
        let (commands, senders): (Vec<_>, Vec<_>) = leaving.unzip();
        self.sent.extend(commands.iter().map(|command| command.id).zip(senders));
        commands
    }
}

impl Scm {
    /// When this returns, the roster has the replica's state after the command. It needs no time limit: it ends when
    /// the datanode stops running the command or goes stale, or when this member stops leading.
    pub(crate) async fn command(&self, node: &Datanode, container: ContainerId, action: Action) -> CommandResult {
        let (sender, mut receiver) = oneshot::channel();
        let (term, command) = (
            self.0.group.leader_term(),
            DatanodeCommand { id: rand::random(), container: container.0, action: Some(action) },
        );
        if let Some(member) = self.0.roster.lock().member(node.id()) {
            member.mailbox.unsent.push((command, sender));
        }
        let error = loop {
            match tokio::time::timeout(CHECK_PAUSE, &mut receiver).await {
                Ok(Ok(result)) => return result,
                Ok(Err(_)) => break "the command was lost",
                Err(_) if term.is_none() || self.0.group.leader_term() != term => break "this SCM no longer leads",
                Err(_) if self.0.roster.lock().health(node.id()) != NodeHealth::Healthy => {
                    break "the datanode does not answer";
                }
                Err(_) => {}
            }
        };
        CommandResult { error: error.to_owned(), ..CommandResult::default() }
    }
}
