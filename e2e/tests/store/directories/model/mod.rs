//! A seed picks writes, renames, appends, removals, snapshots and changes of leader, in a flat bucket and a directory
//! bucket. A model says how each must be answered, and what the buckets and the disks must hold afterwards.
//!
//! `OZONE_MODEL_SEEDS` names another seed, or a range `FIRST-LAST`.

mod checks;
mod diffs;
mod listings;
mod names;
mod steps;
mod tree;

use std::collections::BTreeMap;

use bytes::Bytes;
use http::Method;
use ozone_client::Om;
use ozone_e2e::{BlockIds, LocalCluster, S3Client, eventually};
use ozone_proto::Role;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use self::tree::Tree;

/// The blocks of a refused write are freed when their lease ends, so leases are short.
const SETTINGS: &str = "datanode.heartbeat-interval=100ms,om.delete-after=1s,om.lease-duration=10s";
const FLAT: &str = "flat";
const DIRECTORIES: &str = "directories";
/// The user metadata that tells one PUT from another.
const LABEL: &str = "x-amz-meta-label";
const ROUNDS: usize = 2;

#[derive(Clone, Copy, Debug)]
enum Step {
    Put,
    PutDirectory,
    StartUpload,
    CompleteUpload,
    Copy,
    Delete,
    DeleteMany,
    Remove,
    RenameFile,
    RenameDirectory,
    RepeatRename,
    Append,
    AppendOften,
    CreateSnapshot,
    DeleteSnapshot,
    RestoreSnapshot,
    WriteDuringHandOver,
    WriteDuringCrash,
}

/// The steps of one round, and how often each comes. The seed shuffles them.
const ROUND: [(Step, usize); 18] = [
    (Step::Put, 110),
    (Step::PutDirectory, 25),
    (Step::StartUpload, 12),
    (Step::CompleteUpload, 12),
    (Step::Copy, 35),
    (Step::Delete, 40),
    (Step::DeleteMany, 6),
    (Step::Remove, 36),
    (Step::RenameFile, 70),
    (Step::RenameDirectory, 50),
    (Step::RepeatRename, 12),
    (Step::Append, 60),
    (Step::AppendOften, 2),
    (Step::CreateSnapshot, 16),
    (Step::DeleteSnapshot, 3),
    (Step::RestoreSnapshot, 2),
    (Step::WriteDuringHandOver, 1),
    (Step::WriteDuringCrash, 1),
];

/// How often each notable case has come up.
type Coverage = BTreeMap<String, usize>;

/// A multipart upload with its only part.
#[derive(Clone)]
struct Upload {
    key: String,
    id: String,
    body: Bytes,
    label: u64,
    part_etag: String,
}

#[derive(Clone)]
struct Snapshot {
    name: String,
    id: u64,
    tree: Tree,
    /// The blocks of directories that were removed just before. The snapshot does not show them, but may hold them.
    hidden: BlockIds,
}

impl Snapshot {
    fn root(&self) -> String {
        format!(".snapshot/{}/", self.name)
    }
}

struct Bucket {
    name: &'static str,
    tree: Tree,
    uploads: Vec<Upload>,
    snapshots: Vec<Snapshot>,
    /// The blocks of removed directories, while the counts may still include their entries.
    freeing: Option<BlockIds>,
}

impl Bucket {
    fn new(name: &'static str) -> Self {
        let tree = Tree { has_directories: name == DIRECTORIES, objects: BTreeMap::new() };
        Self { name, tree, uploads: Vec::new(), snapshots: Vec::new(), freeing: None }
    }

    /// The bucket's own tree and those of its snapshots, each with what its keys have in front of them.
    fn trees(&self) -> impl Iterator<Item = (String, &Tree)> {
        self.snapshots.iter().map(|snapshot| (snapshot.root(), &snapshot.tree)).chain([(String::new(), &self.tree)])
    }
}

struct Model<'a> {
    cluster: &'a LocalCluster,
    s3: S3Client,
    om: Om,
    random: SmallRng,
    buckets: [Bucket; 2],
    /// The index of the bucket that the present step is about.
    chosen: usize,
    /// The keys that the present step has named in its requests.
    named_keys: Vec<String>,
    /// The last number that was given to a write.
    writes: u64,
    coverage: Coverage,
}

impl Model<'_> {
    fn bucket(&self) -> &Bucket {
        &self.buckets[self.chosen]
    }

    fn bucket_mut(&mut self) -> &mut Bucket {
        &mut self.buckets[self.chosen]
    }

    fn tree(&self) -> &Tree {
        &self.bucket().tree
    }

    fn tree_mut(&mut self) -> &mut Tree {
        &mut self.bucket_mut().tree
    }

    fn cover(&mut self, case: &str) {
        *self.coverage.entry(format!("{}: {case}", self.buckets[self.chosen].name)).or_default() += 1;
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    fn any_position(&mut self, count: usize) -> Option<usize> {
        (count > 0).then(|| self.random.random_range(0..count))
    }

    fn any_snapshot(&mut self) -> Option<Snapshot> {
        self.buckets[self.chosen].snapshots.choose(&mut self.random).cloned()
    }

    /// Returns `None` if the step changed nothing.
    async fn take(&mut self, step: Step) -> Option<()> {
        match step {
            Step::Put => self.put().await,
            Step::PutDirectory => self.put_directory().await,
            Step::StartUpload => self.start_upload().await,
            Step::CompleteUpload => self.complete_upload().await,
            Step::Copy => self.copy().await,
            Step::Delete => self.delete().await,
            Step::DeleteMany => self.delete_many().await,
            Step::Remove => self.remove().await,
            Step::RenameFile => self.rename_file().await,
            Step::RenameDirectory => self.rename_directory().await,
            Step::RepeatRename => self.repeat_rename().await,
            Step::Append => self.append().await,
            Step::AppendOften => self.append_often().await,
            Step::CreateSnapshot => self.create_snapshot().await,
            Step::DeleteSnapshot => self.delete_snapshot().await,
            Step::RestoreSnapshot => self.restore_snapshot().await,
            Step::WriteDuringHandOver => self.write_while_leader_stops(false).await,
            Step::WriteDuringCrash => self.write_while_leader_stops(true).await,
        }
    }

    /// The gateway may have to send a write again to the next leader. A rename or an append that ran twice would be
    /// refused the second time.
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
            for _ in 0..3 {
                self.rename_file().await;
                self.append().await;
                self.rename_directory().await;
                self.remove().await;
                self.put().await;
            }
        };
        tokio::join!(write, stop);
        // The old leader is still down, so these answers come from another member's tables.
        self.check_everything().await;
        cluster.start_node(&leader).await;
        Some(())
    }

    /// Removes everything, the directories whole. The disks must then hold no block, and the buckets can be deleted.
    async fn empty_the_store(&mut self) {
        for chosen in 0..self.buckets.len() {
            self.chosen = chosen;
            while let Some(key) = self.tree().objects.keys().next().cloned() {
                if self.tree().has_directories {
                    self.remove_at(key.split_inclusive('/').next().unwrap(), true).await.unwrap();
                } else {
                    self.s3.delete(FLAT, &key).await.unwrap();
                    self.tree_mut().objects.remove(&key);
                }
            }
            while self.delete_snapshot().await.is_some() {}
        }
        self.check_disks().await;
        for bucket in [FLAT, DIRECTORIES] {
            eventually("the bucket is deleted", async || self.s3.request(Method::DELETE, bucket, "").send().await)
                .await;
        }
    }
}

async fn run(seed: u64, coverage: Coverage) -> Coverage {
    let cluster = LocalCluster::start(&["--datanodes", "1", "--set", SETTINGS]).await;
    let mut model = Model {
        cluster: &cluster,
        s3: cluster.s3(),
        om: cluster.client(Role::Admin).om().clone(),
        random: SmallRng::seed_from_u64(seed),
        buckets: [FLAT, DIRECTORIES].map(Bucket::new),
        chosen: 0,
        named_keys: Vec::new(),
        writes: 0,
        coverage,
    };
    model.s3.create_bucket(FLAT).await.unwrap();
    model.s3.create_directory_bucket(DIRECTORIES).await.unwrap();
    for round in 0..ROUNDS {
        let mut steps: Vec<_> = ROUND.into_iter().flat_map(|(step, count)| std::iter::repeat_n(step, count)).collect();
        steps.shuffle(&mut model.random);
        for (number, step) in steps.into_iter().enumerate() {
            model.chosen = match step {
                Step::Remove | Step::RenameDirectory if model.random.random_bool(0.8) => 1,
                _ => model.pick(&[0, 1, 1]),
            };
            println!("seed {seed}, round {round}, step {number}: {step:?} in {}", model.bucket().name);
            // A refused step is checked too, since it must have changed nothing.
            model.take(step).await;
            model.check_step().await;
        }
        if round == 0 {
            model.check_disks().await;
        }
    }
    model.check_everything().await;
    model.empty_the_store().await;
    model.coverage
}

/// The cases that the default seed must reach. A change to the steps that loses one would weaken the test unnoticed.
const REQUIRED: [&str; 20] = [
    "directories: put 409 NotADirectory",
    "directories: put 409 IsADirectory",
    "directories: put 400 InvalidPath",
    "directories: completion 200",
    "directories: copy from a snapshot 200",
    "directories: rename of a directory 200",
    "directories: rename of a directory 400 InvalidPath",
    "directories: a rename that replaced an object",
    "directories: repeated rename 200",
    "directories: remove 409 DirectoryNotEmpty",
    "directories: a directory removed with its entries",
    "directories: an emptied directory that stayed",
    "directories: a directory that became implicit",
    "directories: append 400 InvalidWriteOffset",
    "directories: a diff with a renamed file",
    "directories: a diff with a renamed directory",
    "directories: pages with the delimiter '/'",
    "flat: a rename that replaced an object",
    "flat: append 200",
    "flat: a diff with a renamed file",
];

#[tokio::test]
async fn both_layouts_agree_with_a_map_of_keys_and_leak_no_block() {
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
