//! What the ACLs of a bucket and of an object allow.

use ozone_policy::Action;
use ozone_proto::{Acl, Grant, Grantee, GrantsRow, Ownership, Permission, UserRow};

/// The kind of grant that allows a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Granted {
    /// The bucket's ACL names the user.
    ByName,
    /// The bucket's ACL has a grant to a public group.
    ToPublic,
    /// The object's own ACL allows it.
    OnObject,
}

/// The ACLs that bear on one request, and who makes it.
pub struct Acls<'a> {
    /// The user is `None` for an anonymous request.
    pub user: Option<&'a UserRow>,
    pub bucket: &'a GrantsRow,
    pub ownership: Ownership,
    pub object: Option<&'a Acl>,
    /// Grants to the public groups do not count.
    pub ignores_public: bool,
    /// The object is in a snapshot. Its own grants may have been taken back since, so they do not count.
    pub in_snapshot: bool,
}

impl Acls<'_> {
    pub fn allow(&self, action: Action) -> Option<Granted> {
        if self.ownership == Ownership::BucketOwnerEnforced {
            return None;
        }
        match action {
            Action::ListBucket | Action::ListBucketVersions => self.on_bucket(Permission::Read),
            Action::GetBucketLocation | Action::GetBucketVersioning => {
                self.on_bucket(Permission::Read).or_else(|| self.on_bucket(Permission::Write))
            }
            Action::GetBucketAcl => self.on_bucket(Permission::ReadAcp),
            Action::PutBucketAcl => self.on_bucket(Permission::WriteAcp),
            // As on AWS, WRITE does not let a grantee remove a version for good.
            Action::PutObject
            | Action::DeleteObject
            | Action::PutObjectTagging
            | Action::DeleteObjectTagging
            | Action::PutObjectVersionTagging
            | Action::DeleteObjectVersionTagging
            | Action::AbortMultipartUpload
            | Action::ListMultipartUploadParts
            | Action::ListBucketMultipartUploads => self.on_bucket(Permission::Write),
            Action::GetObject | Action::GetObjectAttributes => {
                self.as_bucket_reader().or_else(|| self.on_object(Permission::Read))
            }
            Action::GetObjectTagging => self.as_bucket_reader(),
            Action::GetObjectVersion | Action::GetObjectVersionAttributes => {
                self.as_named_reader().or_else(|| self.on_object(Permission::Read))
            }
            Action::GetObjectVersionTagging => self.as_named_reader(),
            Action::GetObjectAcl | Action::GetObjectVersionAcl => self.on_object(Permission::ReadAcp),
            Action::PutObjectAcl | Action::PutObjectVersionAcl => self.on_object(Permission::WriteAcp),
            _ => None,
        }
    }

    /// READ on a bucket also covers its objects, unless the bucket or the object has asked for the rules of AWS.
    fn as_bucket_reader(&self) -> Option<Granted> {
        let is_excluded = self.object.is_some_and(|acl| acl.excludes_bucket_readers);
        self.on_bucket(Permission::Read).filter(|_| self.ownership == Ownership::Unset && !is_excluded)
    }

    /// Versions hold what was replaced or deleted, so a public READ on the bucket does not cover them.
    fn as_named_reader(&self) -> Option<Granted> {
        self.as_bucket_reader().filter(|granted| *granted == Granted::ByName)
    }

    fn on_bucket(&self, permission: Permission) -> Option<Granted> {
        let GrantsRow { readers, writers, public_read, others, .. } = self.bucket;
        let listed: &[String] = match permission {
            Permission::Read => readers,
            Permission::Write => writers,
            _ => &[],
        };
        let mut others = others.iter().filter(|grant| gives(grant, permission));
        if self.user.is_some_and(|user| listed.contains(&user.name)) || others.clone().any(|grant| self.names(grant)) {
            return Some(Granted::ByName);
        }
        let is_public_read = permission == Permission::Read && *public_read && !self.ignores_public;
        (is_public_read || others.any(|grant| self.is_in_group(grant))).then_some(Granted::ToPublic)
    }

    fn on_object(&self, permission: Permission) -> Option<Granted> {
        let acl = self.object.filter(|_| !self.in_snapshot)?;
        let owns = self.is_user(&acl.owner, acl.owner_since_ms);
        let reaches =
            |grant: &Grant| self.names(grant) || self.is_in_group(grant) || (owns && grant.grantee() == Grantee::Owner);
        // An object's owner can always read and change its ACL.
        let is_allowed = (owns && permission != Permission::Read)
            || acl.grants.iter().any(|grant| gives(grant, permission) && reaches(grant));
        is_allowed.then_some(Granted::OnObject)
    }

    fn is_user(&self, name: &str, since_ms: u64) -> bool {
        self.user.is_some_and(|user| user.name == name && user.created_at_ms == since_ms)
    }

    fn names(&self, grant: &Grant) -> bool {
        grant.grantee() == Grantee::User && self.is_user(&grant.user, grant.user_since_ms)
    }

    fn is_in_group(&self, grant: &Grant) -> bool {
        match grant.grantee() {
            Grantee::Everyone => !self.ignores_public,
            Grantee::SignedIn => !self.ignores_public && self.user.is_some(),
            _ => false,
        }
    }
}

fn gives(grant: &Grant, permission: Permission) -> bool {
    grant.permission() == permission || grant.permission() == Permission::FullControl
}
