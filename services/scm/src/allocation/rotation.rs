//! Uses the open containers in turn, without a look at all of them for each lease.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ozone_core::ids::ContainerId;
use ozone_proto::ErasureCode;

/// How long a list of the usable containers is relied on. A container that closes is replaced within this time.
const RECOUNT_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Rotation {
    /// Counts the leases.
    pub turn: usize,
    /// For each code, the containers that took writes when they were last counted, and when that was.
    usable: HashMap<ErasureCode, (Vec<ContainerId>, Instant)>,
}

impl Rotation {
    pub fn remember(&mut self, code: ErasureCode, usable: Vec<ContainerId>, now: Instant) {
        self.usable.insert(code, (usable, now));
    }

    /// The container whose turn it is, if a recent count found as many as are wanted. It may have closed since.
    pub fn in_turn(&self, code: ErasureCode, wanted: usize, now: Instant) -> Option<ContainerId> {
        let (usable, counted) = self.usable.get(&code)?;
        let is_reliable = usable.len() >= wanted && now - *counted < RECOUNT_AFTER;
        usable.get(self.turn.checked_rem(usable.len())?).copied().filter(|_| is_reliable)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_is_used_only_while_it_is_recent_and_has_enough_containers_of_the_code() {
        let now = Instant::now();
        let mut rotation = Rotation { turn: 3, ..Rotation::default() };
        rotation.remember(ErasureCode::None, vec![ContainerId(7), ContainerId(8)], now);
        assert_eq!(rotation.in_turn(ErasureCode::None, 2, now), Some(ContainerId(8)));
        assert_eq!(rotation.in_turn(ErasureCode::None, 3, now), None);
        assert_eq!(rotation.in_turn(ErasureCode::None, 2, now + RECOUNT_AFTER), None);
        assert_eq!(rotation.in_turn(ErasureCode::Rs32, 1, now), None);
    }
}
