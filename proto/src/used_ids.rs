//! Combines what several nodes know of the ids in use.

use crate::UsedIds;

impl UsedIds {
    pub fn highest(self, other: Self) -> Self {
        Self { container: self.container.max(other.container), block: self.block.max(other.block) }
    }
}
