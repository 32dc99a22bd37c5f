//! Runs one seed: its scenario, its faults, and the checks of what must hold once they have ended.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use futures::future::join_all;
use http::Method;
use ozone_e2e::{disk_bytes, eventually, has_settled, previous_binary, until};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;
use serde_json::Value;
use tokio::task::JoinSet;

use crate::clients::Client;
use crate::cluster::{CROWDED_GATEWAY, Cluster, DATANODES, GATEWAYS, NODES, OMS, SCMS, name, s3};
use crate::faults::{Fault, Victims};
use crate::history::{Counts, History};
use crate::locks::{self, Locks};
use crate::rules::{LOCKED, Rules, VERSIONED};
use crate::trees::{self, TreesClient};
use crate::values::Values;
use crate::versions::{Known, VersionsClient};
use crate::webhdfs::WebHdfs;
use crate::{Plan, access, many_parts, paths, sparse, stalls};

const CLIENTS: usize = 12;
const VERSIONS_CLIENTS: usize = 4;
/// The prefixes of the versioned keys that are written during the faults, and after them.
const DURING: &str = "during/";
const AFTER: &str = "after/";
const AFTER_MICROSECONDS: u64 = 3_000_000;
const BUCKETS: &[&str] = &["copies", "rs-3-2"];

/// What the cluster is in the middle of while the faults come.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Scenario {
    Steady,
    /// The nodes are upgraded from the previous release, three in each round.
    Upgrade,
    /// An OM or an SCM is emptied in each round, and is refilled from its leader's checkpoint and snapshots.
    Bootstrap,
    Decommission,
}

/// What the clients of versions and of locks share.
struct Versioned {
    rules: Rules,
    known: Known,
    locks: Locks,
}

struct Run<'a> {
    plan: &'a Plan,
    scenario: Scenario,
    cluster: Cluster,
    history: Arc<History>,
    values: Arc<Values>,
    versioned: Arc<Versioned>,
    victims: Victims,
    random: SmallRng,
    /// Rotations and the clients with buckets of their own draw from this generator, so that they do not change a seed's faults.
    side_random: SmallRng,
    /// Whether an OM's clock was minutes ahead. What it stamped then is not due within the seed.
    om_clock_was_ahead: bool,
    not_upgraded: Vec<usize>,
}

fn note(event: impl std::fmt::Display) {
    println!("{} {event}", humantime::format_rfc3339_millis(SystemTime::now()));
}

impl Run<'_> {
    fn client(&self, gateway: usize) -> Client {
        let encrypts = self.scenario != Scenario::Upgrade;
        Client { s3: s3(gateway), history: self.history.clone(), values: self.values.clone(), encrypts }
    }

    fn versions_client(&self) -> VersionsClient<'_> {
        VersionsClient { client: self.client(GATEWAYS.start), known: &self.versioned.known }
    }

    /// The work of the clients of versions and of locks. They start once the store has accepted the buckets' rules.
    fn versioned_work(&mut self, prefix: &'static str, end: u64) -> impl Future<Output = ()> + use<> {
        let versioned = self.versioned.clone();
        let history = self.history.clone();
        let mut random = SmallRng::from_rng(&mut self.side_random);
        let clients: Vec<_> = GATEWAYS.cycle().take(VERSIONS_CLIENTS).map(|gateway| self.client(gateway)).collect();
        async move {
            let Versioned { rules, known, locks } = &*versioned;
            let gateways: Vec<_> = GATEWAYS.map(s3).collect();
            for gateway in gateways.iter().cycle() {
                if history.now() >= end || rules.put(gateway, &history).await {
                    break;
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            let mut work = Vec::new();
            for client in clients {
                work.push(VersionsClient { client, known }.work(prefix, SmallRng::from_rng(&mut random), end));
            }
            tokio::join!(join_all(work), locks.work(&gateways, &history, prefix, random, end));
        }
    }

    /// The work of the clients that append and rename. They start once the store has made their directory bucket.
    fn trees_work(&mut self, end: u64) -> impl Future<Output = ()> + use<> {
        let versioned = self.versioned.clone();
        let history = self.history.clone();
        let mut clients = Vec::new();
        for (gateway, other) in GATEWAYS.zip(GATEWAYS.rev()).cycle().take(trees::CLIENTS) {
            let client =
                TreesClient { client: self.client(gateway), rival: self.client(other), webhdfs: WebHdfs::new(gateway) };
            clients.push(client.work(SmallRng::from_rng(&mut self.side_random), end));
        }
        async move {
            for gateway in GATEWAYS.cycle().take_while(|_| history.now() < end) {
                // A gateway of the previous release would make a flat bucket. None is left once finalization is asked for.
                if versioned.rules.may_be_finalized.load(Ordering::SeqCst) && trees::create_bucket(&s3(gateway)).await {
                    join_all(clients).await;
                    return;
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        }
    }

    /// Returns whether finalization may be asked for, which is once the store has been seen to refuse the new calls.
    /// Every node must run this release.
    async fn allow_finalization(&self) -> bool {
        let may_be_finalized = &self.versioned.rules.may_be_finalized;
        let is_allowed =
            may_be_finalized.load(Ordering::SeqCst) || trees::are_refused(&s3(GATEWAYS.start), &self.history).await;
        may_be_finalized.store(is_allowed, Ordering::SeqCst);
        is_allowed
    }

    /// The name of the datanode that the scenario `Decommission` takes out.
    fn leaving_datanode(&self) -> String {
        name(DATANODES.start + self.plan.seed as usize / 4 % DATANODES.len())
    }

    async fn upgrade(&mut self, count: usize) {
        for node in self.not_upgraded.drain(..count.min(self.not_upgraded.len())) {
            note(format!("upgrading {}", name(node)));
            self.cluster.stop(node, Signal::TERM).await;
            self.cluster.binaries[node] = self.plan.binary.clone();
            self.cluster.start(node);
        }
    }

    /// Takes the scenario one step further, and returns the fault that this step calls for. A command may fail because
    /// of earlier faults, and a later round then tries it again.
    async fn advance_scenario(&mut self, round: usize) -> Option<Fault> {
        let attempt =
            async |words: &str| drop(tokio::time::timeout(Duration::from_secs(2), self.cluster.try_ozone(words)).await);
        match self.scenario {
            Scenario::Steady => {}
            Scenario::Upgrade if self.not_upgraded.is_empty() => {
                if self.allow_finalization().await {
                    attempt("admin upgrade finalize").await
                }
            }
            Scenario::Upgrade => self.upgrade(3).await,
            Scenario::Bootstrap => {
                attempt(&format!("snapshot create copies round-{round}")).await;
                return Some(Fault::EmptiedDisk([self.victims.om, self.victims.scm][round % 2]));
            }
            Scenario::Decommission if round == 0 => {}
            Scenario::Decommission => {
                attempt(&format!("admin datanode decommission {}", self.leaving_datanode())).await
            }
        }
        None
    }

    async fn round(&mut self, number: usize) {
        let count = self.random.random_range(1..=2);
        let all_upgraded = self.not_upgraded.is_empty();
        let mut faults: Vec<_> =
            (0..count).map(|_| Fault::pick(&mut self.random, &self.victims, all_upgraded)).collect();
        let calm_ms = self.random.random_range(1500..4000);
        let fault_ms = self.random.random_range(500..9000);
        if faults.get(1).is_some_and(|second| !second.can_overlap(&faults[0])) {
            faults.pop();
        }
        tokio::time::sleep(Duration::from_millis(calm_ms)).await;
        self.assert_all_run();
        // The previous release cannot follow a node that moves.
        self.cluster.nodes_move = self.not_upgraded.is_empty();
        faults.splice(..0, self.advance_scenario(number).await);
        faults.extend(self.side_random.random_bool(0.4).then_some(Fault::KeyRotation));
        for fault in &faults {
            note(format!("{fault:?} begins"));
            self.om_clock_was_ahead |= matches!(fault, Fault::ClockJump(node, 60..) if OMS.contains(node));
            self.history.count(format!("fault {}", fault.kind()));
            fault.begin(&mut self.cluster).await;
        }
        // An isolation must last until the other side has elected a leader, and its gateway has found that leader.
        let least_ms = if faults.iter().any(|fault| matches!(fault, Fault::IsolatedLeader(_))) { 12_000 } else { 0 };
        tokio::time::sleep(Duration::from_millis(fault_ms.max(least_ms))).await;
        // The faults of disks end first, because a node can start only once its disk is sound.
        faults.sort_by_key(|fault| fault.disks().is_empty());
        for fault in &faults {
            note(format!("{fault:?} ends"));
            fault.end(&mut self.cluster).await;
        }
    }

    fn assert_all_run(&mut self) {
        for node in NODES {
            assert!(
                self.cluster.is_running(node),
                "{} has exited: {:?}",
                name(node),
                self.cluster.log(node).lines().last()
            );
        }
    }

    async fn containers(&self) -> Vec<Value> {
        self.cluster.ozone("admin container list").await.as_array().unwrap().clone()
    }

    async fn finish_scenario(&mut self) {
        self.upgrade(usize::MAX).await;
        until("the new calls are refused", async || self.allow_finalization().await, |it| *it).await;
        self.cluster.ozone("admin upgrade finalize --wait").await;
        if self.scenario == Scenario::Decommission {
            self.cluster.ozone(&format!("admin datanode decommission {} --wait", self.leaving_datanode())).await;
        }
        // A revived container with one index counts as unreadable until its orphans are freed.
        let missing = async || {
            self.free_orphans().await;
            self.cluster.ozone("admin status").await["containers"]["missing"].clone()
        };
        until("no container is unreadable", missing, |count| *count == 0).await;
        self.cluster.wait_until_healthy().await;
    }

    /// Follows the runbooks for the two faults that leave orphans: a lost SCM forgets the deletions in its queue, and
    /// a disk that is rolled back revives deleted containers.
    async fn free_orphans(&self) {
        let has_happened = |fault: &str| self.history.counts.lock().unwrap().contains_key(fault);
        if has_happened("fault LostScm") || has_happened("fault RolledBack") {
            self.cluster.ozone("admin metadata orphans --delete").await;
        }
    }

    /// Lets the clients of versions and of trees run once more, which in an upgrade may be their first chance.
    async fn use_new_features(&mut self) {
        let s3 = s3(GATEWAYS.start);
        until("the buckets have their rules", async || self.versioned.rules.put(&s3, &self.history).await, |it| *it)
            .await;
        until("the directory bucket exists", async || trees::create_bucket(&s3).await, |it| *it).await;
        let end = self.history.now() + AFTER_MICROSECONDS;
        tokio::join!(self.versioned_work(AFTER, end), self.trees_work(end));
    }

    /// Waits for the lifecycle rules to finish their work, and reads every version that is left.
    async fn check_versions(&self) {
        let s3 = s3(GATEWAYS.start);
        let due = if self.om_clock_was_ahead { AFTER } else { "" };
        let client = self.versions_client();
        self.history.set_count("versions that moved to the cold class", client.await_transitions(due).await);
        client.read_all().await;
        self.versioned.locks.check(&s3, &self.history, due).await;
    }

    async fn check_keys(&self) {
        let client = self.client(GATEWAYS.start);
        let keys = self.history.keys();
        for key in &keys {
            eventually(&format!("{key} can be read"), async || client.get(key).await).await;
        }
        for folder in keys.iter().map(|key| key.rsplit_once('/').unwrap().0).collect::<BTreeSet<_>>() {
            eventually("a folder can be listed", async || client.list(folder).await).await;
        }
        trees::read_all(&client).await;
        self.history.assert_linearizable(&self.plan.checker, &self.plan.dir);
    }

    /// Reads every replica in full, so that damage which nobody has met yet is repaired too.
    async fn check_replicas(&self) {
        let unsettled = async || {
            let mut containers = self.containers().await;
            containers.retain(|container| !has_settled(container));
            for container in containers.iter().filter(|container| container["state"] == "OPEN") {
                self.cluster.try_ozone(&format!("admin container close {}", container["id"])).await;
            }
            containers
        };
        until("the replicas agree", &unsettled, Vec::is_empty).await;
        for container in self.containers().await {
            // The scan may fail, because the container may have been deleted meanwhile.
            self.cluster.try_ozone(&format!("admin container scan {} --wait", container["id"])).await;
        }
        until("the replicas agree after a scan", &unsettled, Vec::is_empty).await;
        let scan = self.cluster.try_ozone("debug missing-keys --partial").await;
        assert!(scan.status.success() && scan.stdout.is_empty(), "missing-keys: {scan:?}");
    }

    /// Has OM recount every reference to a block, and returns how many blocks are shared.
    async fn check_reference_counts(&self) -> u64 {
        // The command is repeated only while it prints nothing. A wrong count must not get the chance to go away.
        let recount = eventually("OM recounts the references", async || {
            let output = self.cluster.try_ozone("admin metadata orphans").await;
            serde_json::from_slice::<Value>(&output.stdout).map_err(|_| output)
        })
        .await;
        assert_eq!(recount["miscounted_blocks"], 0, "some blocks have a wrong reference count");
        recount["shared_blocks"].as_u64().unwrap()
    }

    /// Aborts the uploads that the clients left unfinished. Their parts may hold the blocks of deleted objects.
    async fn abort_uploads(&self, bucket: &str) {
        let s3 = s3(GATEWAYS.start);
        let abort_page = async || {
            let page = s3.request(Method::GET, bucket, "").query("uploads", "").send().await.unwrap();
            let keys = page.all("Key");
            for (key, id) in keys.iter().zip(page.all("UploadId")) {
                s3.request(Method::DELETE, bucket, key).query("uploadId", id).send().await.unwrap();
            }
            keys
        };
        until("no upload is left", abort_page, Vec::is_empty).await;
    }

    /// Deletes everything, and waits until all of its space is free.
    async fn check_space(&self) {
        for bucket in BUCKETS.iter().chain([&many_parts::BUCKET]) {
            self.abort_uploads(bucket).await;
        }
        for snapshot in self.cluster.ozone("snapshot list copies").await.as_array().unwrap() {
            self.cluster.ozone(&format!("snapshot delete copies {}", snapshot["name"].as_str().unwrap())).await;
        }
        for (bucket, key) in self.history.keys().iter().map(|path| path.split_once('/').unwrap()) {
            s3(GATEWAYS.start).delete(bucket, key).await.unwrap();
        }
        self.versions_client().remove_all().await;
        locks::remove_all(&s3(GATEWAYS.start)).await;
        many_parts::remove_all(&s3(GATEWAYS.start)).await;
        trees::remove_all(&s3(GATEWAYS.start)).await;
        let containers = async || {
            self.free_orphans().await;
            self.containers().await
        };
        until("every container is deleted", containers, Vec::is_empty).await;
        let staying =
            DATANODES.filter(|node| self.scenario != Scenario::Decommission || name(*node) != self.leaving_datanode());
        let stored = |node| (name(node), disk_bytes(&self.cluster.data_dir(node).join("containers")));
        let left = async || staying.clone().map(stored).filter(|(_, bytes)| *bytes > 0).collect::<Vec<_>>();
        until("no space has leaked", left, Vec::is_empty).await;
        assert_eq!(self.check_reference_counts().await, 0, "a block that is gone still counts as shared");
    }
}

pub async fn run(plan: &Plan) -> Counts {
    let scenario =
        [Scenario::Steady, Scenario::Upgrade, Scenario::Bootstrap, Scenario::Decommission][plan.seed as usize % 4];
    let mut random = SmallRng::seed_from_u64(plan.seed);
    let is_upgrade = scenario == Scenario::Upgrade;
    let cluster = Cluster::form(&plan.dir, &if is_upgrade { previous_binary() } else { plan.binary.clone() }).await;
    let not_upgraded = SCMS.chain(DATANODES).chain(OMS).chain(GATEWAYS).filter(|_| is_upgrade).collect();
    let history = Arc::new(History::new());
    let victims = Victims::pick(&mut random);
    let versioned = Versioned { rules: Rules::new(!is_upgrade), known: Known::default(), locks: Locks::default() };
    let mut run = Run {
        plan,
        scenario,
        cluster,
        history,
        values: Arc::default(),
        versioned: Arc::new(versioned),
        victims,
        random,
        side_random: SmallRng::seed_from_u64(!plan.seed),
        om_clock_was_ahead: false,
        not_upgraded,
    };
    note(format!("{scenario:?}, on the nodes {:?}", NODES.map(|node| (node, name(node))).collect::<Vec<_>>()));
    for bucket in BUCKETS {
        run.cluster.ozone(&format!("bucket create {bucket} --replication {bucket}")).await;
    }
    for bucket in [access::BUCKET, VERSIONED, LOCKED, sparse::BUCKET, many_parts::BUCKET, trees::FLAT] {
        run.cluster.ozone(&format!("bucket create {bucket}")).await;
    }
    let guest = run.cluster.ozone(&format!("user create {}", access::GUEST)).await;

    let end = run.history.now() + plan.seconds * 1_000_000;
    let mut clients = JoinSet::new();
    for (number, gateway) in GATEWAYS.cycle().take(CLIENTS).enumerate() {
        let only_reads = number < 2 * GATEWAYS.len();
        clients.spawn(run.client(gateway).work(BUCKETS, only_reads, SmallRng::from_rng(&mut run.random), end));
    }
    clients.spawn(access::work(guest, run.history.clone(), end));
    clients.spawn(run.versioned_work(DURING, end));
    clients.spawn(sparse::work(run.client(GATEWAYS.start), SmallRng::from_rng(&mut run.side_random), end));
    clients.spawn(run.trees_work(end));
    clients.spawn(stalls::work(run.client(CROWDED_GATEWAY), BUCKETS, SmallRng::from_rng(&mut run.side_random), end));
    // Before finalization a part copy moves its bytes, and those of one upload would fill the disks.
    let assembling = (!is_upgrade).then(|| {
        let pair = [GATEWAYS.end - 1, GATEWAYS.start].map(|gateway| run.client(gateway));
        tokio::spawn(many_parts::work(pair, SmallRng::from_rng(&mut run.side_random), end))
    });
    let history = run.history.clone();
    for number in (0..).take_while(|_| history.now() < end) {
        run.round(number).await;
    }
    clients.join_all().await;
    let assembled = match assembling {
        Some(task) => task.await.unwrap(),
        None => Vec::new(),
    };
    note("the faults have ended");
    paths::count(&run.cluster, &history).await;
    let moves = SCMS.map(|scm| run.cluster.log(scm).matches("moving a replica").count() as u64).sum();
    history.set_count("moves begun during the faults", moves);
    run.history.assert_linearizable(&plan.checker, &plan.dir);
    run.finish_scenario().await;
    note("the cluster is healthy");
    history.set_count("master keys taken into use", run.cluster.retire_old_master_keys().await);
    history.set_count("blocks shared after the faults", run.check_reference_counts().await);
    run.use_new_features().await;
    run.check_versions().await;
    note("the lifecycle rules have done their work");
    run.check_keys().await;
    for object in assembled {
        object.check(&run.client(GATEWAYS.start)).await;
    }
    run.check_replicas().await;
    note("the replicas agree");
    run.check_space().await;
    run.assert_all_run();
    NODES.for_each(|node| assert!(!run.cluster.log(node).contains("panicked at"), "{} panicked", name(node)));
    note("no space has leaked");
    NODES.for_each(|node| run.cluster.signal(node, Signal::KILL));
    history.counts.lock().unwrap().clone()
}
