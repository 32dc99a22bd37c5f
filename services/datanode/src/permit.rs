//! What SCM's leader has last said about moves of replicas.

use std::time::{Duration, Instant};

use ozone_proto::{MovePolicy, Reason, Refusal};
use tokio::sync::watch;

/// The latest policy, and when it arrived.
pub struct MovePermit(watch::Sender<(MovePolicy, Instant)>);

impl Default for MovePermit {
    fn default() -> Self {
        Self(watch::Sender::new((MovePolicy::StartNone, Instant::now())))
    }
}

impl MovePermit {
    pub fn set(&self, policy: MovePolicy) {
        self.0.send_replace((policy, Instant::now()));
    }

    /// Whether a move may start. An old permission does not count, because SCM could not have withdrawn it.
    pub fn allows_start(&self, max_age: Duration) -> bool {
        let (policy, arrived) = *self.0.borrow();
        policy == MovePolicy::Allow && arrived.elapsed() < max_age
    }

    /// Awaits `work`, but fails as soon as SCM wants the running moves given up.
    pub async fn unless_aborted<T>(&self, work: impl Future<Output = Result<T, Refusal>>) -> Result<T, Refusal> {
        let mut policies = self.0.subscribe();
        // The wait fails only once the sender is gone, and `self` holds it.
        let aborted = async { drop(policies.wait_for(|(policy, _)| *policy == MovePolicy::Abort).await) };
        tokio::select! {
            biased;
            () = aborted => Err(Reason::Unavailable.because("the move was given up, because repair goes first")),
            done = work => done,
        }
    }
}
