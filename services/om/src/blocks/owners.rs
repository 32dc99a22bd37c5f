//! The one place that knows which tables refer to blocks.
//!
//! Every such table must be listed here. Otherwise its blocks would be deleted as orphans, and a recovery of SCM would
//! not learn of them.
//!
//! A rename moves a row from one place in a table to another. So these tables must be read as of one moment, or the
//! row could be passed by in both places.

use ozone_consensus::COUNTERS;
use ozone_proto::{Block, LeaseRecord};
use ozone_tables::{Source, TableError};

use super::garbage::queued_blocks;
use crate::ids::BlockId;
use crate::tables::{CHANGES, EXTRA_REFERENCES, GARBAGE, HasContent, KEYS, LEASES, PARTS, VERSIONS};

/// The tables that refer to blocks, and the tables of reference counts and counters that are read with them.
pub const OWNER_TABLES: &[&str] = &[
    KEYS.name,
    VERSIONS.name,
    PARTS.name,
    CHANGES.name,
    GARBAGE.name,
    LEASES.name,
    EXTRA_REFERENCES.name,
    COUNTERS.name,
];

/// Something that keeps blocks from being orphans.
pub enum Owner<'a> {
    /// A version, a part or a snapshot has one reference to this block.
    Readable(&'a Block),
    /// The garbage queue has one reference to this block.
    Queued(BlockId),
    /// A writer may still commit any block of this lease. A lease is not counted as a reference.
    Lease(&'a LeaseRecord),
}

/// Calls `visit` for each reference to a block, and for each lease. This reads every key.
pub fn for_each_owner(source: &impl Source, mut visit: impl FnMut(Owner<'_>)) -> Result<(), TableError> {
    for key in source.scan(&KEYS, [])?.values().chain(source.scan(&VERSIONS, [])?.values()) {
        key?.content()?.blocks.iter().map(Owner::Readable).for_each(&mut visit);
    }
    for part in source.scan(&PARTS, [])?.values() {
        part?.content()?.blocks.iter().map(Owner::Readable).for_each(&mut visit);
    }
    for change in source.scan(&CHANGES, [])?.values() {
        change?.blocks.iter().map(Owner::Readable).for_each(&mut visit);
    }
    for garbage in source.scan(&GARBAGE, [])?.values() {
        queued_blocks(&garbage?).map(Owner::Queued).for_each(&mut visit);
    }
    for lease in source.scan(&LEASES, [])?.values() {
        visit(Owner::Lease(&lease?));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tables::*;

    #[test]
    fn every_table_is_either_an_owner_or_known_to_refer_to_no_block() {
        let without_blocks = [
            USERS.name,
            ACCESS_KEYS.name,
            USER_RIGHTS.name,
            GROUPS.name,
            ISSUERS.name,
            SESSIONS.name,
            USER_SESSIONS.name,
            SESSION_COUNTS.name,
            TENANTS.name,
            BUCKETS.name,
            CONFIGS,
            LEGACY_GRANTS.name,
            LEGACY_CORS.name,
            KEYRING.name,
            CLUSTER_KEYS.name,
            DIRECTORIES.name,
            // The entries of a deleted directory stay in `KEYS` until its purge releases their blocks.
            DETACHED.name,
            RENAMED.name,
            RENAME_TOKENS.name,
            RENAME_SLOTS.name,
            KEY_HEADS.name,
            // A page only repeats the blocks of a row in `KEYS` or `VERSIONS`, and is removed with it.
            KEY_PAGES.name,
            NULL_VERSIONS.name,
            LIFECYCLE_PROGRESS.name,
            REWRITES.name,
            UPLOADS.name,
            DELETION_HOLDS.name,
            SNAPSHOTS.name,
            SNAPSHOT_NAMES.name,
            PURGES.name,
            DATANODES.name,
        ];
        for table in NAMES {
            assert_ne!(OWNER_TABLES.contains(table), without_blocks.contains(table), "does {table} refer to blocks?");
        }
    }
}
