//! Traces the gRPC calls that are made for an S3 request. Each such call, alone or in a batch, gets its own hop.

use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::{BoxFuture, Either};
use ozone_proto::Refusal;
use prometheus_client::metrics::counter::Counter;
use tonic::Status;
use tower::Service;
use tracing::{Instrument, Span};

use super::headers::{read_batch_origins, read_origin};
use super::hop::{Hop, Outcome};

const MAX_METHOD_BYTES: usize = 64;

/// Counts the calls that this process has received on direct connections.
pub(crate) static DIRECT_CALLS: LazyLock<Counter> = LazyLock::new(Counter::default);

/// Wraps a server's routes. A call without an origin, such as Raft's or a heartbeat, passes straight through.
#[derive(Clone)]
pub(crate) struct Traced<S>(pub S);

impl<S, In, Out> Service<http::Request<In>> for Traced<S>
where
    S: Service<http::Request<In>, Response = http::Response<Out>>,
    S::Future: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Either<S::Future, BoxFuture<'static, Result<S::Response, S::Error>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, mut call: http::Request<In>) -> Self::Future {
        if let Some(origin) = read_origin(call.headers()) {
            let hop = Hop::of_call(origin, method_name(call.uri().path()).to_owned());
            let answering = self.0.call(call).instrument(hop.span().clone());
            let note_outcome = move |answer: &Result<S::Response, S::Error>| {
                if let Ok(response) = answer {
                    hop.set_outcome(refusal_in(response).map_or(Outcome::Answered, Outcome::Refused));
                }
            };
            return Either::Right(answering.inspect(note_outcome).boxed());
        }
        let Some(hops) = BatchHops::begin(&call) else { return Either::Left(self.0.call(call)) };
        call.extensions_mut().insert(hops.clone());
        let note_refusal = move |answer: &Result<S::Response, S::Error>| {
            if let Some(refusal) = answer.as_ref().ok().and_then(refusal_in) {
                hops.0.iter().flatten().for_each(|hop| hop.set_outcome(Outcome::Refused(refusal.clone())));
            }
        };
        Either::Right(self.0.call(call).inspect(note_refusal).boxed())
    }
}

/// Turns a path such as `/ozone.v1.Chunks/ReadChunk` into `Chunks/ReadChunk`. The caller's token has not been checked
/// yet, so the path may be anything.
fn method_name(path: &str) -> &str {
    let is_plain = |name: &&str| {
        name.len() <= MAX_METHOD_BYTES && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'/')
    };
    path.strip_prefix("/ozone.v1.").filter(is_plain).unwrap_or("Other")
}

/// A refused call has its status in the response's headers. An answered one has it in the trailers.
fn refusal_in<Body>(response: &http::Response<Body>) -> Option<Refusal> {
    Status::from_header_map(response.headers()).map(Refusal::from)
}

/// The hops of a batch's calls, by position. The handler of a batch runs each call in its own hop.
#[derive(Clone, Default)]
pub struct BatchHops(Arc<[Option<Hop>]>);

impl BatchHops {
    fn begin<Body>(batch: &http::Request<Body>) -> Option<Self> {
        let origins = read_batch_origins(batch.headers())?;
        let method = method_name(batch.uri().path());
        Some(Self(origins.map(|origin| Some(Hop::of_call(origin?, method.to_owned()))).collect()))
    }

    /// Takes the hops out of a batch's message. A batch from an older client has none.
    pub fn take<T>(batch: &mut tonic::Request<T>) -> Self {
        batch.extensions_mut().remove().unwrap_or_default()
    }

    fn get(&self, position: usize) -> Option<&Hop> {
        self.0.get(position)?.as_ref()
    }

    /// The span in which the call at `position` must run.
    pub fn span(&self, position: usize) -> Span {
        self.get(position).map_or_else(Span::none, |hop| hop.span().clone())
    }

    /// Records how the call at `position` ended.
    pub fn note<T>(&self, position: usize, answer: &Result<T, Refusal>) {
        if let Some(hop) = self.get(position) {
            hop.set_outcome(answer.as_ref().err().cloned().map_or(Outcome::Answered, Outcome::Refused));
        }
    }

    /// Runs the call at `position` in its span, and records how it ended.
    pub fn run<T>(
        &self,
        position: usize,
        call: impl Future<Output = Result<T, Refusal>>,
    ) -> impl Future<Output = Result<T, Refusal>> {
        call.instrument(self.span(position)).inspect(move |answer| self.note(position, answer))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_short_and_plain_path_of_ours_names_a_method() {
        assert_eq!(method_name("/ozone.v1.Chunks/ReadChunk"), "Chunks/ReadChunk");
        for path in ["/", "/other.Service/Call", "/ozone.v1.Chunks/\"Read", &format!("/ozone.v1.{}", "A".repeat(65))] {
            assert_eq!(method_name(path), "Other", "{path}");
        }
    }
}
