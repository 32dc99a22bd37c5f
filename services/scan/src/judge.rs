//! The verdict on one block: pure functions of what SCM and the datanodes have said about it.

use std::collections::{BTreeMap, BTreeSet};

use ozone_proto::{BlockHead, ContainerRecord, ContainerState};

use crate::{Cause, Verdict};

/// What one datanode says about one block.
#[derive(Clone, Debug)]
pub enum Answer {
    /// It has a replica of the container, which lacks these chunks.
    Replica(BlockHead),
    NoReplica,
    /// It may well have the block, but gave no usable answer, for this reason.
    Silent(String),
    /// It is silent, and has been for so long that SCM has written its replicas off.
    Dead,
}

pub type Witness<'a> = (&'a str, Answer);

/// Something that may change a verdict if it is given time.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Awaited {
    SafeMode,
    Datanode(String),
}

#[derive(Clone, Debug)]
pub struct Fault {
    pub verdict: Verdict,
    pub cause: Cause,
    pub detail: String,
    pub awaits: Vec<Awaited>,
}

/// The container's record if its replicas are to be asked, and else the fault of all its blocks.
pub fn judge_container(safe_mode: bool, record: Option<&ContainerRecord>) -> Result<&ContainerRecord, Fault> {
    let missing = |cause, detail| Err(Fault { verdict: Verdict::Missing, cause, detail, awaits: Vec::new() });
    match record {
        _ if safe_mode => Err(Fault {
            verdict: Verdict::Unknown,
            cause: Cause::SafeMode,
            detail: "SCM is in safe mode, and may not know every replica yet".to_owned(),
            awaits: vec![Awaited::SafeMode],
        }),
        None => missing(Cause::ContainerUnknown, "SCM has no record of the container".to_owned()),
        Some(record) if matches!(record.state(), ContainerState::Deleting | ContainerState::Deleted) => {
            missing(Cause::ContainerDeleted, format!("the container is {}", record.state().name()))
        }
        Some(record) => Ok(record),
    }
}

fn heads<'a>(witnesses: &'a [Witness<'_>]) -> impl Iterator<Item = &'a BlockHead> {
    witnesses.iter().filter_map(|(_, answer)| if let Answer::Replica(head) = answer { Some(head) } else { None })
}

/// How many copies of its rarest chunk the block is known to have, and that chunk if a replica lacks it. A reader
/// changes replica from chunk to chunk, so no replica needs to be whole.
fn rarest(witnesses: &[Witness<'_>]) -> (usize, Option<u32>) {
    let mut lacking = BTreeMap::<u32, usize>::new();
    for head in heads(witnesses) {
        for chunk in head.no_record.iter().chain(&head.no_data).collect::<BTreeSet<_>>() {
            *lacking.entry(*chunk).or_default() += 1;
        }
    }
    let (chunk, lacks) = lacking.into_iter().rev().max_by_key(|(_, lacks)| *lacks).unzip();
    (heads(witnesses).count() - lacks.unwrap_or(0), chunk)
}

/// Whether these answers are enough, so that no further datanode has to be asked.
pub fn has_copies(wanted: usize, witnesses: &[Witness<'_>]) -> bool {
    rarest(witnesses).0 >= wanted.max(1)
}

/// Judges a replicated block that should have `wanted` copies of each chunk. `witnesses` must be every datanode that
/// may hold one, unless they have the copies.
pub fn judge_block(wanted: usize, witnesses: &[Witness<'_>]) -> Option<Fault> {
    if has_copies(wanted, witnesses) {
        return None;
    }
    let (copies, chunk) = rarest(witnesses);
    let silent = witnesses.iter().filter(|(_, answer)| matches!(answer, Answer::Silent(_)));
    let awaits: Vec<_> = silent.map(|(node, _)| Awaited::Datanode((*node).to_owned())).collect();
    let lack = chunk.map(|chunk| match heads(witnesses).any(|head| head.no_data.contains(&chunk)) {
        true => Cause::BlockDataMissing,
        false => Cause::BlockRecordMissing,
    });
    let detail = describe(chunk, witnesses);
    let (verdict, cause) = match (copies, copies + awaits.len()) {
        (_, 0) => (Verdict::Missing, lack.unwrap_or(Cause::ContainerLost)),
        (1.., at_best) if at_best < wanted => (Verdict::Degraded, lack.unwrap_or(Cause::ReplicaMissing)),
        _ => return Some(Fault { verdict: Verdict::Unknown, cause: Cause::DatanodeUnreachable, detail, awaits }),
    };
    Some(Fault { verdict, cause, detail, awaits: Vec::new() })
}

fn describe(chunk: Option<u32>, witnesses: &[Witness<'_>]) -> String {
    let says = |(node, answer): &Witness<'_>| match (answer, chunk) {
        (Answer::Replica(head), Some(chunk)) if head.no_data.contains(&chunk) => {
            format!("{node} has no data for chunk {chunk}")
        }
        (Answer::Replica(head), Some(chunk)) if head.no_record.contains(&chunk) => {
            format!("{node} has no record of chunk {chunk}")
        }
        (Answer::Replica(_), _) => format!("{node} has it"),
        (Answer::NoReplica, _) => format!("{node} has no replica"),
        (Answer::Silent(why), _) => format!("{node} cannot tell ({why})"),
        (Answer::Dead, _) => format!("{node} is dead"),
    };
    let mut said: Vec<_> = witnesses.iter().map(says).collect();
    said.sort();
    if said.is_empty() { "no datanode holds the container".to_owned() } else { said.join(", ") }
}

#[cfg(test)]
mod tests {
    use Cause::*;
    use Verdict::*;

    use super::*;

    /// One word a datanode: `whole`, `none`, `silent`, `dead`, or the chunks that it lacks, as in `r0d2` for no record
    /// of chunk 0 and no data for chunk 2.
    fn witnesses(words: &str) -> Vec<Witness<'static>> {
        let answer = |word: &str| {
            let chunks = |kind| word.split(kind).skip(1).filter_map(|rest| rest.chars().next()?.to_digit(10)).collect();
            match word {
                "none" => Answer::NoReplica,
                "silent" => Answer::Silent("timed out".to_owned()),
                "dead" => Answer::Dead,
                _ => Answer::Replica(BlockHead { no_record: chunks('r'), no_data: chunks('d') }),
            }
        };
        ["dn-0", "dn-1", "dn-2", "dn-3"].into_iter().zip(words.split_whitespace().map(answer)).collect()
    }

    #[test]
    fn a_block_is_judged_by_its_rarest_chunk_and_silence_is_never_taken_for_an_answer() {
        let unknown = Some((Unknown, DatanodeUnreachable));
        let both = |cause| [Some((Missing, cause)); 2];
        let degraded = |cause| [None, Some((Degraded, cause))];
        // What it is when one copy is wanted, and when three are.
        for (words, expected) in [
            ("whole whole whole", [None, None]),
            ("whole whole whole d0", [None, None]),
            ("whole whole whole silent", [None, None]),
            ("d0 d1 d2 d3", [None, None]),
            ("r0 r0 r0", both(BlockRecordMissing)),
            ("d0 d0 d0", both(BlockDataMissing)),
            ("r1 d1 none", both(BlockDataMissing)),
            ("d0r1 r1 r1", both(BlockRecordMissing)),
            ("r0 dead dead", both(BlockRecordMissing)),
            ("", both(ContainerLost)),
            ("none dead dead", both(ContainerLost)),
            ("d0d1 d1d2 d0d2", degraded(BlockDataMissing)),
            ("whole whole r2", degraded(BlockRecordMissing)),
            ("whole r0d0d0", degraded(BlockDataMissing)),
            ("whole whole", degraded(ReplicaMissing)),
            ("whole whole dead", degraded(ReplicaMissing)),
            ("whole none silent", degraded(ReplicaMissing)),
            ("whole whole silent", [None, unknown]),
            ("whole silent silent", [None, unknown]),
            ("d0 r0 silent", [unknown; 2]),
            ("dead none silent", [unknown; 2]),
            ("silent silent silent", [unknown; 2]),
        ] {
            let judged = |wanted| judge_block(wanted, &witnesses(words)).map(|fault| (fault.verdict, fault.cause));
            assert_eq!([1, 3].map(judged), expected, "{words}");
        }
    }

    #[test]
    fn a_fault_says_what_each_datanode_answered_and_which_are_worth_waiting_for() {
        let fault = judge_block(1, &witnesses("r0d1 r1 silent dead")).unwrap();
        let said =
            "dn-0 has no data for chunk 1, dn-1 has no record of chunk 1, dn-2 cannot tell (timed out), dn-3 is dead";
        assert_eq!((&*fault.detail, fault.awaits), (said, vec![Awaited::Datanode("dn-2".to_owned())]));
    }

    #[test]
    fn only_a_deleted_or_unknown_container_is_judged_without_its_replicas_and_none_in_safe_mode() {
        use ContainerState::*;
        let deleted = Some((Missing, ContainerDeleted));
        for (state, expected) in [
            (None, Some((Missing, ContainerUnknown))),
            (Some(Open), None),
            (Some(Closing), None),
            (Some(QuasiClosed), None),
            (Some(Closed), None),
            (Some(Deleting), deleted),
            (Some(Deleted), deleted),
        ] {
            let record = state.map(|state| ContainerRecord { state: state.into(), ..ContainerRecord::default() });
            let judged =
                |safe_mode| judge_container(safe_mode, record.as_ref()).err().map(|fault| (fault.verdict, fault.cause));
            assert_eq!([false, true].map(judged), [expected, Some((Unknown, SafeMode))], "{state:?}");
        }
    }
}
