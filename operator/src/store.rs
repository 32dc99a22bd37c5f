//! How the operator reaches a store.

use ozone_client::Cluster;
use ozone_core::members::AddressError;
use ozone_core::token::Credential;

use crate::identity::Identity;
use crate::names::{Names, Role};

/// A handle with an admin's rights. It is made for one pass, so no connection to a pod that has moved is kept.
pub fn connect(names: Names<'_>, identity: &Identity) -> Result<Cluster, AddressError> {
    Ok(Cluster::new(
        names.members(Role::Scm, identity.scm_members).parse()?,
        names.members(Role::Om, identity.om_members).parse()?,
        Credential::minted(identity.token_keys.clone(), ozone_proto::Role::Admin),
    ))
}
