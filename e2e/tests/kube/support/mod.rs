//! What the tests stand on: the command-line tools, the installed operator, namespaces and stores.

mod namespace;
mod release;
mod s3;
mod store;
mod tools;

pub use namespace::Namespace;
pub use release::Operator;
pub use store::{Store, tiny};
pub use tools::{eventually, example, helm, image, kubectl, repository, text};
