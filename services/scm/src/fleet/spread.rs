//! Measures how well a container's replicas are spread over hosts, zones and racks. The better the spread, the fewer
//! replicas are lost when one of those fails.

use std::iter::Sum;
use std::ops::Add;

use super::datanode::Datanode;

/// The number of pairs of replicas that share a host, a zone and a rack. Lower is better, and they are compared in that
/// order, so that naming racks never costs a container a zone. Five replicas in three zones cost less as 2, 2, 1 than
/// as 3, 1, 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SpreadCost {
    same_host: usize,
    same_zone: usize,
    same_rack: usize,
}

impl Add for SpreadCost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            same_host: self.same_host + other.same_host,
            same_zone: self.same_zone + other.same_zone,
            same_rack: self.same_rack + other.same_rack,
        }
    }
}

impl Sum for SpreadCost {
    fn sum<I: Iterator<Item = Self>>(each: I) -> Self {
        each.fold(Self::default(), Self::add)
    }
}

impl SpreadCost {
    /// The cost that a replica on `node` adds to the replicas on `others`. If `others` includes `node`, that entry is
    /// ignored.
    pub fn at<'a>(node: &Datanode, others: impl IntoIterator<Item = &'a Datanode>) -> Self {
        let near = others.into_iter().filter(|other| other.id() != node.id() && other.zone == node.zone);
        near.map(|other| Self {
            same_host: (other.host == node.host).into(),
            same_zone: 1,
            same_rack: (other.rack == node.rack).into(),
        })
        .sum()
    }

    /// Whether this is as good as `other` for hosts, for zones and for racks, each taken alone.
    pub fn is_nowhere_above(self, other: Self) -> bool {
        self.same_host <= other.same_host && self.same_zone <= other.same_zone && self.same_rack <= other.same_rack
    }

    /// The cost of one replica on each of these nodes.
    pub fn of<'a>(nodes: impl Iterator<Item = &'a Datanode> + Clone) -> Self {
        nodes.clone().enumerate().map(|(count, node)| Self::at(node, nodes.clone().take(count))).sum()
    }

    /// The lowest cost that these nodes allow for one replica, for two, and so on up to `most`.
    pub fn least<'a>(nodes: impl Iterator<Item = &'a Datanode>, most: usize) -> Vec<Self> {
        let mut left: Vec<_> = nodes.map(|node| (Self::default(), node)).collect();
        let mut total = Self::default();
        let add_one = || {
            let (added, chosen) = left.swap_remove((0..left.len()).min_by_key(|at| left[*at].0)?);
            left.iter_mut().for_each(|(adds, node)| *adds = *adds + Self::at(node, [chosen]));
            total = total + added;
            Some(total)
        };
        std::iter::from_fn(add_one).take(most).collect()
    }
}
