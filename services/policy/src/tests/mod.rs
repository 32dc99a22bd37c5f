//! Tests of whole policies, through the crate's public interface.

mod conditions;
mod files;
mod matching;
mod prefixes;
mod real_policies;
mod refusals;
mod statements;

use serde_json::{Value, json};

use crate::{Action, Effect, Kind, Policy, Request};

const BUCKET: Kind<'static> = Kind::Bucket("photos");

/// A request of the user `alice` for `path`, which is `BUCKET` or `BUCKET/KEY`, at 2030-01-01T00:00:00Z.
fn request(action: Action, path: &str) -> Request<'_> {
    let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
    Request {
        user: Some("alice"),
        groups: &[],
        is_temporary: false,
        action,
        bucket,
        key,
        facts: &[],
        object_tags: &[],
        now_ms: 1_893_456_000_500,
        named_only: false,
    }
}

/// The text of a policy whose one statement allows everything to everyone, but for `changes`. A null removes a field.
fn statement_with(changes: Value) -> String {
    let mut statement = json!({"Effect": "Allow", "Principal": "*", "Action": "s3:*", "Resource": "*"});
    statement.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    json!({"Version": "2012-10-17", "Statement": statement}).to_string()
}

#[track_caller]
fn parse(text: &str, kind: Kind<'_>) -> Policy {
    match Policy::parse(text.as_bytes(), kind) {
        Ok(policy) => policy,
        Err(error) => panic!("{text} is refused: {error}"),
    }
}

fn allows(policy: &Policy, request: Request<'_>) -> bool {
    policy.evaluate(&request).is_some_and(|verdict| verdict.effect == Effect::Allow)
}
