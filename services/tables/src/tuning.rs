//! RocksDB's settings for each kind of database. They bound its memory, and pin its file format.

use rocksdb::{BlockBasedIndexType, BlockBasedOptions, Cache, DBCompressionType, DBRecoveryMode, LogLevel, Options};

use crate::TableError;

/// The format of RocksDB's table files. It is pinned, because a newer RocksDB's default could write files that our
/// previous release cannot read.
const TABLE_FORMAT_VERSION: i32 = 6;
const FILE_BYTES: u64 = 16 << 20;

/// Makes opening fail on a bad record in the middle of the write-ahead log. By default RocksDB treats such a record as
/// the end of the log, and drops the rest.
const FAIL_ON_BAD_RECORD: DBRecoveryMode = DBRecoveryMode::TolerateCorruptedTailRecords;

/// The RocksDB settings that differ between the kinds of database.
#[derive(Clone, Copy)]
pub struct Tuning {
    /// The size of the write buffers of all tables together.
    write_buffer_bytes: usize,
    /// The size limit of RocksDB's base level, into which level 0 is compacted. Each such compaction may rewrite the
    /// whole base level, so a lower limit makes it cheaper.
    base_level_bytes: u64,
    open_files: i32,
    /// Without a write-ahead log, a crash takes all tables back to the last flush.
    pub(crate) write_ahead_log: bool,
    compression: DBCompressionType,
    recovery: DBRecoveryMode,
}

impl Tuning {
    /// For a Raft log. It is not compressed, because its entries are deleted too soon for that to pay off.
    pub const LOG: Self = Self {
        write_buffer_bytes: 8 << 20,
        base_level_bytes: 256 << 20,
        open_files: 512,
        write_ahead_log: true,
        compression: DBCompressionType::None,
        recovery: FAIL_ON_BAD_RECORD,
    };
    /// For a Raft state machine. It needs no write-ahead log, because the Raft log serves as one.
    pub const STATE: Self = Self {
        write_buffer_bytes: 16 << 20,
        base_level_bytes: 32 << 20,
        open_files: 512,
        write_ahead_log: false,
        compression: DBCompressionType::Lz4,
        recovery: FAIL_ON_BAD_RECORD,
    };
    /// For reading a checkpoint of a state machine. Many can be open at once, so each keeps few files open.
    pub(crate) const CHECKPOINT: Self = Self { open_files: 128, ..Self::STATE };
    /// For the index of a datanode's volume. The write buffer is small, so that the space reserved on a full volume is
    /// enough for a flush.
    pub const VOLUME: Self = Self {
        write_buffer_bytes: 2 << 20,
        base_level_bytes: 16 << 20,
        open_files: 512,
        write_ahead_log: true,
        compression: DBCompressionType::Lz4,
        recovery: FAIL_ON_BAD_RECORD,
    };

    /// Treats the first bad record as the end of the write-ahead log, because a power cut can leave arbitrary bytes
    /// after the last sync. The caller must have its own proof that no synced record was dropped.
    pub fn ending_at_bad_record(self) -> Self {
        Self { recovery: DBRecoveryMode::PointInTime, ..self }
    }

    pub(crate) fn options(self, cache: &Cache) -> Result<Options, TableError> {
        let mut blocks = BlockBasedOptions::default();
        blocks.set_block_cache(cache);
        blocks.set_bloom_filter(10.0, false);
        // A file's filter and index are cut into blocks of 4 KiB. Whole, they take up to a megabyte, and each lookup
        // that misses the cache reads all of that. A file says how it is laid out, so any release reads both kinds.
        blocks.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
        blocks.set_partition_filters(true);
        blocks.set_cache_index_and_filter_blocks(true);
        blocks.set_pin_l0_filter_and_index_blocks_in_cache(true);
        blocks.set_format_version(TABLE_FORMAT_VERSION);

        // Preallocation would claim tens of megabytes of a nearly full disk.
        let mut options = Options::default().get_options_from_string("allow_fallocate=false")?;
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        options.set_wal_recovery_mode(self.recovery);
        options.set_block_based_table_factory(&blocks);
        options.set_compression_type(self.compression);
        options.set_write_buffer_size(self.write_buffer_bytes);
        options.set_db_write_buffer_size(self.write_buffer_bytes);
        options.set_arena_block_size(64 << 10);
        options.set_max_total_wal_size(self.write_buffer_bytes as u64);
        options.set_atomic_flush(!self.write_ahead_log);
        options.set_target_file_size_base(FILE_BYTES);
        options.set_max_bytes_for_level_base(self.base_level_bytes);
        // Short compactions spread their cost evenly, and need little free space.
        options.set_max_compaction_bytes(8 * FILE_BYTES);
        options.set_max_open_files(self.open_files);
        options.set_table_cache_num_shard_bits(3);
        // By default, opening a database starts 15 threads for each table.
        options.set_max_file_opening_threads(1);
        // Each checkpoint copies the manifest. RocksDB raises this limit for a large database.
        options.set_max_manifest_file_size(256 << 10);
        options.set_log_level(LogLevel::Warn);
        options.set_max_log_file_size(256 << 10);
        options.set_keep_log_file_num(2);
        options.set_stats_dump_period_sec(0);
        // Compact files that have many deletions, or scans would keep stepping over the deleted keys.
        options.add_compact_on_deletion_collector_factory(4096, 2048, 0.5);
        Ok(options)
    }
}
