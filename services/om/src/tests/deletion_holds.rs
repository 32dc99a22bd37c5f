//! Tests the times and bounds of deletion holds. The model in `sharing` tests them among copies and snapshots.

use ozone_core::clock::millis;
use ozone_core::limits::{LEASE_IDS, MAX_DELETION_HOLD, MAX_DELETION_HOLDS, MIN_PART_BYTES};
use ozone_proto::om_command::{AddLease, Command, HoldDeletions};
use ozone_proto::{Empty, Reason};

use super::{FIRST_ID, Fixture};
use crate::blocks::deletion_holds::{self, CHECKPOINT_WINDOW};
use crate::blocks::garbage::{self, HeldPrefix};

impl Fixture {
    fn hold(&self, name: &str, duration_ms: u64) -> Result<(), Reason> {
        self.run(Command::HoldDeletions(HoldDeletions { name: name.into(), duration_ms })).map(drop)
    }

    /// Adds the lease with this number, and writes a key under it.
    fn put_under_lease(&mut self, lease: u64, key: &str) {
        self.next_id = lease * FIRST_ID;
        let lease = AddLease { container: 1, first_local_id: self.next_id, count: LEASE_IDS, duration_ms: 1 };
        self.run(Command::AddLease(lease)).unwrap();
        self.put(key).unwrap();
    }
}

#[test]
fn a_hold_keeps_what_is_deleted_after_its_start_until_its_end_which_placing_it_again_moves() {
    let mut om = Fixture::finalized();
    ["before", "after"].into_iter().for_each(|key| drop(om.put(key).unwrap()));
    om.delete("before");
    om.now_ms = 10;
    om.hold("backup", 100).unwrap();
    om.delete("after");
    om.now_ms = 50;
    om.hold("backup", 200).unwrap();
    let [listed] = &deletion_holds::list(&om.database, 60).unwrap()[..] else { panic!("there is not one hold") };
    assert_eq!((&listed.name[..], listed.started_at_ms, listed.left_ms), ("backup", 10, 190));

    let mut prefix = HeldPrefix::default();
    let passes = [60, 249, 249, 250].map(|now_ms| {
        om.now_ms = now_ms;
        om.run(Command::ExpireDeletionHolds(Empty {})).unwrap();
        let batch = garbage::due_entries(&om.database.view(), u64::MAX, 0, &mut prefix, |_| false).unwrap();
        (batch.held_bytes / MIN_PART_BYTES, om.finish(batch))
    });
    assert_eq!(passes, [(1, vec![FIRST_ID]), (1, vec![]), (1, vec![]), (0, vec![FIRST_ID + 1])]);
}

#[test]
fn blocks_that_are_leased_long_after_a_hold_are_freed_as_usual_unless_it_is_placed_again() {
    let mut om = Fixture::finalized();
    om.hold("backup", millis(MAX_DELETION_HOLD)).unwrap();
    om.now_ms = millis(CHECKPOINT_WINDOW) - 1;
    om.put_under_lease(3, "in the window");
    om.now_ms += 1;
    om.put_under_lease(2, "out of order");
    om.put_under_lease(4, "late");
    om.put_under_lease(5, "in the second try");
    ["in the window", "out of order", "late"].into_iter().for_each(|key| om.delete(key));
    assert_eq!(om.drain(None), [4 * FIRST_ID]);

    om.hold("backup", 1).unwrap();
    om.delete("in the second try");
    assert_eq!(om.drain(None), [0; 0]);
}

#[test]
fn holds_are_bounded_in_name_length_and_number() {
    let om = Fixture::finalized();
    let too_long = millis(MAX_DELETION_HOLD) + 1;
    for (name, duration_ms) in [("", 1), ("a b", 1), (&"a".repeat(513), 1), ("a", 0), ("a", too_long)] {
        assert_eq!(om.hold(name, duration_ms), Err(Reason::InvalidArgument), "{name} {duration_ms}");
    }
    (0..MAX_DELETION_HOLDS).for_each(|number| om.hold(&number.to_string(), 1).unwrap());
    assert_eq!([om.hold("more", 1), om.hold("0", 2)], [Err(Reason::InvalidArgument), Ok(())]);
}
