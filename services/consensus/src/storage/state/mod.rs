//! The replicated state: applying entries to it, checkpointing it, and replacing it by a leader's checkpoint.
//!
//! The state lives in the folder `state-N` with the highest N. A checkpoint is installed by renaming it to the next N,
//! so a crash always leaves a complete database.

pub mod clock;
mod inspection;
pub mod pool;
mod retained;
#[cfg(test)]
pub mod tests;
pub mod version;

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::{fs, io};

use futures::{Stream, StreamExt};
pub use inspection::inspect;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, Membership, RaftSnapshotBuilder, Snapshot, SnapshotMeta};
use ozone_core::disk::{raise_version, sync_dir};
use ozone_core::node::blocking;
use ozone_core::version::Version;
use ozone_proto::reply::Outcome;
use ozone_proto::{AppliedMembership, AppliedState, LogId, Proposal, Reason, Reply};
use ozone_tables::{Database, Source, Table, TableError, Transaction, Tuning, number_key};
use parking_lot::{Mutex, RwLock};
pub use retained::{RETAINED_DIR, retained_ids};
use tempfile::TempDir;

use self::pool::CheckpointPool;
use crate::machine::{COUNTERS, Fault, Machine, RETAINED_CHECKPOINTS};
use crate::wire::{self, Contact, Types};

const APPLIED: Table<AppliedState> = Table::new("applied");
const MEMBERSHIP: Table<AppliedMembership> = Table::new("membership");
/// The replies to recent commands, by epoch and request id, so that a retry is not applied twice. The current epoch and
/// the one before it are kept.
pub const REPLIES: Table<Reply> = Table::new("replies");
const ONLY_KEY: &str = "current";
const STATE_PREFIX: &str = "state-";
const STAGING: &str = "staging";
const APPLY_BATCH_ENTRIES: usize = 256;

/// A database in a staging folder, which is removed when this is dropped.
pub struct Checkpoint(TempDir);

impl Checkpoint {
    pub fn path(&self) -> PathBuf {
        self.0.path().join("db")
    }

    /// A path next to the database, for files that are to be removed with the checkpoint.
    pub fn sibling_path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Wraps the checkpoint for openraft. Its last entry and membership are read from its own database, which also
    /// proves that the database opens.
    pub fn into_snapshot(self) -> io::Result<SnapshotOf<Types, Self>> {
        let database = Database::open_read_only(&self.path(), &[APPLIED.name, MEMBERSHIP.name])?;
        let (last_log_id, last_membership) = read_applied_state(&database)?;
        Ok(Snapshot { meta: SnapshotMeta { last_log_id, last_membership }, snapshot: self })
    }
}

fn read_applied_state(database: &Database) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
    let applied = database.get(&APPLIED, ONLY_KEY)?.and_then(|state| state.applied).map(wire::to_log_id);
    Ok((applied, wire::to_stored_membership(database.get(&MEMBERSHIP, ONLY_KEY)?)?))
}

/// The state machine store that openraft uses. Clones share one database.
#[derive(Clone)]
pub struct State(Arc<Shared>);

struct Shared {
    root: PathBuf,
    machine: Machine,
    software: Version,
    database: RwLock<Arc<Database>>,
    /// The N of the current `state-N`. The lock is held while that folder is copied or replaced, and between the
    /// creation of a retained checkpoint's folder and the commit of its row.
    state_number: Mutex<u64>,
    /// Databases whose folders are to be removed once their last readers are done.
    replaced: Mutex<Vec<Weak<Database>>>,
    pool: CheckpointPool,
    /// Set when a retained checkpoint has been deleted, and its folder may still exist.
    needs_cleanup: AtomicBool,
    /// The log is not compacted while a clone of this exists.
    log_needed: Arc<()>,
    /// The state after the latest scrub entry, with that entry's index, until the scrubber takes it.
    to_scrub: Mutex<Option<(u64, Checkpoint)>>,
}

fn state_dir(root: &Path, state_number: u64) -> PathBuf {
    root.join(format!("{STATE_PREFIX}{state_number}"))
}

fn open_state_dir(root: &Path, state_number: u64, machine: Machine) -> io::Result<Arc<Database>> {
    let tables =
        [&[APPLIED.name, MEMBERSHIP.name, REPLIES.name, COUNTERS.name, RETAINED_CHECKPOINTS.name], machine.tables]
            .concat();
    let database = Database::open(&state_dir(root, state_number), &tables, Tuning::STATE)?;
    sync_dir(root)?;
    Ok(Arc::new(database))
}

fn state_numbers(root: &Path) -> io::Result<Vec<u64>> {
    let names = fs::read_dir(root)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
    Ok(names.iter().filter_map(|name| name.to_str()?.strip_prefix(STATE_PREFIX)?.parse().ok()).collect())
}

fn remove_states_before(root: &Path, current: u64) -> io::Result<()> {
    let mut old = state_numbers(root)?.into_iter().filter(|state_number| *state_number < current);
    old.try_for_each(|state_number| fs::remove_dir_all(state_dir(root, state_number)))
}

impl State {
    pub fn open(root: &Path, machine: Machine, software: Version, max_open_checkpoints: u32) -> io::Result<Self> {
        if root.join(STAGING).exists() {
            fs::remove_dir_all(root.join(STAGING))?;
        }
        fs::create_dir(root.join(STAGING))?;
        let state_number = state_numbers(root)?.into_iter().max().unwrap_or(0);
        let database = RwLock::new(open_state_dir(root, state_number, machine)?);
        remove_states_before(root, state_number)?;
        retained::recover(&state_dir(root, state_number), &database.read(), machine.retention)?;
        Ok(Self(Arc::new(Shared {
            root: root.to_owned(),
            machine,
            software,
            database,
            state_number: Mutex::new(state_number),
            replaced: Mutex::default(),
            pool: CheckpointPool::new(max_open_checkpoints),
            needs_cleanup: false.into(),
            log_needed: Arc::default(),
            to_scrub: Mutex::default(),
        })))
    }

    pub fn database(&self) -> Arc<Database> {
        self.0.database.read().clone()
    }

    /// Keeps the log from being compacted, for as long as the returned value lives.
    pub fn keep_log(&self) -> Arc<()> {
        self.0.log_needed.clone()
    }

    pub fn log_is_kept(&self) -> bool {
        Arc::strong_count(&self.0.log_needed) > 1
    }

    /// Whether `name` is that of a `state-N` folder.
    pub fn owns(name: &str) -> bool {
        name.starts_with(STATE_PREFIX)
    }

    pub fn exists_in(root: &Path) -> io::Result<bool> {
        Ok(!state_numbers(root)?.is_empty())
    }

    pub fn take_for_scrub(&self) -> Option<(u64, Checkpoint)> {
        self.0.to_scrub.lock().take()
    }

    /// Takes a checkpoint for the scrub. If that fails, the member misses one scrub, which is no reason to stop it.
    fn checkpoint_for_scrub(&self, index: u64) {
        match self.checkpoint_database() {
            Ok(checkpoint) => {
                let older = self.0.to_scrub.lock().replace((index, checkpoint));
                // Dropping the older checkpoint removes its files, so that is done after the lock is released.
                drop(older);
            }
            Err(error) => tracing::warn!(%error, "cannot make a checkpoint to scrub"),
        }
    }

    /// Makes an empty staging folder for a checkpoint.
    pub fn stage(&self) -> io::Result<Checkpoint> {
        tempfile::tempdir_in(self.0.root.join(STAGING)).map(Checkpoint)
    }

    /// Takes a checkpoint of the database. It does not include the retained checkpoints.
    pub fn checkpoint_database(&self) -> io::Result<Checkpoint> {
        let _current = self.0.state_number.lock();
        let checkpoint = self.stage()?;
        self.database().checkpoint(&checkpoint.path())?;
        Ok(checkpoint)
    }

    async fn checkpoint(&self) -> io::Result<SnapshotOf<Types, Checkpoint>> {
        let state = self.clone();
        blocking(move || state.checkpoint_database()?.into_snapshot()).await
    }

    /// Records a version in the folder's identity. Call this before the state changes, so that older software never
    /// opens a state that it cannot read.
    fn adopt_version(&self, version: Version) -> io::Result<()> {
        version::check_software(self.0.software, version)?;
        if version > Version::FIRST { raise_version(&self.0.root, version) } else { Ok(()) }
    }

    /// Replaces the state with a checkpoint.
    pub fn install(&self, checkpoint: &Checkpoint) -> io::Result<()> {
        self.adopt_version(version::apparent_version(&Database::open_read_only(
            &checkpoint.path(),
            &[COUNTERS.name],
        )?)?)?;
        let Shared { root, machine, database, state_number, replaced, pool, .. } = &*self.0;
        let mut state_number = state_number.lock();
        *state_number += 1;
        fs::rename(checkpoint.path(), state_dir(root, *state_number))?;
        let installed = open_state_dir(root, *state_number, *machine)?;
        let old = std::mem::replace(&mut *database.write(), installed);
        replaced.lock().push(Arc::downgrade(&old));
        pool.clear();
        Ok(())
    }

    /// Rewrites a backup as the state of a new group with these `members`, whose log continues after `start`.
    pub fn rebase(
        &self,
        backup: &Checkpoint,
        start: LogId,
        members: &Membership<u64, Contact>,
        adjust: impl FnOnce(&mut Transaction<'_>) -> Result<(), TableError>,
    ) -> io::Result<()> {
        let version = version::apparent_version(&Database::open_read_only(&backup.path(), &[COUNTERS.name])?)?;
        version::check_software(self.0.software, version)?;
        let database = Database::open(&backup.path(), self.0.machine.tables, Tuning::STATE)?;
        let mut transaction = database.transaction();
        let id = Some(start);
        // The record is absent if the group is formed without a backup, because its empty state has applied nothing.
        let applied = AppliedState { applied: id, ..database.get(&APPLIED, ONLY_KEY)?.unwrap_or_default() };
        transaction.put(&APPLIED, ONLY_KEY, &applied);
        transaction.put(
            &MEMBERSHIP,
            ONLY_KEY,
            &AppliedMembership { id, membership: Some(wire::from_membership(members)) },
        );
        adjust(&mut transaction)?;
        transaction.commit()?;
        Ok(database.flush()?)
    }

    /// Removes the folders of replaced databases, once none of them has a reader left.
    fn remove_replaced(&self) -> io::Result<()> {
        // Both locks are held together, so that no checkpoint is installed between the two reads.
        let state_number = self.0.state_number.lock();
        let current = *state_number;
        let mut replaced = self.0.replaced.lock();
        drop(state_number);
        if !replaced.is_empty() && replaced.iter().all(|database| database.strong_count() == 0) {
            remove_states_before(&self.0.root, current)?;
            replaced.clear();
        }
        Ok(())
    }

    /// Applies the entries in one transaction. Their replies are sent only once it is committed, so that a read which
    /// follows a reply sees the write.
    fn apply_batch(&self, batch: Vec<io::Result<EntryResponder<Types>>>) -> io::Result<()> {
        let database = self.database();
        let mut transaction = database.batch();
        // The record is absent until the first entry has been applied.
        let mut state = transaction.get(&APPLIED, ONLY_KEY)?.unwrap_or_default();
        let mut replies = Vec::new();
        let outcome = batch.into_iter().try_for_each(|item| {
            let (entry, responder) = item?;
            let reply = self.apply_entry(&mut transaction, &mut state, entry)?;
            replies.extend(responder.map(|responder| (responder, reply)));
            Ok(())
        });
        // If an entry stops the member, those before it still count.
        transaction.commit_kept()?;
        replies.into_iter().for_each(|(responder, reply)| responder.send(reply));
        outcome
    }

    fn apply_entry(
        &self,
        transaction: &mut Transaction<'_>,
        state: &mut AppliedState,
        entry: EntryOf<Types>,
    ) -> io::Result<Reply> {
        state.applied = Some(wire::from_log_id(entry.log_id));
        let mut reply = Reply::default();
        let is_scrub = matches!(&entry.payload, EntryPayload::Normal(proposal) if proposal.0.scrub);
        if let EntryPayload::Normal(proposal) = &entry.payload {
            if Version(proposal.0.needs_version) > self.0.software {
                return Err(version::unknown_command_error(self.0.software, entry.log_id.index, &proposal.0));
            }
            clock::advance(transaction, &proposal.0)?;
        }
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Normal(_) if is_scrub => {}
            EntryPayload::Membership(membership) => {
                let applied =
                    AppliedMembership { id: state.applied, membership: Some(wire::from_membership(&membership)) };
                transaction.put(&MEMBERSHIP, ONLY_KEY, &applied);
            }
            EntryPayload::Normal(proposal) if proposal.0.forget_old_replies => {
                transaction.delete_range(&REPLIES, number_key(0), number_key(state.reply_epoch));
                state.reply_epoch += 1;
            }
            EntryPayload::Normal(proposal) if proposal.0.finalize_to != 0 => {
                self.adopt_version(Version(proposal.0.finalize_to))?;
                version::finalize(transaction, self.0.machine, Version(proposal.0.finalize_to))?;
            }
            EntryPayload::Normal(proposal) => {
                reply = self.apply_command_once(transaction, state.reply_epoch, entry.log_id.index, &proposal.0)?
            }
        }
        transaction.put(&APPLIED, ONLY_KEY, state);
        self.keep(transaction)?;
        if is_scrub {
            transaction.commit_kept()?;
            self.checkpoint_for_scrub(entry.log_id.index);
        }
        Ok(reply)
    }

    /// Applies a command, unless its request id has a stored reply, which is then returned instead.
    fn apply_command_once(
        &self,
        transaction: &mut Transaction<'_>,
        epoch: u64,
        index: u64,
        proposal: &Proposal,
    ) -> io::Result<Reply> {
        if let Some(reply) = stored_reply(transaction, epoch, &proposal.request_id)? {
            return Ok(reply);
        }
        let outcome = match (self.0.machine.apply)(transaction, proposal.now_ms, &proposal.command) {
            Ok(value) => Outcome::Value(value),
            Err(Fault::Storage(error)) => return Err(error.into()),
            Err(Fault::UnknownCommand) => return Err(version::unknown_command_error(self.0.software, index, proposal)),
            Err(Fault::Refused(refusal)) => {
                transaction.discard();
                Outcome::Refusal(refusal)
            }
        };
        // The leader proposes a stale decision again under the same request id, so that refusal is not its reply.
        let is_stale = matches!(&outcome, Outcome::Refusal(refusal) if refusal.reason() == Reason::StaleDecision);
        let reply = Reply { outcome: Some(outcome) };
        if !proposal.request_id.is_empty() && !is_stale {
            transaction.put(&REPLIES, reply_key(epoch, &proposal.request_id), &reply);
        }
        Ok(reply)
    }
}

fn reply_key(epoch: u64, request_id: &[u8]) -> Vec<u8> {
    [&number_key(epoch)[..], request_id].concat()
}

fn stored_reply(source: &impl Source, epoch: u64, request_id: &[u8]) -> Result<Option<Reply>, TableError> {
    for epoch in (epoch.saturating_sub(1)..=epoch).filter(|_| !request_id.is_empty()) {
        if let Some(reply) = source.get(&REPLIES, reply_key(epoch, request_id))? {
            return Ok(Some(reply));
        }
    }
    Ok(None)
}

/// The reply to the command with this request id, if one was applied lately.
pub fn reply_to(database: &Database, request_id: &[u8]) -> Result<Option<Reply>, TableError> {
    let view = database.view();
    let Some(applied) = view.get(&APPLIED, ONLY_KEY)? else { return Ok(None) };
    stored_reply(&view, applied.reply_epoch, request_id)
}

impl RaftSnapshotBuilder<Types> for State {
    type SnapshotData = Checkpoint;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Checkpoint>> {
        self.checkpoint().await
    }
}

impl RaftStateMachine<Types> for State {
    type SnapshotData = Checkpoint;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        read_applied_state(&self.database())
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut batches = entries.ready_chunks(APPLY_BATCH_ENTRIES);
        while let Some(batch) = batches.next().await {
            let state = self.clone();
            blocking(move || state.apply_batch(batch)).await?;
        }
        Ok(())
    }

    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<Self> {
        (force || !self.log_is_kept()).then(|| self.clone())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<Types>, checkpoint: Checkpoint) -> io::Result<()> {
        let state = self.clone();
        blocking(move || state.install(&checkpoint)).await
    }

    /// Takes the checkpoint on demand, so that no old checkpoint pins files that compaction has replaced.
    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Checkpoint>>> {
        if read_applied_state(&self.database())?.0.is_none() {
            return Ok(None);
        }
        self.checkpoint().await.map(Some)
    }
}
