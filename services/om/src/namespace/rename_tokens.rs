//! Remembers the client tokens of recent renames, so that a repeated rename changes nothing.
//!
//! SDKs send a token with every rename, so the table must be cheap to bound. Each token takes the next slot of a ring,
//! and removes the token that had that slot. Nothing has to scan or sweep.

use std::time::Duration;

use ozone_consensus::{Fault, take_numbers};
use ozone_core::clock::millis;
use ozone_core::limits::MAX_CLIENT_TOKEN_BYTES;
use ozone_proto::om_command::write::Target;
use ozone_proto::{BucketRow, Reason, Rename, RenameSlotRow, RenameTokenRow};
use ozone_tables::{Source, number_key};
use prost::Message;
use sha2::{Digest, Sha256};

use crate::applier::Applier;
use crate::tables::{RENAME_SLOTS, RENAME_TOKENS};

// Every member must use the same numbers, so changing one requires a new version.
pub const TOKEN_SLOTS: u64 = 200_000;
pub const TOKEN_LIFETIME: Duration = Duration::from_hours(1);
/// The counter from which the slots are taken.
pub const TOKEN_SEQUENCE: &str = "rename-token";

/// Hashes a list of fields to 16 bytes.
pub(super) fn digest(fields: &[&[u8]]) -> Vec<u8> {
    let mut hasher = Sha256::new();
    for field in fields {
        hasher.update((field.len() as u64).to_be_bytes());
        hasher.update(field);
    }
    hasher.finalize()[..16].to_vec()
}

impl Applier<'_, '_> {
    /// Records the rename's token, and returns whether this very rename has been applied under it before. Each user has
    /// its own tokens in each bucket. If the rename is then refused, the record goes with the rest of its writes.
    pub(super) fn is_repeated_rename(
        &mut self,
        bucket: &BucketRow,
        target: &Target,
        rename: &Rename,
    ) -> Result<bool, Fault> {
        let Rename { source, source_condition, target_condition, client_token, keeps_directory } = rename;
        if client_token.is_empty() {
            return Ok(false);
        }
        if client_token.len() > MAX_CLIENT_TOKEN_BYTES {
            let message = format!("a client token may have {MAX_CLIENT_TOKEN_BYTES} bytes");
            return Err(Reason::InvalidArgument.because(message).into());
        }
        let token_key = digest(&[&number_key(bucket.id), target.actor.as_bytes(), client_token.as_bytes()]);
        let [of_source, of_target] =
            [source_condition, target_condition].map(|side| side.as_ref().map_or(Vec::new(), Message::encode_to_vec));
        let digest =
            digest(&[source.as_bytes(), target.key.as_bytes(), &of_source, &of_target, &[u8::from(*keeps_directory)]]);
        let clock_ms = self.clock_ms()?;
        match self.tables.get(&RENAME_TOKENS, &token_key)?.filter(|row| clock_ms < row.ends_clock_ms) {
            Some(row) if row.digest == digest => return Ok(true),
            Some(_) => return Err(Reason::TokenReused.because("the client token belongs to another rename").into()),
            None => {}
        }

        let slot = take_numbers(self.tables, TOKEN_SEQUENCE, 1)? % TOKEN_SLOTS;
        // A token that has expired and been used again is in a later slot by now, and stays.
        if let Some(RenameSlotRow { token_key: oldest }) = self.tables.get(&RENAME_SLOTS, number_key(slot))?
            && self.tables.get(&RENAME_TOKENS, &oldest)?.is_some_and(|row| row.slot == slot)
        {
            self.tables.delete(&RENAME_TOKENS, oldest);
        }
        let ends_clock_ms = clock_ms.saturating_add(millis(TOKEN_LIFETIME));
        self.tables.put(&RENAME_TOKENS, token_key.clone(), &RenameTokenRow { digest, ends_clock_ms, slot });
        self.tables.put(&RENAME_SLOTS, number_key(slot), &RenameSlotRow { token_key });
        Ok(false)
    }
}
