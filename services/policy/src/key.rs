//! Condition keys: which exist, which actions have them, and where a request keeps their values.

use std::borrow::Cow;

use crate::action::Action::*;
use crate::action::{ActionSet, Scope};
use crate::error::quoted;
use crate::extent::Unknown;
use crate::request::Request;

/// The value of `aws:userid` in a request that is not signed.
pub(crate) const ANONYMOUS_ID: &str = "anonymous";
pub(crate) const SOURCE_IP: &str = "aws:sourceip";
pub(crate) const COPY_SOURCE: &str = "s3:x-amz-copy-source";
pub(crate) const PREFIX: &str = "s3:prefix";
const EXISTING_TAG: &str = "s3:existingobjecttag";
const REQUEST_TAG: &str = "s3:requestobjecttag";
const REQUEST_TAG_KEYS: &str = "s3:requestobjecttagkeys";

const LISTINGS: ActionSet = ActionSet::of(&[ListBucket, ListBucketVersions, ListBucketMultipartUploads]);
const WRITES: ActionSet = ActionSet::of(&[PutObject, ReplicateObject, BypassGovernanceRetention]);
const OBJECT_ACLS: ActionSet = ActionSet::of(&[PutObjectAcl, PutObjectVersionAcl]);
const WITH_ACL: ActionSet = WRITES.or(OBJECT_ACLS).with(CreateBucket).with(PutBucketAcl);
const WITH_TAGS: ActionSet = WRITES.with(PutObjectTagging).with(PutObjectVersionTagging).with(PutBucketTagging);
const WITH_LOCK: ActionSet = WRITES.with(PutObjectRetention).with(PutObjectLegalHold);
const WITH_ENCRYPTION: ActionSet =
    WITH_LOCK.or(ActionSet::of(&[GetObject, GetObjectVersion, GetObjectRetention, UpdateObjectEncryption]));
const WITH_EXISTING_TAGS: ActionSet = OBJECT_ACLS.or(ActionSet::of(&[
    DeleteObjectTagging,
    DeleteObjectVersionTagging,
    GetObject,
    GetObjectAcl,
    GetObjectAttributes,
    GetObjectTagging,
    GetObjectVersion,
    GetObjectVersionAcl,
    GetObjectVersionAttributes,
    GetObjectVersionForReplication,
    GetObjectVersionTagging,
    PutObjectTagging,
    PutObjectVersionTagging,
    ReplicateDelete,
    ReplicateObject,
    ReplicateTags,
    UpdateObjectEncryption,
]));

/// The keys that are looked up in a request's facts, by the actions that have them.
const FACTS: &[(ActionSet, &str)] = &[
    (
        ActionSet::ALL,
        "aws:referer aws:requestedregion aws:securetransport aws:sourceip aws:tokenissuetime aws:useragent \
         s3:authtype s3:locationconstraint s3:signatureage s3:signatureversion s3:tlsversion s3:x-amz-content-sha256 \
         jwt:address jwt:aud jwt:birthdate jwt:client_id jwt:email jwt:family_name jwt:gender jwt:given_name \
         jwt:groups jwt:iss jwt:jti jwt:middle_name jwt:name jwt:nickname jwt:phone_number jwt:picture \
         jwt:preferred_username jwt:profile jwt:scope jwt:sub jwt:upn jwt:website",
    ),
    (LISTINGS, "s3:delimiter s3:max-keys s3:prefix"),
    (ActionSet::within(Scope::Object), "s3:versionid"),
    (
        WRITES,
        "s3:if-none-match s3:objectcreationoperation s3:x-amz-copy-source s3:x-amz-metadata-directive \
         s3:x-amz-website-redirect-location",
    ),
    (WRITES.with(DeleteObject), "s3:if-match"),
    (WRITES.or(OBJECT_ACLS), "s3:x-amz-storage-class"),
    (
        WITH_ACL,
        "s3:x-amz-acl s3:x-amz-grant-full-control s3:x-amz-grant-read s3:x-amz-grant-read-acp s3:x-amz-grant-write \
         s3:x-amz-grant-write-acp",
    ),
    (ActionSet::of(&[CreateBucket]), "s3:x-amz-object-ownership"),
    (WITH_TAGS, REQUEST_TAG_KEYS),
    (
        WITH_ENCRYPTION,
        "s3:x-amz-server-side-encryption s3:x-amz-server-side-encryption-aws-kms-key-id \
         s3:x-amz-server-side-encryption-customer-algorithm",
    ),
    (
        WITH_LOCK,
        "s3:object-lock-legal-hold s3:object-lock-mode s3:object-lock-remaining-retention-days \
         s3:object-lock-retain-until-date",
    ),
];

/// The keys that no request to this store has, by the start of their names, with what the store lacks. A condition on
/// one would always have the same result, and so could silently disarm a Deny.
const UNSUPPLIED: &[(&str, &str)] = &[
    ("aws:sourcevpc aws:vpc aws:ec2instance", "VPCs; use aws:SourceIp"),
    (
        "aws:principalaccount aws:principalorg aws:resourceaccount aws:resourceorg s3:resourceaccount",
        "accounts or organizations; name users or groups",
    ),
    (
        "aws:sourcearn aws:sourceaccount aws:sourceowner aws:sourceorg aws:calledvia aws:principalservicename",
        "requests from AWS's services",
    ),
    ("aws:multifactorauth", "multi-factor authentication"),
    ("aws:federatedprovider aws:sourceidentity", "such attribute of a session; use jwt:iss or jwt:sub"),
    ("aws:principaltag", "tags on users; use aws:groups or a jwt: claim"),
    ("aws:resourcetag aws:requesttag aws:tagkeys s3:buckettag", "conditions on a bucket's tags"),
    ("s3:dataaccesspoint s3:accesspoint s3:accessgrant", "access points or access grants"),
    ("ldap:", "LDAP; use aws:username or aws:groups"),
];

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    Fact(Cow<'static, str>),
    ObjectTag(String),
    UserName,
    UserId,
    /// `aws:PrincipalArn`. Its value here is the user's name, and a condition's ARNs are cut down to names, since the
    /// account number is ignored.
    UserArn,
    PrincipalType,
    Groups,
    /// The keys that tell whether one of AWS's services makes the request, which is never so.
    IsAwsService,
    /// `aws:CurrentTime` and `aws:EpochTime`. They have no text, and conditions take them from the request's clock.
    Clock,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Key {
    pub source: Source,
    /// The actions that have the key. It is absent from all others, even if a client sends the header or parameter.
    pub actions: ActionSet,
}

impl Key {
    pub fn parse(name: &str) -> Result<Self, String> {
        let (head, tag) = name.split_once('/').map_or((name, None), |(head, tag)| (head, Some(tag)));
        let head = head.to_ascii_lowercase();
        let (source, actions) = match (head.as_str(), tag) {
            (EXISTING_TAG | REQUEST_TAG, None | Some("")) => {
                return Err(format!("{} needs a tag's key after a slash", quoted(name)));
            }
            (EXISTING_TAG, Some(tag)) => (Source::ObjectTag(tag.to_owned()), WITH_EXISTING_TAGS),
            (REQUEST_TAG, Some(tag)) => (Source::Fact(format!("{REQUEST_TAG}/{tag}").into()), WITH_TAGS),
            ("aws:username", None) => (Source::UserName, ActionSet::ALL),
            ("aws:userid", None) => (Source::UserId, ActionSet::ALL),
            ("aws:principalarn", None) => (Source::UserArn, ActionSet::ALL),
            ("aws:principaltype", None) => (Source::PrincipalType, ActionSet::ALL),
            ("aws:groups", None) => (Source::Groups, ActionSet::ALL),
            ("aws:principalisawsservice" | "aws:viaawsservice", None) => (Source::IsAwsService, ActionSet::ALL),
            ("aws:currenttime" | "aws:epochtime", None) => (Source::Clock, ActionSet::ALL),
            _ => {
                let mut facts = FACTS.iter().flat_map(|(actions, names)| names.split(' ').map(|name| (name, *actions)));
                let fact = facts.find(|(known, _)| known.eq_ignore_ascii_case(name));
                let (fact, actions) = fact.ok_or_else(|| why_unknown(name, &head))?;
                (Source::Fact(fact.into()), actions)
            }
        };
        Ok(Self { source, actions })
    }

    pub fn is_fact(&self, name: &str) -> bool {
        matches!(&self.source, Source::Fact(fact) if fact == name)
    }

    /// Returns whether the key has one piece of text as its value, which a variable needs.
    pub fn can_be_variable(&self) -> bool {
        !matches!(self.source, Source::Groups | Source::Clock | Source::UserArn)
            && !self.is_fact("jwt:groups")
            && !self.is_fact(REQUEST_TAG_KEYS)
    }

    /// Returns whether the key's values may differ among the requests that `request` stands for.
    pub fn is_among(&self, unknown: &Unknown<'_>, request: &Request<'_>) -> bool {
        let name = match &self.source {
            Source::Fact(name) => name,
            Source::ObjectTag(_) => EXISTING_TAG,
            _ => return false,
        };
        self.actions.contains(request.action) && unknown.condition_keys.iter().any(|start| name.starts_with(start))
    }

    /// Returns the first of the key's values in `request` that `is_wanted` accepts.
    pub fn find<'a>(&self, request: &Request<'a>, mut is_wanted: impl FnMut(&str) -> bool) -> Option<&'a str> {
        if !self.actions.contains(request.action) {
            return None;
        }
        let mut among = |pairs: &[(&str, &'a str)], wanted: &str| {
            pairs.iter().find(|(name, value)| *name == wanted && is_wanted(value)).map(|(_, value)| *value)
        };
        let only = match &self.source {
            Source::Fact(name) => return among(request.facts, name),
            Source::ObjectTag(name) => return among(request.object_tags, name),
            Source::Groups => return request.groups.iter().map(String::as_str).find(|group| is_wanted(group)),
            Source::UserName | Source::UserArn => request.user,
            Source::UserId => request.user.or(Some(ANONYMOUS_ID)),
            Source::PrincipalType if request.user.is_none() => Some("Anonymous"),
            Source::PrincipalType if request.is_temporary => Some("AssumedRole"),
            Source::PrincipalType => Some("User"),
            Source::IsAwsService => request.user.map(|_| "false"),
            Source::Clock => Some(""),
        };
        only.filter(|value| is_wanted(value))
    }
}

fn why_unknown(name: &str, lower_case: &str) -> String {
    match UNSUPPLIED.iter().find(|(starts, _)| starts.split(' ').any(|start| lower_case.starts_with(start))) {
        Some((_, lacking)) => format!("no request has the key {}, because this store has no {lacking}", quoted(name)),
        None => format!("{} is not a condition key that this store knows", quoted(name)),
    }
}
