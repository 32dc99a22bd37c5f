//! The advice that goes with each problem that a status can report.

pub const START: &str = "Read its log, and start it. If its disk is lost, start it with an empty one.";
pub const WAIT: &str = "Wait. If nothing moves, read its log.";
pub const JOIN: &str = "Start the other members. If every OM has lost its disk, use `admin metadata restore`.";
pub const JOIN_SCM: &str = "Start the other members. If every SCM has lost its disk, use `admin scm recover`.";
pub const RECOVER: &str = "Start every datanode that you can, and use `admin scm recover`.";
pub const MAJORITY: &str = "Bring back a majority of its members, and check that they reach each other.";
pub const REPORTS: &str = "Start the datanodes that it waits for, or wait until they count as dead.";
pub const RECOUNT: &str = "Ask again in a few seconds.";
pub const WRITES: &str = "Start the datanodes that are down. If they are full, add some, or delete objects.";
pub const VOLUME: &str =
    "Mount its disk, or wait for its rebuild. If it is broken, replace it and restart the datanode.";
pub const STALLED: &str = "Check the disk and its mount. The volume returns to service by itself when it answers.";
pub const FENCED: &str = "Run it with the same version as the other datanodes.";
pub const STALE: &str = "Start it. If it will be away for long, use `admin datanode maintenance`.";
pub const DEAD: &str = "Start it. If it is gone for good, use `admin datanode decommission`, and then `remove`.";
pub const DRAIN: &str = "Add a datanode or make room, or call it off with `admin datanode recommission`.";
pub const MISSING: &str = "Bring the dead datanodes back. `debug missing-keys` lists what to restore otherwise.";
pub const COPIES: &str = "Wait for the copies. If the count stays, add a datanode or make room.";
pub const REPAIR: &str = "Wait for the repair. If the count stays, use `admin container reconcile ID --wait`.";
pub const SET_CLOCK: &str = "Set the clock that is wrong, and check that the machine keeps time by NTP.";
pub const GROW_DISK: &str = "Grow its disk, or remove what else is on it. Deleting snapshots frees room too.";
pub const FOLDER_COPY: &str = "Start the other members. Until it has caught up, it votes only if all of them answer.";
pub const DAMAGE: &str = "Bring back the other members, and it rebuilds from them. If it has none, restore a backup.";
pub const DIVERGED: &str = "Keep a copy of its folder, and start it with an empty one.";
pub const UNDECIDED: &str =
    "Empty neither. With all members running, the next scrub shows which one the majority disagrees with.";
