//! Weighs the policies, the ownership and the ACLs that bear on one action. This module does no I/O.

use std::fmt;

use ozone_policy::{Action, Effect, Policy, Request, Unknown, Verdict};
use ozone_proto::{Attributes, BucketRow};

use super::acl::{Acls, Granted};
use super::rules::BucketRules;
use crate::identity::Identity;
use crate::tenants;

/// The owner and the admin can take these actions whatever the bucket's policy says, so that it cannot lock them out.
const POLICY_ACTIONS: [Action; 3] = [Action::GetBucketPolicy, Action::PutBucketPolicy, Action::DeleteBucketPolicy];

/// One action that one caller wants to take.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    /// The identity is `None` for an anonymous caller.
    pub identity: Option<&'a Identity>,
    pub action: Action,
    pub bucket_name: &'a str,
    /// This is `None` for an action that needs no existing bucket.
    pub bucket: Option<(&'a BucketRow, &'a BucketRules)>,
    pub now_ms: u64,
    /// What is open to the public does not count.
    pub named_only: bool,
    pub in_snapshot: bool,
    /// If this is present, the question stands for many requests, and is allowed only if each of them would be.
    pub unknown: Option<&'a Unknown<'a>>,
}

/// Whose policy a statement is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder<'a> {
    Bucket,
    Session,
    /// A user or a group, such as "group ops".
    Identity(&'a str),
}

impl fmt::Display for Holder<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bucket => formatter.write_str("the bucket's policy"),
            Self::Session => formatter.write_str("the session's policy"),
            Self::Identity(holder) => write!(formatter, "the policy of the {holder}"),
        }
    }
}

/// A statement that matches the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Statement<'a> {
    pub holder: Holder<'a>,
    /// The position in its policy, from 1.
    pub position: usize,
    pub sid: Option<&'a str>,
}

impl fmt::Display for Statement<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "statement {} of {}", self.position, self.holder)
    }
}

/// Why an action is allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowed<'a> {
    Admin,
    Owner,
    Statement(Statement<'a>),
    Grant(Granted),
    /// Any user may list its buckets, and a user without policies may create buckets.
    ToAnyUser,
}

/// Why an action is denied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denied<'a> {
    Statement(Statement<'a>),
    /// The session policy of temporary keys has no statement that allows it.
    OutsideSession,
    /// The bucket's stored policy does not parse, for this reason.
    BrokenPolicy(&'a str),
    NotAllowed,
}

pub type Answer<'a> = Result<Allowed<'a>, Denied<'a>>;

impl<'a> Question<'a> {
    /// Any statement that denies wins. Otherwise one reason to allow is enough, within the session's policy. `object`
    /// holds the attributes of the existing object, if the action is about one.
    pub fn decide(&self, key: &str, object: Option<&Attributes>, facts: &[(&str, &str)]) -> Answer<'a> {
        let by_policy = self.by_policies(key, object, facts)?;
        self.by_role()
            .or(by_policy)
            .or_else(|| self.by_acls(object))
            .or_else(|| self.by_default())
            .ok_or(Denied::NotAllowed)
    }

    /// Returns a statement by which someone may be able to take the action on `other_key` but not on `key`. Roles and
    /// ACLs do not depend on names, so only a statement can make that difference. The policies of other users and of their
    /// groups are not searched, because there can be any number of them.
    pub fn favouring(&self, key: &str, other_key: &str, are_prefixes: bool) -> Option<Statement<'a>> {
        let attached = self.identity.iter().flat_map(|identity| &identity.policies);
        let of_bucket = self.bucket.and_then(|(_, rules)| rules.policy.as_ref());
        let of_session = self.identity.and_then(|identity| identity.session.as_ref()?.policy.as_ref());
        let request = self.request(key, &[], &[]);
        attached
            .map(|attached| (&attached.policy, Holder::Identity(&attached.holder)))
            .chain(of_bucket.map(|policy| (policy, Holder::Bucket)))
            .chain(of_session.map(|policy| (policy, Holder::Session)))
            .find_map(|(policy, holder)| {
                let Verdict { statement: position, sid, .. } = policy.favouring(&request, other_key, are_prefixes)?;
                Some(Statement { holder, position, sid })
            })
    }

    fn request<'b>(
        &'b self,
        key: &'b str,
        object_tags: &'b [(&'b str, &'b str)],
        facts: &'b [(&'b str, &'b str)],
    ) -> Request<'b> {
        Request {
            user: self.identity.map(|identity| identity.user.name.as_str()),
            groups: self.identity.map_or(&[], |identity| &identity.groups),
            is_temporary: self.identity.is_some_and(|identity| identity.session.is_some()),
            action: self.action,
            bucket: self.bucket_name,
            key,
            facts,
            object_tags,
            now_ms: self.now_ms,
            named_only: false,
        }
    }

    /// Returns the statement by which `policy` allows the request, or fails with the one that denies it.
    fn weigh(
        &self,
        policy: &'a Policy,
        holder: Holder<'a>,
        request: &Request<'_>,
    ) -> Result<Option<Allowed<'a>>, Denied<'a>> {
        let verdict = match self.unknown {
            Some(unknown) => policy.evaluate_all(request, unknown),
            None => policy.evaluate(request),
        };
        let Some(Verdict { effect, statement: position, sid }) = verdict else { return Ok(None) };
        let statement = Statement { holder, position, sid };
        match effect {
            Effect::Allow => Ok(Some(Allowed::Statement(statement))),
            Effect::Deny => Err(Denied::Statement(statement)),
        }
    }

    fn by_role(&self) -> Option<Allowed<'a>> {
        let user = &self.identity?.user;
        let owns = self.bucket.is_some_and(|(bucket, _)| bucket.owner == user.name);
        if owns { Some(Allowed::Owner) } else { user.admin.then_some(Allowed::Admin) }
    }

    fn by_policies(
        &self,
        key: &str,
        object: Option<&Attributes>,
        facts: &[(&str, &str)],
    ) -> Result<Option<Allowed<'a>>, Denied<'a>> {
        let tags = object.iter().flat_map(|object| &object.tags);
        let tags: Vec<_> = tags.map(|tag| (tag.name.as_str(), tag.value.as_str())).collect();
        let session = self.identity.and_then(|identity| identity.session.as_ref());
        let request = self.request(key, &tags, facts);
        let mut allowed = None;
        for attached in self.identity.iter().flat_map(|identity| &identity.policies) {
            let by_this = self.weigh(&attached.policy, Holder::Identity(&attached.holder), &request)?;
            let tenant = self.bucket.and_then(|(bucket, _)| tenants::name_of(&bucket.owner));
            if attached.only_tenant.as_deref().is_none_or(|only| Some(only) == tenant) {
                allowed = allowed.or(by_this);
            }
        }
        let is_exempt = POLICY_ACTIONS.contains(&self.action) && self.by_role().is_some();
        if let Some((_, rules)) = self.bucket.filter(|_| !is_exempt) {
            if let Some(fault) = &rules.policy_fault {
                return Err(Denied::BrokenPolicy(fault));
            }
            if let Some(policy) = &rules.policy {
                let named_only = self.named_only || (rules.block.restrict_public_buckets && rules.policy_is_public);
                allowed = allowed.or(self.weigh(policy, Holder::Bucket, &Request { named_only, ..request })?);
            }
        }
        // The list of buckets needs no statement, because it shows only those that the session may list.
        if let Some(policy) = session.and_then(|session| session.policy.as_ref())
            && self.weigh(policy, Holder::Session, &request)?.is_none()
            && self.action != Action::ListAllMyBuckets
        {
            return Err(Denied::OutsideSession);
        }
        Ok(allowed)
    }

    fn by_acls(&self, object: Option<&Attributes>) -> Option<Allowed<'a>> {
        let (_, rules) = self.bucket?;
        let acls = Acls {
            user: self.identity.map(|identity| &identity.user),
            bucket: &rules.grants,
            ownership: rules.ownership,
            object: object.and_then(|object| object.acl.as_ref()),
            ignores_public: self.named_only || rules.block.ignore_public_acls,
            in_snapshot: self.in_snapshot,
        };
        acls.allow(self.action).map(Allowed::Grant)
    }

    fn by_default(&self) -> Option<Allowed<'a>> {
        let identity = self.identity.filter(|_| self.bucket.is_none())?;
        let is_allowed = match self.action {
            Action::ListAllMyBuckets => true,
            // A bucket's owner has every right in it, so creating one would be a way around the user's policies.
            Action::CreateBucket => identity.policies.is_empty(),
            _ => false,
        };
        is_allowed.then_some(Allowed::ToAnyUser)
    }
}
