//! How much a container's replicas share their hosts and zones. The less, the fewer does one failure take.

use std::iter::Sum;
use std::ops::Add;

use crate::fleet::Datanode;

/// Counts pairs of replicas, so five in three zones are less crowded as 2, 2, 1 than as 3, 1, 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Crowding {
    on_a_host: usize,
    in_a_zone: usize,
}

impl Add for Crowding {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { on_a_host: self.on_a_host + other.on_a_host, in_a_zone: self.in_a_zone + other.in_a_zone }
    }
}

impl Sum for Crowding {
    fn sum<I: Iterator<Item = Self>>(each: I) -> Self {
        each.fold(Self::default(), Self::add)
    }
}

impl Crowding {
    /// What a replica on `node` adds to those on the others. It may be among them.
    pub fn at<'a>(node: &Datanode, others: impl IntoIterator<Item = &'a Datanode>) -> Self {
        let near = others.into_iter().filter(|other| other.id() != node.id() && other.zone == node.zone);
        near.map(|other| Self { on_a_host: (other.host == node.host).into(), in_a_zone: 1 }).sum()
    }

    pub fn of<'a>(nodes: impl Iterator<Item = &'a Datanode> + Clone) -> Self {
        nodes.clone().enumerate().map(|(count, node)| Self::at(node, nodes.clone().take(count))).sum()
    }

    /// The least that these nodes allow for one replica, for two, and so on up to `most`.
    pub fn least<'a>(nodes: impl Iterator<Item = &'a Datanode>, most: usize) -> Vec<Self> {
        let (mut left, mut total): (Vec<_>, _) = (nodes.map(|node| (Self::default(), node)).collect(), Self::default());
        let add_one = || {
            let (added, chosen) = left.swap_remove((0..left.len()).min_by_key(|at| left[*at].0)?);
            left.iter_mut().for_each(|(adds, node)| *adds = *adds + Self::at(node, [chosen]));
            total = total + added;
            Some(total)
        };
        std::iter::from_fn(add_one).take(most).collect()
    }
}
