//! Keeps the secret keys of users and sessions wrapped: in the log, in the tables, and in the stored replies.

use ozone_cipher::Zeroizing;
use ozone_proto::identity_command::Change;
use ozone_proto::keyring_command::WrapSecrets;
use ozone_proto::keyring_command::wrap_secrets::Entry;
use ozone_proto::om_command::Command;
use ozone_proto::{AccessKey, AccessKeyRow, IdentityCommand, Reason, Refusal, StoredAccessKey, required};
use ozone_tables::Source;

use super::rotation;
use crate::handle::Om;
use crate::identity;
use crate::key_store::cluster_keys::ClusterKeys;
use crate::key_store::rows;
use crate::tables::{ACCESS_KEYS, SESSIONS};

/// Moves the secret of the command's new access key into its wrapped form.
fn wrap_in(command: &mut Command, keys: &ClusterKeys) -> Result<(), Refusal> {
    let (id, secret, wrapped) = match command {
        Command::CreateUser(create) => {
            let key = required(create.key.as_mut(), "access key")?;
            (&key.id, &mut key.secret, &mut key.wrapped_secret)
        }
        Command::RotateKey(rotate) => {
            let key = required(rotate.key.as_mut(), "access key")?;
            (&key.id, &mut key.secret, &mut key.wrapped_secret)
        }
        Command::Identity(IdentityCommand { change: Some(Change::CreateSession(create)) }) => {
            let key = required(create.key.as_mut(), "access key")?;
            (&key.id, &mut key.secret, &mut key.wrapped_secret)
        }
        _ => return Err(Reason::Internal.because("the command makes no access key")),
    };
    *wrapped = Some(keys.wrap_secret(id, &Zeroizing::new(std::mem::take(secret)))?);
    Ok(())
}

async fn propose_wrapped(om: &Om, request_id: Vec<u8>, mut command: Command) -> Result<StoredAccessKey, Refusal> {
    let database = om.0.group.read().await?;
    // A new cluster gets its keyring before its first user, so none of its files ever has a plain secret.
    let comes_first = om.0.held_keys.has_file() && rotation::is_allowed(om) && rows::is_new_cluster(&*database)?;
    let keys = match comes_first {
        true => Some(rotation::require_cluster_keys(om).await?),
        false => om.0.held_keys.cluster_keys(&database)?,
    };
    if let Some(keys) = keys {
        wrap_in(&mut command, &keys)?;
    }
    om.propose(request_id, command).await
}

/// Proposes a command that makes an access key, and returns that key. The secret is wrapped if there is a keyring.
pub async fn issue_access_key(om: &Om, request_id: Vec<u8>, command: Command) -> Result<AccessKey, Refusal> {
    let stored = match propose_wrapped(om, request_id.clone(), command.clone()).await {
        // The keyring may have been created in between.
        Err(refusal) if refusal.reason() == Reason::StaleDecision => propose_wrapped(om, request_id, command).await?,
        outcome => outcome?,
    };
    reveal(om, stored)
}

/// Returns a stored access key with its secret.
pub fn reveal(om: &Om, mut key: StoredAccessKey) -> Result<AccessKey, Refusal> {
    let secret = match &key.wrapped_secret {
        Some(wrapped) => {
            om.0.held_keys.cluster_keys(&om.0.group.local())?.unwrap_or_default().unwrap_secret(&key.id, wrapped)?
        }
        None => std::mem::take(&mut key.secret),
    };
    Ok(key.with_secret(secret))
}

/// Reads up to `limit` access keys and sessions whose ids sort after `after`, and wraps the plain secrets among them.
/// Returns the command that stores those, and the last id that it has read.
pub fn wrap_next(
    source: &impl Source,
    keys: &ClusterKeys,
    after: &str,
    limit: usize,
) -> Result<(WrapSecrets, String), Refusal> {
    let start = format!("{after}\0");
    let lasting = source.scan(&ACCESS_KEYS, [])?.starting_at(start.clone()).values().take(limit);
    let sessions = source.scan(&SESSIONS, [])?.starting_at(start).values().take(limit);
    let sessions = sessions.map(|row| row?.key.ok_or_else(|| SESSIONS.lacks("the access key of a session")));
    let mut rows = lasting.chain(sessions).collect::<Result<Vec<AccessKeyRow>, _>>()?;
    rows.sort_by(|one, other| one.id.cmp(&other.id));
    rows.truncate(limit);
    let plain = rows.iter().filter(|row| row.wrapped_secret.is_none());
    let entry = |row: &AccessKeyRow| {
        Ok(Entry { access_key: row.id.clone(), secret: Some(keys.wrap_secret(&row.id, &row.secret)?) })
    };
    let command = WrapSecrets {
        entries: plain.map(entry).collect::<Result<_, Refusal>>()?,
        identity_epoch: identity::epoch(source)?,
        is_last: rows.len() < limit,
    };
    Ok((command, rows.pop().map_or_else(|| after.to_owned(), |row| row.id)))
}
