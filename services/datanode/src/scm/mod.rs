//! The datanode's side of its protocol with SCM: it sends heartbeats, and runs the commands in the replies.

mod commands;
mod heartbeat;
