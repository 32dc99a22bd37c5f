//! Decides at a start whether a member's folder can be used, and sets a damaged one aside if the peers can refill it.
//!
//! Nothing in the folder changes until it has been found sound, or the peers have shown that they work without it.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::Context;
use futures::future::join_all;
use ozone_core::disk::{Folder, FolderError, Owner, sync_dir};
use ozone_core::ids::NodeId;
use ozone_core::node::Node;
use ozone_proto::MemberStatus;
use ozone_tables::TableError;
use rustix::io::Errno;

use crate::group::GroupOptions;
use crate::log::{self, LOG_DIR};
use crate::network::describe;
use crate::state::{self, State};

/// Holds the files of a damaged folder. A folder with nothing but dot files counts as empty.
pub const SET_ASIDE: &str = ".damaged";
/// Left by a member that met an error in its storage. It makes the next start read the whole state.
const SUSPECT: &str = "suspect";
const IDENTITY: &str = "identity";
const POLL_PAUSE: Duration = Duration::from_millis(250);
/// The peers may be starting too. They get this many election timeouts to choose a leader.
const TIMEOUTS_TO_WAIT: u32 = 4;

#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    /// Stored bytes are wrong or gone, or the disk cannot give them back.
    #[error("{0}")]
    Damaged(String),
    /// The folder could not be read, and may well be sound.
    #[error(transparent)]
    Unreadable(io::Error),
}

impl From<io::Error> for Unusable {
    /// A bad sector fails the read, and so does a flipped bit on a filesystem with checksums of its own.
    fn from(error: io::Error) -> Self {
        let message = error.to_string();
        // RocksDB gives no error number, only the C library's words for it.
        let is_named = |errno: Errno| errno.to_string().split(" (").next().is_some_and(|words| message.contains(words));
        if [Errno::IO, Errno::BADMSG].into_iter().any(is_named) {
            Self::Damaged(message)
        } else {
            Self::Unreadable(error)
        }
    }
}

impl From<TableError> for Unusable {
    fn from(error: TableError) -> Self {
        if error.is_from_system() { io::Error::from(error).into() } else { Self::Damaged(error.to_string()) }
    }
}

impl Unusable {
    fn within(self, part: &str, dir: &Path) -> Self {
        match self {
            Self::Damaged(how) => Self::Damaged(format!("{part} in {} is damaged: {how}", dir.display())),
            unreadable => unreadable,
        }
    }
}

/// Gives whether the folder has a log.
fn inspect(root: &Path) -> Result<bool, Unusable> {
    let log_dir = root.join(LOG_DIR);
    let Some(log) = log::inspect(&log_dir).map_err(|error| error.within("the Raft log", &log_dir))? else {
        let gone = Unusable::Damaged(format!("the Raft log in {} is gone", log_dir.display()));
        return if State::exists_in(root)? { Err(gone) } else { Ok(false) };
    };
    let in_state = |error: Unusable| error.within("the state", root);
    let applied = state::inspect(root, root.join(SUSPECT).exists()).map_err(in_state)?;
    match log.purged {
        Some(purged) if applied.is_none_or(|applied| applied.index < purged.index) => {
            Err(in_state(Unusable::Damaged(format!("it lacks entry {}, which the log no longer has", purged.index))))
        }
        _ => Ok(true),
    }
}

/// Whether the group has a leader, and a majority that is caught up and undamaged, without the member `name`.
pub(crate) fn works_without(name: &str, answers: &[MemberStatus]) -> bool {
    let is_sound = |status: &&MemberStatus| {
        status.caught_up
            && status.member.as_ref().is_some_and(|member| member.name != name)
            && status.health.as_ref().is_none_or(|health| health.damage.is_empty())
    };
    let sound: Vec<_> = answers.iter().filter(is_sound).filter_map(|status| status.member.as_ref()).collect();
    answers.iter().filter(|status| status.leader).any(|leader| {
        let working = leader.voters.iter().filter(|voter| sound.iter().any(|member| member.id == voter.id));
        2 * working.count() > leader.voters.len()
    })
}

async fn peers_can_refill(node: &Node, options: &GroupOptions) -> bool {
    let channels = node.credential.channels();
    let deadline = Instant::now() + TIMEOUTS_TO_WAIT * node.settings.election_timeout;
    while Instant::now() < deadline && !node.stop.is_cancelled() {
        let peers = options.members.peers();
        let others = peers.iter().filter(|peer| peer.name != node.name);
        let answers = join_all(others.map(|peer| describe(&channels, &node.credential, &peer.address))).await;
        if answers.is_empty() {
            break;
        }
        let answers: Vec<_> = answers.into_iter().flatten().collect();
        if works_without(&node.name, &answers) {
            return true;
        }
        // The group may have members that this one was not started with.
        if let Some(leader) = answers.iter().find(|status| status.leader) {
            options.members.learn_from(leader);
        }
        tokio::time::sleep(POLL_PAUSE).await;
    }
    false
}

/// The identity stays until the caller replaces it, so a crash leaves a folder that the next start judges anew.
fn set_aside(root: &Path) -> io::Result<()> {
    let aside = root.join(SET_ASIDE);
    if aside.exists() {
        fs::remove_dir_all(&aside)?;
    }
    fs::create_dir(&aside)?;
    let mut names = fs::read_dir(root)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
    names.retain(|name| name.to_str().is_some_and(|name| name == LOG_DIR || State::owns(name)));
    // The log is first in this order. A state without its log is never taken for sound.
    names.sort();
    for name in names {
        fs::rename(root.join(&name), aside.join(&name))?;
        sync_dir(root)?;
    }
    fs::copy(root.join(IDENTITY), aside.join(IDENTITY))?;
    sync_dir(&aside)
}

/// If this fails, the next start only checks less.
pub(crate) fn mark_suspect(root: &Path) {
    let _ = fs::write(root.join(SUSPECT), "").and_then(|()| sync_dir(root));
}

/// A folder that is ready to be opened.
pub(crate) struct Prepared {
    pub id: NodeId,
    /// Its data was damaged, and has been set aside.
    pub was_damaged: bool,
}

pub(crate) async fn prepare(folder: &Folder, node: &Node, options: &GroupOptions) -> anyhow::Result<Prepared> {
    let root = folder.path();
    let owner =
        Owner { cluster_id: &node.cluster_id, role: options.role, name: &node.name, software: options.software };
    let format = || anyhow::Ok(NodeId(folder.format(owner, NodeId::generate())?.node_id));
    let kept_id = match folder.identity(owner) {
        Ok(None) => Ok(None),
        // Without its log, a member would have forgotten what it promised under its id.
        Ok(Some(identity)) => inspect(root).map(|has_log| has_log.then_some(NodeId(identity.node_id))),
        Err(FolderError::Damaged(_)) => {
            Err(Unusable::Damaged(format!("the file {} is damaged", root.join(IDENTITY).display())))
        }
        Err(error) => return Err(error.into()),
    };
    let prepared = match kept_id {
        Ok(id) => Prepared { id: id.map_or_else(format, Ok)?, was_damaged: false },
        Err(Unusable::Unreadable(error)) => {
            return Err(error).with_context(|| format!("cannot read the metadata in {}", root.display()));
        }
        Err(Unusable::Damaged(damage)) => {
            tracing::error!("{damage}");
            node.telemetry.set_not_ready(format!("waiting for the other members, as {damage}"));
            anyhow::ensure!(
                peers_can_refill(node, options).await,
                "{damage}; nothing was changed, as no majority of other members works to rebuild it from: \
                 start them and then this one, or restore a backup"
            );
            set_aside(root).with_context(|| format!("cannot set the files in {} aside", root.display()))?;
            let aside = root.join(SET_ASIDE);
            tracing::warn!(damaged_files = %aside.display(), "rebuilding from the other members, under a new id");
            Prepared { id: format()?, was_damaged: true }
        }
    };
    if root.join(SUSPECT).exists() {
        fs::remove_file(root.join(SUSPECT))?;
    }
    Ok(prepared)
}

#[cfg(test)]
mod tests {
    use ozone_proto::{Member, MemberHealth};

    use super::*;

    #[test]
    fn a_read_that_the_disk_fails_is_damage_and_one_that_the_system_refuses_is_not() {
        let from_rocksdb =
            |words| io::Error::other(format!("IO error: While pread offset 0 len 9: 000012.sst: {words}"));
        for (error, is_damage) in [
            (from_rocksdb("Input/output error"), true),
            (from_rocksdb("Too many open files"), false),
            (Errno::IO.into(), true),
            (Errno::BADMSG.into(), true),
            (Errno::ACCESS.into(), false),
        ] {
            let judged = Unusable::from(error);
            assert_eq!(matches!(judged, Unusable::Damaged(_)), is_damage, "{judged}");
        }
    }

    #[test]
    fn a_folder_is_given_up_only_if_a_sound_majority_with_a_leader_remains() {
        // Member 0 is the damaged one. A letter a member: leader, caught up, behind, damaged too, or no answer.
        for (group, expected) in [
            ("-lc", true),
            ("lcc", true),
            ("lc-", false),
            ("-l-", false),
            ("-lb", false),
            ("-ld", false),
            ("-cc", false),
            ("-l", false),
            ("-lcc-", true),
            ("-lc--", false),
        ] {
            let member = |at: usize| Member { id: at as u64, name: at.to_string(), ..Member::default() };
            let status = |(at, state): (usize, char)| MemberStatus {
                member: Some(member(at)),
                leader: state == 'l',
                caught_up: state != 'b',
                voters: (0..group.len()).map(member).collect(),
                health: (state == 'd').then(|| MemberHealth { damage: "some".to_owned(), ..Default::default() }),
                ..MemberStatus::default()
            };
            let answers: Vec<_> = group.char_indices().filter(|(_, state)| *state != '-').map(status).collect();
            assert_eq!(works_without("0", &answers), expected, "{group}");
        }
    }
}
