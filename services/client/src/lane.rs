//! Lets small calls to one server share a message. A call by itself costs more than what it asks for.

use std::sync::Arc;

use futures::future::BoxFuture;
use ozone_core::limits::MAX_BATCH_CALLS;
use ozone_proto::{Refusal, Replies, Reply};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::oneshot;

type SendMany<Q> = dyn Fn(Vec<Q>) -> BoxFuture<'static, Result<Replies, Refusal>> + Send + Sync;

pub(crate) struct Lane<Q> {
    state: Mutex<State<Q>>,
    send_many: Box<SendMany<Q>>,
}

struct State<Q> {
    callers: usize,
    waiting: Vec<(Q, oneshot::Sender<Reply>)>,
}

/// Counts a caller until it has its answer or gives up.
struct Caller<'a, Q>(&'a Lane<Q>);

impl<Q> Drop for Caller<'_, Q> {
    fn drop(&mut self) {
        self.0.state.lock().callers -= 1;
    }
}

impl<Q: Clone + Send + 'static> Lane<Q> {
    /// `send_many` gives the replies in order. It may leave out the last ones, which are then asked for alone.
    pub fn new<F>(send_many: impl Fn(Vec<Q>) -> F + Send + Sync + 'static) -> Arc<Self>
    where
        F: Future<Output = Result<Replies, Refusal>> + Send + 'static,
    {
        let state = Mutex::new(State { callers: 0, waiting: Vec::new() });
        Arc::new(Self { state, send_many: Box::new(move |questions| Box::pin(send_many(questions))) })
    }

    /// Never waits for company, nor for an earlier call's answer. A call on an idle lane goes by `alone`.
    pub async fn call<R: Message + Default, F>(
        self: &Arc<Self>,
        question: Q,
        alone: impl FnOnce(Q) -> F,
    ) -> Result<R, Refusal>
    where
        F: Future<Output = Result<R, Refusal>>,
    {
        let (_caller, shared) = self.enter(&question);
        if let Some(reply) = shared
            && let Ok(reply) = reply.await
        {
            return reply.open();
        }
        alone(question).await
    }

    fn enter<'a>(self: &'a Arc<Self>, question: &Q) -> (Caller<'a, Q>, Option<oneshot::Receiver<Reply>>) {
        let mut state = self.state.lock();
        state.callers += 1;
        let shared = (state.callers > 1).then(|| {
            if state.waiting.is_empty() {
                tokio::spawn(self.clone().flush());
            }
            let (sender, reply) = oneshot::channel();
            state.waiting.push((question.clone(), sender));
            reply
        });
        (Caller(self), shared)
    }

    async fn flush(self: Arc<Self>) {
        // The tasks that are ready now run first, and add their calls.
        tokio::task::yield_now().await;
        let mut waiting = std::mem::take(&mut self.state.lock().waiting);
        while waiting.len() > MAX_BATCH_CALLS {
            tokio::spawn(self.clone().send(waiting.split_off(waiting.len() - MAX_BATCH_CALLS)));
        }
        self.send(waiting).await;
    }

    async fn send(self: Arc<Self>, batch: Vec<(Q, oneshot::Sender<Reply>)>) {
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
        assert_eq!(lane.state.lock().callers, 0);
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
}
