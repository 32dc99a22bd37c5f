//! Sessions. Each has a row by its access key, an entry in its user's index, and a share in its user's count.

use std::time::Duration;

use ozone_consensus::Fault;
use ozone_core::clock::millis;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::identity_command::create_session::Origin;
use ozone_proto::identity_command::{CreateSession, SessionKey};
use ozone_proto::{
    AccessKeyRow, Counter, ListSessionsResponse, Reason, SessionRow, SessionSummary, StoredAccessKey, UserSessionRow,
    required,
};
use ozone_tables::{Source, TableError, number_key};

use super::{find_user, rights};
use crate::applier::Applier;
use crate::tables::{ACCESS_KEYS, ISSUERS, SESSION_COUNTS, SESSIONS, USER_SESSIONS};

/// This also bounds the transaction that ends all sessions of a user.
pub const MAX_SESSIONS_PER_USER: u64 = 10_000;
/// How long the row of an expired session stays. Its client is told `ExpiredToken` for this long, on which SDKs renew
/// their keys, and a request that began in time can still finish.
pub const KEPT_AFTER_EXPIRY: Duration = Duration::from_hours(1);

/// A session whose parent key or trust still exists.
pub struct Found {
    /// The session's access key. It expires no later than its parent key.
    pub key: StoredAccessKey,
    pub row: SessionRow,
}

/// The sessions that can be removed, and how many there are in all.
#[derive(Default)]
pub struct Due {
    pub ids: Vec<String>,
    pub stored: u64,
}

fn key_of(row: &SessionRow) -> Result<&AccessKeyRow, TableError> {
    row.key.as_ref().ok_or_else(|| SESSIONS.lacks("the access key of a session"))
}

/// A user's name has no NUL, so no user's prefix starts with another's.
fn index_prefix(user: &str) -> Vec<u8> {
    [user.as_bytes(), b"\0"].concat()
}

/// Sorts a user's sessions by their end.
fn index_key(user: &str, ends_clock_ms: u64, id: &str) -> Vec<u8> {
    [&index_prefix(user), &number_key(ends_clock_ms)[..], id.as_bytes()].concat()
}

fn count_of(source: &impl Source, user: &str) -> Result<u64, TableError> {
    Ok(source.get(&SESSION_COUNTS, user)?.map_or(0, |count| count.value))
}

fn can_be_swept(ends_clock_ms: u64, clock_ms: u64) -> bool {
    ends_clock_ms.saturating_add(millis(KEPT_AFTER_EXPIRY)) <= clock_ms
}

/// Looks up a session, whether or not it has expired. One whose parent key or trust is gone is not found.
pub fn find(source: &impl Source, id: &str) -> Result<Option<Found>, TableError> {
    let Some(row) = source.get(&SESSIONS, id)? else { return Ok(None) };
    let mut key = StoredAccessKey { token_sha256: row.token_sha256.clone(), ..key_of(&row)?.clone().into() };
    if row.parent_key.is_empty() {
        let is_trusted = rights::of(source, &key.user)?.trusts.iter().any(|trust| trust.id == row.trust_id);
        return Ok(is_trusted.then_some(Found { key, row }));
    }
    let parent = source.get(&ACCESS_KEYS, &row.parent_key)?.filter(|parent| parent.user == key.user);
    Ok(parent.map(|parent| {
        if !parent.works_at(key.expires_at_ms) {
            key.expires_at_ms = parent.expires_at_ms;
        }
        Found { key, row }
    }))
}

/// Returns one page of the user's sessions that work at `now_ms`.
pub fn list(source: &impl Source, user: &str, cursor: &[u8], now_ms: u64) -> Result<ListSessionsResponse, Fault> {
    find_user(source, user)?;
    let prefix = index_prefix(user);
    let start = prefix.as_slice().max(cursor).to_vec();
    let mut page = ListSessionsResponse::default();
    for (position, entry) in source.scan(&USER_SESSIONS, &prefix)?.starting_at(start).values().enumerate() {
        let entry = entry?;
        if position == MAX_PAGE_ENTRIES as usize {
            page.next = index_key(user, entry.ends_clock_ms, &entry.id);
            break;
        }
        let working = find(source, &entry.id)?.filter(|found| now_ms < found.key.expires_at_ms);
        page.sessions.extend(working.map(|Found { key, row }| SessionSummary {
            access_key: key.id,
            name: row.name,
            created_at_ms: row.created_at_ms,
            expires_at_ms: key.expires_at_ms,
            has_policy: !row.policy.is_empty(),
            parent_key: row.parent_key,
            issuer: row.issuer,
            subject: row.subject,
        }));
    }
    Ok(page)
}

/// Finds at most `limit` sessions that can be swept. It reads one index entry of each user who has none such.
pub fn due(source: &impl Source, clock_ms: u64, limit: usize) -> Result<Due, TableError> {
    let mut due = Due::default();
    for count in source.scan(&SESSION_COUNTS, [])? {
        let (user, count) = count?;
        due.stored += count.value;
        let entries = source.scan(&USER_SESSIONS, index_prefix(&String::from_utf8_lossy(&user)))?.values();
        for entry in entries.take(limit - due.ids.len()) {
            let entry = entry?;
            if !can_be_swept(entry.ends_clock_ms, clock_ms) {
                break;
            }
            due.ids.push(entry.id);
        }
    }
    Ok(due)
}

impl Applier<'_, '_> {
    pub(super) fn create_session(&mut self, create: CreateSession) -> Result<StoredAccessKey, Fault> {
        let CreateSession { key, name, duration_ms, policy, origin } = create;
        let SessionKey { id, secret, user, token_sha256, wrapped_secret } = required(key, "access key")?;
        self.require_wrapped(wrapped_secret.as_ref())?;
        if self.tables.get(&SESSIONS, &id)?.is_some() || self.tables.get(&ACCESS_KEYS, &id)?.is_some() {
            return Err(Reason::InvalidArgument.because(format!("the access key {id} is taken")).into());
        }
        let expires_at_ms = self.now_ms.saturating_add(duration_ms);
        let mut row = SessionRow {
            key: Some(AccessKeyRow { id: id.clone(), secret, user: user.clone(), expires_at_ms, wrapped_secret }),
            token_sha256,
            name,
            created_at_ms: self.now_ms,
            ends_clock_ms: self.clock_ms()?.saturating_add(duration_ms),
            policy,
            ..SessionRow::default()
        };
        match required(origin, "origin")? {
            Origin::ParentKey(parent) => row.parent_key = parent,
            Origin::WebIdentity(web) => {
                if self.tables.get(&ISSUERS, &web.issuer)?.is_none_or(|now| now.revision != web.issuer_revision) {
                    let message = "the issuer's settings changed while the token was checked; try again";
                    return Err(Reason::StaleDecision.because(message).into());
                }
                row.trust_id = web.trust_id;
                row.issuer = web.issuer;
                row.subject = web.subject;
                row.facts = web.facts;
            }
        }
        self.make_room_for_session(&user)?;
        self.tables.put(&SESSIONS, id.as_str(), &row);
        let SessionRow { ends_clock_ms, parent_key, trust_id, .. } = row;
        let entry = UserSessionRow { id: id.clone(), ends_clock_ms, parent_key, trust_id };
        self.tables.put(&USER_SESSIONS, index_key(&user, ends_clock_ms, &id), &entry);
        let count = count_of(self.tables, &user)? + 1;
        self.tables.put(&SESSION_COUNTS, user, &Counter { value: count });
        // The origin is judged by the same lookup that judges each later request. A refusal discards the writes.
        match find(self.tables, &id)? {
            Some(found) if self.now_ms < found.key.expires_at_ms => Ok(found.key),
            _ => Err(Reason::AccessDenied.because("the access key or the trust for this session has ended").into()),
        }
    }

    /// At the limit, this removes the user's oldest session if it has expired. The epoch is not raised for that, or a
    /// busy user would raise it with each new session. No request with an expired key gets past a gateway.
    fn make_room_for_session(&mut self, user: &str) -> Result<(), Fault> {
        if count_of(self.tables, user)? < MAX_SESSIONS_PER_USER {
            return Ok(());
        }
        match self.tables.scan(&USER_SESSIONS, index_prefix(user))?.values().next().transpose()? {
            Some(oldest) if oldest.ends_clock_ms <= self.clock_ms()? => {
                Ok(self.remove_session(user, oldest.ends_clock_ms, &oldest.id)?)
            }
            _ => {
                let message = format!(
                    "{user} has {MAX_SESSIONS_PER_USER} temporary keys that have not expired; \
                     use each for longer, or ask for a shorter duration"
                );
                Err(Reason::QuotaExceeded.because(message).into())
            }
        }
    }

    fn remove_session(&mut self, user: &str, ends_clock_ms: u64, id: &str) -> Result<(), TableError> {
        self.tables.delete(&SESSIONS, id);
        self.tables.delete(&USER_SESSIONS, index_key(user, ends_clock_ms, id));
        match count_of(self.tables, user)? {
            0 | 1 => self.tables.delete(&SESSION_COUNTS, user),
            count => self.tables.put(&SESSION_COUNTS, user, &Counter { value: count - 1 }),
        }
        Ok(())
    }

    /// Removes those of the user's sessions that `ends` picks, and returns how many they were.
    pub fn end_sessions(&mut self, user: &str, ends: impl Fn(&UserSessionRow) -> bool) -> Result<u64, TableError> {
        let mut ended = 0;
        for entry in self.tables.scan(&USER_SESSIONS, index_prefix(user))?.values() {
            let entry = entry?;
            if ends(&entry) {
                self.remove_session(user, entry.ends_clock_ms, &entry.id)?;
                ended += 1;
            }
        }
        if ended > 0 {
            self.raise_identity_epoch()?;
        }
        Ok(ended)
    }

    pub(super) fn sweep_sessions(&mut self, ids: &[String]) -> Result<(), TableError> {
        let clock_ms = self.clock_ms()?;
        for id in ids {
            if let Some(row) = self.tables.get(&SESSIONS, id)?.filter(|row| can_be_swept(row.ends_clock_ms, clock_ms)) {
                self.remove_session(&key_of(&row)?.user, row.ends_clock_ms, id)?;
            }
        }
        self.raise_identity_epoch()
    }
}
