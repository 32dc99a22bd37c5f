//! Table tests of the replication manager's decisions.

use ozone_proto::ContainerState::{Closed, Closing, Deleted, Deleting, Open, QuasiClosed};
use ozone_proto::{Duty, DutyRow, ErasureCode, NodeHealth, ReplicaReport};

use super::*;
use crate::containers::rebuild::UNKNOWN_WRITER;
use crate::fleet::Datanode;
use crate::fleet::fixtures::nodes;

/// A container that nodes 0, 1 and 2 wrote at quorum 2, with the root `a` if it is closed.
///
/// `replicas` has one word for each node: `-` for no replica, or else the replica's state (`O`pen, clos`I`ng,
/// `Q`uasi-closed, `C`losed, `U`nhealthy, `R`ecovering) and its root. Any of these may follow: `s` stale node, `d` dead
/// node, `e` empty, `t` other tombstones, `n` no peer had a healthy chunk, `f` too full to repair, `c` a copy, `l`
/// leaving node, `m` node in maintenance, `g` decommissioned node, and a digit for the index.
struct Case {
    container: ContainerRow,
    nodes: Vec<Datanode>,
    replicas: &'static str,
    auto_reconcile: bool,
    has_deletions: bool,
    apparent: Version,
    moving: Option<MoveRow>,
}

fn case(state: ContainerState, replicas: &'static str) -> Case {
    let container = ContainerRow {
        state: state.into(),
        replication_factor: 3,
        write_quorum: 2,
        writers: vec![0, 1, 2],
        checksum: if state >= Closed { b"a".to_vec() } else { Vec::new() },
        emptied_root: if state >= Deleting { b"a".to_vec() } else { Vec::new() },
        ..ContainerRow::default()
    };
    let places = &["/0", "/1", "/2", "/3", "/4", "/5", "/6"][..replicas.split(' ').count()];
    Case {
        container,
        nodes: nodes(places),
        replicas,
        auto_reconcile: true,
        has_deletions: false,
        apparent: Version(102),
        moving: None,
    }
}

/// Like `case`, for an `rs-3-2` container that nodes 0 to 4 wrote at quorum 4.
fn coded(state: ContainerState, replicas: &'static str) -> Case {
    let mut case = case(state, replicas);
    case.container = ContainerRow {
        code: ErasureCode::Rs32.into(),
        replication_factor: 5,
        write_quorum: 4,
        writers: (0..5).collect(),
        indexes: (1..=5).collect(),
        ..case.container
    };
    case
}

fn report(node: &mut Datanode, word: &str) -> Option<(NodeId, ReplicaReport)> {
    let flags = word.get(2..).unwrap_or_default();
    node.health = [('s', NodeHealth::Stale), ('d', NodeHealth::Dead)]
        .iter()
        .find(|(flag, _)| flags.contains(*flag))
        .map_or(node.health, |found| found.1);
    let duties = [('l', Duty::Decommissioning), ('m', Duty::Maintenance), ('g', Duty::Decommissioned)];
    for (_, duty) in duties.iter().filter(|it| flags.contains(it.0)) {
        node.apply_duty(DutyRow { duty: (*duty).into(), until_ms: 1, ..DutyRow::default() }, 0);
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
        took_writes: !flags.contains('c'),
        index: flags.chars().find_map(|flag| flag.to_digit(10)).unwrap_or(0),
        ..ReplicaReport::default()
    };
    Some((node.id(), report))
}

impl Case {
    fn decide(self) -> Decision {
        self.inspect(decide)
    }

    fn inspect<T>(mut self, inspect: impl FnOnce(&Situation<'_>) -> T) -> T {
        let reports =
            self.nodes.iter_mut().zip(self.replicas.split(' ')).filter_map(|(node, word)| report(node, word)).collect();
        let Self { container, auto_reconcile, has_deletions, .. } = &self;
        let fleet = &Fleet::new(self.nodes.clone());
        let holders = &fleet.holders(reports);
        let now_ms = CLOSE_TO_IMPROVE_AFTER_MS;
        inspect(&Situation {
            container,
            holders,
            fleet,
            moving: self.moving,
            now_ms,
            apparent: self.apparent,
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

fn erase(nodes: &[u64], root: &str) -> Step {
    Step::DeleteReplicas(nodes.iter().map(|node| (NodeId(*node), root.into())).collect())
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
        // A copy is no evidence of what the writers acknowledged.
        (QuasiClosed, "Qa Qac O-s", vec![]),
        // Neither is a replica that was opened too late to be one of the writers.
        (QuasiClosed, "Qa O-s O-s Qa", vec![]),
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
        (Closed, "Ca Ca Ca Ca", vec![Step::Trim { surplus: NodeId(3), kept: NodeId(0) }]),
        (Closed, "Ca Ca Cas Ca", vec![]),
        (Closed, "Ca Ca Ub Ca", vec![Step::Reconcile]),
        (Closed, "Ca Ca Qb Ca", vec![Step::Reconcile]),
        (Closed, "Ubn Ubn Ubn Ubn", vec![]),
    ]);
    let lost = case(Closed, "Cad Cad Cad -").decide();
    assert!(lost.diagnosis.missing && lost.steps.is_empty());
    assert!(case(Closed, "Ca Cad Cad").decide().redundancy < case(Closed, "Ca Ca Cad").decide().redundancy);
}

#[test]
fn a_container_in_too_few_zones_is_copied_out_and_then_trimmed_in_the_fuller_zone() {
    let zoned = |replicas| Case { nodes: nodes(&["x/0", "x/1", "y/2", "z/3"]), ..case(Closed, replicas) }.decide();
    assert_eq!(zoned("Ca Ca Ca -").steps, [Step::Copy]);
    assert_eq!(zoned("Ca Ca Ca Ca").steps, [Step::Trim { surplus: NodeId(1), kept: NodeId(0) }]);
    assert_eq!(zoned("Ca - Ca Ca").steps, []);
}

#[test]
fn only_a_closed_container_that_is_surely_empty_goes_away() {
    check(vec![
        (Closed, "Cae Cae Cae", vec![advance(Deleting, "a")]),
        (Closed, "Cae Cae Cad", vec![advance(Deleting, "a")]),
        // The tombstones are kept for the replica that may come back with other blocks.
        (Closed, "Cae Cae O-d", vec![]),
        (Closed, "Cae Cae Qbd", vec![]),
        // A decommission has shown that the others have all of this node's data.
        (Closed, "Cae Cae Qbg", vec![advance(Deleting, "a")]),
        // An empty replica that missed writes does not prove that the lost replicas were empty.
        (Closed, "Qbec Qbec Qbe", vec![]),
        (Closed, "Cae Cae O-s", vec![]),
        (Closed, "Cae Cae Qb", vec![Step::Reconcile]),
        (Closed, "Cas Cas Qbe", vec![]),
        (QuasiClosed, "Qae O-s O-s", vec![]),
        (Deleting, "Cae Cae Cas", vec![erase(&[0, 1], "a")]),
        (Deleting, "- - Cad", vec![advance(Deleted, "")]),
        (Deleted, "- - Ca", vec![erase(&[2], "a")]),
    ]);
    for state in [Open, Closed] {
        let replicas = if state == Open { "O O O" } else { "Ca Cat Ca" };
        assert_eq!(Case { has_deletions: true, ..case(state, replicas) }.decide().steps, [Step::DeleteBlocks]);
    }
}

#[test]
fn a_replica_of_a_deleted_container_is_erased_only_if_all_of_its_blocks_are_known_to_be_deleted() {
    check(vec![
        (Deleted, "- - Qbe", vec![erase(&[2], "b")]),
        (Deleted, "- - Qb", vec![Step::Revive(NodeId(2))]),
        (Deleted, "- - Ube", vec![]),
        (Deleting, "Cae Cae Cb", vec![Step::Revive(NodeId(2))]),
    ]);
    let unfinalized = |state, replicas| Case { apparent: Version(101), ..case(state, replicas) }.decide().steps;
    assert_eq!(unfinalized(Deleted, "- - Qb"), []);
    assert_eq!(unfinalized(Closed, "Cae Cae Cad"), []);
    assert_eq!(unfinalized(Closed, "Cae Cae Cae"), [advance(Deleting, "")]);
}

#[test]
fn absent_blocks_get_tombstones_while_a_writer_that_is_not_awaited_may_be_alone_in_holding_them() {
    for (replicas, marks) in [
        ("Ca Ca Ca", false),
        ("Ca Ca Cad", false),
        ("Ca Ca Cbd", true),
        ("Ca Ca O-d", true),
        ("Ca Ca --s", true),
        ("Ca Ca O-s", false),
    ] {
        let plan = |it: &Situation<'_>| plan_block_deletion(it.container, it.holders, it.fleet).mark_absent;
        assert_eq!(case(Closed, replicas).inspect(plan), marks, "{replicas}");
    }
}

#[test]
fn a_twin_that_is_not_closed_is_trimmed_only_to_free_a_node_for_a_lost_index() {
    let trim = |replicas| coded(QuasiClosed, replicas).inspect(|situation| situation.trim());
    assert_eq!(trim("Qa1 Ub2n Qac1 Ub4n Qa5"), Some(Step::Trim { surplus: NodeId(2), kept: NodeId(0) }));
    assert_eq!(trim("Qa1 Ub2n Qac1 Ub4n Qa5 -"), None);
    assert_eq!(trim("Qa1 Ub2n Qcc1 Ub4n Qa5"), None);
}

#[test]
fn a_trim_goes_on_when_another_node_has_come_to_have_less_room() {
    for (replicas, goes_on) in [("Ca Ca Ca Ca", true), ("Ca Ca Ca Ub", false), ("Ca Cb Ca Ca Ca", false)] {
        assert_eq!(case(Closed, replicas).inspect(|it| it.is_still_surplus(NodeId(1))), goes_on, "{replicas}");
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
        let inspect = |situation: &Situation<'_>| can_spare(situation, situation.fleet.get(NodeId(0)).unwrap());
        assert_eq!(case(Closed, replicas).inspect(inspect), spared, "{replicas}");
    }
}

#[test]
fn a_dead_node_that_never_reported_may_be_one_of_a_rebuilt_containers_unknown_writers() {
    let rebuilt = |has_reported| {
        let mut case = case(QuasiClosed, "--d Qa Qac Qac");
        case.container.writers = vec![1, UNKNOWN_WRITER.0, UNKNOWN_WRITER.0];
        case.nodes[0].reported = has_reported;
        case
    };
    let is_spared = |situation: &Situation<'_>| can_spare(situation, situation.fleet.get(NodeId(0)).unwrap());
    assert_eq!((rebuilt(false).decide().steps, rebuilt(false).inspect(is_spared)), (vec![], false));
    assert_eq!((rebuilt(true).decide().steps, rebuilt(true).inspect(is_spared)), (vec![advance(Closed, "a")], true));
}

#[test]
fn a_container_is_fragile_while_one_more_stop_could_make_it_unreadable() {
    for (state, replicas, fragile) in
        [(Open, "O O O", false), (Closed, "Ca Ca Cas", false), (Closed, "Ca Ub Uc", true), (Closing, "O O O-s", true)]
    {
        assert_eq!(case(state, replicas).decide().diagnosis.fragile, fragile, "{replicas}");
    }
}

#[test]
fn a_lost_index_is_rebuilt_before_one_that_leaves_and_only_from_enough_others() {
    for (replicas, index, missing) in [
        ("Ca1 Ca2 Ca3 Ca4 Ca5 -", None, false),
        ("Ca1 Ca2s Ca3 Ca4 Ca5 -", None, false),
        ("Ca1 Ca2d Ca3 Ca4 Ca5 -", Some(2), false),
        ("Ca1 Ca2 Ca2 Ca4 Ca5 -", Some(3), false),
        ("Ca1l Ca2 Ca3 Ca4d Ca5 -", Some(4), false),
        ("Ca1l Ca2 Ca3 Ca4 Ca5 -", Some(1), false),
        ("Ca1d Ca2d Ca3 Ca4 Ca5 -", Some(1), false),
        ("Ca1d Ca2d Ca3s Ca4 Ca5 -", None, false),
        ("Ca1d Ca2d Ca3d Ca4 Ca5 Ca5 -", None, true),
        ("Ca1d Ca2d Ca3d Ca4l Ca5 -", Some(4), true),
    ] {
        let decision = coded(Closed, replicas).decide();
        assert_eq!((decision.steps.contains(&Step::Copy), decision.diagnosis.missing), (index.is_some(), missing));
        let chosen =
            coded(Closed, replicas).inspect(|situation| situation.copy_target(|_| 0, 1).map(|(_, index)| index));
        assert_eq!(chosen, index, "{replicas}");
    }
    let two_left = coded(Closed, "Ca1d Ca2d Ca3 Ca4 Ca5");
    let one_copy = case(Closed, "Ca Cad Cad");
    assert_eq!(two_left.decide().redundancy, one_copy.decide().redundancy);
}

#[test]
fn indexes_are_moved_until_a_zone_holds_no_more_than_it_must_and_only_a_twin_is_trimmed() {
    let zoned =
        |replicas| Case { nodes: nodes(&["x/0", "x/1", "x/2", "y/3", "z/4", "z/5"]), ..coded(Closed, replicas) };
    let crowded = "Ca1 Ca2 Ca3 Ca4 Ca5 -";
    assert_eq!(zoned(crowded).decide().steps, [Step::Copy]);
    assert_eq!(
        zoned(crowded).inspect(|it| it.copy_target(|_| 0, 1).map(|(node, index)| (node.id().0, index))),
        Some((5, 3))
    );
    assert_eq!(zoned("Ca1 Ca2 Ca3 Ca4 Ca5 Ca3").decide().steps, [Step::Trim { surplus: NodeId(2), kept: NodeId(5) }]);
    assert_eq!(zoned("Ca1 Ca2 - Ca4 Ca5 Ca3").decide().steps, []);
    assert_eq!(zoned("Ca1 Ca2 Ca3 Ca4 Ca5 Qb3").decide().steps, [Step::Reconcile]);
}

#[test]
fn a_node_with_an_index_may_stop_while_every_acknowledged_stripe_keeps_enough_and_leave_once_its_twin_is_made() {
    for (state, replicas, may_stop, spared) in [
        (Open, "O-1l O-2 O-3 O-4 O-5", true, false),
        (Closing, "O-1l O-2 O-3 O-4 O-5s", false, false),
        (Closed, "Ca1l Ca2 Ca3 Ca4 Ca5s", true, false),
        (Closed, "Ca1l Ca2 Ca3 Ca4s Ca5s", false, false),
        (Closed, "Ca1l Ca2 Ca3 Ca3 Ca5s", false, false),
        (Closed, "Ca1l Ca2 Ca3 Ub4 Uc5", false, false),
        (Closed, "Ca1l Ca2 Ca3 Ca4 Ca5 Ca1", true, true),
        (Closed, "Ca1l Ca2 Ca3 Ca4 Ca5 Ca2", true, false),
        (Closed, "Ca1l Ca2 Ca3 Ca4 Ca5d Ca1", true, false),
        (Closed, "Ca1l Ca2 Ca3 Ca4 Ca5 R-1", true, false),
        (Closed, "Ca1ld Ca2 Ca3 Ca4 Ca5 Ca1", true, true),
        // The two damaged indexes reconciled while a peer was away. The other three can still supply the stripe.
        (Closed, "Ca1l Ca2 Ca3 Ub4n Ub5n", false, false),
        // In two cases a stripe is lost for good, and in two the whole container. Neither loss blocks a stop or a
        // decommission.
        (Closed, "Ca1l Ca2 Ub3n Ub4n Ub5n Ca1", true, true),
        (Closed, "Ca1l Ca2 Ub3n Ub4n Ub5n", true, false),
        (Closed, "Ca1l Ca2 Ca3d Ca4d Ca5d", true, false),
        (Closed, "Ca1l Ca2 Ca3d Ca4d Ca5d Ca1", true, true),
    ] {
        let inspect = |situation: &Situation<'_>| {
            let may_stop = stays_readable(situation.container, situation.holders, &[NodeId(0)]);
            (may_stop, can_spare(situation, situation.fleet.get(NodeId(0)).unwrap()))
        };
        assert_eq!(coded(state, replicas).inspect(inspect), (may_stop, spared), "{replicas}");
    }
}

#[test]
fn a_lost_stripe_is_damage_and_not_divergence_and_an_empty_coded_container_does_not_stay_open() {
    let diagnosis = |replicas| coded(Closed, replicas).decide().diagnosis;
    let [lost, behind] = ["Ca1 Ca2 Ub3n Ub4n Ub5n", "Ca1 Ca2 Ca3 Ub4n Ub5n"].map(diagnosis);
    assert!(lost.damaged && !lost.diverged && behind.diverged);
    for (mut old, closes) in [(coded(Open, "O-1e O-2e O-3e O-4e O-5e"), true), (case(Open, "O-e O-e O-e"), false)] {
        old.container.created_at_ms = 2 * MAX_OPEN_FOR_MS;
        assert_eq!(old.decide().steps, Vec::from_iter(closes.then(|| advance(Closing, ""))));
    }
}

#[test]
fn an_index_that_missed_a_delete_gets_the_tombstones_although_its_peers_once_failed_a_repair() {
    for replicas in ["Ca1n Ca2 Ca3n Ca4t Ca5n", "Ua1n Ua2n Ua3n Ua4nt Ua5n"] {
        assert_eq!(coded(Closed, replicas).decide().steps, [Step::Reconcile], "{replicas}");
    }
    assert_eq!(coded(Closed, "Ca1n Ca2 Ca3n Ca4 Ca5n").decide().steps, []);
}

/// Records a move from node 0 to the last node.
fn moving(case: Case) -> Case {
    Case { moving: Some(MoveRow { from: 0, to: case.nodes.len() as u64 - 1, ..MoveRow::default() }), ..case }
}

#[test]
fn a_move_copies_and_removes_its_source_only_once_the_copy_is_closed_and_equal() {
    let trim = |kept| Step::Trim { surplus: NodeId(0), kept: NodeId(kept) };
    for (replicas, steps) in [
        ("Ca Ca Ca -", vec![Step::CopyForMove]),
        ("Ca Ca Ca R", vec![]),
        ("Ca Ca Ca Qac", vec![Step::Close(ids(&[3]), "a".into())]),
        ("Ca Ca Ca Qbc", vec![Step::Reconcile]),
        ("Ca Ca Ca Cact", vec![Step::Reconcile]),
        // Without the record, the new copy would be the one to go, because its node has the least room.
        ("Ca Ca Ca Cac", vec![trim(3)]),
        ("- Ca Ca Cac", vec![Step::EndMove]),
    ] {
        let decision = moving(case(Closed, replicas)).decide();
        assert_eq!((decision.steps, decision.diagnosis.over_replicated), (steps, false), "{replicas}");
    }
    assert_eq!(moving(coded(Closed, "Ca1 Ca2 Ca3 Ca4 Ca5 -")).decide().steps, [Step::CopyForMove]);
    assert_eq!(moving(coded(Closed, "Ca1 Ca2 Ca3 Ca4 Ca5 Ca1")).decide().steps, [trim(5)]);
    let manual = |replicas| Case { auto_reconcile: false, ..moving(case(Closed, replicas)) }.decide().steps;
    assert_eq!((manual("Ca Ca Ca Cact"), manual("Ca Ca Ca Qbc")), (vec![Step::Reconcile], vec![Step::EndMove]));
}

#[test]
fn a_move_waits_for_a_stale_node_and_is_given_up_for_a_repair() {
    for (replicas, steps) in [
        ("Ca Ca Cas -", vec![]),
        ("Ca Ca Cas Cac", vec![]),
        ("Cas Ca Ca Cac", vec![]),
        ("Ca Ca Ca --s", vec![]),
        ("Ca Ca Ca --d", vec![Step::EndMove]),
        ("Ca Ca Ca --l", vec![Step::EndMove]),
        ("Ca Ca Cad Cac", vec![Step::EndMove]),
        ("Ca Ca Cad -", vec![Step::Copy, Step::EndMove]),
        ("Ca Ub Ca Cac", vec![Step::Reconcile, Step::EndMove]),
    ] {
        assert_eq!(moving(case(Closed, replicas)).decide().steps, steps, "{replicas}");
    }
    assert_eq!(moving(coded(Closed, "Ca1 Ca2 Ca3 Ca4 Ca5s Ca1")).decide().steps, []);
    assert_eq!(moving(coded(Closed, "Ca1 Ca2 Ca3 Ca4 Ca5d Ca1")).decide().steps, [Step::EndMove]);
    let relabelled = Case { nodes: nodes(&["x/0", "y/1", "z/2", "z/3"]), ..case(Closed, "Ca Ca Ca -") };
    assert_eq!(moving(relabelled).decide().steps, [Step::EndMove]);
}
