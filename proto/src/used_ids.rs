//! Combines what several nodes know of the ids in use.

use crate::UsedIds;

impl UsedIds {
    /// Takes the higher of the two values for each kind of id.
    pub fn highest(self, other: Self) -> Self {
        Self { container: self.container.max(other.container), block: self.block.max(other.block) }
    }
}
