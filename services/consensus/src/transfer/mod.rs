//! Brings the whole state, with its snapshots, to a member that is too far behind for the log.
//!
//! Files that never change go first, in batches and with no lock. Each file crosses once, under an id, however many
//! snapshots link to it. The last batch has what is left, and the map from paths to ids.

mod archive;
mod inbox;
mod planner;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;

use std::io;

pub use receiver::Receiver;
pub use sender::Sender;

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}
