//! The memory that a writer draws on at each stage of a chunk.

use std::sync::Arc;

use crate::blocks::budget::Budget;

/// The stages have separate budgets, so that neither slow senders nor failing writes can stall the other writes.
#[derive(Clone)]
pub struct WriteBudgets {
    /// Covers chunks that are being gathered.
    pub gather: Arc<Budget>,
    /// Covers chunks that are on their way to the datanodes.
    pub in_flight: Arc<Budget>,
    /// Covers one chunk of each writer that pauses between failed attempts.
    pub retry: Arc<Budget>,
}

impl WriteBudgets {
    pub fn new(buffer_bytes: usize) -> Self {
        Self {
            gather: Budget::new(buffer_bytes, 0),
            in_flight: Budget::new(buffer_bytes / 2, 0),
            retry: Budget::new(buffer_bytes, 0),
        }
    }
}
