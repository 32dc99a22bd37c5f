//! How processes find and call each other.
//!
//! A node's address is a `HOST:PORT` that never changes. On Kubernetes the IP address behind it changes with each new
//! pod, and DNS may return the old one for half a minute. So each node tells SCM its IP address, and every process
//! keeps a copy of what SCM has been told in its address book.

mod accept;
pub mod address_book;
pub mod channels;
pub mod credential;
mod dial;
pub mod direct;
pub mod grpc;
pub mod identity;
pub mod members;
pub mod reach;
pub mod server;
