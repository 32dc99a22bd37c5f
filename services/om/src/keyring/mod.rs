//! The keyring, which protects the data keys of objects and the secret keys of users.
//!
//! A *master key* comes from a file, and wraps the *cluster keys*, which are rows. A cluster key wraps data keys and
//! secret keys. The leader wraps before it proposes and unwraps after it reads, so applying a command needs no key.
//!
//! The keys themselves are in `key_store`. `rotation` is how the leader creates the keyring and changes its master key,
//! and `workers` runs that and checks each member's file. `objects` and `secrets` are what the request handlers call.

mod objects;
mod rotation;
mod secrets;
#[cfg(test)]
mod tests;
mod workers;

pub use self::objects::{
    check_encryption, check_write, effective_rule, prepare_write, unwrap_runs, withhold_keys, wrap_runs,
};
pub use self::rotation::{replace_lost_key, status};
pub use self::secrets::{issue_access_key, reveal};
pub use self::workers::{KeyringKeeper, MasterKeyWatcher, check_master_key};
