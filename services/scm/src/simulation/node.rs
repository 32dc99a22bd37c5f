//! A model of one datanode: its disk, the disks that it has had, and its side of the heartbeats.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use ozone_core::balance::replica_bytes;
use ozone_core::limits::GIB;
use ozone_proto::{ErasureCode, HeartbeatRequest, MoveRow, ReplicaReport, ReplicaState, VolumeReport};

use super::MEMBERS;
use super::replica::{BlockSet, Replica};

#[derive(Clone, Debug, Default)]
pub struct Disk {
    /// A datanode's id is made when its disk is formatted.
    pub node_id: u64,
    pub replicas: BTreeMap<u64, Replica>,
}

#[derive(Clone, Debug)]
pub enum Action {
    Seal,
    Close {
        root: Vec<u8>,
    },
    Scan,
    Reconcile {
        peers: Vec<u64>,
        witnesses: usize,
    },
    Replicate {
        peers: Vec<u64>,
        witnesses: usize,
        code: ErasureCode,
        index: u32,
        /// The copy of a move stays RECOVERING for some rounds after it has read its peers.
        is_paced: bool,
    },
    DeleteBlocks {
        blocks: BlockSet,
        mark_absent: bool,
    },
    /// For a trim, `trim_started` is the round in which the replica that is kept was told to scan.
    DeleteReplica {
        root: Vec<u8>,
        trim_started: Option<u32>,
        /// The move that was recorded when SCM sent this.
        moving: Option<MoveRow>,
    },
}

impl Action {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Seal => "a seal",
            Self::Close { .. } => "a close",
            Self::Scan => "a scan",
            Self::Reconcile { .. } => "a reconciliation",
            Self::Replicate { .. } => "a copy",
            Self::DeleteBlocks { .. } => "a deletion of blocks",
            Self::DeleteReplica { trim_started: Some(_), .. } => "a trim",
            Self::DeleteReplica { .. } => "a deletion of the replica",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Command {
    pub id: u64,
    pub container: u64,
    pub action: Action,
}

/// The datanode's heartbeat state for one SCM.
#[derive(Debug, Default)]
pub struct Link {
    pub session: Option<u64>,
    pub sequence: u64,
    pub unreported: BTreeSet<u64>,
    /// Each command's id, and whether it succeeded.
    pub results: Vec<(u64, bool)>,
}

#[derive(Debug, Default)]
pub struct Node {
    pub name: String,
    pub capacity: u64,
    pub disk: Disk,
    /// A disk that was taken out, and may be put back.
    pub shelved: Option<Disk>,
    /// An earlier state of a disk, to which it may be rolled back.
    pub image: Option<Disk>,
    pub up: bool,
    /// The node runs and takes writes, but reaches no SCM.
    pub cut_off: bool,
    pub term: u64,
    pub links: [Link; MEMBERS],
    /// Each command with the SCM that sent it.
    pub running: VecDeque<(usize, Command)>,
    /// The paced copies that have begun, each with the SCM that asked for it.
    pub copying: Vec<(usize, Command)>,
}

impl Node {
    pub fn crash(&mut self) {
        self.up = false;
        self.running.clear();
        self.copying.clear();
    }

    pub fn start(&mut self) {
        self.disk.replicas.retain(|_, replica| replica.state != ReplicaState::Recovering);
        self.disk.replicas.values_mut().for_each(Replica::seal);
        self.links = Default::default();
        self.term = 0;
        self.up = true;
    }

    pub fn finished_replica(&self, container: u64) -> Option<&Replica> {
        self.disk.replicas.get(&container).filter(|replica| replica.state != ReplicaState::Recovering)
    }

    /// Returns the replica for changing, and marks it to be reported again.
    pub fn change(&mut self, container: u64) -> Option<&mut Replica> {
        self.note_change(container);
        self.disk.replicas.get_mut(&container)
    }

    pub fn note_change(&mut self, container: u64) {
        for link in &mut self.links {
            link.unreported.insert(container);
        }
    }

    /// Builds the next heartbeat for one SCM. It starts `new_session` if that SCM has not accepted a session.
    pub fn heartbeat(&mut self, member: usize, new_session: u64) -> HeartbeatRequest {
        let link = &mut self.links[member];
        if link.session.is_none() {
            link.unreported.extend(self.disk.replicas.keys());
        }
        link.sequence += 1;
        let gone = |container| ReplicaReport { container, state: ReplicaState::Deleted.into(), ..Default::default() };
        let report = |id: &u64| self.disk.replicas.get(id).map_or_else(|| gone(*id), |replica| replica.report(*id));
        let used = self.disk.replicas.keys().map(|id| replica_bytes(&report(id))).sum();
        HeartbeatRequest {
            session: link.session.unwrap_or(new_session),
            session_starts: link.session.is_none(),
            sequence: link.sequence,
            replicas: link.unreported.iter().map(report).collect(),
            complete: true,
            volumes: vec![VolumeReport { capacity: self.capacity, used, room: 50 * GIB, ..VolumeReport::default() }],
            ..HeartbeatRequest::default()
        }
    }
}
