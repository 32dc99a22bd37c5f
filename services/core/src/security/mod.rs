//! How processes prove who they are: callers by signed tokens, and servers by TLS certificates.

pub mod authority;
pub mod tls;
pub mod token;
