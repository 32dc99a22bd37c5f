//! Targets of calls, what they want of a key, and the grants of an ACL.

use crate::{Acl, Grant, Grantee, GrantsRow, Permission, Target, Wanted, wanted};

impl Target {
    /// The target of a call that no S3 request stands behind, such as a command's.
    pub fn new(actor: &str, bucket: &str, key: &str) -> Self {
        Self { actor: actor.to_owned(), bucket: bucket.to_owned(), key: key.to_owned(), ..Self::default() }
    }
}

impl Wanted {
    /// What a read of these bytes needs. The range may reach past the object's end.
    pub fn range(start: u64, end: u64) -> Self {
        Self { bytes: Some(wanted::Bytes::Range(wanted::Range { start, end })), ..Self::default() }
    }
}

impl Grant {
    /// A grant to an owner or to a group.
    pub fn to(grantee: Grantee, permission: Permission) -> Self {
        Self { grantee: grantee.into(), permission: permission.into(), ..Self::default() }
    }

    pub fn to_user(user: &str, permission: Permission) -> Self {
        Self { user: user.to_owned(), ..Self::to(Grantee::User, permission) }
    }

    /// Whether the grant is to everyone, or to everyone who has an access key.
    pub fn is_public(&self) -> bool {
        matches!(self.grantee(), Grantee::Everyone | Grantee::SignedIn)
    }
}

impl Acl {
    /// The ACL of an object that was written without one.
    pub fn private() -> Self {
        Self { grants: vec![Grant::to(Grantee::Owner, Permission::FullControl)], ..Self::default() }
    }
}

impl GrantsRow {
    pub fn is_public(&self) -> bool {
        self.public_read || self.others.iter().any(Grant::is_public)
    }

    /// Whether the ACL gives anything to anyone but the bucket's owner.
    pub fn grants_anything(&self) -> bool {
        let is_to_owner = |grant: &Grant| matches!(grant.grantee(), Grantee::Owner | Grantee::BucketOwner);
        self.public_read || !self.readers.is_empty() || !self.writers.is_empty() || !self.others.iter().all(is_to_owner)
    }
}
