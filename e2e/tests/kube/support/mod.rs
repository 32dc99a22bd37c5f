//! Support for the Kubernetes tests: the command-line tools, the installed operator, namespaces and stores.

mod kubelet;
mod namespace;
mod partition;
mod release;
mod s3;
mod store;
mod tools;
mod upgrade;
mod watch;

pub use kubelet::StoppedKubelet;
pub use namespace::Namespace;
pub use partition::Partition;
pub use release::Operator;
pub use store::{Store, tiny};
pub use tools::{eventually, example, helm, image, kubectl, repository, text};
pub use upgrade::{Upgrade, crashing_image, previous_image};
pub use watch::{History, Pods};
