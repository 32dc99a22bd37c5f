//! The pause of all moves that an admin or the operator has asked for.

use std::time::{Duration, Instant};

use ozone_proto::{Reason, Refusal};
use parking_lot::Mutex;

const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// When the requested pause ends. It is not stored, because its caller repeats the request for as long as it needs it.
#[derive(Default)]
pub struct RequestedPause(Mutex<Option<Instant>>);

impl RequestedPause {
    /// Replaces any earlier pause.
    pub fn set(&self, duration: Duration) -> Result<(), Refusal> {
        if duration > LONGEST_PAUSE {
            return Err(Reason::InvalidArgument.because("moves can be paused for at most an hour at a time"));
        }
        if !self.is_active() && !duration.is_zero() {
            tracing::info!("pausing the moves of replicas on request");
        }
        *self.0.lock() = Some(Instant::now() + duration);
        Ok(())
    }

    pub fn is_active(&self) -> bool {
        self.0.lock().is_some_and(|until| Instant::now() < until)
    }
}
