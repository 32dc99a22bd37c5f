//! A volume's index: the RocksDB with a record for each replica and each chunk.
//!
//! The index can be rebuilt from the replicas' files. A damaged index is therefore set aside and replaced by an empty
//! one, and each replica that then has no record is indexed again.

use std::path::Path;
use std::{fs, io};

use ozone_core::disk::sync_dir;
use ozone_proto::{ChunkId, ChunkRecord, Counter, ReplicaRecord};
use ozone_tables::{Database, Table, TableError, Tuning, number_at, number_key};

/// The record of each replica, keyed by container id.
pub const REPLICAS: Table<ReplicaRecord> = Table::new("replicas");
/// The record of each chunk, keyed by container id, local id and offset.
pub const CHUNKS: Table<ChunkRecord> = Table::new("chunks");
/// The row that each probe writes, to check that the index accepts writes.
pub const PROBES: Table<Counter> = Table::new("probes");
pub const INDEX_DIR: &str = "db";
const DAMAGED_INDEX_DIR: &str = "db.damaged";
/// How many chunk records are checked when the index opens. This bounds the time that a start takes. Damage to later
/// records is found by the first read or scan that meets it.
const CHUNKS_CHECKED_AT_START: usize = 1 << 20;

pub fn chunk_key(chunk: ChunkId) -> Vec<u8> {
    [chunk.container, chunk.local_id, chunk.offset].map(number_key).concat()
}

pub fn chunk_id(key: &[u8]) -> ChunkId {
    ChunkId { container: number_at(key, 0), local_id: number_at(key, 1), offset: number_at(key, 2) }
}

fn open_and_check(volume: &Path) -> Result<Database, TableError> {
    let tables = [REPLICAS.name, CHUNKS.name, PROBES.name];
    let database = Database::open(&volume.join(INDEX_DIR), &tables, Tuning::VOLUME)?;
    database.scan(&REPLICAS, [])?.try_for_each(|entry| entry.map(drop))?;
    database.scan(&CHUNKS, [])?.take(CHUNKS_CHECKED_AT_START).try_for_each(|entry| entry.map(drop))?;
    Ok(database)
}

/// Opens the volume's index. If it is missing or damaged, this returns a new, empty one.
pub fn open(volume: &Path) -> io::Result<Database> {
    let database = match open_and_check(volume) {
        Err(error) if error.is_damage() => {
            tracing::error!(volume = %volume.display(), %error, "the index is damaged, and will be rebuilt");
            set_aside(volume)?;
            open_and_check(volume)
        }
        opened => opened,
    }?;
    sync_dir(volume)?;
    Ok(database)
}

/// Moves a closed index to `db.damaged`, where people can inspect it. It replaces any index that was set aside earlier.
pub fn set_aside(volume: &Path) -> io::Result<()> {
    let index = volume.join(INDEX_DIR);
    let aside = volume.join(DAMAGED_INDEX_DIR);
    if !index.try_exists()? {
        return Ok(());
    }
    if aside.try_exists()? {
        fs::remove_dir_all(&aside)?;
    }
    fs::rename(index, aside)?;
    sync_dir(volume)
}
