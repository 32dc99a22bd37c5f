//! The faults that a seed can pick, and how each begins and ends. A `usize` in a fault is the number of a node.

use std::fs::{self, File};
use std::ops::Range;
use std::path::Path;
use std::process::Command;

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rustix::process::Signal;

use crate::cluster::{Cluster, DATANODES, GATEWAYS, NODES, OMS, SCMS, WITH_DISKS};
use crate::damage;
use crate::network::{self, NODE_PORT};

#[derive(Clone, Debug)]
pub enum Fault {
    Kill(usize),
    Freeze(usize),
    /// The process is stopped for 90% of each second.
    Slow(usize),
    /// These nodes and the others cannot reach each other.
    Partition(Vec<usize>),
    /// The leader of these members and one gateway are cut off from the rest.
    IsolatedLeader(Range<usize>),
    /// The node can open connections, and others cannot reach it.
    OneWayIn(usize),
    /// Others can open connections to the node, and it cannot reach them.
    OneWayOut(usize),
    /// This percentage of the packets to the node is dropped.
    PacketLoss(usize, u8),
    /// The node's wall clock jumps by this many seconds.
    ClockJump(usize, i64),
    FullDisk(usize),
    IoErrors(usize),
    /// Bits are flipped in the files of containers, at places that this seed picks.
    FlippedBits(usize, u64),
    /// Bits are flipped in the Raft log, at places that this seed picks.
    FlippedLogBits(usize, u64),
    CutDataFiles(usize),
    /// A volume loses its whole index if the flag is set, and otherwise only the index's file `CURRENT`.
    LostIndex(usize, bool),
    HungDisk(usize),
    /// When the fault ends, the node goes back to its folder as it was when the fault began.
    RolledBack(usize),
    EmptiedDisk(usize),
    /// Every SCM loses its disk, and an admin recovers them.
    LostScm,
    PowerLoss(usize),
    /// Every node loses its power at once.
    Blackout,
    /// An admin adds a master key. [`Self::pick`] never gives this, because it comes on top of a round's other faults.
    KeyRotation,
}

/// The only nodes whose stored data is destroyed. A write is promised to survive the loss of one disk, and not of two.
pub struct Victims {
    pub scm: usize,
    pub om: usize,
    pub datanode: usize,
}

impl Victims {
    pub fn pick(random: &mut SmallRng) -> Self {
        Self { scm: random.random_range(SCMS), om: random.random_range(OMS), datanode: random.random_range(DATANODES) }
    }
}

fn others(nodes: &[usize]) -> Vec<usize> {
    NODES.filter(|node| !nodes.contains(node)).collect()
}

fn partition(side: &[usize]) {
    side.iter().for_each(|node| network::drop_at(*node, &others(side), ""));
    others(side).into_iter().for_each(|node| network::drop_at(node, side, ""));
}

/// Changes a node's files while it is down, and makes that last through a loss of power.
async fn while_stopped(cluster: &mut Cluster, node: usize, change: impl FnOnce(&Path)) {
    cluster.stop(node, Signal::KILL).await;
    change(&cluster.data_dir(node));
    rustix::fs::syncfs(File::open(&cluster.disks[node].mounted_on).unwrap()).unwrap();
    cluster.start(node);
}

/// Removes a node's folder. It may be missing already, if the node has not run since it was last removed.
fn remove_folder(dir: &Path) {
    drop(fs::remove_dir_all(dir));
}

async fn cut_power(cluster: &mut Cluster, nodes: Range<usize>) {
    nodes.clone().for_each(|node| cluster.signal(node, Signal::STOP));
    nodes.clone().filter_map(|node| cluster.disks.get(node)).for_each(|disk| disk.cut_power());
    nodes.clone().for_each(|node| cluster.signal(node, Signal::KILL));
    for node in nodes {
        cluster.stop(node, Signal::KILL).await;
        cluster.disks.get(node).inspect(|disk| disk.remount());
    }
}

impl Fault {
    /// Picks a fault. The previous release does not survive the kinds from 15 on, so they are picked only once every
    /// node is upgraded.
    pub fn pick(random: &mut SmallRng, victims: &Victims, all_upgraded: bool) -> Self {
        let any = random.random_range(NODES);
        let with_disk = random.random_range(WITH_DISKS);
        match random.random_range(if all_upgraded { 0..22 } else { 0..15 }) {
            0 | 1 => Self::Kill(any),
            2 => Self::Freeze(any),
            3 => Self::Partition(NODES.filter(|node| random.random_bool(0.3) || *node == any).take(6).collect()),
            4 => Self::IsolatedLeader(if random.random_bool(0.7) { OMS } else { SCMS }),
            5 => Self::OneWayIn(with_disk),
            6 => Self::OneWayOut(any),
            7 => Self::PacketLoss(any, random.random_range(5..40)),
            8 => Self::ClockJump(with_disk, *[-86_400, -600, -5, 5, 600, 86_400].choose(random).unwrap()),
            9 => Self::FullDisk(with_disk),
            10 => Self::IoErrors(with_disk),
            11 => Self::FlippedBits(victims.datanode, random.random::<u32>().into()),
            12 => Self::EmptiedDisk(*[victims.scm, victims.om, victims.datanode].choose(random).unwrap()),
            13 => Self::PowerLoss(with_disk),
            14 => Self::Blackout,
            15 => Self::Slow(with_disk),
            16 => {
                Self::FlippedLogBits(*[victims.scm, victims.om].choose(random).unwrap(), random.random::<u32>().into())
            }
            17 => Self::CutDataFiles(victims.datanode),
            18 => Self::LostIndex(victims.datanode, random.random()),
            19 => Self::HungDisk(with_disk),
            20 => Self::RolledBack(*[victims.scm, victims.om, victims.datanode].choose(random).unwrap()),
            _ => Self::LostScm,
        }
    }

    pub fn kind(&self) -> String {
        format!("{self:?}").split('(').next().unwrap().to_owned()
    }

    /// Whether the two faults can be active at the same time.
    pub fn can_overlap(&self, other: &Self) -> bool {
        // A process cannot be killed while it waits for a hung disk, and a recovery needs the SCMs to reach each other.
        let blocks = |one: &Self, other: &Self| match (one, other) {
            (Self::HungDisk(hung), Self::Kill(killed)) => hung == killed,
            _ => matches!(one, Self::LostScm),
        };
        !self.disks().any(|disk| other.disks().contains(&disk)) && !blocks(self, other) && !blocks(other, self)
    }

    /// The nodes whose disks this fault acts on.
    pub fn disks(&self) -> Range<usize> {
        match *self {
            Self::FullDisk(node)
            | Self::IoErrors(node)
            | Self::FlippedBits(node, _)
            | Self::FlippedLogBits(node, _)
            | Self::CutDataFiles(node)
            | Self::LostIndex(node, _)
            | Self::HungDisk(node)
            | Self::RolledBack(node)
            | Self::EmptiedDisk(node)
            | Self::PowerLoss(node) => node..node + 1,
            Self::LostScm => SCMS,
            Self::Blackout => WITH_DISKS,
            _ => 0..0,
        }
    }

    pub async fn begin(&self, cluster: &mut Cluster) {
        let incoming = format!("tcp dport {NODE_PORT}");
        match *self {
            Self::Kill(node) => cluster.stop(node, Signal::KILL).await,
            Self::Freeze(node) => cluster.signal(node, Signal::STOP),
            Self::Partition(ref side) => partition(side),
            Self::IsolatedLeader(ref members) => {
                partition(&[cluster.leader(members.clone()).await.unwrap_or(members.start), GATEWAYS.start])
            }
            Self::OneWayIn(node) => network::drop_at(node, &others(&[node]), &incoming),
            Self::OneWayOut(node) => {
                others(&[node]).into_iter().for_each(|at| network::drop_at(at, &[node], &incoming))
            }
            Self::PacketLoss(node, percent) => {
                network::drop_at(node, &others(&[node]), &format!("numgen random mod 100 < {percent}"))
            }
            Self::ClockJump(node, seconds) => cluster.set_clock(node, seconds),
            Self::FullDisk(node) => damage::fill(&cluster.disks[node].mounted_on),
            Self::IoErrors(node) => cluster.disks[node].cut_power(),
            Self::FlippedBits(node, seed) => damage::flip_bits_in_containers(&cluster.data_dir(node), seed),
            Self::FlippedLogBits(node, seed) => {
                while_stopped(cluster, node, |dir| damage::flip_bits_in_raft_log(dir, seed)).await
            }
            Self::CutDataFiles(node) => damage::cut_data_files(&cluster.data_dir(node)),
            Self::LostIndex(node, whole) => while_stopped(cluster, node, |dir| damage::remove_index(dir, whole)).await,
            Self::HungDisk(node) => drop(cluster.hung_disks.insert(node, cluster.disks[node].freeze())),
            Self::Slow(node) => cluster.slow_down(node),
            Self::RolledBack(node) => {
                let image = cluster.image_dir(node);
                let copy = |dir: &Path| {
                    fs::create_dir_all(dir).unwrap();
                    assert!(Command::new("cp").arg("-a").arg(dir).arg(&image).status().unwrap().success());
                };
                while_stopped(cluster, node, copy).await
            }
            Self::EmptiedDisk(node) => while_stopped(cluster, node, remove_folder).await,
            Self::LostScm => {
                for node in SCMS {
                    cluster.stop(node, Signal::KILL).await;
                }
                for node in SCMS {
                    while_stopped(cluster, node, remove_folder).await;
                }
            }
            Self::PowerLoss(node) => cut_power(cluster, node..node + 1).await,
            Self::Blackout => cut_power(cluster, NODES).await,
            Self::KeyRotation => cluster.add_master_key(),
        }
    }

    /// Ends the fault as an admin would: removes its cause, and restarts a node that has given up on its disk.
    pub async fn end(&self, cluster: &mut Cluster) {
        match *self {
            Self::Kill(node) | Self::PowerLoss(node) => cluster.start(node),
            Self::Freeze(node) => cluster.signal(node, Signal::CONT),
            Self::Partition(_) | Self::IsolatedLeader(_) | Self::OneWayOut(_) => NODES.for_each(network::clear_rules),
            Self::OneWayIn(node) | Self::PacketLoss(node, _) => network::clear_rules(node),
            Self::ClockJump(node, _) => cluster.set_clock(node, 0),
            Self::FullDisk(node) => {
                let dir = cluster.disks[node].mounted_on.clone();
                fs::remove_file(dir.join(damage::FILLER)).unwrap();
                rustix::fs::syncfs(File::open(dir).unwrap()).unwrap();
                // An SCM or OM exits when it cannot write, and may be exiting now. A datanode must recover without a
                // restart.
                if !DATANODES.contains(&node) {
                    cluster.stop(node, Signal::KILL).await;
                }
                cluster.start(node);
            }
            Self::IoErrors(node) => {
                cluster.stop(node, Signal::KILL).await;
                cluster.disks[node].remount();
                cluster.start(node);
            }
            Self::HungDisk(node) => drop(cluster.hung_disks.remove(&node)),
            Self::Slow(node) => cluster.speed_up(node),
            Self::RolledBack(node) => {
                let image = cluster.image_dir(node);
                let restore = |dir: &Path| {
                    remove_folder(dir);
                    assert!(Command::new("mv").arg(&image).arg(dir).status().unwrap().success());
                };
                while_stopped(cluster, node, restore).await
            }
            Self::LostScm => drop(cluster.ozone("admin scm recover").await),
            Self::FlippedBits(..)
            | Self::FlippedLogBits(..)
            | Self::CutDataFiles(_)
            | Self::LostIndex(..)
            | Self::EmptiedDisk(_)
            | Self::KeyRotation => {}
            Self::Blackout => NODES.for_each(|node| cluster.start(node)),
        }
    }
}
