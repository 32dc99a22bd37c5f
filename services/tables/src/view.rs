//! Consistent reads across tables, from a RocksDB snapshot.

use std::sync::Arc;

use prost::Message;
use rocksdb::{ReadOptions, ReadTier, Snapshot};

use crate::{Database, Scan, Source, Table, TableError};

/// All tables as they were when the view was opened. It is cheap to open. RocksDB keeps overwritten records for as long
/// as it lives, so a query that may take minutes reads a checkpoint instead.
pub struct View<'a> {
    database: &'a Database,
    moment: Arc<Snapshot<'a>>,
    tier: ReadTier,
    /// The options of every lookup. A scan needs its own, which hold its bounds.
    options: ReadOptions,
}

impl Database {
    pub fn view(&self) -> View<'_> {
        View::new(self, Arc::new(self.rocks.snapshot()), ReadTier::All)
    }
}

fn read_options(moment: &Snapshot<'_>, tier: ReadTier) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.set_snapshot(moment);
    options.set_read_tier(tier);
    options
}

impl<'a> View<'a> {
    fn new(database: &'a Database, moment: Arc<Snapshot<'a>>, tier: ReadTier) -> Self {
        Self { database, options: read_options(&moment, tier), moment, tier }
    }

    /// Returns a view of the same moment that never waits for the disk. A read that would have to fails, with an error
    /// for which [`TableError::is_not_cached`] holds.
    pub fn cached(&self) -> Self {
        Self::new(self.database, self.moment.clone(), ReadTier::BlockCache)
    }
}

impl Source for View<'_> {
    fn get<M: Message + Default>(&self, table: &Table<M>, key: impl AsRef<[u8]>) -> Result<Option<M>, TableError> {
        self.database.get_with(table, key.as_ref(), &self.options)
    }

    fn scan<M: Message + Default>(
        &self,
        table: &Table<M>,
        prefix: impl AsRef<[u8]>,
    ) -> Result<Scan<'_, M>, TableError> {
        Scan::new(self.database, table.name, prefix.as_ref(), read_options(&self.moment, self.tier))
    }
}
