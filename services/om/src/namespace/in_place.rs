//! What renames and appends have in common: both change an object in place, and leave no version behind.

use ozone_core::limits::IMPORT_MARK;
use ozone_proto::{BucketRow, KeyRow, Reason, Refusal, Versioning};

/// Refuses an operation that changes an object in place, where that would have to leave a version behind.
pub(super) fn check_unversioned(bucket: &BucketRow, operation: &str) -> Result<(), Refusal> {
    if bucket.versioning() == Versioning::Off {
        return Ok(());
    }
    Err(Reason::NotInThisBucket.because(format!("{operation} needs a bucket that has never had versioning")))
}

/// Marks an object as no longer being what an import wrote, so that a later import does not overwrite it.
pub(super) fn forget_import(row: &mut KeyRow) {
    if let Some(attributes) = &mut row.attributes {
        attributes.headers.retain(|header| header.name != IMPORT_MARK);
    }
}
