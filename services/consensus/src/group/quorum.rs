//! How long a leader waits for its majority, and the refusals that send a caller to another member.

use std::time::Duration;

use openraft::errors::ForwardToLeader;
use ozone_proto::{Reason, Refusal};

use crate::wire::Types;

/// How long a leader waits for its majority before it sends the caller elsewhere.
pub(crate) const QUORUM_LIMIT: Duration = Duration::from_secs(5);

pub(crate) fn no_quorum() -> Refusal {
    Reason::Unavailable.because("the leader cannot reach a majority")
}

pub(crate) fn not_leader(forward: Option<&ForwardToLeader<Types>>, error: &impl std::fmt::Display) -> Refusal {
    let Some(forward) = forward else { return Reason::Unavailable.because(error) };
    let leader = forward.leader_node.as_ref().map(|contact| contact.name.clone()).unwrap_or_default();
    Refusal { leader, ..Reason::NotLeader.because("not the leader") }
}
