//! Wraps a call's answer or refusal in a message, for batched calls and for stored replies.

use prost::Message;

use crate::reply::Outcome;
use crate::{Reason, Refusal, Replies, Reply};

impl Reply {
    /// Decodes the answer, or returns the refusal.
    pub fn open<R: Message + Default>(self) -> Result<R, Refusal> {
        match self.outcome {
            Some(Outcome::Refusal(refusal)) => Err(refusal),
            Some(Outcome::Value(value)) => R::decode(&value[..]).map_err(|error| Reason::Internal.because(error)),
            None => Err(Reason::Internal.because("the reply is empty")),
        }
    }
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        Self { outcome: Some(Outcome::Refusal(refusal)) }
    }
}

impl<R: Message> FromIterator<Result<R, Refusal>> for Replies {
    fn from_iter<I: IntoIterator<Item = Result<R, Refusal>>>(answers: I) -> Self {
        let value = |answer: R| Reply { outcome: Some(Outcome::Value(answer.encode_to_vec())) };
        Self { replies: answers.into_iter().map(|answer| answer.map_or_else(Reply::from, value)).collect() }
    }
}
