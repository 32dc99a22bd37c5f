//! The RPC clients. Those of SCM and OM follow their Raft group's leader; that of a datanode moves single chunks.

mod addresses;
mod backup;
mod batcher;
mod cluster;
pub(crate) mod datanode;
mod followers;
pub(crate) mod group;
mod history;
mod identity;
mod keyring;
mod membership;
mod om;
mod scm;

pub use addresses::follow_addresses;
pub use cluster::Cluster;
pub use group::{ANY_MEMBER_HEADER, MemberAnswers};
pub use om::Om;
pub use scm::Scm;
