//! What the other members have lately said of themselves.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use futures::future::join_all;
use ozone_core::clock::now_ms;
use ozone_proto::MemberStatus;

use crate::group::Group;
use crate::wire::Contact;

const SURVEY_PAUSE: Duration = Duration::from_secs(1);

/// The latest answer of each other voter, by id.
pub(crate) type Survey = BTreeMap<u64, Answer>;

#[derive(Clone)]
pub(crate) struct Answer {
    pub status: MemberStatus,
    /// How far its wall clock was from this member's.
    pub skew: Duration,
    /// When it was asked for. What it says is no older than this.
    pub at: Instant,
}

impl Group {
    pub(crate) fn other_voters(&self) -> Vec<(u64, Contact)> {
        self.metrics(|metrics| {
            let membership = &metrics.membership_config;
            let others = membership.voter_ids().filter(|id| *id != self.0.me.id);
            others.filter_map(|id| Some((id, membership.get_node(&id)?.clone()))).collect()
        })
    }

    pub(crate) fn majority(&self) -> usize {
        self.metrics(|metrics| metrics.membership_config.voter_ids().count()) / 2 + 1
    }

    /// Gives nothing if another member has taken the voter's place.
    pub(crate) async fn ask_voter(&self, id: u64, contact: &Contact) -> Option<Answer> {
        let at = Instant::now();
        let status = self.0.network.describe(&self.0.network.address(contact)).await?;
        let skew_ms = status.health.as_ref().map_or(0, |health| health.wall_clock_ms.abs_diff(now_ms()));
        let is_same = status.member.as_ref().is_some_and(|member| member.id == id);
        is_same.then(|| Answer { status, skew: Duration::from_millis(skew_ms), at })
    }

    /// The answers of the other voters at this moment.
    pub(crate) async fn ask_voters(&self) -> Survey {
        let voters = self.other_voters();
        let answers = voters.iter().map(async |(id, contact)| Some((*id, self.ask_voter(*id, contact).await?)));
        join_all(answers).await.into_iter().flatten().collect()
    }

    pub(crate) async fn keep_survey(&self) {
        loop {
            let answers = self.ask_voters().await;
            {
                let mut survey = self.0.survey.lock();
                survey.retain(|_, answer| answer.at.elapsed() < self.0.timers.election_timeout);
                survey.extend(answers);
            }
            tokio::time::sleep(SURVEY_PAUSE).await;
        }
    }
}
