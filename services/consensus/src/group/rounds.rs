//! Lets concurrent readers share one round of messages. A lone reader makes the round itself, with no other task.

use std::sync::atomic::{AtomicU64, Ordering};

use ozone_proto::Refusal;
use tokio::sync::Mutex;

/// Runs one round at a time. Those who arrive during a round share the next one.
#[derive(Default)]
pub(crate) struct Rounds {
    begun: AtomicU64,
    /// The number and the outcome of the last round that ended. The lock is held during a round.
    last: Mutex<Option<(u64, Result<(), Refusal>)>>,
}

impl Rounds {
    /// Returns the outcome of a round that began after this call did. An earlier round could miss a write that was
    /// acknowledged in between. If the caller that makes a round is dropped, the next in line makes another.
    pub async fn share<F>(&self, round: impl FnOnce() -> F) -> Result<(), Refusal>
    where
        F: Future<Output = Result<(), Refusal>>,
    {
        let too_early = self.begun.load(Ordering::SeqCst);
        let mut last = self.last.lock().await;
        if let Some((_, outcome)) = last.as_ref().filter(|(number, _)| *number > too_early) {
            return outcome.clone();
        }
        let number = self.begun.fetch_add(1, Ordering::SeqCst) + 1;
        // The future is boxed so that its size is not added to that of every reader.
        let outcome = Box::pin(round()).await;
        *last = Some((number, outcome.clone()));
        outcome
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use futures::future::{join_all, pending};
    use ozone_proto::Reason;

    use super::*;

    #[tokio::test]
    async fn readers_who_arrive_during_a_round_share_the_next_and_never_that_one() {
        let rounds = Rounds::default();
        let round_of = |reader: u32| async move {
            tokio::task::yield_now().await;
            Err(Reason::Unavailable.because(reader))
        };
        let outcomes = join_all((0..4).map(|reader| rounds.share(move || round_of(reader)))).await;
        let made_by: Vec<_> = outcomes.into_iter().map(|outcome| outcome.unwrap_err().message).collect();
        assert_eq!(made_by, ["0", "1", "1", "1"]);
    }

    #[tokio::test]
    async fn a_reader_that_leaves_during_its_round_holds_up_no_other() {
        let rounds = Rounds::default();
        let mut first = Box::pin(rounds.share(pending));
        let mut second = Box::pin(rounds.share(async || Ok(())));
        assert_eq!(((&mut first).now_or_never(), (&mut second).now_or_never()), (None, None));
        drop(first);
        assert_eq!(second.await, Ok(()));
    }
}
