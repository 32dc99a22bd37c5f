//! Reads and changes a bucket's object lock, and the retention and the legal hold of a version. OM enforces them.

use http::StatusCode;
use ozone_proto::config_change::Config;
use ozone_proto::write_request::{Operation as Write, SetRetention};
use ozone_proto::{Attributes, ObjectLock, Retention};

use crate::payload::document;
use crate::payload::upload::Payload;
use crate::protocol::dates::iso_time;
use crate::protocol::element::{Element, malformed, name_in};
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::reply::{self, Reply};
use crate::protocol::version_headers;
use crate::request::call::Call;
use crate::request::object_lock::{HOLDS, Lock, MODES, retention};

const CONFIGURATION: &str = "ObjectLockConfiguration";
const MAX_DEFAULT_YEARS: u32 = 100;
const MAX_DEFAULT_DAYS: u32 = 365 * MAX_DEFAULT_YEARS;

pub async fn get_configuration(call: &Call) -> Result<Reply> {
    let missing = || Code::ObjectLockConfigurationNotFoundError.because("the bucket has no object lock");
    let lock = call.check_allowed().await?.object_lock.ok_or_else(missing)?;
    let rule = name_in(&MODES, lock.default_mode()).map(|mode| {
        let default = Element::new("DefaultRetention")
            .with_text("Mode", Some(mode))
            .with_text("Days", Some(lock.default_days).filter(|days| *days > 0))
            .with_text("Years", Some(lock.default_years).filter(|years| *years > 0));
        Element::new("Rule").with([default])
    });
    reply::xml(&Element::new(CONFIGURATION).with_text("ObjectLockEnabled", Some("Enabled")).with(rule))
}

pub async fn put_configuration(call: &Call, payload: Payload) -> Result<Reply> {
    let lock = document::read_strictly(call, payload, &[CONFIGURATION], |root| {
        root.required("ObjectLockEnabled", |enabled| enabled.choice(&[((), "Enabled")]))?;
        Ok(root.optional("Rule", |rule| rule.required("DefaultRetention", read_default))?.unwrap_or_default())
    })
    .await?;
    call.audit(&match (name_in(&MODES, lock.default_mode()), lock.default_days) {
        (None, _) => "no default retention".to_owned(),
        (Some(mode), 0) => format!("Mode={mode} Years={}", lock.default_years),
        (Some(mode), days) => format!("Mode={mode} Days={days}"),
    });
    call.set_config(Config::ObjectLock(lock)).await?;
    Ok(reply::empty(StatusCode::OK))
}

fn read_default(default: &mut Element) -> Result<ObjectLock> {
    let default_mode = default.required("Mode", |mode| mode.choice(&MODES))?.into();
    let mut period = |name: &str, most: u32| {
        default.optional(name, |period| {
            let count = u32::try_from(period.integer()?).ok().filter(|count| (1..=most).contains(count));
            count.ok_or_else(|| Code::InvalidRetentionPeriod.because(format!("{name} must be from 1 to {most}")))
        })
    };
    match (period("Days", MAX_DEFAULT_DAYS)?, period("Years", MAX_DEFAULT_YEARS)?) {
        (Some(default_days), None) => Ok(ObjectLock { default_mode, default_days, default_years: 0 }),
        (None, Some(default_years)) => Ok(ObjectLock { default_mode, default_days: 0, default_years }),
        _ => Err(malformed("DefaultRetention needs either Days or Years")),
    }
}

pub async fn get_retention(call: &Call) -> Result<Reply> {
    let retention = attributes_of_lockable(call).await?.retention.ok_or_else(|| not_set("retention"))?;
    reply::xml(
        &Element::new("Retention")
            .with_text("Mode", name_in(&MODES, retention.mode()))
            .with_text("RetainUntilDate", Some(iso_time(retention.until_ms))),
    )
}

pub async fn put_retention(call: &mut Call, payload: Payload) -> Result<Reply> {
    // Some SDKs name the root after its type.
    let retention =
        document::read_strictly(call, payload, &["Retention", "ObjectLockRetention"], read_retention).await?;
    let bypass_governance = call.bypasses_governance()?;
    let write = Write::SetRetention(SetRetention { retention, bypass_governance });
    change(call, Lock { retention, ..Lock::default() }, write).await
}

/// An element with neither a mode nor a date removes the retention.
fn read_retention(root: &mut Element) -> Result<Option<Retention>> {
    match (root.optional("Mode", |mode| mode.choice(&MODES))?, root.optional("RetainUntilDate", Element::time)?) {
        (Some(mode), Some(until_ms)) => Ok(Some(retention(mode, until_ms))),
        (None, None) => Ok(None),
        _ => Err(malformed("a retention needs both Mode and RetainUntilDate, or neither to remove it")),
    }
}

pub async fn get_legal_hold(call: &Call) -> Result<Reply> {
    let status = name_in(&HOLDS, attributes_of_lockable(call).await?.legal_hold());
    reply::xml(&Element::new("LegalHold").with_text("Status", Some(status.ok_or_else(|| not_set("legal hold"))?)))
}

pub async fn put_legal_hold(call: &mut Call, payload: Payload) -> Result<Reply> {
    let read = |root: &mut Element| root.required("Status", |status| status.choice(&HOLDS));
    let legal_hold = document::read_strictly(call, payload, &["LegalHold", "ObjectLockLegalHold"], read).await?;
    change(call, Lock { legal_hold, ..Lock::default() }, Write::SetLegalHold(legal_hold.into())).await
}

/// Makes a write to a version's lock, whose new values are shown to policies and recorded in the audit log.
async fn change(call: &mut Call, lock: Lock, write: Write) -> Result<Reply> {
    let facts = lock.facts();
    facts.iter().for_each(|fact| call.audit(&format!("{}={}", fact.name, fact.value)));
    call.add_facts(facts);
    version_headers::empty_reply(StatusCode::OK, &call.write(write).await?.version_id)
}

async fn attributes_of_lockable(call: &Call) -> Result<Attributes> {
    let key = call.gateway.om.key_head(call.target.clone()).await?;
    if !key.lockable {
        return Err(Code::InvalidRequest.because("the bucket is missing an object lock configuration"));
    }
    Ok(key.attributes.unwrap_or_default())
}

fn not_set(what: &str) -> Error {
    Code::NoSuchObjectLockConfiguration.because(format!("the version has no {what}"))
}
