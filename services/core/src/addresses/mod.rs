//! Where the nodes are now.
//!
//! A node's address is a `HOST:PORT` that never changes. On Kubernetes the IP address behind it changes with each new
//! pod, and DNS may give the old one for half a minute. So each node tells SCM its IP address, and every process keeps
//! a copy of what SCM has been told.

mod book;
mod identity;
mod reach;

pub use book::{AddressBook, Listing};
pub use identity::identity_service;
pub use reach::{MAX_REACH_ADDRESSES, Reach, reach_route};
