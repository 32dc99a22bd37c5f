//! Lets small calls to one server share a message. A call by itself costs more than what it asks for.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use ozone_core::limits::MAX_BATCH_CALLS;
use ozone_proto::{Refusal, Replies, Reply};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Semaphore, oneshot};

/// For the answer to the message before. So one slow call holds up no others for long.
const LONGEST_WAIT: Duration = Duration::from_millis(5);

type SendMany<Q> = dyn Fn(Vec<Q>) -> BoxFuture<'static, Result<Replies, Refusal>> + Send + Sync;
type Batch<Q> = Vec<(Q, oneshot::Sender<Reply>)>;

/// A call on an idle lane goes at once, by itself. Those that come while it is out share the next message.
pub(crate) struct Lane<Q> {
    /// Held by the message that is out.
    turn: Semaphore,
    waiting: Mutex<Batch<Q>>,
    send_many: Box<SendMany<Q>>,
}

impl<Q: Clone + Send + 'static> Lane<Q> {
    /// `send_many` gives the replies in order. It may leave out the last ones, which are then asked for alone.
    pub fn new<F>(send_many: impl Fn(Vec<Q>) -> F + Send + Sync + 'static) -> Arc<Self>
    where
        F: Future<Output = Result<Replies, Refusal>> + Send + 'static,
    {
        let send_many: Box<SendMany<Q>> = Box::new(move |questions| Box::pin(send_many(questions)));
        Arc::new(Self { turn: Semaphore::new(1), waiting: Mutex::default(), send_many })
    }

    pub async fn call<R: Message + Default, F>(
        self: &Arc<Self>,
        question: Q,
        alone: impl FnOnce(Q) -> F,
    ) -> Result<R, Refusal>
    where
        F: Future<Output = Result<R, Refusal>>,
    {
        let turn = self.turn.try_acquire();
        if turn.is_err()
            && let Ok(reply) = self.queue(question.clone()).await
        {
            return reply.open();
        }
        // Boxed, or every caller would carry its size.
        Box::pin(alone(question)).await
    }

    fn queue(self: &Arc<Self>, question: Q) -> oneshot::Receiver<Reply> {
        let ((sender, reply), mut waiting) = (oneshot::channel(), self.waiting.lock());
        if waiting.is_empty() {
            tokio::spawn(self.clone().flush());
        }
        waiting.push((question, sender));
        reply
    }

    async fn flush(self: Arc<Self>) {
        let _turn = tokio::time::timeout(LONGEST_WAIT, self.turn.acquire()).await;
        // The tasks that are ready now run first, and add their calls.
        tokio::task::yield_now().await;
        let mut waiting = std::mem::take(&mut *self.waiting.lock());
        while waiting.len() > MAX_BATCH_CALLS {
            tokio::spawn(self.clone().send(waiting.split_off(waiting.len() - MAX_BATCH_CALLS)));
        }
        self.clone().send(waiting).await;
    }

    async fn send(self: Arc<Self>, batch: Batch<Q>) {
        let (questions, callers): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        let replies = match (self.send_many)(questions).await {
            Ok(Replies { replies }) => replies,
            Err(refusal) => vec![refusal.into(); callers.len()],
        };
        // A caller that has given up needs no answer.
        callers.into_iter().zip(replies).for_each(|(caller, reply)| drop(caller.send(reply)));
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use ozone_proto::{Counter, Reason};

    use super::*;

    fn double(value: u64) -> Result<Counter, Refusal> {
        if value == 7 { Err(Reason::NoSuchKey.because("seven")) } else { Ok(Counter { value: 2 * value }) }
    }

    /// Makes `calls` at once. Gives the answers, the size of each shared message, and what was asked alone.
    async fn run(
        calls: u64,
        server: fn(Vec<u64>) -> Result<Replies, Refusal>,
    ) -> (Vec<Result<Counter, Refusal>>, Vec<usize>, Vec<u64>) {
        let (sizes, asked_alone) = (Arc::new(Mutex::new(Vec::new())), Mutex::new(Vec::new()));
        let seen = sizes.clone();
        let lane = Lane::new(move |questions: Vec<u64>| {
            seen.lock().push(questions.len());
            std::future::ready(server(questions))
        });
        let alone = async |question| {
            asked_alone.lock().push(question);
            tokio::task::yield_now().await;
            double(question)
        };
        let answers = join_all((0..calls).map(|question| lane.call(question, alone))).await;
        let mut sizes = sizes.lock().clone();
        sizes.sort_unstable();
        (answers, sizes, asked_alone.into_inner())
    }

    fn expected(calls: u64) -> Vec<Result<Counter, Refusal>> {
        (0..calls).map(double).collect()
    }

    #[tokio::test]
    async fn a_lone_call_goes_alone_and_others_share_messages_and_get_their_own_answers() {
        let server = |questions: Vec<u64>| Ok(questions.into_iter().map(double).collect());
        assert_eq!(run(1, server).await, (expected(1), vec![], vec![0]));
        assert_eq!(run(20, server).await, (expected(20), vec![19], vec![0]));
        let (answers, sizes, _) = run(200, server).await;
        assert_eq!((answers, sizes.last()), (expected(200), Some(&MAX_BATCH_CALLS)));
    }

    #[tokio::test]
    async fn a_call_without_a_reply_is_asked_again_alone() {
        let server = |questions: Vec<u64>| Ok(questions.into_iter().take(2).map(double).collect());
        assert_eq!(run(5, server).await, (expected(5), vec![4], vec![0, 3, 4]));
    }

    #[tokio::test]
    async fn a_refused_message_refuses_each_of_its_calls() {
        let (answers, ..) = run(3, |_| Err(Reason::Unavailable.because("down"))).await;
        assert_eq!(answers[1..], vec![Err(Reason::Unavailable.because("down")); 2]);
    }

    #[tokio::test]
    async fn a_call_that_hangs_holds_up_no_other() {
        let lane = Lane::new(|questions: Vec<u64>| std::future::ready(Ok(questions.into_iter().map(double).collect())));
        let hanging = |_| std::future::pending::<Result<Counter, Refusal>>();
        let both = futures::future::select(Box::pin(lane.call(1, hanging)), Box::pin(lane.call(2, hanging)));
        let first = tokio::time::timeout(Duration::from_secs(60), both).await.unwrap();
        assert_eq!(first.factor_first().0, double(2));
    }
}
