//! How long a leader waits for its majority, and the refusals that stand for openraft's errors.
//!
//! openraft's own messages print votes, log ids and memberships. Refusals reach users, in a command's output or in a
//! Kubernetes Event, so none of them quotes such a message.

use std::time::Duration;

use openraft::errors::{
    ChangeMembershipError, ClientWriteError, Fatal, ForwardToLeader, InitializeError, LinearizableReadError, RaftError,
};
use openraft::raft::TransferLeaderError;
use ozone_proto::{Reason, Refusal};

use crate::wire::Types;

/// How long a leader waits for its majority before it sends the caller elsewhere.
pub(crate) const QUORUM_LIMIT: Duration = Duration::from_secs(5);

pub(crate) fn no_quorum() -> Refusal {
    Reason::Unavailable.because("the leader cannot reach a majority")
}

/// An error of openraft that has a refusal in plain words.
pub(crate) trait RaftFailure {
    fn refusal(self) -> Refusal;
}

impl<E: RaftFailure> RaftFailure for RaftError<Types, E> {
    fn refusal(self) -> Refusal {
        match self {
            Self::APIError(error) => error.refusal(),
            Self::Fatal(fatal) => fatal.refusal(),
        }
    }
}

impl RaftFailure for openraft::errors::Infallible {
    fn refusal(self) -> Refusal {
        match self {}
    }
}

impl RaftFailure for Fatal<Types> {
    fn refusal(self) -> Refusal {
        Reason::Unavailable.because(match self {
            Self::Stopped => "this member is stopping",
            Self::StorageError(_) => "this member cannot use its disk; its log has the cause",
            Self::Panicked => "this member has failed; its log has the cause",
        })
    }
}

impl RaftFailure for ForwardToLeader<Types> {
    fn refusal(self) -> Refusal {
        let leader = self.leader_node.map(|contact| contact.name).unwrap_or_default();
        Refusal { leader, ..Reason::NotLeader.because("not the leader") }
    }
}

impl RaftFailure for ClientWriteError<Types> {
    fn refusal(self) -> Refusal {
        let why = match self {
            Self::ForwardToLeader(forward) | Self::LogEntryDiscarded(forward) => return forward.refusal(),
            Self::ChangeMembershipError(ChangeMembershipError::InProgress(_)) => {
                "an earlier change of the group's members is not finished"
            }
            Self::ChangeMembershipError(ChangeMembershipError::EmptyMembership(_)) => "a group needs a voting member",
            Self::ChangeMembershipError(ChangeMembershipError::UncommittedLeaderLog(_)) => {
                "the leader is new, and a majority has not confirmed it yet"
            }
            Self::ChangeMembershipError(_) | Self::PreconditionFailed(_) => "the group's members changed meanwhile",
        };
        Reason::Unavailable.because(why)
    }
}

impl RaftFailure for LinearizableReadError<Types> {
    fn refusal(self) -> Refusal {
        match self {
            Self::ForwardToLeader(forward) => forward.refusal(),
            Self::QuorumNotEnough(_) => no_quorum(),
        }
    }
}

impl RaftFailure for InitializeError<Types> {
    fn refusal(self) -> Refusal {
        Reason::Unavailable.because(match self {
            Self::NotAllowed(_) => "this member already belongs to a group",
            Self::NotInMembers(_) => "this member is not among those of the new group",
        })
    }
}

impl RaftFailure for TransferLeaderError<Types> {
    fn refusal(self) -> Refusal {
        Reason::Unavailable.because(match self {
            Self::VoteChanged { .. } => "this member cannot take over, as there has been another election",
            Self::LogNotFlushed { .. } => "this member cannot take over, as it lacks the leader's last entries",
        })
    }
}
