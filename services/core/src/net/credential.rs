//! What a process needs in order to call another: its token, the authorities that it trusts, and its address book.

use std::time::Duration;

use ozone_proto::Role;
use ozone_proto::claims::Grant;
use tonic::Request;

use super::address_book::AddressBook;
use crate::live::Live;
use crate::security::tls::Trust;
use crate::security::token::{TokenKeys, request_with};

#[derive(Clone)]
enum Proof {
    Minted(TokenKeys, Role),
    Given(Live<String>),
}

/// How a process proves its role, to which servers, and where it finds them. Clones share one address book.
#[derive(Clone)]
pub struct Credential {
    proof: Proof,
    trust: Option<Trust>,
    addresses: AddressBook,
}

impl Credential {
    pub fn minted(keys: TokenKeys, role: Role) -> Self {
        Self { proof: Proof::Minted(keys, role), trust: None, addresses: AddressBook::default() }
    }

    pub fn given(token: &str) -> Self {
        Self::following(Live::new(token.to_owned()))
    }

    /// For a token that may be replaced.
    pub fn following(token: Live<String>) -> Self {
        Self { proof: Proof::Given(token), trust: None, addresses: AddressBook::default() }
    }

    /// With a trust, servers are reached over TLS only.
    pub fn trusting(self, trust: Option<Trust>) -> Self {
        Self { trust, ..self }
    }

    pub(crate) fn trust(&self) -> Option<&Trust> {
        self.trust.as_ref()
    }

    pub fn addresses(&self) -> &AddressBook {
        &self.addresses
    }

    /// A copy with an empty address book.
    pub(crate) fn without_addresses(&self) -> Self {
        Self { addresses: AddressBook::default(), ..self.clone() }
    }

    pub fn request<T>(&self, message: T) -> Request<T> {
        match &self.proof {
            Proof::Minted(keys, role) => request_with(&keys.mint(Grant::Role((*role).into()), Duration::ZERO), message),
            Proof::Given(token) => request_with(token.get().trim_start_matches('\u{feff}').trim(), message),
        }
    }
}

#[cfg(test)]
mod tests {
    use ozone_proto::{Reason, Refusal};
    use tonic::service::Interceptor;

    use super::*;

    fn admitted(keys: &TokenKeys, request: Request<()>) -> Result<(), Reason> {
        keys.admit(&[Role::Om]).call(request).map(drop).map_err(|status| Refusal::from(status).reason())
    }

    #[test]
    fn a_guard_admits_only_its_roles_from_its_cluster() {
        let keys = TokenKeys::generate();
        let as_role = |keys: &TokenKeys, role| Credential::minted(keys.clone(), role).request(());
        assert_eq!(admitted(&keys, as_role(&keys, Role::Om)), Ok(()));
        assert_eq!(admitted(&keys, as_role(&keys, Role::Gateway)), Err(Reason::AccessDenied));
        assert_eq!(admitted(&keys, as_role(&TokenKeys::generate(), Role::Om)), Err(Reason::BadToken));
        assert_eq!(admitted(&keys, Request::new(())), Err(Reason::BadToken));
        let block_token = keys.write_token(1, 1, 1, Duration::ZERO);
        assert_eq!(admitted(&keys, request_with(&block_token, ())), Err(Reason::AccessDenied));
    }
}
