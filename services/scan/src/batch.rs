//! Checks one batch of keys: SCM, then the datanodes, then OM. What looks wrong is checked again.

use std::collections::{BTreeMap, HashMap};
use std::iter::repeat;
use std::time::Duration;

use futures::{StreamExt, stream};
use ozone_client::Cluster;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::{Block, ContainerState, KeyBlocks, Reason, Refusal, ReplicaState, SurveyedContainer};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::datanodes::{BLOCKS_PER_CALL, Datanodes};
use crate::finding::{Cause, Finding, Verdict};
use crate::judge::{Awaited, Fault, judge_block, judge_container};
use crate::options::Options;

const CALLS_IN_FLIGHT: usize = 8;
/// A write is acknowledged before its last copy lands.
const LATE_COPY_LIMIT: Duration = ozone_client::blocks::LAG_LIMIT.saturating_add(Duration::from_secs(1));
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const MAX_FOLLOWED: usize = 1_000_000;

/// A block that is not fine.
struct Flaw {
    block: Block,
    fault: Fault,
    /// The copy that it lacks may be on its way from the writer.
    may_be_late: bool,
}

/// A key, and the verdict of the last look at it.
type Suspect = (KeyBlocks, Option<Verdict>);
/// Which key of the batch a block belongs to, and which block of that key it is.
type Place = (usize, usize);

pub struct Checker {
    cluster: Cluster,
    datanodes: Datanodes,
    partial: bool,
    patience: Duration,
    /// Generations that moved into a snapshot while they were suspect, and whether each has been reported.
    followed: Mutex<HashMap<u64, bool>>,
}

impl Checker {
    pub fn new(cluster: Cluster, options: &Options) -> Self {
        Self {
            datanodes: Datanodes::new(cluster.channels()),
            cluster,
            partial: options.partial,
            patience: options.patience,
            followed: Mutex::default(),
        }
    }

    /// A replica may move between SCM's answer and a datanode's, so a verdict counts when two looks in a row give it.
    pub async fn check(&self, bucket: &str, keys: Vec<KeyBlocks>) -> Result<Vec<Finding>, Refusal> {
        let mut suspects: Vec<Suspect> = keys.into_iter().map(|key| (key, None)).collect();
        let (mut findings, mut first_seen) = (Vec::new(), None);
        while !suspects.is_empty() {
            let waited = first_seen.as_ref().map_or(Duration::ZERO, Instant::elapsed);
            let flaws = self.look(&suspects).await?;
            first_seen.get_or_insert_with(Instant::now);
            let flawed = suspects.drain(..).zip(flaws).filter_map(|(suspect, flaw)| Some((suspect, flaw?))).collect();
            let mut must_wait = false;
            for ((key, earlier), flaw) in self.still_stored(bucket, flawed, &mut suspects).await? {
                let is_steady = earlier.is_some_and(|earlier| earlier == flaw.fault.verdict || waited > self.patience);
                let may_change = self.may_change(&flaw, waited);
                must_wait |= may_change;
                if is_steady && !may_change {
                    self.datanodes.give_up_on(&flaw.fault.awaits);
                    findings.extend(self.is_news(&key).then(|| finding(bucket, key, flaw)));
                } else {
                    suspects.push((key, Some(flaw.fault.verdict)));
                }
            }
            if must_wait {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
        findings.sort_by(|one, other| one.key.cmp(&other.key));
        Ok(findings)
    }

    /// One outage is waited for once, and not by each batch that meets it.
    fn may_change(&self, flaw: &Flaw, waited: Duration) -> bool {
        let has_hope = || flaw.fault.awaits.iter().any(|awaited| !self.datanodes.has_given_up_on(awaited));
        (flaw.may_be_late && waited < LATE_COPY_LIMIT) || (waited < self.patience && has_hope())
    }

    /// For each key, the first of its worst blocks.
    async fn look(&self, suspects: &[Suspect]) -> Result<Vec<Option<Flaw>>, Refusal> {
        let mut by_container = BTreeMap::<u64, Vec<(Place, Block)>>::new();
        for (number, (key, _)) in suspects.iter().enumerate() {
            for (position, block) in key.blocks.iter().enumerate() {
                by_container.entry(block.container).or_default().push(((number, position), *block));
            }
        }
        let mut worst: Vec<Option<(usize, Flaw)>> = suspects.iter().map(|_| None).collect();
        for group in Vec::from_iter(by_container).chunks(MAX_PAGE_ENTRIES as usize) {
            let ids: Vec<_> = group.iter().map(|(id, _)| *id).collect();
            let survey = self.cluster.scm().locate_containers(ids.clone()).await?;
            if !survey.containers.iter().map(|container| container.id).eq(ids) {
                return Err(Reason::Internal.because("SCM answered about other containers than it was asked about"));
            }
            if !survey.safe_mode {
                self.datanodes.note_return_of(&Awaited::SafeMode);
            }
            let mut calls = Vec::new();
            for (container, (_, blocks)) in survey.containers.iter().zip(group) {
                for blocks in blocks.chunks(BLOCKS_PER_CALL) {
                    calls.push(self.look_in(survey.safe_mode, container, blocks));
                }
            }
            let mut calls = stream::iter(calls).buffer_unordered(CALLS_IN_FLIGHT);
            while let Some(flaws) = calls.next().await {
                for ((number, position), flaw) in flaws {
                    let rank = |position: usize, flaw: &Flaw| (flaw.fault.verdict, std::cmp::Reverse(position));
                    if worst[number].as_ref().is_none_or(|(at, known)| rank(position, &flaw) > rank(*at, known)) {
                        worst[number] = Some((position, flaw));
                    }
                }
            }
        }
        Ok(worst.into_iter().map(|worst| worst.map(|(_, flaw)| flaw)).collect())
    }

    async fn look_in(
        &self,
        safe_mode: bool,
        container: &SurveyedContainer,
        placed: &[(Place, Block)],
    ) -> Vec<(Place, Flaw)> {
        let (places, blocks): (Vec<_>, Vec<_>) = placed.iter().copied().unzip();
        let record = container.info.as_ref().and_then(|info| info.record.as_ref());
        let faults = match judge_container(safe_mode, record) {
            Err(fault) => vec![Some(fault); blocks.len()],
            Ok(record) => {
                let wanted = if self.partial { record.replication_factor as usize } else { record.code().data() };
                let answers = self.datanodes.ask(container, &blocks, wanted).await;
                answers.iter().map(|witnesses| judge_block(record.code(), wanted, witnesses)).collect()
            }
        };
        // A replica that was sealed a moment too soon gets its copy by reconciliation.
        let reports = container.info.iter().flat_map(|info| &info.replicas).flat_map(|replica| &replica.report);
        let is_settling = record.is_some_and(|record| record.state() < ContainerState::Closed)
            || reports.into_iter().any(|report| report.state() < ReplicaState::Closed);
        let flaw = |block, fault: Fault| {
            let lacks_a_write = (fault.verdict, fault.cause) == (Verdict::Degraded, Cause::BlockRecordMissing);
            Flaw { block, fault, may_be_late: is_settling && lacks_a_write }
        };
        let judged = places.into_iter().zip(blocks).zip(faults);
        judged.filter_map(|((place, block), fault)| Some((place, flaw(block, fault?)))).collect()
    }

    /// Drops the keys that were deleted or overwritten since they were listed: their blocks are meant to go. This
    /// comes after the look, so a key that is left had these blocks for all of it. One that a snapshot may have kept
    /// goes back among the `suspects`, under its name there.
    async fn still_stored(
        &self,
        bucket: &str,
        flawed: Vec<(Suspect, Flaw)>,
        suspects: &mut Vec<Suspect>,
    ) -> Result<Vec<(Suspect, Flaw)>, Refusal> {
        let mut current = Vec::new();
        for group in flawed.chunks(MAX_PAGE_ENTRIES as usize) {
            let names = group.iter().map(|((key, _), _)| (key.key.clone(), key.generation)).collect();
            match self.cluster.om().current_generations(bucket, names).await {
                Ok(now) if now.generations.len() == group.len() => current
                    .extend(now.generations.into_iter().zip(now.moved_to.into_iter().chain(repeat(String::new())))),
                Ok(_) => return Err(Reason::Internal.because("OM answered about other keys than it was asked about")),
                Err(refusal) if refusal.reason() == Reason::NoSuchBucket => return Ok(Vec::new()),
                Err(refusal) => return Err(refusal),
            }
        }
        let mut unchanged = Vec::new();
        for (((key, earlier), flaw), (now, moved_to)) in flawed.into_iter().zip(current) {
            if key.generation == now {
                unchanged.push(((key, earlier), flaw));
            } else if !moved_to.is_empty() {
                let mut followed = self.followed.lock();
                if followed.len() < MAX_FOLLOWED {
                    followed.entry(key.generation).or_insert(false);
                }
                suspects.push((KeyBlocks { key: moved_to, ..key }, None));
            }
        }
        Ok(unchanged)
    }

    /// The listing may come upon a generation again that was followed into a snapshot.
    fn is_news(&self, key: &KeyBlocks) -> bool {
        self.followed.lock().get_mut(&key.generation).is_none_or(|reported| !std::mem::replace(reported, true))
    }
}

fn finding(bucket: &str, key: KeyBlocks, flaw: Flaw) -> Finding {
    let (Block { container, local_id, .. }, Fault { verdict, cause, detail, .. }) = (flaw.block, flaw.fault);
    Finding { bucket: bucket.to_owned(), key: key.key, verdict, cause, size: key.size, container, local_id, detail }
}
