//! What can go wrong, and how each fault ends.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::process::Signal;

use crate::cluster::{Cluster, DATANODES, GATEWAYS, NODES, OMS, SCMS, WITH_DISKS};
use crate::network::{self, NODE_PORT};

#[derive(Clone, Debug)]
pub enum Fault {
    Kill(usize),
    Freeze(usize),
    /// These nodes and the others cannot reach each other.
    Partition(Vec<usize>),
    /// The leader of these members and one gateway are cut off from the rest.
    IsolatedLeader(Range<usize>),
    /// The node can open connections, and others cannot reach it.
    OneWayIn(usize),
    OneWayOut(usize),
    PacketLoss(usize, u8),
    ClockJump(usize, i64),
    FullDisk(usize),
    IoErrors(usize),
    /// With a seed for the places.
    FlippedBits(usize, u64),
    EmptiedDisk(usize),
    PowerLoss(usize),
    Blackout,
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

fn fill(dir: &Path) {
    let (file, mut length) = (File::create(dir.join("intruder")).unwrap(), 0);
    for step in [16 << 20, 256 << 10, 4096] {
        while fallocate(&file, FallocateFlags::empty(), length, step).is_ok() {
            length += step;
        }
    }
}

/// Files that go away meanwhile are left alone.
fn flip_bits(volume: &Path, seed: u64) {
    let containers = fs::read_dir(volume.join("containers")).into_iter().flatten().flatten();
    for (path, seed) in containers.flat_map(|dir| ["data", "tree"].map(|file| dir.path().join(file))).zip(seed..) {
        let Ok(file) = File::options().read(true).write(true).open(path) else { continue };
        let (at, mut byte) = (seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) % file.metadata().unwrap().len().max(1), [0]);
        if file.read_exact_at(&mut byte, at).is_ok() {
            drop(file.write_all_at(&[byte[0] ^ 1 << (seed % 8)], at).and_then(|()| file.sync_data()));
        }
    }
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
    pub fn pick(random: &mut SmallRng, victims: &Victims) -> Self {
        let (any, with_disk) = (random.random_range(NODES), random.random_range(WITH_DISKS));
        match random.random_range(0..15) {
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
            _ => Self::Blackout,
        }
    }

    pub fn kind(&self) -> String {
        format!("{self:?}").split('(').next().unwrap().to_owned()
    }

    /// The nodes whose disks it handles. Two faults at once never share one.
    pub fn disks(&self) -> Range<usize> {
        match *self {
            Self::FullDisk(node)
            | Self::IoErrors(node)
            | Self::FlippedBits(node, _)
            | Self::EmptiedDisk(node)
            | Self::PowerLoss(node) => node..node + 1,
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
            Self::FullDisk(node) => fill(&cluster.disks[node].mounted_on),
            Self::IoErrors(node) => cluster.disks[node].cut_power(),
            Self::FlippedBits(node, seed) => flip_bits(&cluster.data_dir(node), seed),
            Self::EmptiedDisk(node) => {
                cluster.stop(node, Signal::KILL).await;
                // It may not have made its folder again since the last time.
                drop(fs::remove_dir_all(cluster.data_dir(node)));
                rustix::fs::syncfs(File::open(&cluster.disks[node].mounted_on).unwrap()).unwrap();
                cluster.start(node);
            }
            Self::PowerLoss(node) => cut_power(cluster, node..node + 1).await,
            Self::Blackout => cut_power(cluster, NODES).await,
        }
    }

    /// Does what an admin would: mends the cause, and restarts a node that has given up on its disk.
    pub async fn end(&self, cluster: &mut Cluster) {
        match *self {
            Self::Kill(node) | Self::PowerLoss(node) => cluster.start(node),
            Self::Freeze(node) => cluster.signal(node, Signal::CONT),
            Self::Partition(_) | Self::IsolatedLeader(_) | Self::OneWayOut(_) => NODES.for_each(network::mend),
            Self::OneWayIn(node) | Self::PacketLoss(node, _) => network::mend(node),
            Self::ClockJump(node, _) => cluster.set_clock(node, 0),
            Self::FullDisk(node) => {
                let dir = cluster.disks[node].mounted_on.clone();
                fs::remove_file(dir.join("intruder")).unwrap();
                rustix::fs::syncfs(File::open(dir).unwrap()).unwrap();
                // A member stops when it cannot write, and may be doing so now. A datanode must get by.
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
            Self::FlippedBits(..) | Self::EmptiedDisk(_) => {}
            Self::Blackout => NODES.for_each(|node| cluster.start(node)),
        }
    }
}
