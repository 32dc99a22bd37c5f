//! Format versions. The software version is what a build can do; the apparent version is what it acts as.

use std::fmt;

use ozone_proto::Versions;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u32);

impl Version {
    pub const FIRST: Self = Self(100);
    pub const SOFTWARE: Self = Self(100);

    /// Reads a version from a message, in which none means the first.
    pub fn or_first(number: u32) -> Self {
        if number == 0 { Self::FIRST } else { Self(number) }
    }

    /// What a node reports when this is its apparent version.
    pub fn reported(self) -> Versions {
        Versions { software: Self::SOFTWARE.0, apparent: self.0 }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
