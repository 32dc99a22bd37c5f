//! Checks one batch of keys. It asks SCM for the containers, the datanodes for the blocks, and then OM whether the
//! faulty keys still exist. A key that looks faulty is checked again before it is reported.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::iter::repeat;
use std::time::Duration;

use futures::{StreamExt, stream};
use ozone_client::Cluster;
use ozone_core::limits::{MAX_PAGE_ENTRIES, SNAPSHOT_PREFIX};
use ozone_proto::{
    Block, ContainerState, GenerationsRequest, KeyBlocks, Reason, Refusal, ReplicaState, SurveyedContainer,
};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::datanodes::{BLOCKS_PER_CALL, Datanodes};
use crate::finding::{Cause, Finding, Verdict};
use crate::judge::{Awaited, Fault, ignore_unused_chunks, judge_block, judge_container};
use crate::options::Options;

const CALLS_IN_FLIGHT: usize = 8;
/// How long to wait for a copy that may still be in flight. A write is acknowledged before its last copy is stored.
const LATE_COPY_TIMEOUT: Duration = ozone_client::blocks::MAX_REPLICA_LAG.saturating_add(Duration::from_secs(1));
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// The most entries in `Checker::reported_in_snapshots`.
const MAX_REMEMBERED: usize = 1_000_000;

/// A block, and what is wrong with it.
struct FaultyBlock {
    block: Block,
    fault: Fault,
    /// Whether the missing copy may still be on its way from the writer.
    may_be_late: bool,
}

/// A key that is being checked, and the verdict of its previous inspection, if it had one.
type Suspect = (KeyBlocks, Option<Verdict>);
/// A suspect that still has its faulty block, and its present path if it has been renamed since it was listed.
type Confirmed = (Suspect, FaultyBlock, Option<String>);
/// The position of a block: the index of its key in the batch, and its index among that key's blocks.
type BlockPosition = (usize, usize);

/// Checks batches of keys. All the batches of a scan share one checker.
pub struct Checker {
    cluster: Cluster,
    datanodes: Datanodes,
    partial: bool,
    patience: Duration,
    /// The versions that have been reported under `.snapshot/`, by their generation and a hash of their stored name.
    reported_in_snapshots: Mutex<HashSet<(u64, u64)>>,
    hasher: RandomState,
}

impl Checker {
    pub fn new(cluster: Cluster, options: &Options) -> Self {
        Self {
            datanodes: Datanodes::new(cluster.channels()),
            cluster,
            partial: options.partial,
            patience: options.patience,
            reported_in_snapshots: Mutex::default(),
            hasher: RandomState::new(),
        }
    }

    /// Returns the findings for a batch, in key order. A replica may move between SCM's answer and a datanode's, so a
    /// verdict counts only when two inspections in a row agree, or when the timeout `patience` has passed.
    pub async fn check(&self, bucket: &str, keys: Vec<KeyBlocks>) -> Result<Vec<Finding>, Refusal> {
        let mut suspects: Vec<Suspect> = keys.into_iter().map(|key| (key, None)).collect();
        let mut findings = Vec::new();
        let mut first_seen = None;
        while !suspects.is_empty() {
            let waited = first_seen.as_ref().map_or(Duration::ZERO, Instant::elapsed);
            let faulty_blocks = self.inspect(&suspects).await?;
            first_seen.get_or_insert_with(Instant::now);
            let faulty_keys = suspects
                .drain(..)
                .zip(faulty_blocks)
                .filter_map(|(suspect, faulty)| Some((suspect, faulty?)))
                .collect();
            let mut must_wait = false;
            let confirmed = self.keep_unchanged_keys(bucket, faulty_keys, &mut suspects).await?;
            for ((key, earlier), faulty, renamed_to) in confirmed {
                let is_steady =
                    earlier.is_some_and(|earlier| earlier == faulty.fault.verdict || waited > self.patience);
                let may_change = self.may_change(&faulty, waited);
                must_wait |= may_change;
                if is_steady && !may_change {
                    self.datanodes.give_up_on(&faulty.fault.awaits);
                    let key = KeyBlocks { key: renamed_to.unwrap_or(key.key), ..key };
                    findings.extend(self.is_first_report(&key).then(|| finding(bucket, key, faulty)));
                } else {
                    suspects.push((key, Some(faulty.fault.verdict)));
                }
            }
            if must_wait {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
        findings.sort_by(|one, other| one.key.cmp(&other.key));
        Ok(findings)
    }

    /// Whether waiting may change the verdict. Once one batch has timed out on an outage, other batches do not wait for
    /// it.
    fn may_change(&self, faulty: &FaultyBlock, waited: Duration) -> bool {
        let is_worth_waiting = || faulty.fault.awaits.iter().any(|awaited| !self.datanodes.has_given_up_on(awaited));
        (faulty.may_be_late && waited < LATE_COPY_TIMEOUT) || (waited < self.patience && is_worth_waiting())
    }

    /// Inspects the blocks of these objects. Returns each object's worst block, the earliest if several are equally
    /// bad, or `None` if it has no faulty block.
    async fn inspect(&self, suspects: &[Suspect]) -> Result<Vec<Option<FaultyBlock>>, Refusal> {
        let mut by_container = BTreeMap::<u64, Vec<(BlockPosition, Block)>>::new();
        for (number, (key, _)) in suspects.iter().enumerate() {
            for (position, block) in key.blocks.iter().enumerate() {
                by_container.entry(block.container).or_default().push(((number, position), *block));
            }
        }
        // A datanode keeps its records in the order of the block ids, and reads them fastest in that order.
        by_container.values_mut().for_each(|blocks| blocks.sort_unstable_by_key(|(_, block)| block.local_id));
        let mut worst: Vec<Option<(usize, FaultyBlock)>> = suspects.iter().map(|_| None).collect();
        for group in Vec::from_iter(by_container).chunks(MAX_PAGE_ENTRIES as usize) {
            let ids: Vec<_> = group.iter().map(|(id, _)| *id).collect();
            let survey = self.cluster.scm().locate_containers(ids.clone()).await?;
            if !survey.containers.iter().map(|container| container.id).eq(ids) {
                return Err(Reason::Internal.because("SCM answered about other containers than it was asked about"));
            }
            if !survey.safe_mode {
                self.datanodes.note_outage_ended(&Awaited::SafeMode);
            }
            let mut calls = Vec::new();
            for (container, (_, blocks)) in survey.containers.iter().zip(group) {
                for blocks in blocks.chunks(BLOCKS_PER_CALL) {
                    calls.push(self.inspect_container(survey.safe_mode, container, blocks));
                }
            }
            let mut calls = stream::iter(calls).buffer_unordered(CALLS_IN_FLIGHT);
            while let Some(faulty_blocks) = calls.next().await {
                for ((number, position), faulty) in faulty_blocks {
                    let rank =
                        |position: usize, faulty: &FaultyBlock| (faulty.fault.verdict, std::cmp::Reverse(position));
                    if worst[number].as_ref().is_none_or(|(at, known)| rank(position, &faulty) > rank(*at, known)) {
                        worst[number] = Some((position, faulty));
                    }
                }
            }
        }
        Ok(worst.into_iter().map(|worst| worst.map(|(_, faulty)| faulty)).collect())
    }

    async fn inspect_container(
        &self,
        safe_mode: bool,
        container: &SurveyedContainer,
        placed: &[(BlockPosition, Block)],
    ) -> Vec<(BlockPosition, FaultyBlock)> {
        let (places, blocks): (Vec<_>, Vec<_>) = placed.iter().copied().unzip();
        let record = container.info.as_ref().and_then(|info| info.record.as_ref());
        let faults = match judge_container(safe_mode, record) {
            Err(fault) => vec![Some(fault); blocks.len()],
            Ok(record) => {
                let wanted = if self.partial { record.replication_factor as usize } else { record.code().data() };
                let mut answers = self.datanodes.ask(container, &blocks, wanted).await;
                for (block, node_answers) in blocks.iter().zip(&mut answers) {
                    ignore_unused_chunks(block, node_answers);
                }
                answers.iter().map(|node_answers| judge_block(record.code(), wanted, node_answers)).collect()
            }
        };
        // A replica that was sealed just before a write arrived gets its copy later, by reconciliation.
        let reports = container.info.iter().flat_map(|info| &info.replicas).flat_map(|replica| &replica.report);
        let is_settling = record.is_some_and(|record| record.state() < ContainerState::Closed)
            || reports.into_iter().any(|report| report.state() < ReplicaState::Closed);
        let faulty = |block, fault: Fault| {
            let lacks_a_write = (fault.verdict, fault.cause) == (Verdict::Degraded, Cause::BlockRecordMissing);
            FaultyBlock { block, fault, may_be_late: is_settling && lacks_a_write }
        };
        let judged = places.into_iter().zip(blocks).zip(faults);
        judged.filter_map(|((place, block), fault)| Some((place, faulty(block, fault?)))).collect()
    }

    /// Drops the versions that were removed or rewritten since they were listed, because their blocks are meant to be
    /// gone. This runs after the inspection, so a key that remains had these blocks throughout it. A key that a
    /// snapshot may have kept goes back into `suspects`, under its name in the snapshot.
    async fn keep_unchanged_keys(
        &self,
        bucket: &str,
        faulty_keys: Vec<(Suspect, FaultyBlock)>,
        suspects: &mut Vec<Suspect>,
    ) -> Result<Vec<Confirmed>, Refusal> {
        let mut current = Vec::new();
        for group in faulty_keys.chunks(MAX_PAGE_ENTRIES as usize) {
            match self.cluster.om().current_generations(generations_request(bucket, group)).await {
                Ok(now) if now.generations.len() == group.len() => {
                    // An older OM leaves these lists empty.
                    let padded = |paths: Vec<String>| paths.into_iter().chain(repeat(String::new()));
                    current.extend(now.generations.into_iter().zip(padded(now.moved_to).zip(padded(now.renamed_to))));
                }
                Ok(_) => return Err(Reason::Internal.because("OM answered about other keys than it was asked about")),
                Err(refusal) if refusal.reason() == Reason::NoSuchBucket => return Ok(Vec::new()),
                Err(refusal) => return Err(refusal),
            }
        }
        let mut unchanged = Vec::new();
        for (((key, earlier), faulty), (now, (moved_to, renamed_to))) in faulty_keys.into_iter().zip(current) {
            if key.generation == now {
                unchanged.push(((key, earlier), faulty, Some(renamed_to).filter(|path| !path.is_empty())));
            } else if !moved_to.is_empty() {
                let in_snapshot = KeyBlocks { key: moved_to, version_id: String::new(), is_noncurrent: false, ..key };
                suspects.push((in_snapshot, None));
            }
        }
        Ok(unchanged)
    }

    /// Whether the key has not been reported before. A key that was followed into a snapshot, or was found there before
    /// the purge of its directory, may come up again when the listing reaches that snapshot.
    fn is_first_report(&self, key: &KeyBlocks) -> bool {
        let Some((_, path)) = key.key.strip_prefix(SNAPSHOT_PREFIX).and_then(|rest| rest.split_once('/')) else {
            return true;
        };
        let stored_name = key.place.as_ref().map(|place| &place.stored_name[..]).filter(|name| !name.is_empty());
        let version = (key.generation, self.hasher.hash_one(stored_name.unwrap_or(path)));
        let mut reported = self.reported_in_snapshots.lock();
        if reported.len() < MAX_REMEMBERED { reported.insert(version) } else { !reported.contains(&version) }
    }
}

fn generations_request(bucket: &str, faulty_keys: &[(Suspect, FaultyBlock)]) -> GenerationsRequest {
    let mut request = GenerationsRequest { bucket: bucket.to_owned(), ..GenerationsRequest::default() };
    for ((key, _), faulty) in faulty_keys {
        request.keys.push(key.key.clone());
        request.listed.push(key.generation);
        request.version_ids.push(key.version_id.clone());
        request.places.push(key.place.clone().unwrap_or_default());
        request.faulty_blocks.push(faulty.block.local_id);
    }
    request
}

fn finding(bucket: &str, key: KeyBlocks, faulty: FaultyBlock) -> Finding {
    let Block { container, local_id, .. } = faulty.block;
    let Fault { verdict, cause, detail, .. } = faulty.fault;
    Finding {
        bucket: bucket.to_owned(),
        key: key.key,
        verdict,
        cause,
        size: key.size,
        container,
        local_id,
        detail,
        version_id: Some(key.version_id).filter(|id| !id.is_empty()),
        noncurrent: key.is_noncurrent,
    }
}
