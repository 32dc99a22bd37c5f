//! Linearizable reads by ReadIndex. Readers that arrive during one round share the next.

use openraft::ReadPolicy;
use ozone_proto::Refusal;
use tokio::sync::{mpsc, oneshot};

use crate::group::{QUORUM_LIMIT, Raft, no_quorum, not_leader};

const MAX_WAITING: usize = 8192;

type Waiter = oneshot::Sender<Result<(), Refusal>>;

pub struct Barrier(mpsc::Sender<Waiter>);

impl Barrier {
    pub fn start(raft: Raft) -> Self {
        let (sender, mut waiting) = mpsc::channel::<Waiter>(MAX_WAITING);
        tokio::spawn(async move {
            let mut round = Vec::new();
            // A round starts after its readers arrived, so it covers every write acknowledged before them.
            while waiting.recv_many(&mut round, MAX_WAITING).await > 0 {
                let outcome =
                    match tokio::time::timeout(QUORUM_LIMIT, raft.ensure_linearizable(ReadPolicy::ReadIndex)).await {
                        Ok(Ok(_)) => Ok(()),
                        Ok(Err(error)) => Err(not_leader(error.forward_to_leader(), &error)),
                        Err(_) => Err(no_quorum()),
                    };
                for waiter in round.drain(..) {
                    // A reader that went away needs no answer.
                    let _ = waiter.send(outcome.clone());
                }
            }
        });
        Self(sender)
    }

    /// Returns once this member, as leader, has applied everything committed before the call.
    pub async fn pass(&self) -> Result<(), Refusal> {
        let (waiter, outcome) = oneshot::channel();
        self.0.send(waiter).await.map_err(|_| no_quorum())?;
        outcome.await.map_err(|_| no_quorum())?
    }
}
