//! Chooses the replica to move so that use evens out. SCM applies this to datanodes, and a datanode to its volumes.
//!
//! Every move lowers the sum of `used² / capacity` over all places, which is least when all are equally full. So no
//! series of moves can return to an earlier state, whatever the capacities are.

use ozone_proto::{ReplicaReport, VolumeReport};

/// Roughly what a block takes on a volume besides its bytes: a frame header, a leaf in the tree and a row in the index.
const BYTES_PER_BLOCK: u64 = 128;
/// A move must still even things out if the replica turns out to be this much larger than was estimated.
const SIZE_MARGIN: f64 = 1.125;
/// A move leaves this share of the target's capacity free, unless the source has even less. Use alone does not show
/// that a disk is nearly full of other programs' files.
const KEPT_FREE_PERCENT: f64 = 10.0;
/// How many of the emptiest places are tried as the target of one replica. This bounds the work in a large cluster.
const MAX_TARGETS: usize = 64;

/// The space that a copy of this replica is expected to take.
pub fn replica_bytes(report: &ReplicaReport) -> u64 {
    report.live_bytes.saturating_add(report.live_blocks.saturating_mul(BYTES_PER_BLOCK))
}

/// The space of one place, which is a datanode or a volume, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub capacity: u64,
    pub used: u64,
    pub room: u64,
    /// The largest replica that fits on one volume, beside what open containers are promised.
    pub largest_fit: u64,
}

impl Usage {
    /// Adds up the volumes that have not failed.
    pub fn of<'a>(volumes: impl IntoIterator<Item = &'a VolumeReport>) -> Self {
        volumes.into_iter().filter(|volume| !volume.failed).fold(Self::default(), |sum, volume| Self {
            capacity: sum.capacity.saturating_add(volume.capacity),
            used: sum.used.saturating_add(volume.used),
            room: sum.room.saturating_add(volume.room),
            largest_fit: sum.largest_fit.max(volume.room.saturating_sub(volume.committed)),
        })
    }

    fn percent_of_capacity(self, bytes: u64) -> f64 {
        100.0 * bytes as f64 / self.capacity.max(1) as f64
    }

    pub fn used_percent(self) -> f64 {
        self.percent_of_capacity(self.used)
    }

    /// The usage once a replica of this size has arrived.
    pub fn with(self, bytes: u64) -> Self {
        let [room, largest_fit] = [self.room, self.largest_fit].map(|free| free.saturating_sub(bytes));
        Self { used: self.used.saturating_add(bytes), room, largest_fit, ..self }
    }

    /// The usage once a replica of this size has left.
    pub fn without(self, bytes: u64) -> Self {
        Self { used: self.used.saturating_sub(bytes), room: self.room.saturating_add(bytes), ..self }
    }
}

/// The size of the move that would make the two places equally full. Any move of less than twice that brings them
/// closer.
fn ideal_bytes(from: Usage, to: Usage) -> f64 {
    (from.used_percent() - to.used_percent()) / (from.percent_of_capacity(1) + to.percent_of_capacity(1))
}

fn is_worth_moving(bytes: u64, from: Usage, to: Usage) -> bool {
    let kept_free = KEPT_FREE_PERCENT.min(from.percent_of_capacity(from.room));
    (1..=to.largest_fit).contains(&bytes)
        && bytes as f64 * SIZE_MARGIN < 2.0 * ideal_bytes(from, to)
        && to.percent_of_capacity(to.with(bytes).room) >= kept_free
}

/// A replica to move, with the positions of its source and its target in the list of places.
#[derive(Debug, PartialEq, Eq)]
pub struct Choice<R> {
    pub replica: R,
    pub bytes: u64,
    pub from: usize,
    pub to: usize,
}

/// A set of places, and how far each may lie from their common use.
pub struct Balance {
    places: Vec<Usage>,
    /// The use of all places together.
    pub used_percent: f64,
    threshold_percent: f64,
}

impl Balance {
    pub fn new(places: Vec<Usage>, threshold_percent: u64) -> Self {
        let total = |bytes: fn(&Usage) -> u64| places.iter().map(|place| bytes(place) as f64).sum::<f64>();
        let used_percent = 100.0 * total(|place| place.used) / total(|place| place.capacity).max(1.0);
        Self { places, used_percent, threshold_percent: threshold_percent as f64 }
    }

    /// By how many percentage points the place is fuller than all together. The result is negative if it is emptier.
    pub fn excess_percent(&self, place: Usage) -> f64 {
        place.used_percent() - self.used_percent
    }

    /// The positions of the places that lie beyond the threshold.
    pub fn outliers(&self) -> impl Iterator<Item = usize> {
        (0..self.places.len()).filter(|at| self.excess_percent(self.places[*at]).abs() > self.threshold_percent)
    }

    /// Whether the source is too full or the target too empty, and the two are far enough apart to be worth the work.
    fn needs_move(&self, from: Usage, to: Usage) -> bool {
        let beyond = self.excess_percent(from).max(-self.excess_percent(to));
        beyond.min(from.used_percent() - to.used_percent()) > self.threshold_percent
    }

    /// Chooses the next move: from the fullest place that has one, and of the size that evens out the most.
    ///
    /// `replicas_on` lists a place's replicas with their sizes. `pick_target` gets a replica, its place, and the places
    /// to which moving it would help, the emptiest first. It returns one that the replica may go to.
    pub fn choose<R>(
        &self,
        mut replicas_on: impl FnMut(usize) -> Vec<(R, u64)>,
        mut pick_target: impl FnMut(&R, usize, &[usize]) -> Option<usize>,
    ) -> Option<Choice<R>> {
        let places = &self.places;
        let mut emptiest_first = Vec::from_iter(0..places.len());
        emptiest_first.sort_by(|one, other| places[*one].used_percent().total_cmp(&places[*other].used_percent()));
        emptiest_first.iter().rev().find_map(|&from| {
            let targets = emptiest_first.iter().copied().filter(|to| self.needs_move(places[from], places[*to]));
            let targets: Vec<_> = targets.take(MAX_TARGETS).collect();
            let ideal = ideal_bytes(places[from], places[*targets.first()?]) as u64;
            let mut replicas = replicas_on(from);
            replicas.sort_by_key(|(_, bytes)| bytes.abs_diff(ideal));
            replicas.into_iter().find_map(|(replica, bytes)| {
                let helped = targets.iter().copied().filter(|to| is_worth_moving(bytes, places[from], places[*to]));
                let helped = Some(Vec::from_iter(helped)).filter(|helped| !helped.is_empty())?;
                let to = pick_target(&replica, from, &helped)?;
                Some(Choice { replica, bytes, from, to })
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn place(used: u64, capacity: u64) -> Usage {
        Usage { capacity, used, room: capacity.saturating_sub(used), largest_fit: capacity.saturating_sub(used) }
    }

    /// Every place has one replica of each of these sizes. Returns the source, the target and the size of the move.
    fn choose(places: &[Usage], sizes: &[u64]) -> Option<(usize, usize, u64)> {
        let replicas = |_| sizes.iter().map(|bytes| ((), *bytes)).collect();
        let choice = Balance::new(places.to_vec(), 10).choose(replicas, |(), _, targets| Some(targets[0]))?;
        Some((choice.from, choice.to, choice.bytes))
    }

    #[test]
    fn a_move_goes_from_the_fullest_to_the_emptiest_while_one_of_them_is_beyond_the_threshold() {
        for (used, sizes, expected) in [
            (&[50, 52, 50, 0][..], &[5, 20, 40][..], Some((1, 3, 20))),
            (&[45, 45, 45, 33], &[5], None),
            (&[45, 45, 46, 25], &[11], Some((2, 3, 11))),
            (&[70, 50, 49, 50], &[5], Some((0, 2, 5))),
            // Moving this replica would only swap the two.
            (&[30, 0], &[30], None),
            (&[30, 0], &[0], None),
        ] {
            let places: Vec<_> = used.iter().map(|used| place(*used, 100)).collect();
            assert_eq!(choose(&places, sizes), expected, "{used:?} with {sizes:?}");
        }
    }

    #[test]
    fn use_is_measured_against_each_places_own_capacity() {
        assert_eq!(choose(&[place(500, 1000), place(50, 100)], &[10]), None);
        assert_eq!(choose(&[place(200, 1000), place(50, 100)], &[10]), Some((1, 0, 10)));
    }

    #[test]
    fn a_target_is_not_filled_up_when_other_files_have_taken_its_room() {
        let crowded = |room| Usage { room, largest_fit: room, ..place(0, 100) };
        assert_eq!(choose(&[place(60, 100), crowded(20)], &[10]), Some((0, 1, 10)));
        assert_eq!(choose(&[place(60, 100), crowded(15)], &[10]), None);
        // Both are on one filesystem that is nearly full, so a move would free nothing.
        assert_eq!(choose(&[Usage { room: 8, ..place(60, 100) }, crowded(8)], &[5]), None);
        assert_eq!(choose(&[place(60, 100), Usage { largest_fit: 9, ..place(0, 100) }], &[10]), None);
    }

    #[test]
    fn moves_end_without_repeating_a_state_and_small_replicas_always_reach_the_threshold() {
        for seed in 0..500 {
            let mut random = SmallRng::seed_from_u64(seed);
            let largest = [20, 900][seed as usize % 2];
            let capacities: Vec<u64> =
                (0..random.random_range(2..8)).map(|_| random.random_range(1000..9000)).collect();
            let mut held = vec![Vec::new(); capacities.len()];
            for (replicas, capacity) in held.iter_mut().zip(&capacities) {
                let goal = random.random_range(0..capacity * 8 / 10);
                while replicas.iter().sum::<u64>() < goal {
                    replicas.push(random.random_range(1..largest));
                }
            }
            let mut seen = HashSet::new();
            loop {
                let used: Vec<u64> = held.iter().map(|replicas| replicas.iter().sum()).collect();
                let places = used.iter().zip(&capacities).map(|(used, capacity)| place(*used, *capacity));
                let balance = Balance::new(places.collect(), 10);
                assert!(seen.insert(used), "seed {seed} oscillates");
                let replicas = |at: usize| held[at].iter().copied().enumerate().collect();
                let Some(choice) = balance.choose(replicas, |_, _, targets| Some(targets[0])) else {
                    assert!(largest > 20 || balance.outliers().next().is_none(), "seed {seed} stops early");
                    break;
                };
                held[choice.from].swap_remove(choice.replica);
                held[choice.to].push(choice.bytes);
            }
        }
    }
}
