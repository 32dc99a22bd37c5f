//! How long a stopping gateway waits for its requests.

use std::env;
use std::time::Duration;

use anyhow::Context;
use ozone_core::node::stop_on_signal;

/// This is a variable and not a setting, so that it can be given to older images too, which refuse unknown settings.
const VARIABLE: &str = "OZONE_STOP_SECONDS";
const DEFAULT: Duration = Duration::from_mins(10);
const MAX_SECONDS: u64 = 86_400;

fn parse(text: &str) -> Option<Duration> {
    text.trim().parse().ok().filter(|seconds| *seconds <= MAX_SECONDS).map(Duration::from_secs)
}

/// How long the requests in flight get to finish once no more connections are accepted.
pub fn finish_timeout() -> anyhow::Result<Duration> {
    let Some(text) = env::var_os(VARIABLE).filter(|text| !text.is_empty()) else { return Ok(DEFAULT) };
    let text = text.to_string_lossy();
    parse(&text).with_context(|| format!("{VARIABLE} must be a whole number from 0 to {MAX_SECONDS}, not {text}"))
}

/// Waits for the next SIGINT or SIGTERM. It does not see a signal that came before it was first polled.
pub async fn next_signal() {
    match stop_on_signal() {
        Ok(signalled) => signalled.cancelled().await,
        Err(error) => {
            tracing::warn!(%error, "cannot listen for a second signal");
            std::future::pending().await
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_is_a_whole_number_of_seconds_up_to_a_day() {
        let seconds = ["0", " 600", "86400", "86401", "-1", "10m"].map(|text| parse(text).map(|wait| wait.as_secs()));
        assert_eq!(seconds, [Some(0), Some(600), Some(86_400), None, None, None]);
    }
}
