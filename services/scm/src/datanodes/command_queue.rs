//! The commands for one datanode. They are sent in the reply to a heartbeat, and a later heartbeat brings their
//! results.

use std::collections::HashMap;

use ozone_proto::{CommandResult, DatanodeCommand};
use tokio::sync::oneshot;

const COMMANDS_PER_HEARTBEAT: usize = 32;

/// One datanode's unfinished commands, each with the channel on which its caller awaits the result.
#[derive(Default)]
pub struct CommandQueue {
    unsent: Vec<(DatanodeCommand, oneshot::Sender<CommandResult>)>,
    sent: HashMap<u64, oneshot::Sender<CommandResult>>,
}

impl CommandQueue {
    pub fn push(&mut self, command: DatanodeCommand, result: oneshot::Sender<CommandResult>) {
        self.unsent.push((command, result));
    }

    /// Passes each result to its caller. A sent command that is neither running nor finished was lost on the way, and
    /// dropping its channel tells the caller so.
    pub fn deliver_results(&mut self, results: Vec<CommandResult>, running: &[u64]) {
        for result in results {
            if let Some(sender) = self.sent.remove(&result.id) {
                // The caller may have stopped waiting.
                let _ = sender.send(result);
            }
        }
        self.sent.retain(|id, _| running.contains(id));
    }

    /// Takes the commands for the next heartbeat reply, and marks them as sent.
    pub fn take_unsent(&mut self) -> Vec<DatanodeCommand> {
        self.unsent.retain(|(_, sender)| !sender.is_closed());
        let batch = self.unsent.drain(..self.unsent.len().min(COMMANDS_PER_HEARTBEAT));
        let (commands, senders): (Vec<_>, Vec<_>) = batch.unzip();
        self.sent.extend(commands.iter().map(|command| command.id).zip(senders));
        commands
    }
}
