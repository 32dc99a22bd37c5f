//! Says in words why an action is allowed or denied, for `ozone user can`.

use ozone_consensus::Fault;
use ozone_policy::Action;
use ozone_proto::{AccessExplanation, Attributes, KeyRow, Reason, Target};
use ozone_tables::Source;

use super::acl::Granted;
use super::check::{Check, action_of};
use super::decide::{Allowed, Answer, Denied, Holder, Statement};
use super::rules::RuleCache;
use crate::namespace::paths;

/// Decides the caller's action. For a listing, the target's key is the prefix.
pub fn explain(source: &impl Source, cache: &RuleCache, target: &Target) -> Result<AccessExplanation, Fault> {
    let action = action_of(target, Action::GetObject).map_err(|refusal| Reason::InvalidArgument.because(refusal))?;
    if let Action::CreateBucket | Action::ListAllMyBuckets = action {
        let check = Check::without_bucket(source, cache, target)?;
        if action == Action::CreateBucket && check.identity.as_ref().is_some_and(|identity| identity.user.confined) {
            return Ok(without_statement(false, "The user is confined, so only an admin makes buckets for it."));
        }
        return Ok(in_words(check.answer(action, "", None)));
    }
    let check = Check::new(source, cache, target)?;
    if let Action::ListBucket | Action::ListBucketVersions = action {
        return Ok(in_words(check.answer_listing(action, &target.key)));
    }
    if action.is_on_object() && target.key.is_empty() {
        return Err(Reason::InvalidArgument
            .because(format!("{} is about an object: give BUCKET/KEY", action.name()))
            .into());
    }
    let replaces = matches!(action, Action::PutObject | Action::DeleteObject);
    if check.is_in_snapshots(&target.key) && !action.name().starts_with("s3:Get") {
        return Ok(without_statement(false, "Keys under .snapshot/ are read-only."));
    }
    let row = paths::object::<KeyRow>(source, check.bucket()?, &target.key, "")?;
    let object: Option<Attributes> = row.filter(|_| !replaces).and_then(|row| row.attributes);
    Ok(in_words(check.answer(action, &target.key, object.as_ref())))
}

fn in_words(answer: Answer<'_>) -> AccessExplanation {
    let reason = match answer {
        Ok(Allowed::Statement(statement)) => return by_statement(true, statement),
        Err(Denied::Statement(statement)) => return by_statement(false, statement),
        Err(Denied::BrokenPolicy(fault)) => {
            return without_statement(false, &format!("The bucket's policy cannot be read: {fault}."));
        }
        Ok(Allowed::Admin) => "The user is the admin, and no statement denies it.",
        Ok(Allowed::Owner) => "The user owns the bucket, and no statement denies it.",
        Ok(Allowed::Grant(Granted::ByName)) => "The bucket's ACL grants it to the user.",
        Ok(Allowed::Grant(Granted::ToPublic)) => "The bucket's ACL grants it to the public.",
        Ok(Allowed::Grant(Granted::OnObject)) => "The object's ACL grants it.",
        Ok(Allowed::ToAnyUser) => "It needs no statement, and none denies it.",
        Err(Denied::OutsideSession) => "No statement of the session's policy allows it.",
        Err(Denied::NotAllowed) => "No statement or grant allows it.",
    };
    without_statement(answer.is_ok(), reason)
}

fn without_statement(allowed: bool, reason: &str) -> AccessExplanation {
    AccessExplanation { allowed, reason: reason.to_owned(), ..AccessExplanation::default() }
}

fn by_statement(allowed: bool, Statement { holder, position, sid }: Statement<'_>) -> AccessExplanation {
    let policy = match holder {
        Holder::Bucket => "bucket",
        Holder::Session => "session",
        Holder::Identity(holder) => holder,
    };
    let label = sid.map_or(String::new(), |sid| format!(" ({sid})"));
    let verb = if allowed { "allows" } else { "denies" };
    AccessExplanation {
        allowed,
        reason: format!("Statement {position}{label} in the policy of the {policy} {verb} it."),
        policy: policy.to_owned(),
        statement: u32::try_from(position).unwrap_or(u32::MAX),
        sid: sid.unwrap_or_default().to_owned(),
    }
}
