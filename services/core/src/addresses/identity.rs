//! Tells a caller which node it has reached.

use ozone_proto::identity_server::{Identity, IdentityServer};
use ozone_proto::{Empty, NodeLocation, Role};
use tonic::service::interceptor::InterceptedService;
use tonic::{Request, Response, Status};

use super::AddressBook;
use crate::token::{RoleGuard, TokenKeys};

/// The service that every gRPC server of a cluster offers to all of its roles.
pub fn identity_service(
    book: &AddressBook,
    keys: &TokenKeys,
) -> InterceptedService<IdentityServer<AddressBook>, RoleGuard> {
    IdentityServer::with_interceptor(book.clone(), keys.admit(&Role::ALL))
}

#[tonic::async_trait]
impl Identity for AddressBook {
    async fn identify(&self, _: Request<Empty>) -> Result<Response<NodeLocation>, Status> {
        Ok(Response::new(self.own().unwrap_or_default()))
    }
}
