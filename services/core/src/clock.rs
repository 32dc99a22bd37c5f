//! Wall-clock time. Timeouts use the monotonic clock instead.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The end of the year 9999. Later dates cannot be formatted.
const LAST_MS: u64 = 253_402_300_799_000;

pub fn now_ms() -> u64 {
    millis(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
}

pub fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

pub fn time_of(ms: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(ms.min(LAST_MS))
}

/// Parses a duration such as `5s`. Case is ignored, so `5M` is five minutes and not five months.
pub fn parse_duration(text: &str) -> Option<Duration> {
    humantime::parse_duration(&text.to_ascii_lowercase()).ok()
}
