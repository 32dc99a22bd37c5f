//! What every ozone-rs process shares: ids, checksums, versions, tokens, settings, transport, telemetry and the
//! framework for background jobs.

pub mod audit;
pub mod background;
pub mod balance;
pub mod checksum;
pub mod clock;
pub mod disk;
pub mod ids;
pub mod limits;
pub mod live;
mod net;
pub mod node;
mod security;
pub mod settings;
pub mod telemetry;
pub mod version;

pub use net::members;
pub use security::{authority, master_key, tls, webhdfs_token};

/// The current IP address of each node, and the services that check it.
pub mod addresses {
    pub use crate::net::address_book::{AddressBook, Listing};
    pub use crate::net::identity::identity_service;
    pub use crate::net::reach::{MAX_REACH_ADDRESSES, Reach, reach_route};
}

/// Signed tokens, and the credential that attaches one to each call.
pub mod token {
    pub use crate::net::credential::Credential;
    pub use crate::security::token::{BadKeys, DataGuard, RoleGuard, TokenKeys, request_with};
}

/// gRPC channels and servers.
pub mod transport {
    pub use crate::net::channels::Channels;
    pub use crate::net::direct::{Attachment, DirectCall, DirectChannel, DirectConnection, FileRange};
    pub use crate::net::grpc::with_timeout;
    pub use crate::net::server::{ListenAddress, ListenError, serve};
}
