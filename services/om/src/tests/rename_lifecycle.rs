//! Tests lifecycle rules and rewrites in directory buckets, and with renames and appends that race them.

use ozone_proto::config_change::Config;
use ozone_proto::lifecycle_rule::Transition;
use ozone_proto::om_command::{Command, FinishRewrite};
use ozone_proto::{
    Attributes, Content, Empty, EncryptedRun, Encryption, EncryptionKind, ErasureCode, KeyRow, Layout, LifecycleRule,
    Rewrite, VersionRow,
};

use super::lifecycle::expiring;
use super::moving_bucket::MovingBucket;
use crate::namespace::{paths, renamed};
use crate::tables::REWRITES;

fn under(prefix: &str, rule: LifecycleRule) -> LifecycleRule {
    LifecycleRule { prefix: Some(prefix.into()), ..rule }
}

impl MovingBucket {
    /// Takes the steps that are left of a pass, and returns how many versions they have examined.
    fn finish_pass(&self) -> u64 {
        let mut examined = 0;
        while let Some(step) = self.om.next_step() {
            examined += step.counts.unwrap().examined;
            self.om.take(step);
        }
        examined
    }

    fn queued_rewrites(&self) -> Vec<(Vec<u8>, Rewrite)> {
        self.om.database.scan(&REWRITES, []).unwrap().map(Result::unwrap).collect()
    }

    /// Finishes each queued rewrite as a gateway would, with one new block.
    fn finish_rewrites(&mut self) {
        for (id, rewrite) in self.queued_rewrites() {
            let mut blocks = self.om.fresh_content().unwrap().blocks;
            let mut finish = FinishRewrite { id, generation: rewrite.generation, ..FinishRewrite::default() };
            if rewrite.encrypts {
                let found = renamed::locate::<KeyRow>(&self.om.database, &self.om.bucket(), &rewrite.key, rewrite.rank);
                let length = found.unwrap().unwrap().1.content.unwrap().size;
                finish.runs = vec![EncryptedRun { length, used_length: length, ..EncryptedRun::default() }];
                finish.encryption = Some(Encryption { kind: EncryptionKind::Store.into(), ..Encryption::default() });
                let content = Content { size: length, runs: finish.runs.clone(), ..Default::default() };
                blocks[0].length = content.stored_size().unwrap();
            } else {
                blocks[0].set_code(ErasureCode::Rs32);
            }
            self.om.run(Command::FinishRewrite(FinishRewrite { blocks, ..finish })).unwrap();
        }
    }

    fn paths_where(&self, holds: impl Fn(&Attributes) -> bool) -> Vec<String> {
        let selected = self.objects().into_iter().filter(|(_, row)| holds(&row.attributes.clone().unwrap_or_default()));
        selected.map(|(path, _)| path).collect()
    }
}

#[test]
fn a_rule_selects_by_path_reads_nothing_else_and_prunes_what_it_empties() {
    let keys = ["a/logs/app", "logs/a", "logs/app-1", "logs/app/deep/x", "logs/apq", "logs/other/app", "z"];
    let mut bucket = MovingBucket::with(Layout::Directory, &keys);
    bucket.make_directory("logs/app/made/").unwrap();
    bucket.om.put("logs/app/deleted/x").unwrap();
    bucket.remove_tree("logs/app/deleted/").unwrap();
    bucket.om.delete("logs/app/");
    bucket.om.plan_with(under("logs/app", expiring()));
    assert_eq!(bucket.finish_pass(), 3);
    assert_eq!(bucket.paths(), ["a/logs/app", "logs/a", "logs/apq", "logs/other/app", "z"]);
    assert!(paths::entry::<VersionRow>(&bucket.om.database, &bucket.om.bucket(), "logs/app/").unwrap().is_none());
}

#[test]
fn an_object_that_leaves_the_prefix_or_grows_after_the_scan_stays() {
    for layout in [Layout::Flat, Layout::Directory] {
        let mut bucket = MovingBucket::with(layout, &["tmp/expired", "tmp/file", "tmp/grown", "tmp/tree/file"]);
        let step = bucket.om.plan_with(under("tmp/", expiring()));
        assert_eq!(step.expired.len(), 4);
        bucket.rename("tmp/file", "out/file").unwrap();
        match layout {
            Layout::Flat => bucket.rename("tmp/tree/file", "out/tree/file").unwrap(),
            Layout::Directory => bucket.rename("tmp/tree/", "out/tree/").unwrap(),
        }
        bucket.append("tmp/grown");
        bucket.om.take(step);
        assert_eq!(bucket.paths(), ["out/file", "out/tree/file", "tmp/grown"]);
    }
}

#[test]
fn a_transition_is_dropped_if_its_object_leaves_the_path_that_was_judged() {
    let mut bucket =
        MovingBucket::with(Layout::Directory, &["arrived", "cold/early/x", "cold/late/x", "cold/late-file"]);
    bucket.rename("arrived", "cold/arrived").unwrap();
    let transitions = vec![Transition { days: Some(0), date_ms: None, storage_class: "STANDARD_IA".into() }];
    let step = bucket.om.plan_with(under("cold/", LifecycleRule { enabled: true, transitions, ..Default::default() }));
    bucket.rename("cold/early/", "early/").unwrap();
    bucket.om.take(step);
    assert_eq!(bucket.queued_rewrites().len(), 3);
    bucket.rename("cold/late/", "late/").unwrap();
    bucket.rename("cold/late-file", "late-file").unwrap();
    bucket.finish_rewrites();
    assert_eq!(bucket.paths_where(|attributes| !attributes.storage_class.is_empty()), ["cold/arrived"]);
    assert!(bucket.queued_rewrites().is_empty());
}

#[test]
fn a_request_to_encrypt_reaches_objects_that_are_renamed_or_grow_meanwhile() {
    for layout in [Layout::Flat, Layout::Directory] {
        let mut bucket = MovingBucket::new(layout);
        (100..170).for_each(|number| drop(bucket.om.put(&format!("d/{number}")).unwrap()));
        bucket.om.configure(Config::EncryptExisting(Empty {})).unwrap();
        let step = bucket.om.next_step().unwrap();
        assert!(step.cursor.is_some());
        bucket.rename("d/100", "planned").unwrap();
        bucket.om.take(step);
        bucket.rename("d/101", "queued").unwrap();
        bucket.rename("d/169", "behind-the-pass").unwrap();
        bucket.finish_pass();
        bucket.append("d/102");
        bucket.finish_rewrites();
        assert_eq!(bucket.paths_where(|attributes| attributes.encryption.is_none()), ["d/102"]);
        bucket.finish_rewrites();
        assert_eq!(bucket.paths_where(|attributes| attributes.encryption.is_some()).len(), 70);
        assert!(bucket.queued_rewrites().is_empty());
    }
}
