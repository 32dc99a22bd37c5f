//! The Raft log and vote, in a RocksDB of their own. Appends that arrive together share one fsync.

mod inspection;
mod tail;
mod watermark;

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};
use ozone_core::node::blocking;
use ozone_proto::{LogEntry, LogId, RaftVote};
use ozone_tables::{Database, Source, Table, TableError, Transaction, Tuning, number_at, number_key};
use parking_lot::Mutex;
use prost::Message;

pub use self::inspection::inspect;
use self::tail::Tail;
pub use self::watermark::Watermark;
use crate::wire::{self, Types};

/// The log's subfolder in the member's folder.
pub const LOG_DIR: &str = "log";
const ENTRIES: Table<LogEntry> = Table::new("entries");
const VOTES: Table<RaftVote> = Table::new("vote");
/// Positions in the log, under the keys [`COMMITTED`] and [`PURGED`].
const MARKS: Table<LogId> = Table::new("marks");
const VOTE: &str = "vote";
const COMMITTED: &str = "committed";
const PURGED: &str = "purged";
/// The size at which a batch of entries for a follower is cut off.
const BATCH_BYTES: usize = 2 << 20;
/// A larger append is written on a blocking thread. A smaller one goes to the page cache for less than the switch costs.
const SMALL_APPEND_BYTES: usize = 256 << 10;

/// The log store that openraft uses. Clones share one database.
#[derive(Clone)]
pub struct Log {
    database: Arc<Database>,
    watermark: Arc<Watermark>,
    recent: Arc<Mutex<Recent>>,
    /// The queue of the sync thread. It is bounded by the number of appends that openraft has in flight.
    unsynced: mpsc::Sender<Unsynced>,
    /// This must come after `unsynced`: fields drop in order, and the thread ends only when its last sender is dropped.
    _syncer: Arc<Syncer>,
}

/// The part of the log that is read for every entry or every read, and is therefore kept in memory.
#[derive(Default)]
struct Recent {
    tail: Tail,
    vote: Option<RaftVote>,
    committed: Option<LogId>,
}

/// An append that waits for its fsync.
struct Unsynced {
    last: Option<LogId>,
    /// [`Watermark::truncations`] at the time of the append.
    truncations: u64,
    done: IOFlushed<Types>,
}

/// Joins the sync thread when dropped. Otherwise the thread could close RocksDB while the process exits, and that would
/// abort the process.
struct Syncer(Option<JoinHandle<()>>);

impl Drop for Syncer {
    fn drop(&mut self) {
        // A panic in the thread has been reported already.
        let _ = self.0.take().map(JoinHandle::join);
    }
}

/// RocksDB's options for the log. If there is a watermark file, RocksDB may drop everything from the first bad record
/// on, as a power cut requires. That is safe because the watermark reveals the loss of any acknowledged entry.
fn tuning(has_watermark: bool) -> Tuning {
    if has_watermark { Tuning::LOG.ending_at_bad_record() } else { Tuning::LOG }
}

fn last_id(database: &Database) -> Result<Option<LogId>, TableError> {
    let last = database.scan(&ENTRIES, [])?.last_value()?.and_then(|entry| entry.id);
    Ok(last.or(database.get(&MARKS, PURGED)?))
}

fn half_open(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(index) => *index,
        Bound::Excluded(index) => index.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(index) => index.saturating_add(1),
        Bound::Excluded(index) => *index,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

fn write_entries(database: &Database, entries: &[(u64, LogEntry)]) -> Result<(), TableError> {
    let mut transaction = database.transaction();
    for (index, entry) in entries {
        transaction.put(&ENTRIES, number_key(*index), entry);
    }
    transaction.commit()
}

fn read_entries(database: &Database, range: Range<u64>, byte_limit: usize) -> Result<Vec<LogEntry>, TableError> {
    let mut entries = Vec::new();
    let mut bytes = 0;
    for record in database.scan(&ENTRIES, [])?.starting_at(number_key(range.start)) {
        let (key, entry) = record?;
        if !range.contains(&number_at(&key, 0)) || bytes >= byte_limit {
            break;
        }
        bytes += entry.encoded_len();
        entries.push(entry);
    }
    Ok(entries)
}

/// The sync thread. One fsync covers all waiting appends. The watermark is raised before they are reported as done.
fn sync_appends(database: &Database, watermark: &Watermark, waiting: &mpsc::Receiver<Unsynced>) {
    while let Ok(first) = waiting.recv() {
        let covered: Vec<_> = std::iter::once(first).chain(waiting.try_iter()).collect();
        let latest = covered.iter().rev().find_map(|append| Some((append.last?, append.truncations)));
        let raise = |()| latest.map_or(Ok(()), |(last, truncations)| watermark.raise(last, truncations));
        let outcome = database.sync().map_err(io::Error::from).and_then(raise).map_err(|error| error.to_string());
        for append in covered {
            append.done.io_completed(outcome.clone().map_err(io::Error::other));
        }
    }
}

impl Log {
    /// Opens the log. The folder must have passed [`inspect`].
    pub fn open(path: &Path) -> io::Result<Self> {
        let recorded = watermark::read(path)?;
        let tables = [ENTRIES.name, VOTES.name, MARKS.name];
        let database = Arc::new(Database::open(path, &tables, tuning(recorded.is_some()))?);
        let vote = database.get(&VOTES, VOTE)?;
        let recent =
            Arc::new(Mutex::new(Recent { vote, committed: database.get(&MARKS, COMMITTED)?, ..Recent::default() }));
        // Opening has moved what the write-ahead log held into synced files.
        let watermark = Arc::new(Watermark::open(path, recorded, vote, last_id(&database)?)?);
        let (unsynced, waiting) = mpsc::channel();
        let syncer = std::thread::Builder::new().name("raft-log".to_owned()).spawn({
            let database = database.clone();
            let watermark = watermark.clone();
            move || sync_appends(&database, &watermark, &waiting)
        })?;
        Ok(Self { database, watermark, recent, unsynced, _syncer: Arc::new(Syncer(Some(syncer))) })
    }

    pub fn watermark(&self) -> &Arc<Watermark> {
        &self.watermark
    }

    pub fn database(&self) -> &Arc<Database> {
        &self.database
    }

    /// The member's vote. It changes before the member answers anyone under a later one.
    pub fn vote(&self) -> Option<RaftVote> {
        self.recent.lock().vote
    }

    pub fn committed(&self) -> Option<LogId> {
        self.recent.lock().committed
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

    /// Reads from memory if it can, and otherwise on a blocking thread. All that is in memory fits in one batch.
    async fn entries(&self, range: Range<u64>, byte_limit: usize) -> io::Result<Vec<EntryOf<Types>>> {
        let in_memory = self.recent.lock().tail.get(&range);
        let entries = match in_memory {
            Some(entries) => entries,
            None => {
                let database = self.database.clone();
                blocking(move || read_entries(&database, range, byte_limit)).await?
            }
        };
        entries.into_iter().map(wire::to_entry).collect()
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.entries(half_open(range), usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<EntryOf<Types>>> {
        self.entries(start..end, BATCH_BYTES).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        self.database.get(&VOTES, VOTE)?.map(|vote| wire::to_vote(Some(vote))).transpose()
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let last_log_id = last_id(&self.database)?.map(wire::to_log_id);
        Ok(LogState { last_log_id, last_purged_log_id: self.database.get(&MARKS, PURGED)?.map(wire::to_log_id) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let vote = wire::from_vote(*vote);
        self.recent.lock().vote = Some(vote);
        self.write_durably(move |transaction| transaction.put(&VOTES, VOTE, &vote)).await?;
        let watermark = self.watermark.clone();
        blocking(move || watermark.record_vote(vote)).await
    }

    /// A start replays the log up to this index, and then checks the state, as OM does for its master key. So the index
    /// is written before its entries are applied. It is not synced: after a power cut the member learns it from the
    /// leader before it serves.
    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        let committed = committed.map(wire::from_log_id);
        let mut transaction = self.database.transaction();
        match &committed {
            Some(id) => transaction.put(&MARKS, COMMITTED, id),
            None => transaction.delete(&MARKS, COMMITTED),
        }
        self.recent.lock().committed = committed;
        Ok(transaction.commit()?)
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<Types>>> {
        Ok(self.committed().map(wire::to_log_id))
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
    {
        let mut entries: Vec<_> =
            entries.into_iter().map(|entry| (entry.log_id.index, wire::from_entry(entry))).collect();
        let last = entries.last().and_then(|(_, entry)| entry.id);
        if entries.iter().map(|(_, entry)| entry.encoded_len()).sum::<usize>() <= SMALL_APPEND_BYTES {
            write_entries(&self.database, &entries)?;
        } else {
            let database = self.database.clone();
            entries = blocking(move || write_entries(&database, &entries).map(|()| entries)).await?;
        }
        let mut recent = self.recent.lock();
        entries.into_iter().for_each(|(index, entry)| recent.tail.push(index, entry));
        drop(recent);
        let append = Unsynced { last, truncations: self.watermark.truncations(), done: callback };
        self.unsynced.send(append).map_err(|_| io::Error::other("the thread that syncs the Raft log has stopped"))
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        let watermark = self.watermark.clone();
        blocking(move || watermark.lower(last.map(wire::from_log_id))).await?;
        self.recent.lock().tail = Tail::default();
        let from = last.map_or(0, |id| id.index + 1);
        self.write_durably(move |transaction| {
            transaction.delete_range(&ENTRIES, number_key(from), number_key(u64::MAX))
        })
        .await
    }

    /// openraft sends no heartbeat while it waits for a purge, so the fsync is left to the next append. A power cut
    /// before then only brings back entries that the state already has.
    async fn purge(&mut self, through: LogIdOf<Types>) -> io::Result<()> {
        let mut transaction = self.database.transaction();
        transaction.delete_range(&ENTRIES, number_key(0), number_key(through.index + 1));
        transaction.put(&MARKS, PURGED, &wire::from_log_id(through));
        self.recent.lock().tail.drop_through(through.index);
        Ok(transaction.commit()?)
    }
}

#[cfg(test)]
mod tests {
    use openraft::storage::RaftLogStorageExt;
    use openraft::{Entry, EntryPayload};

    use super::*;

    #[test]
    fn dropping_the_log_closes_its_database_at_once() {
        let dir = tempfile::tempdir().unwrap();
        // RocksDB refuses a folder that is still open.
        for _ in 0..20 {
            drop(Log::open(dir.path()).unwrap());
        }
    }

    fn blank(term: u64, index: u64) -> EntryOf<Types> {
        Entry { log_id: wire::to_log_id(LogId { term, leader: 1, index }), payload: EntryPayload::Blank }
    }

    #[tokio::test]
    async fn the_commit_index_needs_no_later_append_to_outlast_the_process() {
        let dir = tempfile::tempdir().unwrap();
        let mut log = Log::open(dir.path()).unwrap();
        log.blocking_append([blank(1, 0), blank(1, 1)]).await.unwrap();
        log.save_committed(Some(blank(1, 1).log_id)).await.unwrap();
        drop(log);
        assert_eq!(Log::open(dir.path()).unwrap().read_committed().await.unwrap(), Some(blank(1, 1).log_id));
    }

    #[tokio::test]
    async fn entries_that_a_leader_has_overruled_are_not_read_from_memory() {
        let dir = tempfile::tempdir().unwrap();
        let mut log = Log::open(dir.path()).unwrap();
        log.blocking_append((0..3).map(|index| blank(1, index))).await.unwrap();
        log.truncate_after(Some(blank(1, 0).log_id)).await.unwrap();
        assert_eq!(log.try_get_log_entries(..).await.unwrap().len(), 1);
        log.blocking_append([blank(2, 1)]).await.unwrap();
        let ids: Vec<_> = log.try_get_log_entries(..).await.unwrap().iter().map(|entry| entry.log_id).collect();
        assert_eq!(ids, [blank(1, 0).log_id, blank(2, 1).log_id]);
    }
}
