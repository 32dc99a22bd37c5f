//! The Raft log and vote, in a RocksDB of their own. Appends that arrive together share one fsync.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};
use ozone_core::node::blocking;
use ozone_proto::{LogEntry, LogId, RaftVote};
use ozone_tables::{Database, Source, Table, Transaction, Tuning, number_in, number_key};
use prost::Message;

use crate::wire::{self, Types};

const ENTRIES: Table<LogEntry> = Table::new("entries");
const VOTES: Table<RaftVote> = Table::new("vote");
const MARKS: Table<LogId> = Table::new("marks");
const VOTE: &str = "vote";
const COMMITTED: &str = "committed";
const PURGED: &str = "purged";
/// Of the entries in one message to a follower.
const BATCH_BYTES: usize = 2 << 20;

#[derive(Clone)]
pub struct Log {
    database: Arc<Database>,
    /// Holds no more than the appends that openraft has in flight.
    unsynced: mpsc::Sender<IOFlushed<Types>>,
    /// After `unsynced`, since fields drop in order and the thread ends with its last sender.
    _syncer: Arc<Syncer>,
}

/// Waits for the sync thread when dropped. Otherwise that could close RocksDB while the process exits, which aborts.
struct Syncer(Option<JoinHandle<()>>);

impl Drop for Syncer {
    fn drop(&mut self) {
        // A panic in the thread has been reported already.
        let _ = self.0.take().map(JoinHandle::join);
    }
}

impl Log {
    pub fn open(path: &Path) -> io::Result<Self> {
        let database = Arc::new(Database::open(path, &[ENTRIES.name, VOTES.name, MARKS.name], Tuning::LOG)?);
        let (unsynced, waiting) = mpsc::channel::<IOFlushed<Types>>();
        let synced = database.clone();
        let syncer = std::thread::Builder::new().name("raft-log".to_owned()).spawn(move || {
            while let Ok(first) = waiting.recv() {
                let covered: Vec<_> = std::iter::once(first).chain(waiting.try_iter()).collect();
                let outcome = synced.sync().map_err(|error| error.to_string());
                for append in covered {
                    append.io_completed(outcome.clone().map_err(io::Error::other));
                }
            }
        })?;
        Ok(Self { database, unsynced, _syncer: Arc::new(Syncer(Some(syncer))) })
    }

    async fn write_durably(&self, write: impl FnOnce(&mut Transaction<'_>) + Send + 'static) -> io::Result<()> {
        let database = self.database.clone();
        blocking(move || {
            let mut transaction = database.transaction();
            write(&mut transaction);
            Ok(transaction.commit_and_sync()?)
        })
        .await
    }

    fn mark(&self, name: &str) -> io::Result<Option<LogIdOf<Types>>> {
        Ok(self.database.get(&MARKS, name)?.map(wire::to_log_id))
    }

    fn entries(&self, range: impl RangeBounds<u64>, byte_limit: usize) -> io::Result<Vec<EntryOf<Types>>> {
        let start = match range.start_bound() {
            Bound::Included(index) => *index,
            Bound::Excluded(index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for record in self.database.scan(&ENTRIES, [])?.starting_at(number_key(start)) {
            let (key, entry) = record?;
            if !range.contains(&number_in(&key, 0)) || bytes >= byte_limit {
                break;
            }
            bytes += entry.encoded_len();
            entries.push(wire::to_entry(entry)?);
        }
        Ok(entries)
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.entries(range, usize::MAX)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<EntryOf<Types>>> {
        self.entries(start..end, BATCH_BYTES)
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        self.database.get(&VOTES, VOTE)?.map(|vote| wire::to_vote(Some(vote))).transpose()
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let last_purged_log_id = self.mark(PURGED)?;
        let last = self.database.scan(&ENTRIES, [])?.final_value()?.and_then(|entry| entry.id).map(wire::to_log_id);
        Ok(LogState { last_log_id: last.or(last_purged_log_id), last_purged_log_id })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let vote = wire::from_vote(*vote);
        self.write_durably(move |transaction| transaction.put(&VOTES, VOTE, &vote)).await
    }

    /// Not synced: after a power loss the member learns the rest from the leader before it serves.
    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        let mut transaction = self.database.transaction();
        match committed {
            Some(id) => transaction.put(&MARKS, COMMITTED, &wire::from_log_id(id)),
            None => transaction.delete(&MARKS, COMMITTED),
        }
        Ok(transaction.commit()?)
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<Types>>> {
        self.mark(COMMITTED)
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
    {
        let mut transaction = self.database.transaction();
        for entry in entries {
            transaction.put(&ENTRIES, number_key(entry.log_id.index), &wire::from_entry(entry));
        }
        transaction.commit()?;
        self.unsynced.send(callback).map_err(|_| io::Error::other("the thread that syncs the Raft log has stopped"))
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        let from = last.map_or(0, |id| id.index + 1);
        self.write_durably(move |transaction| transaction.clear(&ENTRIES, number_key(from), number_key(u64::MAX))).await
    }

    /// openraft sends no heartbeat while it waits for this, so the fsync is left to the next append. A power cut before
    /// then only brings back entries that the state has already.
    async fn purge(&mut self, through: LogIdOf<Types>) -> io::Result<()> {
        let mut transaction = self.database.transaction();
        transaction.clear(&ENTRIES, number_key(0), number_key(through.index + 1));
        transaction.put(&MARKS, PURGED, &wire::from_log_id(through));
        Ok(transaction.commit()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dropping_the_log_closes_its_database_at_once() {
        let dir = tempfile::tempdir().unwrap();
        // RocksDB refuses a folder that is still open.
        for _ in 0..20 {
            drop(Log::open(dir.path()).unwrap());
        }
    }
}
