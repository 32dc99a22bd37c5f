//! Turns the ACL that a request names into the one that is stored with the object, and decides who owns the object.

use ozone_consensus::Fault;
use ozone_policy::Action;
use ozone_proto::{Acl, Grant, Grantee, Ownership, Permission, Reason, Refusal};
use ozone_tables::Source;

use super::acl::Granted;
use super::check::{Check, Place};
use super::decide::{Allowed, Denied, Holder, Statement};
use crate::namespace::access::{acls_disabled, check_may_be_public, stamp_grants};

fn is_to_bucket_owner(grant: &Grant, place: &Place) -> bool {
    grant.grantee() == Grantee::BucketOwner || (grant.grantee() == Grantee::User && grant.user == place.row.owner)
}

fn lets_others_in(grants: &[Grant], place: &Place) -> bool {
    grants.iter().any(|grant| grant.grantee() != Grantee::Owner && !is_to_bucket_owner(grant, place))
}

/// `allowed` is why the caller may write the object.
fn require_to_share(check: &Check<'_>, key: &str, allowed: Allowed<'_>) -> Result<(), Refusal> {
    match check.answer(Action::PutObjectAcl, key, None) {
        // WRITE on a bucket includes choosing the ACL of what is written.
        Err(Denied::NotAllowed) if matches!(allowed, Allowed::Grant(_)) => Ok(()),
        answer => answer.map(drop).map_err(|denied| check.refusal(Action::PutObjectAcl, denied)),
    }
}

/// Fails unless the caller may put new bytes under an object's ACL. Another guest as the owner counts as a grant to it.
pub fn require_to_keep(check: &Check<'_>, key: &str, allowed: Allowed<'_>, acl: &Acl) -> Result<(), Refusal> {
    let place = check.place()?;
    let is_anothers = !acl.owner.is_empty() && check.identity.as_ref().is_none_or(|it| it.user.name != acl.owner);
    if place.rules.ownership == Ownership::BucketOwnerEnforced || !(is_anothers || lets_others_in(&acl.grants, place)) {
        return Ok(());
    }
    if place.rules.block.block_public_acls && acl.grants.iter().any(Grant::is_public) {
        let message = "the object's ACL is public, and the bucket's public access block has BlockPublicAcls";
        return Err(Reason::AccessDenied.because(message));
    }
    require_to_share(check, key, allowed)
}

/// Whether a writer who was let in this way becomes the owner of its object. On AWS those are the writers of other
/// accounts. Without ownership controls a grant by name makes no owner, because writing must not give reading there.
fn writer_owns(ownership: Ownership, allowed: Allowed<'_>, names_acl: bool, hands_over: bool) -> bool {
    let is_guest = matches!(allowed, Allowed::Grant(_) | Allowed::Statement(Statement { holder: Holder::Bucket, .. }));
    match ownership {
        Ownership::Unset => names_acl && allowed == Allowed::Grant(Granted::ToPublic),
        Ownership::ObjectWriter => is_guest,
        Ownership::BucketOwnerPreferred => is_guest && !hands_over,
        Ownership::BucketOwnerEnforced => false,
    }
}

fn checked(source: &impl Source, place: &Place, mut grants: Vec<Grant>) -> Result<Vec<Grant>, Fault> {
    if grants.iter().any(Grant::is_public) {
        check_may_be_public(source, &place.row)?;
    }
    stamp_grants(source, &mut grants)?;
    Ok(grants)
}

/// The ACL of a new object, or `None` if the object is the bucket owner's and has no grants of its own. `allowed` is why
/// the caller may write the object.
pub fn for_new_object(
    source: &impl Source,
    check: &Check<'_>,
    key: &str,
    allowed: Allowed<'_>,
    requested: Option<Acl>,
) -> Result<Option<Acl>, Fault> {
    let place = check.place()?;
    let grants = requested.as_ref().map_or(&[][..], |acl| &acl.grants);
    let hands_over =
        grants.iter().any(|grant| is_to_bucket_owner(grant, place) && grant.permission() == Permission::FullControl);
    let shares = lets_others_in(grants, place);
    let ownership = place.rules.ownership;
    if ownership == Ownership::BucketOwnerEnforced && requested.is_some() && (shares || !hands_over) {
        return Err(acls_disabled(&place.row).into());
    }
    if shares {
        require_to_share(check, key, allowed)?;
    }
    let names_acl = requested.as_ref().is_some_and(|acl| acl.grants != Acl::private().grants);
    let owner = check.identity.as_ref().filter(|_| writer_owns(ownership, allowed, names_acl, hands_over));
    if !shares && owner.is_none() {
        return Ok(None);
    }
    Ok(Some(Acl {
        grants: checked(source, place, requested.unwrap_or_else(Acl::private).grants)?,
        owner: owner.map_or(String::new(), |owner| owner.user.name.clone()),
        owner_since_ms: owner.map_or(0, |owner| owner.user.created_at_ms),
        excludes_bucket_readers: false,
    }))
}

/// The ACL that replaces an object's `current` one. The object keeps its owner.
pub fn replacement(
    source: &impl Source,
    check: &Check<'_>,
    current: Option<&Acl>,
    grants: Vec<Grant>,
) -> Result<Acl, Fault> {
    let place = check.place()?;
    if place.rules.ownership == Ownership::BucketOwnerEnforced {
        return Err(acls_disabled(&place.row).into());
    }
    let grants = checked(source, place, grants)?;
    Ok(Acl { grants, excludes_bucket_readers: true, ..current.cloned().unwrap_or_default() })
}
