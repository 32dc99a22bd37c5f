//! The access questions of one S3 request, asked against one view of the tables.

use std::sync::Arc;

use ozone_consensus::Fault;
use ozone_core::clock::now_ms;
use ozone_core::version::{Feature, Version};
use ozone_policy::{Action, Unknown};
use ozone_proto::om_command::write::Decision;
use ozone_proto::{Attributes, BucketRow, Caller, Pair, Reason, Refusal, Target, Versioning};
use ozone_tables::{Source, TableError};

use super::decide::{Allowed, Answer, Denied, Question, Statement};
use super::rules::{BucketRules, RuleCache};
use crate::identity::{self, Identity};
use crate::snapshots::split_path;
use crate::tables::{find_bucket, in_snapshots};
use crate::tenants;

const PREFIX_FACT: &str = "s3:prefix";
const VERSION_FACT: &str = "s3:versionid";
/// The longest value of a condition key, which bounds the cost of a decision. Browsers cut a Referer to this length.
const MAX_FACT_BYTES: usize = 4096;

/// The caller's action, or `usual` for a gateway that is too old to name it. An unknown action is denied.
pub fn action_of(target: &Target, usual: Action) -> Result<Action, Refusal> {
    let Some(Caller { action, .. }) = &target.caller else { return Ok(usual) };
    Action::named(action).ok_or_else(|| Reason::AccessDenied.because(format!("there is no action {action:?}")))
}

/// The action that takes the place of this one when a request names a version.
fn on_version(action: Action) -> Action {
    match action {
        Action::GetObject => Action::GetObjectVersion,
        Action::GetObjectAttributes => Action::GetObjectVersionAttributes,
        Action::GetObjectAcl => Action::GetObjectVersionAcl,
        Action::PutObjectAcl => Action::PutObjectVersionAcl,
        Action::GetObjectTagging => Action::GetObjectVersionTagging,
        Action::PutObjectTagging => Action::PutObjectVersionTagging,
        Action::DeleteObjectTagging => Action::DeleteObjectVersionTagging,
        Action::DeleteObject => Action::DeleteObjectVersion,
        other => other,
    }
}

/// A bucket, with the rules for its use.
#[derive(Clone)]
pub struct Place {
    pub row: BucketRow,
    pub rules: Arc<BucketRules>,
    /// The tenant of the bucket's owner may open nothing to the public.
    pub is_private: bool,
}

/// One caller, and the bucket that it wants to use.
#[derive(Clone)]
pub struct Check<'a> {
    actor: &'a str,
    caller: Option<&'a Caller>,
    bucket_name: &'a str,
    /// The version that the questions are about. It is empty for the current one.
    version_id: String,
    pub(super) identity: Option<Arc<Identity>>,
    identity_epoch: u64,
    pub(super) place: Option<Place>,
    /// Facts that the request does not carry itself, such as those of the request that created its multipart upload.
    added_facts: Vec<Pair>,
    /// The request's own facts do not count if their names start in one of these ways.
    hidden_facts: &'static [&'static str],
    /// What the questions about objects cannot know, and so must not depend on.
    unknown: Option<Unknown<'static>>,
    now_ms: u64,
}

impl Place {
    fn load(source: &impl Source, cache: &RuleCache, row: BucketRow) -> Result<Self, TableError> {
        let is_private = tenants::limits_on(source, &row.owner)?.private;
        Ok(Self { rules: cache.bucket(source, &row)?, is_private, row })
    }
}

impl<'a> Check<'a> {
    /// Prepares for actions that need no existing bucket.
    pub fn without_bucket(source: &impl Source, cache: &RuleCache, target: &'a Target) -> Result<Self, Fault> {
        let Target { actor, bucket, caller, version_id, .. } = target;
        let identity_epoch = identity::epoch(source)?;
        let access_key = caller.as_ref().map_or("", |caller| &caller.access_key);
        let identity = (!actor.is_empty()).then(|| cache.identity(source, identity_epoch, actor, access_key));
        let check = Self {
            actor,
            caller: caller.as_ref(),
            bucket_name: bucket,
            version_id: version_id.clone(),
            identity: identity.transpose()?,
            identity_epoch,
            place: None,
            added_facts: Vec::new(),
            hidden_facts: &[],
            unknown: None,
            now_ms: now_ms(),
        };
        check.require_facts()?;
        Ok(check)
    }

    /// Prepares for actions in the target's bucket, which must exist.
    pub fn new(source: &impl Source, cache: &RuleCache, target: &'a Target) -> Result<Self, Fault> {
        let mut check = Self::without_bucket(source, cache, target)?;
        let bucket = find_bucket(source, &target.bucket)?;
        if check.caller.is_some_and(|caller| !caller.expected_owner.is_empty() && caller.expected_owner != bucket.owner)
        {
            return Err(Reason::AccessDenied.because("the bucket's owner is not the expected one").into());
        }
        check.place = Some(Place::load(source, cache, bucket)?);
        check.require_facts()?;
        Ok(check)
    }

    /// Fails if a policy applies, and the request's facts are not fit for it.
    fn require_facts(&self) -> Result<(), Refusal> {
        if !self.has_policies() {
            return Ok(());
        }
        // An older gateway sends no facts, so a statement that denies on a condition would not match its requests.
        let Some(caller) = self.caller else { return Feature::POLICIES.require_client(Version::FIRST) };
        match caller.facts.iter().find(|fact| fact.value.len() > MAX_FACT_BYTES) {
            Some(Pair { name, .. }) => Err(Reason::InvalidArgument
                .because(format!("where a policy applies, the value of {name} may take {MAX_FACT_BYTES} bytes"))),
            None => Ok(()),
        }
    }

    pub fn has_policies(&self) -> bool {
        self.identity.as_ref().is_some_and(|identity| !identity.policies.is_empty() || identity.session.is_some())
            || self.place.as_ref().is_some_and(|place| place.rules.policy.is_some())
    }

    pub(super) fn place(&self) -> Result<&Place, Refusal> {
        self.place.as_ref().ok_or_else(|| Reason::Internal.because("the access check has no bucket"))
    }

    pub fn bucket(&self) -> Result<&BucketRow, Refusal> {
        Ok(&self.place()?.row)
    }

    pub fn add_facts(&mut self, facts: Vec<Pair>) {
        self.added_facts.extend(facts);
    }

    /// Puts `facts` in the place of all added ones, and of the request's own whose names start in one of these ways.
    pub(super) fn replace_facts(&mut self, starts: &'static [&'static str], facts: Vec<Pair>) {
        self.hidden_facts = starts;
        self.added_facts = facts;
    }

    pub(super) fn set_unknown(&mut self, unknown: Unknown<'static>) {
        self.unknown = Some(unknown);
    }

    /// Makes the next questions ones about this version, or about the current one if the id is empty.
    pub fn set_version(&mut self, version_id: &str) {
        version_id.clone_into(&mut self.version_id);
    }

    /// The action that is judged. In a bucket that has never had versions, naming the version `null` changes nothing.
    fn judged(&self, action: Action) -> Action {
        let has_versions = self.place.as_ref().is_some_and(|place| place.row.versioning() != Versioning::Off);
        if has_versions && !self.version_id.is_empty() { on_version(action) } else { action }
    }

    /// What the decisions of this check rest on, apart from any object.
    pub(super) fn decision(&self) -> Decision {
        let bucket = self.place.as_ref().map(|place| &place.row);
        Decision {
            bucket_id: bucket.map_or(0, |bucket| bucket.id),
            config_epoch: bucket.map_or(0, |bucket| bucket.config_epoch),
            identity_epoch: self.identity_epoch,
            ..Decision::default()
        }
    }

    /// Collects the values of condition keys. `prefix` replaces the request's own `s3:prefix`.
    fn facts<'b>(&'b self, prefix: Option<&'b str>, has_policies: bool) -> Vec<(&'b str, &'b str)> {
        if !has_policies {
            return Vec::new();
        }
        let counts = |fact: &&Pair| !self.hidden_facts.iter().any(|start| fact.name.starts_with(start));
        let given = self.caller.iter().flat_map(|caller| &caller.facts).filter(counts).chain(&self.added_facts);
        let given = given.map(|fact| (fact.name.as_str(), fact.value.as_str()));
        let session = self.identity.iter().flat_map(|identity| &identity.session).flat_map(|session| &session.facts);
        given
            .filter(|(name, _)| prefix.is_none() || *name != PREFIX_FACT)
            .filter(|(name, _)| *name != VERSION_FACT)
            .chain(Some((VERSION_FACT, self.version_id.as_str())).filter(|(_, id)| !id.is_empty()))
            .chain(prefix.map(|prefix| (PREFIX_FACT, prefix)))
            .chain(session.map(|(name, value)| (name.as_str(), value.as_str())))
            .collect()
    }

    fn question<'b>(&'b self, place: Option<&'b Place>, action: Action) -> Question<'b> {
        Question {
            identity: self.identity.as_deref(),
            action,
            bucket_name: place.map_or(self.bucket_name, |place| &place.row.name),
            bucket: place.map(|place| (&place.row, &*place.rules)),
            now_ms: self.now_ms,
            named_only: place.is_some_and(|place| place.is_private),
            in_snapshot: false,
            unknown: self.unknown.as_ref().filter(|_| action.is_on_object()),
        }
    }

    /// Whether the caller may take `action` on the bucket, or on `key` in it. `object` holds the attributes of the
    /// existing object.
    ///
    /// A snapshot holds what was deleted. So a key in one is judged by its own name, also needs `s3:GetObjectVersion`,
    /// and is never public.
    pub(super) fn answer(&self, action: Action, key: &str, object: Option<&Attributes>) -> Answer<'_> {
        let key = if action.is_on_object() { key } else { "" };
        let facts = self.facts(None, self.has_policies());
        let question = self.question(self.place.as_ref(), action);
        if !self.is_in_snapshots(key) {
            return Question { action: self.judged(action), ..question }.decide(key, object, &facts);
        }
        let question = Question { named_only: true, in_snapshot: true, ..question };
        deny_by_statement(question.decide(key, object, &facts))?;
        let name = self.name_in_snapshot(key);
        Question { action: Action::GetObjectVersion, ..question }.decide(name, object, &facts)?;
        question.decide(name, object, &facts)
    }

    /// Whether the caller may take `action` in every case that `unknown` leaves open. No object's ACL is relied on.
    pub(super) fn answer_for_all<'b>(&'b self, action: Action, key: &str, unknown: &'b Unknown<'b>) -> Answer<'b> {
        let question = Question { unknown: Some(unknown), ..self.question(self.place.as_ref(), action) };
        question.decide(key, None, &self.facts(None, self.has_policies()))
    }

    /// Returns a statement by which `action` may be open to someone on `other_key` and not on `key`.
    pub(super) fn favouring(
        &self,
        action: Action,
        key: &str,
        other_key: &str,
        are_prefixes: bool,
    ) -> Option<Statement<'_>> {
        self.question(self.place.as_ref(), action).favouring(key, other_key, are_prefixes)
    }

    /// Whether the caller may list `prefix`. Listing a snapshot also needs `s3:ListBucketVersions`.
    pub(super) fn answer_listing(&self, action: Action, prefix: &str) -> Answer<'_> {
        let question = self.question(self.place.as_ref(), action);
        // The request's own fact is left as it is for an empty prefix, since a condition can tell absent from empty.
        let facts = self.facts(Some(prefix).filter(|prefix| !prefix.is_empty()), self.has_policies());
        if !self.is_in_snapshots(prefix) {
            return question.decide("", None, &facts);
        }
        let question = Question { named_only: true, in_snapshot: true, ..question };
        deny_by_statement(question.decide("", None, &facts))?;
        let facts = self.facts(Some(self.name_in_snapshot(prefix)), self.has_policies());
        Question { action: Action::ListBucketVersions, ..question }.decide("", None, &facts)?;
        question.decide("", None, &facts)
    }

    pub fn is_in_snapshots(&self, key: &str) -> bool {
        self.place.as_ref().is_some_and(|place| in_snapshots(&place.row, key))
    }

    /// What follows `.snapshot/NAME/`. It is empty for a path that stops short of that.
    fn name_in_snapshot<'b>(&self, path: &'b str) -> &'b str {
        self.place.as_ref().and_then(|place| split_path(&place.row, path)).map_or("", |(_, name)| name)
    }

    pub fn is_anonymous(&self) -> bool {
        self.identity.is_none()
    }

    pub fn allows(&self, action: Action, key: &str, object: Option<&Attributes>) -> bool {
        self.answer(action, key, object).is_ok()
    }

    pub fn require(&self, action: Action, key: &str, object: Option<&Attributes>) -> Result<(), Refusal> {
        self.reason_to_allow(action, key, object).map(drop)
    }

    pub(super) fn reason_to_allow(
        &self,
        action: Action,
        key: &str,
        object: Option<&Attributes>,
    ) -> Result<Allowed<'_>, Refusal> {
        self.answer(action, key, object).map_err(|denied| self.refusal(action, denied))
    }

    pub fn require_listing(&self, action: Action, prefix: &str) -> Result<(), Refusal> {
        self.answer_listing(action, prefix).map(drop).map_err(|denied| self.refusal(action, denied))
    }

    /// Fails unless the caller may learn that `key` does not exist. As on AWS, that takes the right to list it.
    pub fn require_to_miss(&self, action: Action, key: &str) -> Result<(), Refusal> {
        let answer = self.answer(action, key, None);
        if deny_by_statement(answer).is_ok() && self.answer_listing(Action::ListBucket, key).is_ok() {
            return Ok(());
        }
        // The refusal names the action that was asked for, so that it is the same as for a key that exists.
        Err(self.refusal(action, answer.err().unwrap_or(Denied::NotAllowed)))
    }

    /// Fails unless the caller may learn that the bucket exists, which `s3:GetBucketLocation` tells it anyway.
    pub fn require_to_see(&self) -> Result<(), Refusal> {
        match self.answer(Action::ListBucket, "", None) {
            Err(Denied::NotAllowed | Denied::OutsideSession) if self.allows(Action::GetBucketLocation, "", None) => {
                Ok(())
            }
            answer => answer.map(drop).map_err(|denied| self.refusal(Action::ListBucket, denied)),
        }
    }

    /// Whether the caller's list of buckets shows `bucket`. Being public does not put a bucket on everyone's list.
    pub fn is_listed(&self, source: &impl Source, cache: &RuleCache, bucket: &BucketRow) -> Result<bool, TableError> {
        let place = Place { rules: cache.bucket(source, bucket)?, is_private: true, row: bucket.clone() };
        let facts = self.facts(Some(""), true);
        let ask = |action| self.question(Some(&place), action).decide("", None, &facts);
        // A policy that limits a user to a prefix allows no listing of the whole bucket, but usually its location.
        Ok(ask(Action::ListBucket).is_ok()
            || matches!(ask(Action::GetBucketLocation), Ok(Allowed::Admin | Allowed::Owner | Allowed::Statement(_))))
    }

    pub(super) fn refusal(&self, action: Action, denied: Denied<'_>) -> Refusal {
        let action = self.judged(action).name();
        let who = if self.actor.is_empty() { "an anonymous caller" } else { self.actor };
        Reason::AccessDenied.because(match denied {
            Denied::Statement(statement) => format!("{} denies {action} to {who}", statement.holder),
            Denied::OutsideSession => format!("the session's policy does not allow {action} here"),
            Denied::BrokenPolicy(_) => "the bucket's policy cannot be read, and its owner must replace it".to_owned(),
            Denied::NotAllowed if self.place.is_none() => format!("no policy allows {action} to {who}"),
            Denied::NotAllowed => format!(
                "the bucket {} belongs to another user, and no grant or policy allows {action} to {who} here",
                self.bucket_name
            ),
        })
    }
}

/// Keeps only a denial that a statement makes.
fn deny_by_statement(answer: Answer<'_>) -> Result<(), Denied<'_>> {
    match answer {
        Err(denied @ Denied::Statement(_)) => Err(denied),
        _ => Ok(()),
    }
}
