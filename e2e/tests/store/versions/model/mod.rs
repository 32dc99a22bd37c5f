//! A seed picks S3 requests, lifecycle rules, snapshots, rewinds and changes of leader. A model of S3's documented
//! behaviour says how each must be answered, and what the buckets and the disks must hold afterwards.
//!
//! `OZONE_MODEL_SEEDS` names another seed, or a range `FIRST-LAST`.

mod bucket_steps;
mod checks;
mod delete_steps;
mod history;
mod rules;
mod write_steps;

use std::collections::{BTreeMap, BTreeSet};

use http::Method;
use ozone_client::Om;
use ozone_core::clock::now_ms;
use ozone_e2e::s3::Request;
use ozone_e2e::{LocalCluster, S3Client};
use ozone_proto::{Role, Versioning};
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use self::history::{Bucket, Name, Version};
use super::{SHORT_DAY, moment};

/// The blocks of a refused write are freed when their lease ends, so leases are short.
const SETTINGS: &str = "datanode.heartbeat-interval=100ms,om.delete-after=1s,om.lease-duration=10s";
/// This bucket never has versions.
const PLAIN: Name = "plain";
/// This bucket's versioning is enabled and suspended by turns.
const TOGGLED: Name = "toggled";
/// This bucket gets versions, and later a lock.
const LOCKED: Name = "locked";
/// The keys share prefixes, and one of them is a prefix of others.
const KEYS: [Name; 4] = ["a", "a/b", "a/c", "d/é f"];
const ROUNDS: usize = 4;

#[derive(Clone, Copy, Debug)]
enum Step {
    Put,
    PutOnCondition,
    PutInParts,
    LeaveUpload,
    Copy,
    SetTags,
    SetRetention,
    SetHold,
    DeleteKey,
    DeleteVersion,
    DeleteMany,
    ListWhileDeleting,
    SetVersioning,
    SetLock,
    RunRules,
    CreateSnapshot,
    DeleteSnapshot,
    Rewind,
    WriteDuringHandOver,
    WriteDuringCrash,
}

/// The steps of one round, and how often each comes. The seed shuffles them.
const ROUND: [(Step, usize); 20] = [
    (Step::Put, 26),
    (Step::PutOnCondition, 8),
    (Step::PutInParts, 3),
    (Step::LeaveUpload, 3),
    (Step::Copy, 12),
    (Step::SetTags, 7),
    (Step::SetRetention, 10),
    (Step::SetHold, 4),
    (Step::DeleteKey, 11),
    (Step::DeleteVersion, 14),
    (Step::DeleteMany, 4),
    (Step::ListWhileDeleting, 2),
    (Step::SetVersioning, 7),
    (Step::SetLock, 3),
    (Step::RunRules, 2),
    (Step::CreateSnapshot, 6),
    (Step::DeleteSnapshot, 2),
    (Step::Rewind, 4),
    (Step::WriteDuringHandOver, 1),
    (Step::WriteDuringCrash, 1),
];

/// How often each notable case has come up.
type Coverage = BTreeMap<String, usize>;

struct Model<'a> {
    cluster: &'a LocalCluster,
    s3: S3Client,
    om: Om,
    random: SmallRng,
    started_at_ms: u64,
    step_number: usize,
    buckets: [Bucket; 3],
    /// The index of the bucket that the present step is about.
    chosen: usize,
    /// Every version id that the store has given out.
    seen_ids: BTreeSet<String>,
    coverage: Coverage,
}

impl Model<'_> {
    fn bucket(&self) -> &Bucket {
        &self.buckets[self.chosen]
    }

    fn bucket_mut(&mut self) -> &mut Bucket {
        &mut self.buckets[self.chosen]
    }

    fn request(&self, method: Method, key: &str) -> Request {
        self.s3.request(method, self.bucket().name, key)
    }

    fn cover(&mut self, case: &str) {
        *self.coverage.entry(case.to_owned()).or_default() += 1;
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    /// Picks a version, and returns it with its key and the number of newer versions of that key.
    fn any_version(&mut self, wanted: impl Fn(&Version) -> bool) -> Option<(Name, usize, Version)> {
        let candidates = self.buckets[self.chosen].versions().filter(|(_, _, version)| wanted(version));
        candidates.choose(&mut self.random).map(|(key, depth, version)| (key, depth, version.clone()))
    }

    /// Notes the id that the store has given a version. It must be `null` or new, as the model says.
    fn learn_id(&mut self, key: Name, depth: usize, id: &str) {
        let version = self.buckets[self.chosen].version_mut(key, depth);
        if version.id.is_empty() {
            assert!(id != "null" && self.seen_ids.insert(id.to_owned()), "{key} got the id {id}, which is not new");
            version.id = id.to_owned();
        }
        assert_eq!(version.id, id);
    }

    /// Changes the store and the model alike. Returns `None` if there is nothing for the step to act on.
    async fn take(&mut self, step: Step) -> Option<()> {
        match step {
            Step::Put => self.put().await,
            Step::PutOnCondition => self.put_on_condition().await,
            Step::PutInParts => self.put_in_parts().await,
            Step::LeaveUpload => self.leave_upload().await,
            Step::Copy => self.copy().await,
            Step::SetTags => self.set_tags().await,
            Step::SetRetention => self.set_retention().await,
            Step::SetHold => self.set_hold().await,
            Step::DeleteKey => self.delete_key().await,
            Step::DeleteVersion => self.delete_any_version().await,
            Step::DeleteMany => self.delete_many().await,
            Step::ListWhileDeleting => self.list_while_deleting().await,
            Step::SetVersioning => self.set_versioning().await,
            Step::SetLock => self.set_lock().await,
            Step::RunRules => self.run_rules().await,
            Step::CreateSnapshot => self.create_snapshot().await,
            Step::DeleteSnapshot => self.delete_snapshot().await,
            Step::Rewind => self.rewind().await,
            Step::WriteDuringHandOver => self.write_while_leader_stops(false).await,
            Step::WriteDuringCrash => self.write_while_leader_stops(true).await,
        }
    }

    /// The gateway may have to send a write again to the next leader, which must not make a second version of it.
    async fn write_while_leader_stops(&mut self, crashes: bool) -> Option<()> {
        let cluster = self.cluster;
        let leader = cluster.leader("om").await;
        let stop = async {
            match crashes {
                true => cluster.kill(&leader).await,
                false => drop(cluster.ozone(&["local", "stop", &leader]).await),
            }
        };
        let write = async {
            self.delete_key().await;
            self.put().await;
            self.copy().await;
            self.delete_any_version().await;
        };
        tokio::join!(write, stop);
        // The old leader is still down, so these answers come from another member's tables.
        self.check_everything().await;
        cluster.start_node(&leader).await;
        Some(())
    }

    async fn take_and_check(&mut self, step: Step) {
        self.step_number += 1;
        self.chosen = match step {
            Step::SetLock => 2,
            Step::SetRetention | Step::SetHold if self.random.random_bool(0.9) => 2,
            Step::SetVersioning | Step::Rewind => self.pick(&[1, 1, 2]),
            _ => self.pick(&[0, 1, 1, 1, 2, 2, 2]),
        };
        println!("step {}: {step:?} in {} ({:?})", self.step_number, self.bucket().name, self.bucket().versioning);
        if self.take(step).await.is_some() {
            self.check_bucket().await;
            let at_ms = moment().await;
            self.bucket_mut().note_moment(at_ms);
        }
    }

    /// Removes all that can be removed. Only versions in compliance mode may then be left on the disks.
    async fn empty_the_store(&mut self) {
        for chosen in 0..self.buckets.len() {
            self.chosen = chosen;
            while self.delete_snapshot().await.is_some() {}
            let mut versions: Vec<_> = self.bucket().versions().map(|(key, _, it)| (key, it.clone())).collect();
            versions.shuffle(&mut self.random);
            for (key, version) in versions {
                if version.object.is_some_and(|object| object.has_hold) {
                    let depth = self.bucket().versions_of(key).iter().position(|it| it.id == version.id).unwrap();
                    self.put_hold(key, depth, false).await;
                }
                self.delete_version(key, &version.id, true).await;
            }
        }
        self.check_disks().await;
        for bucket in &self.buckets {
            let expected = if bucket.keys.is_empty() { "204" } else { "409 BucketNotEmpty" };
            assert_eq!(super::outcome(self.s3.request(Method::DELETE, bucket.name, "")).await, expected);
        }
    }
}

async fn run(seed: u64, coverage: Coverage) -> Coverage {
    println!("seed {seed}");
    let cluster = LocalCluster::start(&["--datanodes", "5", "--set", &format!("{SETTINGS},{SHORT_DAY}")]).await;
    let mut model = Model {
        cluster: &cluster,
        s3: cluster.s3(),
        om: cluster.client(Role::Admin).om().clone(),
        random: SmallRng::seed_from_u64(seed),
        started_at_ms: now_ms(),
        step_number: 0,
        buckets: [PLAIN, TOGGLED, LOCKED].map(|name| Bucket { name, versioning: Versioning::Off, ..Bucket::default() }),
        chosen: 0,
        seen_ids: BTreeSet::new(),
        coverage,
    };
    for bucket in &model.buckets {
        model.s3.create_bucket(bucket.name).await.unwrap();
    }
    for _ in 0..ROUNDS {
        let mut steps: Vec<_> = ROUND.into_iter().flat_map(|(step, count)| std::iter::repeat_n(step, count)).collect();
        steps.shuffle(&mut model.random);
        for step in steps {
            model.take_and_check(step).await;
        }
        model.check_disks().await;
    }
    model.empty_the_store().await;
    model.coverage
}

/// The cases that the default seed must reach. A change to the steps that loses one would weaken the test unnoticed.
const REQUIRED: [&str; 15] = [
    "a delete that a lock refused",
    "a delete that bypassed a lock",
    "a delete that uncovered an object",
    "a noncurrent null version replaced",
    "a copy of a noncurrent version",
    "a write over a marker, on condition",
    "a retention refused",
    "a page's last version deleted",
    "rewind Restored",
    "rewind Deleted",
    "rule Expire",
    "rule ExpireNoncurrent(0)",
    "rule Transition",
    "rule TransitionNoncurrent",
    "rule AbortUploads",
];

#[tokio::test]
async fn versions_locks_and_rules_behave_as_s3_documents_them_and_leak_no_block() {
    let named = std::env::var("OZONE_MODEL_SEEDS").ok();
    let seeds = named.as_deref().unwrap_or("1");
    let (first, last) = seeds.split_once('-').unwrap_or((seeds, seeds));
    let [first, last] = [first, last].map(|seed| seed.parse::<u64>().expect("a seed, or FIRST-LAST"));
    let mut coverage = Coverage::new();
    for seed in first..=last {
        coverage = run(seed, coverage).await;
    }
    println!("{coverage:#?}");
    let missed: Vec<_> = REQUIRED.into_iter().filter(|case| !coverage.contains_key(*case)).collect();
    assert!(named.is_some() || missed.is_empty(), "the default seed misses these cases: {missed:?}");
}
