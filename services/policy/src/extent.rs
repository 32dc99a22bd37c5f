//! What is needed to judge many requests at once, such as those on all keys under a prefix.

use std::ops::Not;

/// The ways in which the requests that are judged together may differ from the one that stands for them.
#[derive(Clone, Copy, Debug)]
pub struct Unknown<'a> {
    /// The request's key stands for itself and for every key that starts with it.
    pub key_is_prefix: bool,
    /// The condition keys whose names start in one of these ways may have any value, or none. Names are in lower case.
    pub condition_keys: &'a [&'a str],
}

/// For how many of those requests something holds. The order makes `min` a logical and, and `max` a logical or.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Extent {
    Never,
    /// It may hold for any number of them. This is also the answer when finding out would be too hard.
    Maybe,
    Always,
}

impl From<bool> for Extent {
    fn from(holds: bool) -> Self {
        if holds { Self::Always } else { Self::Never }
    }
}

impl Not for Extent {
    type Output = Self;

    fn not(self) -> Self {
        match self {
            Self::Never => Self::Always,
            Self::Maybe => Self::Maybe,
            Self::Always => Self::Never,
        }
    }
}
