use ozone_proto::ContainerState::{Closed, Closing, Deleted, Deleting, Open, QuasiClosed};
use ozone_proto::{Duty, DutyRecord, ReplicaReport};

use super::*;
use crate::placement::tests::nodes;

/// A container that nodes 0, 1 and 2 wrote at quorum 2, with the root `a` if it is closed.
///
/// One word a node: `-` for no replica, else its state (`O`pen, clos`I`ng, `Q`uasi-closed, `C`losed, `U`nhealthy,
/// `R`ecovering) and root, then any of: `s` stale node, `d` dead node, `e` empty, `t` other tombstones, `n` no peer
/// had a healthy chunk, `f` too full to repair, `c` a copy, `l` leaving node, `m` node in maintenance.
struct Case {
    container: ContainerRecord,
    nodes: Vec<Datanode>,
    replicas: &'static str,
    auto_reconcile: bool,
    has_deletions: bool,
}

fn case(state: ContainerState, replicas: &'static str) -> Case {
    let container = ContainerRecord {
        state: state.into(),
        replication_factor: 3,
        write_quorum: 2,
        writers: vec![0, 1, 2],
        checksum: if state >= Closed { b"a".to_vec() } else { Vec::new() },
        ..ContainerRecord::default()
    };
    let places = &["/0", "/1", "/2", "/3", "/4"][..replicas.split(' ').count()];
    Case { container, nodes: nodes(places), replicas, auto_reconcile: true, has_deletions: false }
}

fn report(node: &mut Datanode, word: &str) -> Option<(NodeId, ReplicaReport)> {
    let flags = word.get(2..).unwrap_or_default();
    node.health = [('s', NodeHealth::Stale), ('d', NodeHealth::Dead)]
        .iter()
        .find(|(flag, _)| flags.contains(*flag))
        .map_or(node.health, |found| found.1);
    for (_, duty) in [('l', Duty::Decommissioning), ('m', Duty::Maintenance)].iter().filter(|it| flags.contains(it.0)) {
        node.take_up(DutyRecord { duty: (*duty).into(), until_ms: 1, ..DutyRecord::default() }, 0);
    }
    let states = [
        ReplicaState::Open,
        ReplicaState::Closing,
        ReplicaState::QuasiClosed,
        ReplicaState::Closed,
        ReplicaState::Unhealthy,
        ReplicaState::Recovering,
    ];
    let state = states["OIQCUR".find(&word[..1])?];
    let causes = [('n', FailureCause::NoHealthyChunkFoundWithPeers), ('f', FailureCause::NoSpace)];
    let report = ReplicaReport {
        state: state.into(),
        checksum: word.get(1..2).unwrap_or_default().into(),
        tombstones: vec![flags.contains('t').into()],
        live_blocks: (!flags.contains('e')).into(),
        live_bytes: (!flags.contains('e')).into(),
        damaged_chunks: (state == ReplicaState::Unhealthy).into(),
        failure_cause: causes.iter().find(|(flag, _)| flags.contains(*flag)).map_or(0, |found| found.1.into()),
        took_writes: node.id().0 < 3 && !flags.contains('c'),
        ..ReplicaReport::default()
    };
    Some((node.id(), report))
}

impl Case {
    fn decide(self) -> Decision {
        self.judge(decide)
    }

    fn judge<T>(mut self, judge: impl FnOnce(&Situation<'_>) -> T) -> T {
        let reports =
            self.nodes.iter_mut().zip(self.replicas.split(' ')).filter_map(|(node, word)| report(node, word)).collect();
        let Self { container, auto_reconcile, has_deletions, .. } = &self;
        let fleet = &Fleet::new(self.nodes.clone());
        let (holders, now_ms) = (&fleet.holders(reports), SHORT_OPEN_FOR_MS);
        judge(&Situation {
            container,
            holders,
            fleet,
            now_ms,
            auto_reconcile: *auto_reconcile,
            has_deletions: *has_deletions,
        })
    }
}

fn ids(ids: &[u64]) -> Vec<NodeId> {
    ids.iter().copied().map(NodeId).collect()
}

fn advance(state: ContainerState, root: &str) -> Step {
    Step::Advance(state, root.into())
}

fn check(table: Vec<(ContainerState, &'static str, Vec<Step>)>) {
    for (state, replicas, steps) in table {
        assert_eq!(case(state, replicas).decide().steps, steps, "{state:?} with {replicas}");
    }
}

#[test]
fn a_container_closes_when_a_writer_drops_out_and_is_closed_when_enough_writers_agree() {
    check(vec![
        (Open, "O O O", vec![]),
        (Open, "O I O", vec![advance(Closing, "")]),
        (Open, "O O O-s", vec![advance(Closing, "")]),
        (Open, "O O -", vec![advance(Closing, "")]),
        (Closing, "O I O-s", vec![Step::Seal(ids(&[0, 1]))]),
        (Closing, "Qa O-s O-s", vec![advance(QuasiClosed, "")]),
        (Closing, "Qa Qa O-s", vec![advance(Closed, "a")]),
        (QuasiClosed, "Qa Qb O-s", vec![Step::Reconcile]),
        // A copy cannot vouch for what the writers acknowledged.
        (QuasiClosed, "Qa Qac O-s", vec![]),
        (QuasiClosed, "Qa Qac Qac", vec![advance(Closed, "a")]),
        (QuasiClosed, "Qac Qac Qbd", vec![]),
        (Closed, "Qa Qa Qa", vec![Step::Close(ids(&[0, 1, 2]), "a".into())]),
        (Closed, "Ca Ca O", vec![Step::Seal(ids(&[2]))]),
        (Closed, "Cb Cb Qb", vec![Step::Close(ids(&[2]), "b".into())]),
        (Closed, "Qb Qb Qb", vec![Step::Close(ids(&[0, 1, 2]), "b".into())]),
        (Closed, "Cas Cas Qb", vec![]),
    ]);
}

#[test]
fn a_container_that_opened_in_too_few_zones_closes_once_another_zone_is_back() {
    for (replicas, closes) in [("O O O -", true), ("O O O --s", false), ("O O O --m", false)] {
        let narrow = Case { nodes: nodes(&["a/0", "a/1", "b/2", "c/3"]), ..case(Open, replicas) };
        assert_eq!(narrow.decide().steps, Vec::from_iter(closes.then(|| advance(Closing, ""))), "{replicas}");
    }
    check(vec![(Open, "O O O -", vec![])]);
}

#[test]
fn a_container_that_opened_short_closes_only_once_a_node_can_take_its_third_copy() {
    for (replicas, steps) in [("O O --s", vec![]), ("O O -", vec![advance(Closing, "")])] {
        let mut short = case(Open, replicas);
        short.container.writers.pop();
        assert_eq!(short.decide().steps, steps);
    }
}

#[test]
fn damage_and_divergence_are_reconciled_but_not_without_end() {
    check(vec![
        (Closed, "Ca Ca Ca", vec![]),
        (Closed, "Ca Ub Ca", vec![Step::Reconcile]),
        (Closed, "Ca Ca Qb", vec![Step::Reconcile]),
        (Closed, "Ca Cat Ca", vec![Step::Reconcile]),
        (Closed, "Ub Ub Ub", vec![Step::Reconcile]),
        (Closed, "Ubn Ubn Ubn", vec![]),
        (Closed, "Ubn Ubn Ubn Ca", vec![Step::Reconcile]),
        (Closed, "Ca Ca Ubf -", vec![Step::Copy, Step::Reconcile]),
    ]);
    let manual = Case { auto_reconcile: false, ..case(Closed, "Ca Ub Ca") }.decide();
    assert!(manual.steps.is_empty() && manual.diagnosis.damaged && manual.diagnosis.diverged);
}

#[test]
fn a_lost_copy_is_replaced_and_only_an_equal_one_is_trimmed() {
    check(vec![
        (Closed, "Ca Ca Cas -", vec![]),
        (Closed, "Ca Ca Cad -", vec![Step::Copy]),
        (Closed, "Ca Ca Cad R", vec![]),
        (Closed, "Ca Ca Cad", vec![]),
        (Closed, "Ubn Cad Cad -", vec![Step::Copy]),
        (Closed, "Ca Ca Ca Ca", vec![Step::Trim { surplus: NodeId(3), witness: NodeId(0) }]),
        (Closed, "Ca Ca Cas Ca", vec![]),
        (Closed, "Ca Ca Ub Ca", vec![Step::Reconcile]),
        (Closed, "Ca Ca Qb Ca", vec![Step::Reconcile]),
        (Closed, "Ubn Ubn Ubn Ubn", vec![]),
    ]);
    let lost = case(Closed, "Cad Cad Cad -").decide();
    assert!(lost.diagnosis.missing && lost.steps.is_empty());
    assert!(case(Closed, "Ca Cad Cad").decide().safe_copies < case(Closed, "Ca Ca Cad").decide().safe_copies);
}

#[test]
fn a_container_in_too_few_zones_is_copied_out_and_then_trimmed_in_the_crowded_zone() {
    let zoned = |replicas| Case { nodes: nodes(&["x/0", "x/1", "y/2", "z/3"]), ..case(Closed, replicas) }.decide();
    assert_eq!(zoned("Ca Ca Ca -").steps, [Step::Copy]);
    assert_eq!(zoned("Ca Ca Ca Ca").steps, [Step::Trim { surplus: NodeId(1), witness: NodeId(0) }]);
    assert_eq!(zoned("Ca - Ca Ca").steps, []);
}

#[test]
fn only_a_closed_container_that_is_surely_empty_goes_away() {
    check(vec![
        (Closed, "Cae Cae Cae", vec![advance(Deleting, "")]),
        (Closed, "Cae Cae O-s", vec![]),
        (Closed, "Cae Cae Qb", vec![Step::Reconcile]),
        (Closed, "Cas Cas Qbe", vec![]),
        (QuasiClosed, "Qae O-s O-s", vec![]),
        (Deleting, "Cae Cae Cas", vec![Step::DeleteReplicas(ids(&[0, 1]))]),
        (Deleting, "- - Cad", vec![advance(Deleted, "")]),
        (Deleted, "- - Ca", vec![Step::DeleteReplicas(ids(&[2]))]),
    ]);
    for state in [Open, Closed] {
        let replicas = if state == Open { "O O O" } else { "Ca Cat Ca" };
        assert_eq!(Case { has_deletions: true, ..case(state, replicas) }.decide().steps, [Step::DeleteBlocks]);
    }
}

#[test]
fn a_leaving_nodes_replica_is_copied_and_never_counts_towards_a_trim_and_one_in_maintenance_is_waited_for() {
    check(vec![
        (Open, "O O O-l -", vec![advance(Closing, "")]),
        (Closed, "Ca Ca Cal -", vec![Step::Copy]),
        (Closed, "Ca Ca Cal --l", vec![]),
        (Closed, "Ca Ca Cal Ca", vec![]),
        (Closed, "Ca Ca Cadm -", vec![]),
        (Closed, "Ca Cad Cadm -", vec![Step::Copy]),
    ]);
    assert!(!case(Closed, "Ca Ca Cal -").decide().diagnosis.under_replicated);
}

#[test]
fn a_leaving_node_is_spared_only_when_a_full_set_that_stays_has_all_that_it_has() {
    for (replicas, spared) in [
        ("Cal Ca Ca Ca", true),
        ("--l Ca Ca -", true),
        ("Cal Ca Ca -", false),
        ("Cal Ca Ca R", false),
        ("Cal Ca Ca Cal", false),
        ("Cal Ca Ca Cas", false),
        ("Cal Ca Ca Ub", false),
        ("Qbl Ca Ca Ca", false),
        ("O-l Ca Ca Ca", false),
        ("Cals Ca Ca Ca", false),
        ("Ubl Ca Ca Ca", true),
        ("Ubl Ub Ub Ub", true),
        ("Cald Ca Ca Ca", true),
        ("Cald Ca Ca -", false),
        ("Cald Ub Ub Ub", false),
        ("Qald Qb Qb Qb", false),
    ] {
        let judge =
            |situation: &Situation<'_>| crate::duties::can_spare(situation, situation.fleet.get(NodeId(0)).unwrap());
        assert_eq!(case(Closed, replicas).judge(judge), spared, "{replicas}");
    }
}

#[test]
fn a_container_is_fragile_while_one_more_stop_could_make_it_unreadable() {
    for (state, replicas, fragile) in
        [(Open, "O O O", false), (Closed, "Ca Ca Cas", false), (Closed, "Ca Ub Uc", true), (Closing, "O O O-s", true)]
    {
        assert_eq!(case(state, replicas).decide().diagnosis.fragile, fragile, "{replicas}");
    }
}
