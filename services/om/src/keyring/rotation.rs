//! How the leader moves the cluster to the last master key in its file. The first such move creates the keyring.
//!
//! A move is one log entry, and is proposed only once every member has the key on its disk. So whenever a member
//! crashes, its file opens the keyring, whether the entry was committed or not.

use std::sync::Arc;

use ozone_consensus::apparent_version;
use ozone_core::master_key::{MAX_KEYS, MasterKey};
use ozone_core::version::Feature;
use ozone_proto::keyring_command::{Change, UseMasterKey};
use ozone_proto::om_command::Command;
use ozone_proto::{Empty, HeldMasterKeys, KeyringCommand, KeyringStatus, Reason, Refusal};
use ozone_tables::{Source, TableError};

use crate::handle::Om;
use crate::key_store::cluster_keys::ClusterKeys;
use crate::key_store::rows;

/// What became of an attempt to move to the last key.
pub enum Move {
    NotNeeded,
    Waiting(String),
    Done,
}

/// Why the members are not ready for the key `next`, if they are not.
///
/// Their files must also have the key `kept`, which is the one in use. A file without it was most likely put there by
/// mistake, and the key in it would be lost when the mistake is undone.
///
/// With `skips_silent`, a member that does not answer is no objection. If it turns out to lack the key, it stops and
/// names it.
fn objection(
    next: &str,
    kept: Option<&str>,
    members: &[(String, Result<HeldMasterKeys, Refusal>)],
    skips_silent: bool,
) -> Option<String> {
    members.iter().find_map(|(name, answer)| {
        let Ok(held) = answer else {
            return (!skips_silent).then(|| format!("{name} does not answer, and may lack the master key {next}"));
        };
        let lacks = |id: &&str| !held.in_file.iter().any(|held| held == id);
        match kept.filter(lacks) {
            Some(kept) => Some(format!("the file of {name} has lost the master key {kept}, which is in use")),
            None if held.in_file.is_empty() => Some(format!("{name} has no master key")),
            None => lacks(&next).then(|| format!("{name} does not have the master key {next} yet")),
        }
    })
}

/// Whether the cluster may have a keyring. A new one, which has recorded no version yet, starts finalized.
pub fn is_allowed(om: &Om) -> bool {
    om.0.group.apparent_version().is_none_or(|version| Feature::ENCRYPTION.is_on(version))
}

/// Moves the cluster to the last key in this member's file, if that is due and safe. Only the leader can.
pub async fn move_to_last_key(om: &Om) -> Result<Move, Refusal> {
    let held = &om.0.held_keys;
    let _changing = held.changing.lock().await;
    let outcome = try_move(om, held.last_key(), true).await?;
    held.waiting_for.set(if let Move::Waiting(why) = &outcome { why.clone() } else { String::new() });
    Ok(outcome)
}

/// Moves to the last key although the files lack the one in use. The admin names the key, to show that it is meant.
pub async fn replace_lost_key(om: &Om, next_key_id: &str) -> Result<(), Refusal> {
    let _changing = om.0.held_keys.changing.lock().await;
    Feature::ENCRYPTION.require(apparent_version(&*om.0.group.read().await?)?)?;
    let Some(next) = om.0.held_keys.last_key().filter(|key| key.id() == next_key_id) else {
        // The text is not quoted, in case it is a key and not an id.
        return Err(Reason::InvalidArgument.because("that is not the id of the last master key in the leader's file"));
    };
    match try_move(om, Some(next), false).await? {
        Move::Waiting(why) => Err(Reason::NotSafe.because(why)),
        Move::NotNeeded | Move::Done => Ok(()),
    }
}

async fn try_move(om: &Om, next: Option<MasterKey>, needs_old_key: bool) -> Result<Move, Refusal> {
    let Some(next) = next.filter(|_| is_allowed(om)) else { return Ok(Move::NotNeeded) };
    let database = om.0.group.read().await?;
    let (keys, in_use, is_new) = {
        let view = database.view();
        let keyring = rows::keyring(&view)?.unwrap_or_default();
        if keyring.master_key_id == next.id() {
            return Ok(Move::NotNeeded);
        }
        // Otherwise an old copy of the file would undo a rotation.
        if rows::cluster_keys(&view, &keyring)?.iter().any(|row| row.first_master_key_id == next.id()) {
            return Ok(Move::Waiting(format!("the master key {} was replaced, and is not used again", next.id())));
        }
        if keyring.cluster_keys as usize >= MAX_KEYS {
            return Ok(Move::Waiting(format!("a cluster can have {MAX_KEYS} master keys in its life")));
        }
        (om.0.held_keys.unwrap_all(&view, &keyring)?, keyring.master_key_id, rows::is_new_cluster(&view)?)
    };
    let kept = Some(in_use.as_str()).filter(|id| needs_old_key && !id.is_empty());
    // A new cluster could not start at all if it waited. After the loss of the key, a member that is down cannot come back
    // before the move.
    let skips_silent = is_new || !needs_old_key;
    if let Some(why) = objection(next.id(), kept, &om.0.peers.master_keys().await, skips_silent) {
        return Ok(Move::Waiting(why));
    }
    let change = UseMasterKey { key_id: next.id().to_owned(), wrapped_keys: keys.wrap_all_and_one_more(&next)? };
    let command = Command::Keyring(KeyringCommand { change: Some(Change::UseMasterKey(change)) });
    om.propose::<Empty>(Vec::new(), command).await?;
    tracing::info!(key_id = next.id(), "a new master key is in use");
    // The keys are unwrapped at once, so that they outlast a loss of the file.
    om.0.held_keys.cluster_keys(&database)?;
    Ok(Move::Done)
}

/// The cluster keys, for a request that cannot do without them. This creates the keyring if it is due, so that the first
/// request after finalization need not wait for the worker.
pub async fn require_cluster_keys(om: &Om) -> Result<Arc<ClusterKeys>, Refusal> {
    let current = || om.0.held_keys.cluster_keys(&om.0.group.local());
    if let Some(keys) = current()? {
        return Ok(keys);
    }
    om.0.group.read().await?;
    om.0.group.apparent_version().map_or(Ok(()), |version| Feature::ENCRYPTION.require(version))?;
    let why = match move_to_last_key(om).await? {
        Move::Waiting(why) => why,
        _ => "give every OM the same one, with --master-key-file".to_owned(),
    };
    let missing =
        || Reason::InvalidRequest.because(format!("encryption needs a master key, and none is in use: {why}"));
    current()?.ok_or_else(missing)
}

/// Describes the keyring, as the leader sees it. The caller adds the default encryption.
pub fn status(om: &Om, source: &impl Source) -> Result<KeyringStatus, TableError> {
    let keyring = rows::keyring(source)?.unwrap_or_default();
    let next = om.0.held_keys.last_key().filter(|key| key.id() != keyring.master_key_id);
    let waiting_for = match &next {
        Some(_) if !is_allowed(om) => "the upgrade is not finalized".to_owned(),
        Some(_) => om.0.held_keys.waiting_for.get().to_string(),
        None => String::new(),
    };
    Ok(KeyringStatus {
        has_plain_secrets: keyring.has_plain_secrets || keyring.cluster_keys == 0,
        key_id: keyring.master_key_id,
        since_ms: keyring.since_ms,
        cluster_keys: keyring.cluster_keys,
        next_key_id: next.map_or_else(String::new, |key| key.id().to_owned()),
        waiting_for,
        ..KeyringStatus::default()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_used_only_once_every_member_has_it() {
        // Each letter is a member. It has `b`oth keys, only the `o`ld or the `n`ew one, or an `e`mpty file, or is `d`own.
        for (group, kept, skips_silent, expected) in [
            ("bbb", Some("old"), false, None),
            ("bob", Some("old"), false, Some("o does not have the master key new yet")),
            ("bbd", Some("old"), false, Some("d does not answer, and may lack the master key new")),
            ("nnn", Some("old"), false, Some("the file of n has lost the master key old, which is in use")),
            ("nnn", None, false, None),
            ("nne", None, false, Some("e has no master key")),
            ("nnd", None, true, None),
            ("ndo", None, true, Some("o does not have the master key new yet")),
        ] {
            let holding = |ids: &[&str]| HeldMasterKeys {
                in_file: ids.iter().map(|id| id.to_string()).collect(),
                ..HeldMasterKeys::default()
            };
            let answer = |member| match member {
                'b' => Ok(holding(&["old", "new"])),
                'n' => Ok(holding(&["new"])),
                'o' => Ok(holding(&["old"])),
                'e' => Ok(holding(&[])),
                _ => Err(Reason::Unavailable.because("down")),
            };
            let members: Vec<_> = group.chars().map(|member| (member.to_string(), answer(member))).collect();
            assert_eq!(objection("new", kept, &members, skips_silent).as_deref(), expected, "{group}");
        }
    }
}
