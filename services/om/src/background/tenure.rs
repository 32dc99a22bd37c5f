//! Tells a worker whether this member leads, and for how long it has led without a break.

use std::time::{Duration, Instant};

use ozone_consensus::Group;
use ozone_proto::Refusal;

const PASS_INTERVAL: Duration = Duration::from_secs(1);
const LEADERSHIP_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Tracks how long this member has been the leader. `S` is a worker's own state, which is reset in each new term.
pub struct Tenure<S = ()> {
    group: Group,
    lead: Option<Lead<S>>,
}

struct Lead<S> {
    term: u64,
    since: Instant,
    state: S,
}

impl<S: Default> Tenure<S> {
    pub fn new(group: &Group) -> Self {
        Self { group: group.clone(), lead: None }
    }

    /// Returns the worker's state if this member has led for at least `grace`, and `None` otherwise. Before returning
    /// the state, it confirms the leadership with a majority, so the member's database has every acknowledged write.
    pub async fn confirm_after(&mut self, grace: Duration) -> Result<Option<&mut S>, Refusal> {
        let term = self.group.leader_term();
        if self.lead.as_ref().map(|lead| lead.term) != term {
            self.lead = term.map(|term| Lead { term, since: Instant::now(), state: S::default() });
        }
        let Some(lead) = self.lead.as_mut().filter(|lead| lead.since.elapsed() >= grace) else { return Ok(None) };
        self.group.read().await?;
        Ok(Some(&mut lead.state))
    }

    /// Waits for the leader's next pass. A follower stops waiting soon after it is elected.
    pub async fn wait(&self) {
        if self.lead.is_some() {
            return tokio::time::sleep(PASS_INTERVAL).await;
        }
        self.group.wait_until_elected(PASS_INTERVAL).await;
        tokio::time::sleep(LEADERSHIP_POLL_INTERVAL).await;
    }
}
