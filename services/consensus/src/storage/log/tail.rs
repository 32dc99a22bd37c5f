//! The newest entries of the log, in memory. The leader reads each entry again for every follower, and every member
//! reads it to apply it.

use std::collections::VecDeque;
use std::ops::Range;

use ozone_proto::LogEntry;
use prost::Message;

const MAX_ENTRIES: usize = 2048;
const MAX_BYTES: usize = 1 << 20;

/// Consecutive entries. Unless there are none, the last one is the last of the log.
#[derive(Default)]
pub(super) struct Tail {
    first_index: u64,
    entries: VecDeque<LogEntry>,
    bytes: usize,
}

impl Tail {
    fn end(&self) -> u64 {
        self.first_index.saturating_add(self.entries.len() as u64)
    }

    pub fn push(&mut self, index: u64, entry: LogEntry) {
        if index != self.end() {
            *self = Self { first_index: index, ..Self::default() };
        }
        self.bytes += entry.encoded_len();
        self.entries.push_back(entry);
        while self.bytes > MAX_BYTES || self.entries.len() > MAX_ENTRIES {
            self.drop_first();
        }
    }

    fn drop_first(&mut self) {
        self.bytes -= self.entries.pop_front().map_or(0, |entry| entry.encoded_len());
        self.first_index = self.first_index.saturating_add(1);
    }

    pub fn drop_through(&mut self, index: u64) {
        while !self.entries.is_empty() && self.first_index <= index {
            self.drop_first();
        }
    }

    /// The log's entries in `range`, or `None` if the first of them is not in memory.
    pub fn get(&self, range: &Range<u64>) -> Option<Vec<LogEntry>> {
        (self.first_index..self.end()).contains(&range.start).then(|| {
            let skipped = (range.start - self.first_index) as usize;
            let count = range.end.min(self.end()).saturating_sub(range.start) as usize;
            self.entries.range(skipped..skipped + count).cloned().collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use ozone_proto::log_entry::Payload;
    use ozone_proto::{LogId, Proposal};

    use super::*;

    fn push(tail: &mut Tail, index: u64, bytes: usize) {
        let payload = Payload::Proposal(Proposal { command: vec![0; bytes], ..Proposal::default() });
        tail.push(index, LogEntry { id: Some(LogId { index, ..LogId::default() }), payload: Some(payload) });
    }

    fn indexes(tail: &Tail, range: Range<u64>) -> Option<Vec<u64>> {
        tail.get(&range).map(|entries| entries.iter().map(|entry| entry.id.unwrap().index).collect())
    }

    #[test]
    fn a_range_is_answered_whole_or_not_at_all() {
        let mut tail = Tail::default();
        (5..9).for_each(|index| push(&mut tail, index, 1));
        assert_eq!(indexes(&tail, 6..8), Some(vec![6, 7]));
        assert_eq!(indexes(&tail, 7..u64::MAX), Some(vec![7, 8]));
        assert_eq!(indexes(&tail, 4..8), None);
        tail.drop_through(6);
        assert_eq!((indexes(&tail, 6..9), indexes(&tail, 7..9)), (None, Some(vec![7, 8])));
        push(&mut tail, 20, 1);
        assert_eq!((indexes(&tail, 8..21), indexes(&tail, 20..21)), (None, Some(vec![20])));
    }

    #[test]
    fn the_oldest_entries_make_room() {
        let mut tail = Tail::default();
        (0..3).for_each(|index| push(&mut tail, index, MAX_BYTES / 3));
        assert_eq!((indexes(&tail, 0..3), indexes(&tail, 1..3)), (None, Some(vec![1, 2])));
        push(&mut tail, 3, MAX_BYTES);
        assert_eq!((tail.bytes, indexes(&tail, 3..4)), (0, None));
        (4..10_000).for_each(|index| push(&mut tail, index, 1));
        assert_eq!(tail.entries.len(), MAX_ENTRIES);
    }
}
