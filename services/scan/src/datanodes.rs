//! Asks datanodes about blocks, and remembers which of them do not answer.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use ozone_client::blocks::chunks_client;
use ozone_core::token::request_with;
use ozone_core::transport::{Channels, within};
use ozone_proto::{
    Block, BlockHead, DatanodeAddress, HeadBlocksRequest, NodeHealth, Reason, Refusal, ReplicaInfo, ReplicaState,
    SurveyedContainer,
};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::judge::{Answer, Awaited, Witness, has_copies};

/// Even if all are of the largest size, their chunks are within a datanode's limit.
pub const BLOCKS_PER_CALL: usize = 1000;
const CALL_LIMIT: Duration = Duration::from_secs(15);
/// A node that nobody waits for is left alone for this many times as long as its last failure took.
const REST_FACTOR: u32 = 8;
const QUICK: Duration = Duration::from_secs(1);

pub struct Datanodes {
    channels: Channels,
    /// By name: how the last call failed, and until when that stands for further calls. So a node that hangs costs a
    /// timeout now and then, and not one for each of its containers.
    failures: Mutex<HashMap<String, (Refusal, Instant)>>,
    /// What has been waited for in vain, and has not come back since.
    given_up: Mutex<HashSet<Awaited>>,
}

impl Datanodes {
    pub fn new(channels: Channels) -> Self {
        Self { channels, failures: Mutex::default(), given_up: Mutex::default() }
    }

    pub fn give_up_on(&self, awaited: &[Awaited]) {
        self.given_up.lock().extend(awaited.iter().cloned());
    }

    pub fn has_given_up_on(&self, awaited: &Awaited) -> bool {
        self.given_up.lock().contains(awaited)
    }

    pub fn note_return_of(&self, awaited: &Awaited) {
        self.given_up.lock().remove(awaited);
    }

    /// For each block, what the container's datanodes say. They are asked in turn, until it has `wanted` copies.
    pub async fn ask<'a>(
        &self,
        container: &'a SurveyedContainer,
        blocks: &[Block],
        wanted: usize,
    ) -> Vec<Vec<Witness<'a>>> {
        let mut all = vec![Vec::new(); blocks.len()];
        for (replica, node) in self.in_order(container) {
            let open = all.iter_mut().zip(blocks).filter(|(witnesses, _)| !has_copies(wanted, witnesses));
            let (open, blocks): (Vec<&mut Vec<_>>, Vec<Block>) = open.unzip();
            if open.is_empty() {
                break;
            }
            // A reader tries a dead node too, and one that is only cut off from SCM serves it.
            let (count, is_dead) = (blocks.len(), replica.node_health() == NodeHealth::Dead);
            let answers = match self.head(node, is_dead, container, blocks).await {
                Ok(heads) => heads.into_iter().map(Answer::Replica).collect(),
                Err(refusal) if refusal.reason() == Reason::NoSuchContainer => vec![Answer::NoReplica; count],
                Err(_) if is_dead => vec![Answer::Dead; count],
                Err(refusal) => vec![Answer::Silent(refusal.message); count],
            };
            open.into_iter().zip(answers).for_each(|(witnesses, answer)| witnesses.push((node.name.as_str(), answer)));
        }
        for node in &container.unreported {
            for witnesses in all.iter_mut().filter(|witnesses| witnesses.iter().all(|(name, _)| name != node)) {
                witnesses.push((node, Answer::Silent("it has not told SCM what it holds".to_owned())));
            }
        }
        all
    }

    /// The replicas that serve reads, the most promising first.
    fn in_order<'a>(&self, container: &'a SurveyedContainer) -> Vec<(&'a ReplicaInfo, &'a DatanodeAddress)> {
        let state = |replica: &ReplicaInfo| replica.report.as_ref().map(|report| report.state());
        let replicas = container.info.iter().flat_map(|info| &info.replicas).zip(&container.replica_nodes);
        let mut replicas: Vec<_> =
            replicas.filter(|(replica, _)| state(replica) != Some(ReplicaState::Recovering)).collect();
        // Spreads the first calls over the nodes.
        let first = (container.id as usize).checked_rem(replicas.len()).unwrap_or(0);
        replicas.rotate_left(first);
        let failures = self.failures.lock();
        replicas.sort_by_key(|(replica, node)| {
            (failures.contains_key(&node.name), replica.node_health(), state(replica) == Some(ReplicaState::Unhealthy))
        });
        replicas
    }

    async fn head(
        &self,
        node: &DatanodeAddress,
        is_dead: bool,
        container: &SurveyedContainer,
        blocks: Vec<Block>,
    ) -> Result<Vec<BlockHead>, Refusal> {
        let (started, awaited) = (Instant::now(), Awaited::Datanode(node.name.clone()));
        if let Some((refusal, _)) = self.failures.lock().get(&node.name).filter(|(_, until)| started < *until) {
            return Err(refusal.clone());
        }
        let outcome = self.call(node, container, blocks).await;
        match &outcome {
            // A quick refusal may be about this container alone, and costs little to hear again.
            Err(refusal) if refusal.reason() != Reason::NoSuchContainer => {
                let rest = started.elapsed() * if is_dead || self.has_given_up_on(&awaited) { REST_FACTOR } else { 1 };
                let rest = if started.elapsed() < QUICK { Duration::ZERO } else { rest };
                self.failures.lock().insert(node.name.clone(), (refusal.clone(), Instant::now() + rest));
            }
            _ => {
                self.failures.lock().remove(&node.name);
                self.note_return_of(&awaited);
            }
        }
        outcome
    }

    async fn call(
        &self,
        node: &DatanodeAddress,
        container: &SurveyedContainer,
        blocks: Vec<Block>,
    ) -> Result<Vec<BlockHead>, Refusal> {
        let (mut client, count) = (chunks_client(&self.channels, &node.address)?, blocks.len());
        let request = request_with(&container.read_token, HeadBlocksRequest { container: container.id, blocks });
        let heads = within(CALL_LIMIT, client.head_blocks(request)).await?.blocks;
        if heads.len() != count {
            return Err(Reason::Internal.because(format!("it answered for {} of {count} blocks", heads.len())));
        }
        Ok(heads)
    }
}
