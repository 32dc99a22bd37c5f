//! Starts and stops the nodes. Each is a process with a network, a disk and a clock of its own, and is known by a
//! number.

use std::collections::HashMap;
use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Child, Output};

use ozone_core::disk::write_atomically;
use ozone_core::master_key::MasterKey;
use ozone_core::token::TokenKeys;
use ozone_e2e::{Disk, Frozen, S3Client, Stutter, eventually, ozone_binary, previous_binary, until};
use ozone_proto::Role;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::network::{self, NODE_PORT};
use crate::rules::DAY;
use crate::stalls::SCARCE_MEMORY;

pub const SCMS: Range<usize> = 0..3;
pub const OMS: Range<usize> = 3..6;
/// There is one datanode more than `rs-3-2` needs.
pub const DATANODES: Range<usize> = 6..12;
pub const GATEWAYS: Range<usize> = 12..14;
/// The gateway of the uploads that stall.
pub const CROWDED_GATEWAY: usize = GATEWAYS.end - 1;
pub const WITH_DISKS: Range<usize> = 0..12;
pub const NODES: Range<usize> = 0..14;

const ROLES: [(Range<usize>, Role); 4] =
    [(SCMS, Role::Scm), (OMS, Role::Om), (DATANODES, Role::Datanode), (GATEWAYS, Role::Gateway)];
/// The admin's access key and secret key.
pub const ADMIN_KEYS: [&str; 2] = ["campaign", "not-a-secret"];
const DISK_MEBIBYTES: u64 = 768;
/// The times and sizes are so small that within a minute nodes are declared dead, containers close, logs are compacted
/// and blocks are deleted.
const SETTINGS: &str = "audit.requests=none,datanode.heartbeat-interval=300ms,scm.stale-after=2s,scm.dead-after=6s,\
    scm.container-size=16MiB,om.delete-after=3s,om.lease-duration=8s,om.log-retain-entries=100,\
    scm.log-retain-entries=20,s3g.drain-time=0s";

/// With these settings, replicas move all the time and each move takes a while.
const BALANCING: &str = "scm.balance-threshold=1,scm.balance-rate=8MiB";
/// Every third datanode uses only this much of its disk, so that even writes leave the datanodes uneven.
const SMALL_CAPACITY: &str = "datanode.capacity=96MiB";

/// Returns the node's position among the nodes of its role, and that role.
fn role_of(node: usize) -> (usize, Role) {
    ROLES.into_iter().find(|(nodes, _)| nodes.contains(&node)).map(|(nodes, role)| (node - nodes.start, role)).unwrap()
}

pub fn name(node: usize) -> String {
    let (number, role) = role_of(node);
    format!("{}-{number}", role.name())
}

pub fn s3(gateway: usize) -> S3Client {
    S3Client::new(format!("http://{}:9878", network::address(gateway)), ADMIN_KEYS[0], ADMIN_KEYS[1])
}

fn members(nodes: Range<usize>) -> String {
    nodes.map(|node| format!("{}={}:{NODE_PORT}", name(node), network::address(node))).collect::<Vec<_>>().join(",")
}

pub struct Cluster {
    dir: PathBuf,
    /// Whether the Raft groups exist. After that, an emptied member must join its group and not bootstrap a new one.
    formed: bool,
    processes: Vec<Option<Child>>,
    /// The binary that each node runs at its next start.
    pub binaries: Vec<PathBuf>,
    pub hung_disks: HashMap<usize, Frozen>,
    pub disks: Vec<Disk>,
    /// The guards that keep the slow nodes slow.
    stutters: HashMap<usize, Stutter>,
    /// Whether a node comes back at another IP address than the one that the others are configured with.
    pub nodes_move: bool,
    /// Whether each node listens on its second address.
    has_moved: Vec<bool>,
    /// The keys in the file that the OMs share, the newest last.
    master_keys: Vec<MasterKey>,
}

impl Cluster {
    pub async fn form(dir: &Path, binary: &Path) -> Self {
        network::build(NODES.len());
        let keys = TokenKeys::generate();
        fs::write(dir.join("token-key"), keys.to_text()).unwrap();
        fs::write(dir.join("gateway-token"), keys.standing_token(Role::Gateway)).unwrap();
        let disk = |node| {
            fs::create_dir(dir.join(name(node))).unwrap();
            Disk::new(dir.join(name(node) + ".ext4"), dir.join(name(node)), DISK_MEBIBYTES)
        };
        let mut cluster = Self {
            dir: dir.to_owned(),
            formed: false,
            processes: NODES.map(|_| None).collect(),
            binaries: vec![binary.to_owned(); NODES.len()],
            disks: WITH_DISKS.map(disk).collect(),
            hung_disks: HashMap::new(),
            stutters: HashMap::new(),
            nodes_move: false,
            has_moved: vec![false; NODES.len()],
            master_keys: Vec::new(),
        };
        cluster.add_master_key();
        for node in NODES {
            cluster.set_clock(node, 0);
            cluster.start(node);
        }
        cluster.wait_until_healthy().await;
        cluster.formed = true;
        cluster
    }

    fn file(&self, node: usize, extension: &str) -> PathBuf {
        self.dir.join(format!("{}.{extension}", name(node)))
    }

    pub fn data_dir(&self, node: usize) -> PathBuf {
        self.disks[node].mounted_on.join("data")
    }

    /// Where an old copy of the node's folder is kept.
    pub fn image_dir(&self, node: usize) -> PathBuf {
        self.file(node, "image")
    }

    pub fn log(&self, node: usize) -> String {
        String::from_utf8_lossy(&fs::read(self.file(node, "log")).unwrap()).into_owned()
    }

    /// Sets the node's wall clock this far ahead of the real time. The node notices within a second.
    pub fn set_clock(&self, node: usize, seconds: i64) {
        fs::write(self.file(node, "next-clock"), format!("{seconds:+}\n")).unwrap();
        fs::rename(self.file(node, "next-clock"), self.file(node, "clock")).unwrap();
    }

    fn write_master_keys(&self) {
        let lines: String = self.master_keys.iter().map(|key| hex::encode(key.secret()) + "\n").collect();
        write_atomically(&self.dir.join("master-key"), lines.as_bytes()).unwrap();
    }

    /// Starts a rotation. OM's leader takes the new key into use once every OM has it.
    pub fn add_master_key(&mut self) {
        self.master_keys.push(MasterKey::generate());
        self.write_master_keys();
    }

    /// Waits for the last rotation, and restarts the OMs with only its key. Returns how many rotations took effect.
    pub async fn retire_old_master_keys(&mut self) -> u64 {
        let newest = self.master_keys.last().unwrap().id().to_owned();
        let status = async || self.ozone("admin encryption status").await;
        let status = until("the newest master key is in use", status, |status| status["key_id"] == newest).await;
        if self.master_keys.len() > 1 {
            self.wait_until_healthy().await;
            self.master_keys.drain(..self.master_keys.len() - 1);
            self.write_master_keys();
            for node in OMS {
                self.stop(node, Signal::TERM).await;
                self.start(node);
            }
            self.wait_until_healthy().await;
        }
        status["cluster_keys"].as_u64().unwrap() - 1
    }

    fn environment(&self, role: Role) -> [(&'static str, String); 3] {
        let (variable, file) = match role {
            Role::Gateway => ("OZONE_TOKEN_FILE", "gateway-token"),
            _ => ("OZONE_TOKEN_KEY_FILE", "token-key"),
        };
        [
            ("OZONE_SCM", members(SCMS)),
            ("OZONE_OM", members(OMS)),
            (variable, self.dir.join(file).display().to_string()),
        ]
    }

    /// Starts the node, unless it is running.
    pub fn start(&mut self, node: usize) {
        if self.is_running(node) {
            return;
        }
        let (number, role) = role_of(node);
        // The previous release does not know these settings.
        let newer = format!("{BALANCING},s3g.webhdfs=true,om.lifecycle-day={}s", DAY.as_secs());
        let newer = if self.binaries[node] == previous_binary() { "" } else { &newer };
        let capacity = if number % 3 == 0 { SMALL_CAPACITY } else { "" };
        let memory = if node == CROWDED_GATEWAY { SCARCE_MEMORY } else { "" };
        let settings = [SETTINGS, newer, capacity, memory].join(",");
        let mut command = network::enter(node);
        let faketime = format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
        assert!(Path::new(&faketime).exists(), "the campaign needs libfaketime");
        command.arg(&self.binaries[node]).args([role.name(), "--name", &name(node), "--cluster-id", "campaign"]);
        command.env_clear().envs(self.environment(role)).env("FAKETIME_TIMESTAMP_FILE", self.file(node, "clock")).envs(
            [
                ("LD_PRELOAD", faketime.as_str()),
                ("FAKETIME_CACHE_DURATION", "1"),
                ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
                ("FAKETIME_FORCE_MONOTONIC_FIX", "0"),
                ("NO_FAKE_STAT", "1"),
                ("OZONE_SETTINGS", &settings),
                ("OZONE_ADMIN_ACCESS_KEY", ADMIN_KEYS[0]),
                ("OZONE_ADMIN_SECRET_KEY", ADMIN_KEYS[1]),
            ],
        );
        // The first SCM stays where it is, as the others must be able to find the store.
        self.has_moved[node] ^= self.nodes_move && node != SCMS.start;
        let ip = if self.has_moved[node] { network::second_address(node) } else { network::address(node) };
        command.env("OZONE_LISTEN", format!("{ip}:{NODE_PORT}")).env("OZONE_ADVERTISE_IP", ip);
        if role == Role::Om {
            command.env("OZONE_MASTER_KEY_FILE", self.dir.join("master-key"));
        }
        if role == Role::Datanode {
            let address = format!("{}:{NODE_PORT}", network::address(node));
            command.args(["--advertise", &address, "--volume"]).arg(self.data_dir(node));
        } else if role != Role::Gateway {
            command.env("OZONE_BOOTSTRAP", (!self.formed).to_string()).arg("--dir").arg(self.data_dir(node));
        }
        let log = File::options().create(true).append(true).open(self.file(node, "log")).unwrap();
        self.processes[node] = Some(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    }

    pub fn is_running(&mut self, node: usize) -> bool {
        self.processes[node].take_if(|process| process.try_wait().unwrap().is_some());
        self.processes[node].is_some()
    }

    pub fn signal(&self, node: usize, signal: Signal) {
        self.processes[node].iter().for_each(|process| kill_process(Pid::from_child(process), signal).unwrap());
    }

    /// Stops the process for 90% of each second, until it ends or [`Self::speed_up`] is called.
    pub fn slow_down(&mut self, node: usize) {
        let Some(pid) = self.processes[node].as_ref().map(Pid::from_child) else { return };
        self.stutters.entry(node).or_insert_with(|| Stutter::start(pid));
    }

    pub fn speed_up(&mut self, node: usize) {
        self.stutters.remove(&node);
    }

    /// Sends the signal, and waits until the node's process is gone.
    pub async fn stop(&mut self, node: usize, signal: Signal) {
        self.signal(node, signal);
        self.signal(node, Signal::CONT);
        until(&format!("{} has stopped", name(node)), async || self.is_running(node), |is_running| !is_running).await;
    }

    pub async fn try_ozone(&self, words: &str) -> Output {
        let mut command = tokio::process::Command::new(ozone_binary());
        command.env_clear().envs(self.environment(Role::Admin)).args(words.split(' ')).arg("--json");
        command.kill_on_drop(true).output().await.unwrap()
    }

    /// Repeats a command until it succeeds, and returns its JSON output.
    pub async fn ozone(&self, words: &str) -> Value {
        eventually(words, async || {
            let output = self.try_ozone(words).await;
            let complaint = || String::from_utf8_lossy(&[&output.stderr[..], &output.stdout].concat()).into_owned();
            output.status.success().then(|| serde_json::from_slice(&output.stdout).unwrap()).ok_or_else(complaint)
        })
        .await
    }

    pub async fn wait_until_healthy(&self) {
        let problems = async || {
            let status = self.ozone("admin status").await;
            let up = status["nodes"].as_array().unwrap().iter().filter(|node| node["up"] == true).count();
            (status["healthy"] == true, up, status["problems"].clone())
        };
        until("the cluster is healthy", problems, |(is_healthy, up, _)| *is_healthy && *up >= NODES.len() - 1).await;
    }

    /// Returns a member that says that it leads. `admin status` asks each member, so this works during a partition too.
    pub async fn leader(&self, members: Range<usize>) -> Option<usize> {
        let status: Value = serde_json::from_slice(&self.try_ozone("admin status").await.stdout).ok()?;
        let nodes = status["nodes"].as_array()?;
        members
            .into_iter()
            .find(|member| nodes.iter().any(|node| node["name"] == name(*member) && node["leader"] == true))
    }
}
