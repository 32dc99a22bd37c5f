//! Tests what applying a step of a pass checks again, after the leader has planned it.

use ozone_proto::config_change::Config;
use ozone_proto::lifecycle_rule::{Expiration, Noncurrent, Tag, Transition};
use ozone_proto::om_command::{Command, FinishRewrite, LifecycleStep, lifecycle_step};
use ozone_proto::write_request::{Operation, SetTags};
use ozone_proto::{ErasureCode, KeyRow, LegalHold, Lifecycle, LifecycleRule, Moment, ObjectLock, Pair};

use super::Fixture;
use super::sharing::blocks_of;
use crate::lifecycle::pass;
use crate::namespace::history::{self, Version};
use crate::tables::REWRITES;

const DAY_MS: u64 = 100;

pub fn expiring() -> LifecycleRule {
    let expiration = Some(Expiration { days: Some(1), ..Expiration::default() });
    LifecycleRule { enabled: true, expiration, ..LifecycleRule::default() }
}

fn expiring_noncurrent(newer_versions: Option<u32>) -> LifecycleRule {
    let action = Noncurrent { days: 1, newer_versions, ..Noncurrent::default() };
    LifecycleRule { enabled: true, noncurrent_expiration: Some(action), ..LifecycleRule::default() }
}

impl Fixture {
    /// Puts a rule, lets its days pass, and plans the first step of the pass.
    pub fn plan_with(&mut self, rule: LifecycleRule) -> LifecycleStep {
        self.configure(Config::Lifecycle(Lifecycle { rules: vec![rule], ..Lifecycle::default() })).unwrap();
        self.now_ms += 10 * DAY_MS;
        self.next_step().unwrap()
    }

    pub fn next_step(&self) -> Option<LifecycleStep> {
        let now = Moment { wall_ms: self.now_ms, clock_ms: self.now_ms };
        pass::next_step(&self.database, 0, DAY_MS, now).unwrap()
    }

    pub fn take(&self, step: LifecycleStep) {
        self.run(Command::LifecycleStep(step)).unwrap();
    }

    fn names(&self) -> Vec<String> {
        self.versions(1000).into_iter().map(|(name, ..)| name).collect()
    }
}

#[test]
fn an_object_that_is_overwritten_or_tagged_anew_after_the_scan_stays() {
    let mut om = Fixture::finalized();
    let tag = |om: &Fixture, name, value: &str| {
        let tags = vec![Pair { name: "kind".into(), value: value.into() }];
        om.write(name, Operation::SetTags(SetTags { tags })).unwrap();
    };
    for name in ["expired", "overwritten", "retagged"] {
        om.put(name).unwrap();
        tag(&om, name, "log");
    }
    let step =
        om.plan_with(LifecycleRule { tags: vec![Tag { name: "kind".into(), value: "log".into() }], ..expiring() });
    om.put("overwritten").unwrap();
    tag(&om, "overwritten", "log");
    tag(&om, "retagged", "keep");
    om.take(step);
    assert_eq!(om.names(), ["overwritten", "retagged"]);
}

#[test]
fn a_step_that_was_planned_for_other_rules_does_nothing() {
    let mut om = Fixture::finalized();
    om.put("a").unwrap();
    let step = om.plan_with(expiring());
    om.configure(Config::Lifecycle(Lifecycle::default())).unwrap();
    om.take(step);
    assert_eq!((om.names(), om.next_step()), (vec!["a".to_owned()], None));
}

#[test]
fn a_version_stays_if_it_has_become_current_or_one_of_the_newest_since_the_scan() {
    let mut om = Fixture::versioned();
    let [expired, promoted, spared] =
        ["expired", "promoted", "spared"].map(|name| [0; 3].map(|_| om.put(name).unwrap().version_id));
    let step = om.plan_with(expiring_noncurrent(Some(1)));
    assert_eq!(step.expired.len(), 3);
    om.delete_version("promoted", &promoted[2]);
    om.delete_version("promoted", &promoted[1]);
    om.delete_version("spared", &spared[1]);
    om.take(step);
    let ids: Vec<_> = om.versions(1000).into_iter().map(|(_, id, _)| id).collect();
    assert_eq!(ids, [&expired[2], &expired[1], &promoted[0], &spared[2], &spared[0]].map(String::clone));
}

#[test]
fn applying_checks_the_lock_whatever_the_leader_has_found() {
    let mut om = Fixture::versioned();
    om.configure(Config::ObjectLock(ObjectLock::default())).unwrap();
    om.put("held").unwrap();
    om.write("held", Operation::SetLegalHold(LegalHold::On.into())).unwrap();
    om.put("held").unwrap();
    let mut step = om.plan_with(expiring_noncurrent(None));
    assert_eq!((step.expired.len(), step.counts.unwrap().locked), (0, 1));
    let held: KeyRow = history::older(&om.database, &om.bucket(), "held", om.key("held").rank()).unwrap().unwrap();
    let (rank, generation, replaced_at) = (held.rank(), held.generation, held.replaced_at());
    step.expired.push(lifecycle_step::Version {
        key: "held".into(),
        rank,
        generation,
        replaced_at,
        ..Default::default()
    });
    om.take(step);
    assert_eq!(om.names(), ["held", "held"]);
}

#[test]
fn a_pass_of_many_steps_keeps_the_newest_versions_and_skips_other_prefixes() {
    let mut om = Fixture::versioned();
    for name in ["a", "logs/a", "logs/b", "z"] {
        (0..70).for_each(|_| drop(om.put(name).unwrap()));
    }
    let mut step = Some(om.plan_with(LifecycleRule { prefix: Some("logs/".into()), ..expiring_noncurrent(Some(3)) }));
    let mut examined = 0;
    while let Some(planned) = step {
        examined += planned.counts.unwrap().examined;
        om.take(planned);
        step = om.next_step();
    }
    let count = |name| om.names().into_iter().filter(|listed| listed == name).count();
    assert_eq!((["a", "logs/a", "logs/b", "z"].map(count), examined), ([70, 4, 4, 70], 140));
}

#[test]
fn a_rewrite_keeps_the_version_and_loses_to_a_write_that_comes_first() {
    let mut om = Fixture::finalized();
    om.put("moved").unwrap();
    om.put("raced").unwrap();
    let transitions = vec![Transition { days: Some(0), date_ms: None, storage_class: "STANDARD_IA".into() }];
    let step = om.plan_with(LifecycleRule { enabled: true, transitions, ..LifecycleRule::default() });
    om.take(step);
    om.put("raced").unwrap();
    let [before, raced] = ["moved", "raced"].map(|name| om.key(name));
    let queue: Vec<_> = om.database.scan(&REWRITES, []).unwrap().map(Result::unwrap).collect();
    let new_block = om.next_id;
    for (id, rewrite) in queue {
        let mut blocks = om.fresh_content().unwrap().blocks;
        blocks[0].set_code(ErasureCode::Rs32);
        om.run(Command::FinishRewrite(FinishRewrite {
            id,
            generation: rewrite.generation,
            blocks,
            ..Default::default()
        }))
        .unwrap();
    }
    let after = om.key("moved");
    assert_eq!(
        (after.modified_at_ms, after.rank(), blocks_of(&after)[0].local_id),
        (before.modified_at_ms, before.rank(), new_block)
    );
    assert_eq!((&after.attributes.unwrap().storage_class[..], om.key("raced")), ("STANDARD_IA", raced));
    assert!(om.garbage().contains(&blocks_of(&before)[0].local_id));
}
