//! How the operator reaches a store.

use std::time::Duration;

use k8s_openapi::api::core::v1::Secret;
use ozone_client::Cluster;
use ozone_core::members::AddressError;
use ozone_core::token::Credential;
use ozone_proto::{Reason, Refusal};

use crate::context::Context;
use crate::identity::Identity;
use crate::names::{Names, Role};

/// For which a key that is rotated goes on working.
pub const KEY_OVERLAP: Duration = Duration::from_secs(24 * 3600);
const PATIENCE: Duration = Duration::from_secs(5);

/// A handle with an admin's rights. It is made for one pass, so no connection to a pod that has moved is kept.
pub fn connect(names: Names<'_>, identity: &Identity) -> Result<Cluster, AddressError> {
    Ok(Cluster::new(
        names.members(Role::Scm, identity.scm_members).parse()?,
        names.members(Role::Om, identity.om_members).parse()?,
        Credential::minted(identity.token_keys.clone(), ozone_proto::Role::Admin).trusting(identity.trust.clone()),
    ))
}

/// Also reads the identity. The inner error says why the store cannot be asked.
pub async fn reach(context: &Context, names: Names<'_>) -> kube::Result<Result<Cluster, Refusal>> {
    let secret = context.api::<Secret>(names.namespace).get_opt(&names.identity_secret()).await?;
    let store = match secret.as_ref().map(Identity::read) {
        None => Err(format!("there is no Secret {}", names.identity_secret())),
        Some(Err(error)) => Err(error.to_string()),
        Some(Ok(identity)) => connect(names, &identity).map_err(|error| error.to_string()),
    };
    Ok(store.map(|store| store.with_patience(PATIENCE)).map_err(|why| Reason::Unavailable.because(why)))
}
