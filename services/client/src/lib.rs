//! The client side of a cluster, in three parts:
//!
//! - `rpc` has the clients of SCM, OM and the datanodes.
//! - [`blocks`] reads and writes the bytes of objects.
//! - `status` has the rules that judge a cluster: its health, its upgrade, and which nodes may stop.
//!
//! `blocks` and `status` both build on `rpc`, and do not use each other.

pub mod blocks;
mod rpc;
mod status;

pub use rpc::{ANY_MEMBER_HEADER, Cluster, MemberAnswers, Om, Scm, follow_addresses};
pub use status::{Capacity, ClusterStatus, NodeStatus, Problem, UpgradeStatus, require_software};
