//! SCM's log commands: the version that each needs, and how a member reads one from the log.

use ozone_consensus::Fault;
use ozone_core::version::Feature;
use ozone_proto::ScmCommand;
use ozone_proto::scm_command::Command;
use prost::Message;

/// The feature that introduced a command, or `None` if every version has it. The match has no catch-all arm, so that a
/// new command does not compile until it is listed.
pub fn needed_feature(command: &Command) -> Option<Feature> {
    match command {
        Command::RebuildContainers(_) | Command::FinishRecovery(_) => Some(Feature::SCM_RECOVERY),
        Command::AddContainer(record) => record.code().is_coded().then_some(Feature::ERASURE_CODING),
        Command::StartMove(_) | Command::EndMove(_) => Some(Feature::BALANCING),
        Command::RegisterDatanode(node) => {
            (!node.rack.is_empty() || !node.predecessors.is_empty()).then_some(Feature::BALANCING)
        }
        Command::ReserveContainerId(_)
        | Command::Advance(_)
        | Command::AllocateBlocks(_)
        | Command::QueueDeletions(_)
        | Command::FinishDeletions(_)
        | Command::RequestFinalization(_)
        | Command::SetDuty(_)
        | Command::RemoveDatanode(_) => None,
    }
}

/// Reads a command from a log entry.
pub fn decode(bytes: &[u8]) -> Result<Command, Fault> {
    ScmCommand::decode(bytes).ok().and_then(|decoded| decoded.command).ok_or(Fault::UnknownCommand)
}

#[cfg(test)]
mod tests {
    use ozone_proto::Empty;

    use super::*;

    #[test]
    fn a_command_of_a_later_version_or_a_garbled_one_is_unknown() {
        let known = Command::ReserveContainerId(Empty {});
        assert_eq!(decode(&ScmCommand { command: Some(known.clone()) }.encode_to_vec()).unwrap(), known);
        let empty_field_1000 = [0xc2, 0x3e, 0];
        for bytes in [&empty_field_1000[..], &[0xff], &[]] {
            assert!(matches!(decode(bytes), Err(Fault::UnknownCommand)), "{bytes:?}");
        }
    }
}
