//! The settings of a scan.

use std::time::Duration;

/// What a scan covers, and how fast it runs.
#[derive(Clone, Debug)]
pub struct Options {
    /// The buckets to scan. If this is empty, all are scanned.
    pub buckets: Vec<String>,
    /// Also report the keys that have too few copies.
    pub partial: bool,
    /// The rate limit. Zero means no limit.
    pub keys_per_second: u64,
    /// How many buckets are scanned at a time.
    pub parallel: usize,
    /// How long to wait for a node that does not answer, or for safe mode to end.
    pub patience: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self { buckets: Vec::new(), partial: false, keys_per_second: 0, parallel: 4, patience: Duration::from_secs(30) }
    }
}
