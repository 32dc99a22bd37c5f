//! One real SCM with simulated datanodes, which send real heartbeats about containers that hold no data.

use std::collections::HashMap;
use std::fs;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ozone_core::ids::ContainerId;
use ozone_core::limits::GIB;
use ozone_core::token::Credential;
use ozone_core::version::Software;
use ozone_e2e::{LocalCluster, content, until};
use ozone_proto::datanode_command::Action;
use ozone_proto::scm_nodes_client::ScmNodesClient;
use ozone_proto::{
    ContainerRecord, ContainerState, Counter, DatanodeAddress, DatanodeCommand, DatanodeRecord, HeartbeatRequest,
    ReplicaReport, ReplicaState, Role, VolumeReport,
};
use ozone_tables::{Database, Table, Tuning, number_key};
use serde_json::Value;
use tokio::task::JoinSet;

use crate::processes::Processes;
use crate::{median_and_range, percentile, rounds, verdict};

const CONTAINERS_PER_NODE: u64 = 1000;
const COPIES: u64 = 3;
const REPORTS_PER_HEARTBEAT: usize = 1000;
const HEARTBEAT_PAUSE: Duration = Duration::from_secs(1);
const IDLE_TIME: Duration = Duration::from_secs(10);
/// This is longer than all datanodes together need for their full reports.
const DEAD_AFTER: Duration = Duration::from_secs(20);
const FIRST_COPY_TARGET: Duration = Duration::from_secs(2);
const EXAMINED: &str = "ozone_scm_examined_containers_total";
const DATANODES: Table<DatanodeRecord> = Table::new("datanodes");
const CONTAINERS: Table<ContainerRecord> = Table::new("containers");
const COUNTERS: Table<Counter> = Table::new("counters");

/// A fleet of simulated datanodes, and what they need to reach SCM.
struct Simulation {
    nodes: u64,
    cluster_id: String,
    scm: String,
    credential: Credential,
    /// The one listener whose port all simulated datanodes advertise. SCM calls a datanode only to open a container.
    listener: std::net::TcpListener,
    events: Mutex<Events>,
}

/// What the benchmark asks of the datanodes, and what they have seen.
#[derive(Default)]
struct Events {
    /// A datanode that is to report one of its replicas again.
    reporter: Option<u64>,
    /// A datanode that is to fall silent.
    victim: Option<u64>,
    /// When each datanode sent its latest heartbeat.
    last_sent: HashMap<u64, Instant>,
    first_copy: Option<Instant>,
}

impl Simulation {
    fn datanode(&self, node: u64) -> DatanodeRecord {
        let name = format!("simulated-{node}");
        let address = self.listener.local_addr().unwrap().to_string();
        DatanodeRecord {
            host: name.clone(),
            zone: String::new(),
            rack: String::new(),
            node: Some(DatanodeAddress { id: node + 1, name, address }),
        }
    }

    /// The ids of the containers whose first replica is on `node`. The next two nodes hold the other replicas.
    fn containers_from(&self, node: u64) -> impl Iterator<Item = u64> + use<> {
        node * CONTAINERS_PER_NODE + 1..=(node + 1) * CONTAINERS_PER_NODE
    }

    /// Writes the records of the datanodes and containers into the database of a stopped SCM.
    fn record(&self, database: &Database) {
        for node in 0..self.nodes {
            let mut transaction = database.transaction();
            let datanode = self.datanode(node);
            transaction.put(&DATANODES, datanode.host.clone(), &datanode);
            for id in self.containers_from(node) {
                let record = ContainerRecord {
                    emptied_root: Vec::new(),
                    rebuilt: false,
                    id,
                    state: ContainerState::Closed.into(),
                    replication_factor: COPIES as u32,
                    write_quorum: 2,
                    code: 0,
                    indexes: Vec::new(),
                    writers: (0..COPIES).map(|copy| (node + copy) % self.nodes + 1).collect(),
                    size_limit: 5 * GIB,
                    created_at_ms: 1,
                    checksum: content(id, 32).into(),
                };
                transaction.put(&CONTAINERS, number_key(id), &record);
            }
            // SCM would otherwise take its state for outdated, because it never handed out these ids.
            transaction.put(&COUNTERS, "container", &Counter { value: (node + 1) * CONTAINERS_PER_NODE });
            transaction.commit().unwrap();
        }
        database.flush().unwrap();
    }

    fn reports(&self, node: u64) -> Vec<ReplicaReport> {
        let held = (0..COPIES).flat_map(|copy| self.containers_from((node + self.nodes - copy) % self.nodes));
        let report = |container| ReplicaReport {
            container,
            state: ReplicaState::Closed.into(),
            checksum: content(container, 32).into(),
            tombstones: vec![1; 32],
            live_bytes: 4 * GIB,
            live_blocks: 1000,
            took_writes: true,
            ..ReplicaReport::default()
        };
        held.map(report).collect()
    }

    /// Sends one datanode's heartbeats on a connection of its own. They carry a full report whenever SCM asks for one.
    async fn send_heartbeats(self: Arc<Self>, node: u64) {
        let mut client = ScmNodesClient::new(self.credential.channels().to(&self.scm).unwrap());
        let volume =
            VolumeReport { capacity: 20_000 * GIB, used: 12_000 * GIB, room: 7000 * GIB, ..Default::default() };
        let mut session = 0;
        let mut unsent = Vec::new();
        let mut session_starts = false;
        let mut running_commands = Vec::new();
        let is_copy = |command: &DatanodeCommand| matches!(command.action, Some(Action::Replicate(_)));
        loop {
            {
                let mut events = self.events.lock().unwrap();
                if events.victim == Some(node) {
                    return;
                }
                if events.reporter.take_if(|reporter| *reporter == node).is_some() {
                    unsent.extend(self.reports(node).pop());
                }
                events.last_sent.insert(node, Instant::now());
            }
            let replicas = unsent.split_off(unsent.len().saturating_sub(REPORTS_PER_HEARTBEAT));
            let heartbeat = HeartbeatRequest {
                cluster_id: self.cluster_id.clone(),
                datanode: Some(self.datanode(node)),
                versions: Some(Software::RELEASE.hdds.acting_as(Software::RELEASE.hdds)),
                volumes: vec![volume.clone()],
                session,
                session_starts: std::mem::take(&mut session_starts),
                replicas,
                complete: unsent.is_empty(),
                running_commands: running_commands.clone(),
                ..HeartbeatRequest::default()
            };
            let answer = client.heartbeat(self.credential.request(heartbeat)).await;
            // A simulated datanode never finishes a command.
            for command in answer.iter().flat_map(|answer| &answer.get_ref().commands) {
                running_commands.push(command.id);
                if is_copy(command) {
                    self.events.lock().unwrap().first_copy.get_or_insert_with(Instant::now);
                }
            }
            match answer {
                Ok(answer) if answer.get_ref().need_full_report => {
                    session += 1;
                    unsent = self.reports(node);
                    session_starts = true;
                }
                Ok(_) if !unsent.is_empty() => {}
                Ok(_) => tokio::time::sleep(HEARTBEAT_PAUSE).await,
                Err(_) => {
                    session += 1;
                    unsent = Vec::new();
                    tokio::time::sleep(HEARTBEAT_PAUSE).await
                }
            }
        }
    }
}

/// Has one replica reported again, and returns how many containers SCM examines for that.
async fn examined_for_a_report(cluster: &LocalCluster, simulation: &Simulation) -> u64 {
    let before = cluster.metric("scm-0", EXAMINED).await;
    simulation.events.lock().unwrap().reporter = Some(0);
    let examined = async || cluster.metric("scm-0", EXAMINED).await - before;
    until("SCM has examined the container", examined, |count| *count > 0).await
}

/// Silences a datanode. Returns the time from its death until another has the first copy command, and how many
/// containers SCM has examined because of the death.
async fn lose_a_datanode(cluster: &LocalCluster, simulation: &Simulation) -> (Duration, u64) {
    let victim = simulation.nodes / 2;
    // The heartbeat arrived a little after it was sent, so this errs against SCM.
    let dies = {
        let mut events = simulation.events.lock().unwrap();
        assert_eq!(events.first_copy, None, "a datanode has died unasked");
        events.victim = Some(victim);
        events.last_sent[&victim] + DEAD_AFTER
    };
    // By now the node is stale, which has had its containers examined too.
    tokio::time::sleep_until((dies - HEARTBEAT_PAUSE).into()).await;
    let before = cluster.metric("scm-0", EXAMINED).await;
    let first_copy = async || simulation.events.lock().unwrap().first_copy;
    let first_copy = until("a datanode is told to copy", first_copy, Option::is_some).await.unwrap();
    let examined = async || cluster.metric("scm-0", EXAMINED).await - before;
    (first_copy - dies, until("SCM has counted its work", examined, |count| *count > 0).await)
}

async fn measure(nodes: u64) {
    // The balancer would try to fill the three real datanodes.
    let settings = format!("scm.auto-balance=false,scm.dead-after={}s", DEAD_AFTER.as_secs());
    let cluster = LocalCluster::start(&["--metadata-nodes", "1", "--set", &settings]).await;
    cluster.ozone(&["local", "stop", "recon-0"]).await;
    cluster.ozone(&["local", "stop", "scm-0"]).await;
    let layout: Value = serde_json::from_slice(&fs::read(cluster.dir().join("local.json")).unwrap()).unwrap();
    let simulation = Arc::new(Simulation {
        nodes,
        cluster_id: layout["cluster_id"].as_str().unwrap().to_owned(),
        scm: cluster.node("scm-0")["address"].as_str().unwrap().to_owned(),
        credential: cluster.credential(Role::Datanode),
        listener: std::net::TcpListener::bind("127.0.0.1:0").unwrap(),
        events: Mutex::default(),
    });
    simulation.record(&Database::open(&cluster.state_dir("scm-0"), &[], Tuning::STATE).unwrap());
    let _datanodes: JoinSet<_> = (0..nodes).map(|node| simulation.clone().send_heartbeats(node)).collect();

    let client = cluster.client(Role::Admin);
    let containers = nodes * CONTAINERS_PER_NODE;
    let mut starts = Vec::new();
    let mut passes = Vec::new();
    for round in 0..rounds() {
        if round > 0 {
            cluster.kill("scm-0").await;
        }
        let started = Instant::now();
        cluster.start_node("scm-0").await;
        let counts = async || client.scm().overview().await.ok().and_then(|overview| overview.containers);
        let counts = until("SCM has left safe mode", counts, Option::is_some).await.unwrap();
        starts.push(started.elapsed());
        assert_eq!((counts.total, counts.missing, counts.under_replicated), (containers, 0, 0));
        passes.push(Duration::from_micros(cluster.metric("scm-0", "ozone_scm_full_pass_microseconds").await));
    }
    let scm = Processes::of_node(&cluster.node("scm-0"));
    let mut lookups = Vec::new();
    let before = scm.cpu_time();
    tokio::time::sleep(IDLE_TIME).await;
    let idle = (scm.cpu_time() - before).as_secs_f64() / IDLE_TIME.as_secs_f64() * 100.0;
    for id in (1..containers).step_by(containers as usize / 200) {
        let started = Instant::now();
        assert_eq!(client.scm().locate_container(ContainerId(id)).await.unwrap().preferred, COPIES as u32);
        lookups.push(started.elapsed());
    }
    let memory = scm.mebibytes("status", "VmHWM:");
    let lookup = percentile(lookups, 50);
    let starts = median_and_range(starts);
    let passes = median_and_range(passes);
    let for_report = examined_for_a_report(&cluster, &simulation).await;
    let (delay, for_death) = lose_a_datanode(&cluster, &simulation).await;
    let target = verdict(&format!("{} s", FIRST_COPY_TARGET.as_secs()), delay <= FIRST_COPY_TARGET);
    print!("| {nodes} | {containers} | {memory} MiB | {starts} | {passes} | {idle:.0}% | {lookup:.2} ms ");
    println!("| {for_report} | {for_death} | {:.2} s | {target} |", delay.as_secs_f64());
}

pub async fn run() {
    print!("| Datanodes | Containers | Peak memory | Safe mode | A full pass | Of a core, at rest | A lookup ");
    println!("| Examined for a report | For a death | From a death to the first copy | Target |");
    println!("|---|---|---|---|---|---|---|---|---|---|---|");
    measure(100).await;
    measure(1000).await;
}
