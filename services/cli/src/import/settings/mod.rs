//! A bucket's settings: which of them carry over, and in what order they are written.

mod documents;
mod lifecycle;
mod plan;
mod policy;
mod protection;
mod read;
mod unsupported;
mod write;

pub use self::documents::{Settings, Tagging};
pub use self::plan::Wanted;
pub use self::protection::Versioning;
pub use self::read::{read_source, read_target};
pub use self::write::Writer;
