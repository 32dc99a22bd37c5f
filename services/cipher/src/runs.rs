//! The runs of an object: which of them hold a range, and how each carries its data key.

use std::ops::Range;

use ozone_proto::EncryptedRun;
use zeroize::{Zeroize, Zeroizing};

use crate::{CipherError, SecretKey};

/// The associated data of a data key that an object key wraps.
const DATA_KEY: &[u8] = b"data key";

/// The runs that hold a range of an object's plaintext.
#[derive(Debug, Default, PartialEq)]
pub struct RunsOfRange {
    /// The runs, each cut down to its bytes within the range.
    pub runs: Vec<EncryptedRun>,
    /// Where their segments lie among the object's stored bytes.
    pub stored: Range<u64>,
}

/// Finds the runs and the stored bytes that are needed to read, or to share, a range of an object.
pub fn runs_of_range(runs: &[EncryptedRun], range: &Range<u64>) -> Result<RunsOfRange, CipherError> {
    let stored_range = |run: &EncryptedRun| run.stored_range().ok_or(CipherError::WrongLength);
    let mut found = RunsOfRange::default();
    let mut plain_start = 0u64;
    let mut stored_start = 0u64;
    for run in runs {
        if plain_start >= range.end {
            break;
        }
        let whole = stored_range(run)?;
        let skipped = range.start.saturating_sub(plain_start);
        let used_length = (range.end - plain_start).min(run.used_length).saturating_sub(skipped);
        if used_length > 0 {
            let cut = EncryptedRun { used_offset: run.used_offset + skipped, used_length, ..run.clone() };
            let needed = stored_range(&cut)?;
            if found.runs.is_empty() {
                found.stored.start = stored_start.saturating_add(needed.start - whole.start);
            }
            found.stored.end = stored_start.saturating_add(needed.end - whole.start);
            found.runs.push(cut);
        }
        plain_start = plain_start.saturating_add(run.used_length);
        stored_start = stored_start.saturating_add(whole.end - whole.start);
    }
    if plain_start < range.end { Err(CipherError::WrongLength) } else { Ok(found) }
}

/// The value of `EncryptedRun.key`: the data key, wrapped by the object key if the object has one.
pub(crate) fn key_field(data_key: &SecretKey, object_key: Option<&SecretKey>) -> Result<Vec<u8>, CipherError> {
    object_key.map_or_else(|| Ok(data_key.as_bytes().to_vec()), |key| key.wrap(data_key.as_bytes(), DATA_KEY))
}

/// Takes a run's data key, and wipes it from the run.
pub(crate) fn take_data_key(run: &mut EncryptedRun, object_key: Option<&SecretKey>) -> Result<SecretKey, CipherError> {
    let field = Zeroizing::new(std::mem::take(&mut run.key));
    object_key.map_or_else(|| SecretKey::from_bytes(&field), |key| key.unwrap_key(&field, DATA_KEY))
}

/// Overwrites the runs' data keys, and leaves them empty. Call this before the runs are freed.
pub fn wipe_keys(runs: &mut [EncryptedRun]) {
    runs.iter_mut().for_each(|run| run.key.zeroize());
}

/// Wraps the runs' data keys under another object key, for a copy that shares their segments.
pub fn rewrap_runs(runs: &mut [EncryptedRun], from: &SecretKey, to: &SecretKey) -> Result<(), CipherError> {
    for run in runs {
        run.key = key_field(&take_data_key(run, Some(from))?, Some(to))?;
    }
    Ok(())
}
