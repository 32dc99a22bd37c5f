//! The gRPC service that learns each node's IP address, and tells it those of the others.

use ozone_core::token::Credential;
use ozone_proto::addresses_server::Addresses;
use ozone_proto::{AddressExchange, AddressPage, Reason, Role};
use tonic::{Request, Response};

use crate::rpc::Answer;

/// Serves this member's address book.
pub struct AddressService {
    pub credential: Credential,
}

#[tonic::async_trait]
impl Addresses for AddressService {
    async fn exchange(&self, request: Request<AddressExchange>) -> Answer<AddressPage> {
        let book = self.credential.addresses();
        if let Some(location) = &request.get_ref().own {
            // A gateway is exposed to outside clients, so it must not be able to redirect other nodes' calls to itself.
            if !matches!(request.extensions().get(), Some(Role::Scm | Role::Om | Role::Datanode)) {
                return Err(Reason::AccessDenied.because("only SCM, OM and datanodes advertise an IP address").into());
            }
            book.learn(location)?;
        }
        Ok(Response::new(book.page(request.get_ref().after.unwrap_or_default())))
    }
}
