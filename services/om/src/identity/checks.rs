//! Turns requests into log commands, on the leader. Policies and key sets are parsed here and never in `apply`, so a
//! change to their parsers cannot make members diverge.

use std::ops::RangeInclusive;

use ozone_consensus::Fault;
use ozone_core::clock::millis;
use ozone_core::ids::session_key_pair;
use ozone_core::limits::{MAX_PAGE_ENTRIES, MAX_SESSION_DURATION};
use ozone_oidc::{KeySet, excerpt};
use ozone_policy::{Kind, Policy};
use ozone_proto::create_session_request::Origin as RequestedOrigin;
use ozone_proto::identity_command::create_session::Origin;
use ozone_proto::identity_command::{self as logged, Change, SessionKey};
use ozone_proto::{
    AccessKey, ChangeGroupMembersRequest, ChangeTrustsRequest, CreateSessionRequest, Issuer, Reason, Refusal,
    SetGroupPolicyRequest, SetUserPolicyRequest, Trust, create_session_request, required,
};
use ozone_tables::Source;

use super::rights::{self, MAX_TRUSTS_PER_USER};
use crate::tables::{ACCESS_KEYS, SESSIONS, USERS};

/// The longest issuer, audience or subject pattern.
const MAX_TEXT_BYTES: usize = 1024;
const MAX_AUDIENCES: usize = 100;
const MAX_CA_BYTES: usize = 64 << 10;
const MAX_SESSION_POLICY_BYTES: usize = 8 << 10;
const MAX_SESSION_FACT_BYTES: usize = 8 << 10;
const MAX_SESSION_NAME_BYTES: usize = 128;
/// MinIO's shortest access key has 3 characters, and its shortest secret key 8.
const ACCESS_KEY_BYTES: RangeInclusive<usize> = 3..=128;
const SECRET_KEY_BYTES: RangeInclusive<usize> = 8..=128;

fn demand(holds: bool, rule: impl FnOnce() -> String) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Reason::InvalidArgument.because(rule())) }
}

/// Refuses space at the ends of a text. It is invisible in a listing, and would keep every token from matching.
fn check_text(what: &str, text: &str) -> Result<(), Refusal> {
    let is_plain = text.trim() == text && !text.contains(char::is_control);
    demand(is_plain && (1..=MAX_TEXT_BYTES).contains(&text.len()), || {
        format!("{what} has 1 to {MAX_TEXT_BYTES} bytes, with no control character and no space at its ends")
    })
}

/// Returns the text to store for a policy, which is empty if there is no policy.
fn policy_text(document: Option<&[u8]>) -> Result<String, Refusal> {
    let Some(document) = document else { return Ok(String::new()) };
    let text = ozone_policy::clean_text(document).map_err(|error| Reason::MalformedPolicy.because(error))?;
    Policy::parse(text.as_bytes(), Kind::Identity).map_err(|error| Reason::MalformedPolicy.because(error))?;
    Ok(text)
}

/// Checks an access key from another store. The messages quote neither part, in case the two were swapped.
pub fn imported_key(AccessKey { id, secret, .. }: &AccessKey) -> Result<(), Refusal> {
    // These signs separate the fields of an `Authorization` header.
    let is_signable = id.bytes().all(|byte| byte.is_ascii_graphic() && !b"/,:=".contains(&byte));
    demand(is_signable && ACCESS_KEY_BYTES.contains(&id.len()), || {
        let (least, most) = ACCESS_KEY_BYTES.into_inner();
        format!("an access key has {least} to {most} ASCII characters, and no space or any of the signs / , : =")
    })?;
    demand(SECRET_KEY_BYTES.contains(&secret.len()) && !secret.contains(char::is_control), || {
        let (least, most) = SECRET_KEY_BYTES.into_inner();
        format!("a secret key is one line of {least} to {most} bytes")
    })
}

pub fn user_policy(request: SetUserPolicyRequest) -> Result<Change, Refusal> {
    let SetUserPolicyRequest { request_id: _, user, policy, only_tenant } = request;
    let is_name = only_tenant.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    demand(is_name && only_tenant.len() <= 126, || format!("\"{}\" is not a tenant's name", excerpt(&only_tenant)))?;
    let policy = policy_text(policy.as_deref())?;
    let only_tenant = if policy.is_empty() { String::new() } else { only_tenant };
    Ok(Change::SetUserPolicy(logged::SetUserPolicy { user, policy, only_tenant }))
}

pub fn group_policy(
    SetGroupPolicyRequest { request_id: _, group, policy }: SetGroupPolicyRequest,
) -> Result<Change, Refusal> {
    Ok(Change::SetGroupPolicy(logged::SetGroupPolicy { group, policy: policy_text(policy.as_deref())? }))
}

pub fn group_members(request: ChangeGroupMembersRequest) -> Result<Change, Refusal> {
    let ChangeGroupMembersRequest { request_id: _, group, add, remove } = request;
    demand(add.len() + remove.len() <= MAX_PAGE_ENTRIES as usize, || {
        format!("one change of a group may name {MAX_PAGE_ENTRIES} users")
    })?;
    Ok(Change::ChangeGroupMembers(logged::ChangeGroupMembers { group, add, remove }))
}

pub fn trusts(request: ChangeTrustsRequest) -> Result<Change, Refusal> {
    let ChangeTrustsRequest { request_id: _, user, add, remove, remove_others } = request;
    let checked = |trusts: Vec<Trust>| {
        demand(trusts.len() <= MAX_TRUSTS_PER_USER, || format!("a user may have {MAX_TRUSTS_PER_USER} trusts"))?;
        let check = |Trust { issuer, subject }| {
            check_text("an issuer", &issuer)?;
            check_text("a subject", &subject).map(|()| logged::Trust { issuer, subject })
        };
        trusts.into_iter().map(check).collect::<Result<Vec<_>, Refusal>>()
    };
    Ok(Change::ChangeTrusts(logged::ChangeTrusts { user, add: checked(add)?, remove: checked(remove)?, remove_others }))
}

pub fn issuer(Issuer { url, audiences, ca_pem, jwks, jwks_url, revision: _ }: Issuer) -> Result<Change, Refusal> {
    let invalid = |error: &dyn std::fmt::Display| Reason::InvalidArgument.because(error);
    check_text("an issuer", &url)?;
    demand((1..=MAX_AUDIENCES).contains(&audiences.len()), || format!("an issuer has 1 to {MAX_AUDIENCES} audiences"))?;
    audiences.iter().try_for_each(|audience| check_text("an audience", audience))?;
    if !jwks.is_empty() {
        // Such an issuer is never contacted, so its name need not be a URL. That of a Kubernetes often is not.
        demand(ca_pem.is_empty() && jwks_url.is_empty(), || {
            "an issuer with a fixed key set is never contacted, so it takes no CA and no URL of a key set".to_owned()
        })?;
        KeySet::parse(jwks.as_bytes()).map_err(|error| invalid(&error))?;
    } else if !jwks_url.is_empty() {
        check_text("the URL of a key set", &jwks_url)?;
        ozone_oidc::fetchable(&jwks_url).map_err(|error| invalid(&error))?;
    } else {
        ozone_oidc::discovery_url(&url).map_err(|error| invalid(&error))?;
    }
    if !ca_pem.is_empty() {
        demand(ca_pem.len() <= MAX_CA_BYTES, || format!("an issuer's CA certificates may take {MAX_CA_BYTES} bytes"))?;
        demand(!ca_pem.contains("PRIVATE KEY"), || "the CA file has a private key; give only certificates".to_owned())?;
        ozone_core::tls::roots(&ca_pem).map_err(|error| invalid(&format!("the issuer's CA: {error}")))?;
    }
    Ok(Change::PutIssuer(logged::PutIssuer { url, audiences, ca_pem, jwks, jwks_url }))
}

/// Returns the user for whom an access key may start a session, which is always its own.
fn user_of_parent(source: &impl Source, parent_key: &str, role: &str) -> Result<String, Fault> {
    let Some(parent) = source.get(&ACCESS_KEYS, parent_key)? else {
        return Err(match source.get(&SESSIONS, parent_key)? {
            // The new keys could outlive the old ones, and would not be bound by their policy.
            Some(_) => Reason::AccessDenied.because("temporary keys cannot be used to get other temporary keys"),
            None => Reason::NoSuchAccessKey.because("the access key does not exist"),
        }
        .into());
    };
    // A caller who names another user expects that user's limits, and must not get its own rights in their place.
    if role != parent.user && source.get(&USERS, role)?.is_some() {
        let message = format!("{role} is another user, whose role can be assumed only with a web identity token");
        return Err(Reason::AccessDenied.because(message).into());
    }
    Ok(parent.user)
}

fn web_origin(source: &impl Source, role: &str, web: create_session_request::WebIdentity) -> Result<Origin, Fault> {
    let create_session_request::WebIdentity { issuer, issuer_revision, subject, facts } = web;
    let fact_bytes: usize = facts.iter().map(|fact| fact.name.len() + fact.value.len()).sum();
    // Dropping some of the claims could keep a Deny statement from applying.
    demand(subject.len() + fact_bytes <= MAX_SESSION_FACT_BYTES, || {
        format!("the token's claims that policies can test may take {MAX_SESSION_FACT_BYTES} bytes")
    })?;
    let trusts = rights::of(source, role)?.trusts;
    // The answer is the same for a user that does not exist, so that a token's holder cannot find out names.
    let Some(trust) = trusts.iter().find(|trust| trust.issuer == issuer && rights::matches(&trust.subject, &subject))
    else {
        let message = format!("no user \"{}\" trusts the subject \"{}\" of {issuer}", excerpt(role), excerpt(&subject));
        return Err(Reason::AccessDenied.because(message).into());
    };
    Ok(Origin::WebIdentity(logged::WebIdentity { trust_id: trust.id, issuer, issuer_revision, subject, facts }))
}

/// Decides whose session this is, and makes its access key.
pub fn session(source: &impl Source, request: CreateSessionRequest) -> Result<Change, Fault> {
    let CreateSessionRequest { request_id: _, role, name, duration_ms, policy, token_sha256, origin } = request;
    demand((1..=millis(MAX_SESSION_DURATION)).contains(&duration_ms), || {
        format!("a session lasts from 1 to {} seconds", MAX_SESSION_DURATION.as_secs())
    })?;
    demand(name.len() <= MAX_SESSION_NAME_BYTES && !name.contains(char::is_control), || {
        format!("a session's name has at most {MAX_SESSION_NAME_BYTES} bytes, and no control character")
    })?;
    // A key without a token would pass for a lasting one at the gateways.
    demand(token_sha256.len() == 32, || "a session needs the SHA-256 of its token".to_owned())?;
    if policy.as_ref().is_some_and(|policy| policy.len() > MAX_SESSION_POLICY_BYTES) {
        let message = format!("a session's policy may have {MAX_SESSION_POLICY_BYTES} bytes");
        return Err(Reason::MalformedPolicy.because(message).into());
    }
    let (user, origin) = match required(origin, "origin")? {
        RequestedOrigin::ParentKey(key) => (user_of_parent(source, &key, &role)?, Origin::ParentKey(key)),
        RequestedOrigin::WebIdentity(web) => (role.clone(), web_origin(source, &role, web)?),
    };
    let policy = policy_text(policy.as_deref())?;
    let (id, secret) = session_key_pair();
    let key = Some(SessionKey { id, secret, user, token_sha256, wrapped_secret: None });
    Ok(Change::CreateSession(logged::CreateSession { key, name, duration_ms, policy, origin: Some(origin) }))
}
