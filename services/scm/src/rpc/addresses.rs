//! Takes each node's IP address, and hands out those of the others.

use ozone_proto::addresses_server::Addresses;
use ozone_proto::{AddressExchange, AddressPage, Reason, Role};
use tonic::{Request, Response};

use crate::Scm;
use crate::rpc::clients::Answer;

#[tonic::async_trait]
impl Addresses for Scm {
    async fn exchange(&self, request: Request<AddressExchange>) -> Answer<AddressPage> {
        let book = self.0.node.credential.addresses();
        if let Some(location) = &request.get_ref().own {
            // A gateway faces the outside, and must not be able to draw the calls between the other nodes to itself.
            if !matches!(request.extensions().get(), Some(Role::Scm | Role::Om | Role::Datanode)) {
                return Err(Reason::AccessDenied.because("only SCM, OM and datanodes advertise an IP address").into());
            }
            book.learn(location)?;
        }
        Ok(Response::new(book.page(request.get_ref().after.unwrap_or_default())))
    }
}
