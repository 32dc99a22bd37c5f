//! How processes prove who they are: callers by signed tokens, and servers by TLS certificates. The master keys,
//! which protect what is stored, are here too.

pub mod authority;
pub mod master_key;
pub mod tls;
pub mod token;
pub mod webhdfs_token;
