//! Tests of upgrades, rollbacks and changes of settings.

use ozone_proto::Verdict;
use serde_json::json;

use super::NOTHING;
use super::world::World;
use crate::cluster::observe::reachability::is_caller;
use crate::names::Role;
use crate::runtime::conditions;

const FORWARD: &str = "scm-0 scm-2 scm-1 recon-0 dn-0 dn-1 dn-2 om-0 om-2 om-1 s3g-0 s3g-1";
const BACKWARD: &str = "s3g-0 s3g-1 om-0 om-2 om-1 dn-0 dn-1 dn-2 recon-0 scm-0 scm-2 scm-1";

fn upgrading(tag: &str, finalize: &str) -> World {
    let mut world = World::settled();
    world.upgrade("up", json!({"image": format!("ozone-rs:{tag}"), "finalize": finalize}));
    world
}

fn set_image(world: &mut World, tag: &str) {
    world.upgrade("up", json!({"image": format!("ozone-rs:{tag}")}));
}

fn with_datanodes(replicas: u16, max_unavailable: u16) -> World {
    let mut world = World::settled();
    (world.cluster.spec.datanodes.replicas, world.cluster.spec.datanodes.max_unavailable) = (replicas, max_unavailable);
    assert_eq!(world.run(), "");
    world
}

fn change_datanodes(world: &mut World) {
    world.cluster.spec.datanodes.pods.node_selector.insert("disk".to_owned(), "ssd".to_owned());
}

#[test]
fn an_upgrade_checks_the_image_goes_role_by_role_with_leaders_last_and_finalizes() {
    let mut world = upgrading("101", "Automatic");
    assert_eq!(world.pass(), ["check ozone-rs:101"]);
    assert_eq!(world.phase("up"), "Checking CheckingImage");
    assert_eq!(world.run(), format!("{FORWARD} finalize"));
    assert_eq!(world.phase("up"), "Complete Finalized");
    assert_eq!((world.status().image.as_deref(), world.observed.checks.len()), (Some("ozone-rs:101"), 0));
    assert_eq!(world.pass(), NOTHING);
}

#[test]
fn the_old_image_rolls_back_in_reverse_until_finalization_and_is_refused_after() {
    let mut world = upgrading("101", "Manual");
    assert_eq!(world.run(), FORWARD);
    assert_eq!(world.phase("up"), "AwaitingFinalization AwaitingFinalization");
    set_image(&mut world, "100");
    assert_eq!(world.run(), BACKWARD);
    assert_eq!(world.phase("up"), "Complete Finalized");

    set_image(&mut world, "101");
    assert_eq!(world.run(), FORWARD);
    world.upgrade("up", json!({"finalize": "Automatic"}));
    assert_eq!(world.run(), "finalize");
    set_image(&mut world, "100");
    assert_eq!(world.run(), "");
    assert_eq!(world.phase("up"), "Refused ImageTooOld");
    world.observed.store = Err("down".to_owned());
    assert_eq!((world.pass().len(), world.phase("up").as_str()), (0, "Refused ImageTooOld"));
}

#[test]
fn a_finalization_that_has_only_been_asked_for_already_stops_a_rollback() {
    for passes_before in [0, 2] {
        let mut world = upgrading("101", "Manual");
        world.run();
        set_image(&mut world, "100");
        (0..passes_before).for_each(|_| drop(world.pass()));
        world.store().finalization.as_mut().unwrap().om = 101;
        world.pass();
        world.pass();
        assert!(world.upgrade_status("up").message.unwrap().ends_with("there is no way back"), "{passes_before}");
    }
}

#[test]
fn images_of_one_version_also_go_back_in_reverse() {
    let mut world = upgrading("100-patched", "Automatic");
    assert_eq!(world.run(), FORWARD);
    for (tag, order) in [("100", BACKWARD), ("100-patched", FORWARD), ("100-other", FORWARD)] {
        set_image(&mut world, tag);
        assert_eq!(world.run(), order, "{tag}");
    }
}

#[test]
fn an_image_that_does_not_fit_changes_nothing() {
    for (tag, phase) in [("typo", "Refused ImageUnavailable"), ("099", "Refused ImageTooOld")] {
        let mut world = upgrading(tag, "Automatic");
        assert_eq!(world.pass().len(), 1);
        assert_eq!(world.pass(), NOTHING);
        assert_eq!([world.phase("up"), world.condition("UpToDate")], [phase, "True PodsMatchSpec"]);
        // The refused image does not block other changes either.
        change_datanodes(&mut world);
        assert_eq!(world.run(), "dn-0 dn-1 dn-2");
    }
}

#[test]
fn half_way_a_refused_image_holds_the_rollout_and_a_newer_one_starts_it_again() {
    for (tag, phase) in [("typo", "Refused ImageUnavailable"), ("101", "Refused VersionsCross")] {
        let mut world = upgrading("102", "Automatic");
        world.run_until(|log| log.len() == 5);
        set_image(&mut world, tag);
        assert_eq!([world.run(), world.phase("up")], ["", phase]);
        set_image(&mut world, "103");
        assert_eq!(world.run(), format!("{FORWARD} finalize"));
    }
}

#[test]
fn a_pod_that_does_not_come_back_halts_the_rollout_and_is_the_first_to_be_reverted() {
    for (role, forward, backward) in [
        ("scm", "scm-0", ""),
        ("datanode", "scm-0 scm-2 scm-1 recon-0 dn-0", "recon-0 scm-0 scm-2 scm-1"),
        ("om", "scm-0 scm-2 scm-1 recon-0 dn-0 dn-1 dn-2 om-0", "dn-0 dn-1 dn-2 recon-0 scm-0 scm-2 scm-1"),
    ] {
        let mut world = upgrading(&format!("101-crashes-{role}"), "Automatic");
        assert_eq!([world.run(), world.phase("up")], [forward, &format!("Halted Halted {role} 0/3")]);
        // The rollout stays halted even once SCM declares the crashed datanode dead.
        world.dead = if role == "datanode" { vec!["datanode-0"] } else { vec![] };
        assert_eq!(world.run(), "");

        set_image(&mut world, "100");
        world.verdict = |_| Verdict::no("no answer");
        assert_eq!(world.run_until(|log| log.len() == 1), forward.rsplit(' ').next().unwrap());
        (world.verdict, world.dead) = (|_: &[String]| Verdict::yes(""), vec![]);
        assert_eq!([world.run(), world.phase("up")], [backward, "Complete Finalized"]);
    }
}

#[test]
fn a_group_without_a_majority_is_rolled_back_out_of_turn() {
    for (crashed, first) in [(&["scm-0"][..], "s3g-0"), (&["scm-0", "scm-2"], "scm-0")] {
        let mut world = upgrading("101", "Manual");
        world.run();
        set_image(&mut world, "100");
        for name in crashed {
            (world.pod(name).ready, world.pod(name).stuck) = (false, Some("keeps exiting".to_owned()));
        }
        assert_eq!(world.run_until(|log| !log.is_empty()), first);
    }
}

#[test]
fn no_second_member_goes_down_while_one_is_away_or_the_store_does_not_say_yes() {
    type Change = fn(&mut World);
    let table: [Change; 5] = [
        |world| world.remove("scm-0"),
        |world| world.pod("scm-0").ready = false,
        |world| (world.pod("scm-2").ready, world.pod("scm-2").stopping) = (false, true),
        |world| world.verdict = |_| Verdict::no("the store does not answer"),
        |world| world.verdict = |nodes| if nodes[0] == "demo-scm-1" { Verdict::yes("") } else { Verdict::no("lags") },
    ];
    for (row, change) in table.into_iter().enumerate() {
        let mut world = upgrading("101", "Automatic");
        assert_eq!(world.run_until(|log| log.len() == 1), "scm-0");
        change(&mut world);
        assert_eq!([world.pass(), world.pass()], [NOTHING; 2], "row {row}");
        assert!(world.phase("up").starts_with("Upgrading RollingOut scm"), "row {row}");
    }
}

#[test]
fn the_next_role_waits_for_the_last_pod_of_a_change_of_settings() {
    let mut world = World::settled();
    world.cluster.spec.settings.insert("scm.dead-after".to_owned(), "5m".to_owned());
    world.run_until(|log| log.len() == 3);
    world.pod("scm-1").ready = false;
    assert_eq!([world.run(), world.condition("UpToDate")], ["", "False RollingOut"]);
    world.pod("scm-1").ready = true;
    assert!(FORWARD.ends_with(&format!("scm-1 {}", world.run())));
    assert_eq!(world.condition("UpToDate"), "True PodsMatchSpec");
}

#[test]
fn an_unready_pod_goes_first_and_one_that_runs_no_process_needs_no_turn() {
    let mut world = World::settled();
    world.pod("scm-2").ready = false;
    (world.pod("om-1").ready, world.pod("om-1").stuck) = (false, Some("keeps exiting".to_owned()));
    assert_eq!(world.run(), "");
    world.cluster.spec.settings.insert("scm.dead-after".to_owned(), "5m".to_owned());
    assert!(world.run().starts_with("om-1 scm-2 scm-0 scm-1 recon-0"));
}

#[test]
fn a_pod_of_a_later_role_that_restarts_comes_back_on_the_old_image() {
    let mut world = upgrading("101", "Automatic");
    world.run_until(|log| log.len() == 5);
    for name in ["om-0", "s3g-0"] {
        world.remove(name);
    }
    world.observed.objects.retain(|(_, name), _| name != "demo-om");
    world.pass();
    world.tick();
    assert_eq!([&world.images["demo-om-0"], &world.images["demo-s3g-0"]], ["ozone-rs:100"; 2]);
}

#[test]
fn paused_holds_between_any_two_pods_and_outlives_its_upgrade() {
    for restarts in 1..=12 {
        let mut world = upgrading("101", "Automatic");
        let before = world.run_until(|log| log.len() == restarts);
        world.upgrade("up", json!({"paused": true}));
        assert_eq!(world.run(), "");
        world.observed.upgrades.clear();
        assert_eq!(world.run(), "");
        world.upgrade("again", json!({"image": "ozone-rs:101"}));
        assert_eq!(format!("{before} {}", world.run()), format!("{FORWARD} finalize"));
    }
}

#[test]
fn a_deleted_upgrade_or_a_changed_spec_image_stops_before_finalization() {
    let mut deleted = upgrading("101", "Automatic");
    let before = deleted.run_until(|log| log.len() == 5);
    deleted.observed.upgrades.clear();
    assert_eq!(format!("{before} {}", deleted.run()), FORWARD);
    let mut edited = World::settled();
    edited.cluster.spec.image = "ozone-rs:101".to_owned();
    assert_eq!(edited.run(), FORWARD);
    for mut world in [deleted, edited] {
        assert_eq!(world.condition("UpToDate"), "True AwaitingFinalization");
        set_image(&mut world, "101");
        assert_eq!(world.run(), "finalize");
    }
}

#[test]
fn an_old_manifest_undoes_nothing_even_after_the_cluster_was_deleted() {
    let mut world = upgrading("101", "Manual");
    world.run();
    world.observed.upgrades.clear();
    assert_eq!(world.run(), "");
    (world.cluster.status, world.observed.objects, world.observed.pods) = (None, [].into(), vec![]);
    assert_eq!(world.run(), "");
    assert_eq!(world.cluster.spec.image, "ozone-rs:100");
    assert!(world.images.values().all(|image| image == "ozone-rs:101"));
}

#[test]
fn a_cluster_has_one_upgrade_at_a_time_and_a_finished_one_never_runs_again() {
    let mut world = upgrading("101", "Manual");
    world.run_until(|log| log.len() == 1);
    world.upgrade("second", json!({"image": "ozone-rs:102"}));
    world.cluster.spec.image = "ozone-rs:103".to_owned();
    world.run();
    assert_eq!([world.phase("second"), world.condition("UpToDate")], ["Pending Queued", "False Queued"]);
    world.upgrade("up", json!({"finalize": "Automatic"}));
    assert_eq!(world.run(), format!("finalize {FORWARD} finalize"));
    assert_eq!([world.phase("up"), world.phase("second")], ["Superseded Superseded", "Complete Finalized"]);
    world.observed.upgrades.retain(|upgrade| upgrade.spec.image == "ozone-rs:101");
    assert_eq!((world.run().as_str(), world.apparent), ("", 102));
}

#[test]
fn complete_ends_with_an_edit_and_not_with_a_restart() {
    let complete = |world: &World| conditions::is_true(&world.upgrade_status("up").conditions, "Complete");
    let mut world = upgrading("101", "Automatic");
    world.run();
    world.remove("om-0");
    world.observed.store = Err("down".to_owned());
    world.pass();
    assert!(complete(&world));
    world.tick();
    set_image(&mut world, "102");
    while world.apparent < 102 {
        world.pass();
        assert!(!complete(&world));
        world.tick();
    }
}

#[test]
fn an_upgrade_whose_image_was_just_edited_finalizes_nothing() {
    let mut world = upgrading("101", "Manual");
    world.run();
    world.upgrade("up", json!({"image": "ozone-rs:typo", "finalize": "Automatic"}));
    assert_eq!(world.run(), "");
}

#[test]
fn a_stop_that_can_never_be_safe_is_made_and_called_downtime() {
    let mut world = upgrading("101", "Automatic");
    world.verdict = |nodes| if nodes[0].contains("scm") { Verdict::never("it is alone") } else { Verdict::yes("") };
    assert_eq!(world.run(), format!("{FORWARD} finalize"));
    assert_eq!(world.upgrade_status("up").downtime.unwrap(), "Replacing demo-scm-0 costs downtime: it is alone");
}

#[test]
fn datanodes_go_together_up_to_the_limit_where_the_store_allows_the_set() {
    type Answer = fn(&[String]) -> Verdict;
    let any: Answer = |_| Verdict::yes("");
    let not_1_with_2: Answer = |nodes| match nodes.iter().filter(|node| node.ends_with(['1', '2'])).count() {
        2 => Verdict::no("they share a container"),
        _ => Verdict::yes(""),
    };
    for (limit, verdict, order) in [
        (1, any, "dn-0 dn-1 dn-2 dn-3 dn-4 dn-5"),
        (3, any, "dn-0 dn-1+dn-2+dn-3 dn-4+dn-5"),
        (3, not_1_with_2, "dn-0 dn-1+dn-3+dn-4 dn-2+dn-5"),
    ] {
        let mut world = with_datanodes(6, limit);
        world.verdict = verdict;
        change_datanodes(&mut world);
        assert_eq!(world.run(), order);
    }
}

#[test]
fn a_dead_datanode_is_passed_over_and_replaced_once_it_is_back_and_fenced() {
    let mut world = with_datanodes(4, 1);
    world.dead = vec!["datanode-3"];
    set_image(&mut world, "101");
    assert_eq!(world.run(), format!("{FORWARD} finalize"));
    assert_eq!([world.phase("up"), world.condition("UpToDate")], ["Complete Finalized", "False PodsLeftBehind"]);
    (world.dead, world.verdict) = (vec![], |_: &[String]| Verdict::no("no answer"));
    assert_eq!([world.run(), world.condition("UpToDate")], ["dn-3", "True PodsMatchSpec"]);
}

#[test]
fn a_datanode_that_was_down_before_blocks_only_until_it_is_dead() {
    let mut world = with_datanodes(4, 1);
    let keep_down = |world: &mut World| {
        (world.pod("datanode-3").ready, world.pod("datanode-3").stuck) = (false, Some("no node".to_owned()));
    };
    keep_down(&mut world);
    set_image(&mut world, "101");
    assert_eq!(world.run_until(|log| log.len() == 5), "scm-0 scm-2 scm-1 recon-0 dn-3");
    keep_down(&mut world);
    assert_eq!(world.run(), "");
    world.dead = vec!["datanode-3"];
    assert!(world.run().ends_with("dn-2 om-0 om-2 om-1 s3g-0 s3g-1 finalize"));
}

#[test]
fn a_first_image_that_never_ran_is_corrected_by_editing_the_spec() {
    let mut world = World::new();
    world.cluster.spec.image = "ozone-rs:typo".to_owned();
    world.pass();
    assert_eq!(world.run(), "");
    world.cluster.spec.image = "ozone-rs:100".to_owned();
    world.verdict = |_| Verdict::no("no answer");
    world.run();
    assert!(Role::ALL.iter().all(|role| world.observed.is_up(&world.cluster, *role)));
    assert_eq!(world.status().image.as_deref(), Some("ozone-rs:100"));
}

fn put_out_of_reach(world: &mut World, pod: &str) {
    world.observed.unreached.insert(format!("demo-{pod}"), format!("Waiting until {pod} is reached"));
}

#[test]
fn a_rollout_goes_on_only_once_the_replaced_pod_is_reached() {
    let servers =
        FORWARD.split(' ').enumerate().filter(|(_, pod)| !pod.starts_with("recon") && !pod.starts_with("s3g"));
    for (earlier, pod) in servers {
        let mut world = upgrading("101", "Automatic");
        let done = world.run_until(|log| log.len() > earlier);
        put_out_of_reach(&mut world, &pod.replace("dn", "datanode"));
        assert_eq!(world.run(), "", "after {done}");
        assert!(world.upgrade_status("up").message.is_some_and(|message| message.contains("is reached")));
        world.observed.unreached.clear();
        assert_eq!(format!("{done} {}", world.run()), format!("{FORWARD} finalize"));
    }
}

#[test]
fn a_new_pod_that_the_rollout_did_not_make_holds_up_the_servers_and_the_gateways_too() {
    for earlier in [0, 10] {
        let mut world = upgrading("101", "Manual");
        world.run_until(|log| log.len() >= earlier);
        put_out_of_reach(&mut world, "scm-1");
        assert_eq!(world.run(), "");
    }
}

#[test]
fn a_change_that_put_a_pod_out_of_reach_can_be_taken_back_and_that_pod_is_the_first_of_its_role() {
    let mut world = World::settled();
    world.cluster.spec.settings.insert("scm.auto-reconcile".to_owned(), "false".to_owned());
    assert!(world.run_until(|log| log.len() == 6).ends_with("dn-0 dn-1"));
    put_out_of_reach(&mut world, "datanode-1");
    assert_eq!(world.run(), "");
    world.cluster.spec.settings.clear();
    assert_eq!(world.run(), "scm-0 scm-2 scm-1 recon-0 dn-1");
    world.observed.unreached.clear();
    assert_eq!(world.run(), "dn-0");
}

#[test]
fn a_pod_that_a_change_has_cut_off_is_not_asked_about_the_pods_that_take_the_change_back() {
    let is_asked = |world: &mut World, name: &str| {
        let pod = world.pod(name).clone();
        is_caller(&world.cluster, &pod, world.observed.store.as_ref().ok())
    };
    let mut world = World::settled();
    world.cluster.spec.settings.insert("scm.auto-reconcile".to_owned(), "false".to_owned());
    assert!(world.run_until(|log| log.len() == 6).ends_with("dn-0 dn-1"));
    put_out_of_reach(&mut world, "datanode-1");
    assert_eq!(world.run(), "");
    assert!(is_asked(&mut world, "datanode-1"));
    world.cluster.spec.settings.clear();
    assert_eq!(world.run_until(|log| !log.is_empty()), "scm-0");
    assert_eq!(["datanode-0", "datanode-1", "scm-0"].map(|name| is_asked(&mut world, name)), [true, false, true]);
}

#[test]
fn a_pod_that_was_down_before_it_was_replaced_is_recorded_until_it_is_reached() {
    let mut world = World::settled();
    world.pod("datanode-2").ready = false;
    change_datanodes(&mut world);
    assert_eq!(world.run_until(|log| !log.is_empty()), "dn-2");
    put_out_of_reach(&mut world, "datanode-2");
    assert_eq!(world.run(), "");
    assert_eq!(world.status().rollout.unwrap().restarting, ["demo-datanode-2"]);
}
