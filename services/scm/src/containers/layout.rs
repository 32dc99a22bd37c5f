//! How many replicas a container has, and how many of them a write and a read need.

use ozone_proto::{ContainerRecord, ErasureCode};

use crate::Scm;
use crate::fleet::Holder;

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub code: ErasureCode,
    /// Whole copies, or indexes.
    pub replicas: usize,
}

impl Layout {
    /// `copies` counts only without a code.
    pub fn new(code: ErasureCode, copies: usize) -> Self {
        Self { code, replicas: if code.is_coded() { code.width() } else { copies } }
    }

    pub fn write_quorum(self) -> usize {
        self.code.write_quorum(self.replicas)
    }

    /// One for each replica. Whole copies all have the index zero.
    pub fn indexes(self) -> impl Iterator<Item = u32> + Clone {
        (1..=self.replicas as u32).map(move |index| if self.code.is_coded() { index } else { 0 })
    }
}

/// How many of its writers an acknowledged chunk may have missed. Any one more than that include one that has it.
pub fn may_have_missed(container: &ContainerRecord) -> usize {
    container.writers.len().saturating_sub(container.write_quorum as usize)
}

/// How many replicas that took writes must lack a stripe, to show that it was never acknowledged.
pub fn witnesses(container: &ContainerRecord, holders: &[Holder<'_>]) -> usize {
    // A datanode that compares trees cannot tell these from writers.
    let strays = holders.iter().filter(|holder| holder.report.took_writes && !holder.wrote(container)).count();
    may_have_missed(container) + 1 + strays
}

impl Scm {
    /// Of new containers.
    pub(crate) fn layout(&self, code: ErasureCode) -> Layout {
        Layout::new(code, self.0.node.settings.replication_factor as usize)
    }

    /// Of the stored containers, the one that needs the most datanodes.
    pub(crate) fn widest_layout(&self) -> Layout {
        self.layout(self.0.counts.lock().unwrap_or_default().widest_code())
    }
}
