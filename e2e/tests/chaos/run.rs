//! One seed: its scenario, its faults, and what must hold once they have ended.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ozone_e2e::{disk_bytes, eventually, has_settled, previous_binary, until};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;
use serde_json::Value;
use tokio::task::JoinSet;

use crate::clients::Client;
use crate::cluster::{Cluster, DATANODES, GATEWAYS, NODES, OMS, SCMS, name, s3};
use crate::faults::{Fault, Victims};
use crate::history::History;
use crate::{Counts, Plan};

const CLIENTS: usize = 12;
const BUCKETS: &[&str] = &["copies", "rs-3-2"];

/// What the cluster is in the middle of while the faults come.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Scenario {
    Steady,
    /// From the version before this one.
    Upgrade,
    /// Emptied members get checkpoints, with snapshots.
    Bootstrap,
    Decommission,
}

struct Run<'a> {
    plan: &'a Plan,
    scenario: Scenario,
    cluster: Cluster,
    history: Arc<History>,
    victims: Victims,
    random: SmallRng,
    not_upgraded: Vec<usize>,
}

fn note(event: impl std::fmt::Display) {
    println!("{} {event}", humantime::format_rfc3339_millis(SystemTime::now()));
}

impl Run<'_> {
    fn leaving(&self) -> String {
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

    /// Takes the scenario a step further. The cluster may be in no state for it, and a later round tries again.
    async fn advance_scenario(&mut self, round: usize) -> Option<Fault> {
        let attempt =
            async |words: &str| drop(tokio::time::timeout(Duration::from_secs(2), self.cluster.try_ozone(words)).await);
        match self.scenario {
            Scenario::Steady => {}
            Scenario::Upgrade if self.not_upgraded.is_empty() => attempt("admin upgrade finalize").await,
            Scenario::Upgrade => self.upgrade(3).await,
            Scenario::Bootstrap => {
                attempt(&format!("snapshot create copies round-{round}")).await;
                return Some(Fault::EmptiedDisk([self.victims.om, self.victims.scm][round % 2]));
            }
            Scenario::Decommission if round == 0 => {}
            Scenario::Decommission => attempt(&format!("admin datanode decommission {}", self.leaving())).await,
        }
        None
    }

    async fn round(&mut self, number: usize) {
        let count = self.random.random_range(1..=2);
        let all_upgraded = self.not_upgraded.is_empty();
        let mut faults: Vec<_> =
            (0..count).map(|_| Fault::pick(&mut self.random, &self.victims, all_upgraded)).collect();
        let (calm, lasting) = (self.random.random_range(1500..4000), self.random.random_range(500..9000));
        if faults.get(1).is_some_and(|second| !second.goes_with(&faults[0])) {
            faults.pop();
        }
        tokio::time::sleep(Duration::from_millis(calm)).await;
        self.assert_all_run();
        // The previous release cannot follow a node that moves.
        self.cluster.nodes_move = self.not_upgraded.is_empty();
        faults.splice(..0, self.advance_scenario(number).await);
        for fault in &faults {
            note(format!("{fault:?} begins"));
            self.history.count(format!("fault {}", fault.kind()));
            fault.begin(&mut self.cluster).await;
        }
        // It takes this long until the other side has a leader and its gateway has found it.
        let least = if faults.iter().any(|fault| matches!(fault, Fault::IsolatedLeader(_))) { 12_000 } else { 0 };
        tokio::time::sleep(Duration::from_millis(lasting.max(least))).await;
        // A node starts only once its disk is sound.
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
        self.cluster.ozone("admin upgrade finalize --wait").await;
        if self.scenario == Scenario::Decommission {
            self.cluster.ozone(&format!("admin datanode decommission {} --wait", self.leaving())).await;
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

    async fn check_keys(&self) {
        let client = Client { s3: s3(GATEWAYS.start), history: self.history.clone() };
        let keys = self.history.keys();
        for key in &keys {
            eventually(&format!("{key} can be read"), async || client.get(key).await).await;
        }
        for folder in keys.iter().map(|key| key.rsplit_once('/').unwrap().0).collect::<BTreeSet<_>>() {
            eventually("a folder can be listed", async || client.list(folder).await).await;
        }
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
            // It may be deleted meanwhile.
            self.cluster.try_ozone(&format!("admin container scan {} --wait", container["id"])).await;
        }
        until("the replicas agree after a scan", &unsettled, Vec::is_empty).await;
        let scan = self.cluster.try_ozone("debug missing-keys --partial").await;
        assert!(scan.status.success() && scan.stdout.is_empty(), "missing-keys: {scan:?}");
    }

    async fn check_space(&self) {
        for snapshot in self.cluster.ozone("snapshot list copies").await.as_array().unwrap() {
            self.cluster.ozone(&format!("snapshot delete copies {}", snapshot["name"].as_str().unwrap())).await;
        }
        for (bucket, key) in self.history.keys().iter().map(|path| path.split_once('/').unwrap()) {
            s3(GATEWAYS.start).delete(bucket, key).await.unwrap();
        }
        let containers = async || {
            self.free_orphans().await;
            self.containers().await
        };
        until("every container is deleted", containers, Vec::is_empty).await;
        let staying = DATANODES.filter(|node| self.scenario != Scenario::Decommission || name(*node) != self.leaving());
        let stored = |node| (name(node), disk_bytes(&self.cluster.data_dir(node).join("containers")));
        let left = async || staying.clone().map(stored).filter(|(_, bytes)| *bytes > 0).collect::<Vec<_>>();
        until("no space has leaked", left, Vec::is_empty).await;
    }
}

pub async fn run(plan: &Plan) -> Counts {
    let scenario =
        [Scenario::Steady, Scenario::Upgrade, Scenario::Bootstrap, Scenario::Decommission][plan.seed as usize % 4];
    let (mut random, is_upgrade) = (SmallRng::seed_from_u64(plan.seed), scenario == Scenario::Upgrade);
    let cluster = Cluster::form(&plan.dir, &if is_upgrade { previous_binary() } else { plan.binary.clone() }).await;
    let not_upgraded = SCMS.chain(DATANODES).chain(OMS).chain(GATEWAYS).filter(|_| is_upgrade).collect();
    let (history, victims) = (Arc::new(History::new()), Victims::pick(&mut random));
    let mut run = Run { plan, scenario, cluster, history, victims, random, not_upgraded };
    note(format!("{scenario:?}, on the nodes {:?}", NODES.map(|node| (node, name(node))).collect::<Vec<_>>()));
    for bucket in BUCKETS {
        run.cluster.ozone(&format!("bucket create {bucket} --replication {bucket}")).await;
    }

    let (end, mut clients) = (run.history.now() + plan.seconds * 1_000_000, JoinSet::new());
    for (number, gateway) in GATEWAYS.cycle().take(CLIENTS).enumerate() {
        let (client, random) =
            (Client { s3: s3(gateway), history: run.history.clone() }, SmallRng::from_rng(&mut run.random));
        clients.spawn(client.work(BUCKETS, number < 2 * GATEWAYS.len(), random, end));
    }
    let history = run.history.clone();
    for number in (0..).take_while(|_| history.now() < end) {
        run.round(number).await;
    }
    clients.join_all().await;
    note("the faults have ended");
    run.history.assert_linearizable(&plan.checker, &plan.dir);
    run.finish_scenario().await;
    note("the cluster is healthy");
    run.check_keys().await;
    run.check_replicas().await;
    note("the replicas agree");
    run.check_space().await;
    run.assert_all_run();
    NODES.for_each(|node| assert!(!run.cluster.log(node).contains("panicked at"), "{} panicked", name(node)));
    note("no space has leaked");
    NODES.for_each(|node| run.cluster.signal(node, Signal::KILL));
    history.counts.lock().unwrap().clone()
}
