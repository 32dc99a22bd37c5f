//! Commits a command through the leader, and returns its reply.

use ozone_core::clock;
use ozone_proto::reply::Outcome;
use ozone_proto::{Proposal, Reason, Refusal};
use prost::Message;

use super::Group;
use super::quorum::{QUORUM_LIMIT, no_quorum, not_leader};
use crate::wire;

const MAX_COMMAND_BYTES: usize = 8 << 20;
const MAX_REQUEST_ID_BYTES: usize = 32;

impl Group {
    /// Commits and applies a command. If `request_id` is not empty, a retry with the same id is not applied again, and
    /// gets the first reply.
    pub async fn propose<R: Message + Default>(
        &self,
        request_id: Vec<u8>,
        command: &impl Message,
    ) -> Result<R, Refusal> {
        if command.encoded_len() > MAX_COMMAND_BYTES || request_id.len() > MAX_REQUEST_ID_BYTES {
            return Err(Reason::InvalidArgument.because(format!("a command may take {MAX_COMMAND_BYTES} bytes")));
        }
        let command = command.encode_to_vec();
        let value =
            self.submit(Proposal { request_id, now_ms: clock::now_ms(), command, ..Proposal::default() }).await?;
        R::decode(&value[..]).map_err(|error| Reason::Internal.because(error))
    }

    /// Commits any kind of proposal, and returns the encoded reply.
    pub(crate) async fn submit(&self, proposal: Proposal) -> Result<Vec<u8>, Refusal> {
        self.check_room_for_entry().await?;
        let proposal = Proposal { clock_ms: self.clock_stamp()?.unwrap_or_default(), ..proposal };
        let written = tokio::time::timeout(QUORUM_LIMIT, self.0.raft.client_write(wire::Proposal(proposal))).await;
        let written =
            written.map_err(|_| no_quorum())?.map_err(|error| not_leader(error.forward_to_leader(), &error))?;
        match written.data.outcome {
            Some(Outcome::Refusal(refusal)) => Err(refusal),
            Some(Outcome::Value(value)) => Ok(value),
            None => Ok(Vec::new()),
        }
    }
}
