//! The steps that act on a whole bucket: its settings, its lifecycle rules, its snapshots and rewinds.

use http::Method;
use ozone_core::clock::now_ms;
use ozone_e2e::eventually;
use ozone_proto::{RewindRequest, Rewound, Versioning};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::history::{Bucket, Mode, Moment, Name, Object, Snapshot, Version};
use super::rules::{self, Action, Filter, Rule};
use super::{KEYS, Model};
use crate::versions::{DUE_AFTER_MS, await_pass, outcome, remove_rules};

const MAX_SNAPSHOTS: usize = 3;
const WRONG_STATE: &str = "409 InvalidBucketState";

/// The outcomes that a rewind may have for a key, where `None` is no change, and the version that it may restore.
fn rewind_outcomes<'a>(bucket: &'a Bucket, key: Name, to: &Moment) -> (Vec<Option<Rewound>>, Option<&'a Version>) {
    let versions = bucket.versions_of(key);
    let then = versions.iter().find(|version| version.serial <= to.writes);
    let mut outcomes = match (then.and_then(|version| version.object.as_ref()), bucket.current(key)) {
        (None, None) => vec![None],
        (None, Some(_)) => vec![Some(Rewound::Deleted)],
        (Some(_), _) if versions[0].serial <= to.writes => vec![None],
        // The current version may be an earlier rewind's copy of the wanted one.
        (Some(old), Some(new)) if (&old.etag, old.tier) == (&new.etag, new.tier) => vec![None, Some(Rewound::Restored)],
        (Some(_), _) => vec![Some(Rewound::Restored)],
    };
    // A removal erases history, so the store may be unable to tell what was there, unless that version itself survives.
    // Even then, it remembers only one span of time in which the version was displaced.
    let survives = then.is_some_and(|version| to.latest.get(key) == Some(&version.serial) && version.returns < 2);
    if !survives && bucket.removed[to.removals..].iter().any(|(other, _)| *other == key) {
        outcomes.push(Some(Rewound::Gone));
    }
    (outcomes, then)
}

impl Model<'_> {
    pub async fn set_versioning(&mut self) -> Option<()> {
        let (status, wanted) = match self.bucket().versioning {
            Versioning::Enabled => ("Suspended", Versioning::Suspended),
            _ => ("Enabled", Versioning::Enabled),
        };
        let seen = self.s3.set_versioning(self.bucket().name, status).await;
        if self.bucket().has_lock {
            assert!(seen.unwrap_err().to_string().starts_with(WRONG_STATE));
        } else {
            seen.unwrap();
            self.bucket_mut().versioning = wanted;
        }
        Some(())
    }

    /// Turns the lock on, or changes its default. Existing versions are not affected.
    pub async fn set_lock(&mut self) -> Option<()> {
        let mode =
            self.pick(&[None, None, None, Some(Mode::Governance), Some(Mode::Governance), Some(Mode::Compliance)]);
        let default = mode.map_or(String::new(), |mode| {
            format!("<Rule><DefaultRetention><Mode>{}</Mode><Days>1</Days></DefaultRetention></Rule>", mode.name())
        });
        let document = format!(
            "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled>{default}</ObjectLockConfiguration>"
        );
        let request = self.request(Method::PUT, "").query("object-lock", "").body(document).with_md5();
        if self.bucket().versioning != Versioning::Enabled {
            assert_eq!(outcome(request.clone()).await, WRONG_STATE);
            self.set_versioning().await;
        }
        request.send().await.unwrap();
        println!("  the default is {mode:?}");
        self.bucket_mut().has_lock = true;
        self.bucket_mut().default_mode = mode;
        Some(())
    }

    /// Picks rules whose end state does not depend on which of them acts first. That rules out expiring current versions
    /// while also moving them.
    fn any_rules(&mut self) -> Vec<Rule> {
        let on_current = self.pick(&[Action::Expire, Action::Transition]);
        let on_noncurrent = Action::ExpireNoncurrent(self.pick(&[0, 0, 1, 2]));
        let actions =
            [on_current, on_noncurrent, Action::RemoveLoneMarkers, Action::TransitionNoncurrent, Action::AbortUploads];
        let actions: Vec<_> = actions.sample(&mut self.random, 3).copied().collect();
        let filters = [Filter::All, Filter::Prefix("a/"), Filter::Tier(1), Filter::LargerThan(1500)];
        let rule = |action| {
            // S3 allows only a prefix in a rule for delete markers or for uploads.
            let allowed = if matches!(action, Action::RemoveLoneMarkers | Action::AbortUploads) { 2 } else { 4 };
            Rule { filter: self.pick(&filters[..allowed]), action }
        };
        actions.into_iter().map(rule).collect()
    }

    /// Gives every bucket rules, lets them act until nothing is left to do, and removes them again.
    pub async fn run_rules(&mut self) -> Option<()> {
        let all_due_ms = now_ms() + DUE_AFTER_MS;
        for chosen in 0..self.buckets.len() {
            self.chosen = chosen;
            let rules = self.any_rules();
            println!("  {}: {rules:?}", self.bucket().name);
            self.s3.put_lifecycle(self.bucket().name, &rules.iter().map(Rule::xml).collect::<String>()).await.unwrap();
            for action in rules::settle(self.bucket_mut(), &rules) {
                self.cover(&format!("rule {action:?}"));
            }
        }
        for bucket in &self.buckets {
            eventually("the rules have done all that is due", async || self.compare_versions(bucket).await).await;
        }
        // One more pass shows that the rules do no more than that.
        let since_ms = all_due_ms.max(now_ms());
        for chosen in 0..self.buckets.len() {
            self.chosen = chosen;
            assert_eq!(await_pass(&self.om, self.bucket().name, since_ms).await.last_failure, "");
            remove_rules(&self.s3, self.bucket().name).await;
            self.learn_ids().await;
        }
        self.check_everything().await;
        Some(())
    }

    pub async fn create_snapshot(&mut self) -> Option<()> {
        if self.bucket().snapshots.len() == MAX_SNAPSHOTS {
            self.delete_snapshot().await;
        }
        let name = format!("step-{}", self.step_number);
        let bucket = self.bucket();
        let id = self.om.create_snapshot(bucket.name, &name).await.unwrap().id;
        let current = bucket.versions().filter(|(_, depth, version)| *depth == 0 && version.object.is_some());
        let versions = current.map(|(key, _, version)| (key, version.clone())).collect();
        self.bucket_mut().snapshots.push(Snapshot { id, name, versions });
        self.check_snapshots(self.bucket()).await;
        Some(())
    }

    pub async fn delete_snapshot(&mut self) -> Option<()> {
        let index = (0..self.bucket().snapshots.len()).choose(&mut self.random)?;
        let snapshot = self.bucket_mut().snapshots.remove(index);
        println!("  deleted {}", snapshot.name);
        self.om.delete_snapshot(self.bucket().name, &snapshot.name).await.unwrap();
        self.check_snapshots(self.bucket()).await;
        Some(())
    }

    /// A rewind only adds versions. Like a copy, a restored version has the bucket's default lock.
    pub async fn rewind(&mut self) -> Option<()> {
        let bucket = &self.buckets[self.chosen];
        let to = bucket.moments.iter().rev().take(20).choose(&mut self.random)?.clone();
        let prefix = if self.random.random_bool(0.7) { "" } else { "a/" };
        let mut request =
            RewindRequest { bucket: bucket.name.into(), to_ms: to.at_ms, prefix: prefix.into(), ..Default::default() };
        if bucket.versioning != Versioning::Enabled {
            self.om.rewind(request).await.expect_err("a rewind would have replaced null versions");
            return Some(());
        }
        let mut changed = Vec::new();
        loop {
            let page = self.om.rewind(request.clone()).await.unwrap();
            changed.extend(page.keys);
            if page.next.is_empty() {
                break;
            }
            request.after = page.next;
        }
        println!("  {prefix:?} to after write {}: {changed:?}", to.writes);
        assert!(changed.iter().all(|rewound| rewound.key.starts_with(prefix)));
        for key in KEYS.into_iter().filter(|key| key.starts_with(prefix)) {
            let rewound = changed.iter().find(|rewound| rewound.key == key);
            let seen = rewound.map(|rewound| rewound.outcome());
            let (allowed, then) = rewind_outcomes(self.bucket(), key, &to);
            assert!(allowed.contains(&seen), "{key} was {seen:?}, and not one of {allowed:?}");
            match (seen, then.cloned()) {
                (Some(Rewound::Restored), Some(Version { id, object: Some(object), .. })) => {
                    assert_eq!(rewound?.version_id, id);
                    self.bucket_mut().add(key, Some(Object { retention: None, has_hold: false, ..object }));
                }
                (Some(Rewound::Deleted), _) => self.bucket_mut().delete(key),
                _ => {}
            }
            seen.inspect(|outcome| self.cover(&format!("rewind {outcome:?}")));
        }
        self.learn_ids().await;
        Some(())
    }
}
