//! Verdicts on many keys at once, checked against the verdict on each.

use serde_json::{Value, json};

use super::{BUCKET, parse, request, statement_with};
use crate::{Action, Policy, Request, Unknown};

const UNDER_PREFIX: Unknown<'static> = Unknown { key_is_prefix: true, condition_keys: &["s3:existingobjecttag"] };

/// Every text of up to `length` of these characters.
fn texts(characters: &str, length: usize) -> Vec<String> {
    let longer = |texts: Vec<String>| {
        let extended = texts.iter().flat_map(|text| characters.chars().map(move |next| format!("{text}{next}")));
        extended.chain([String::new()]).collect()
    };
    (0..length).fold(vec![String::new()], |texts, _| longer(texts))
}

fn policy(effect: &str, field: &str, pattern: &str, condition: Value) -> Policy {
    let mut changes = json!({"Effect": effect, "Resource": null, "Condition": condition});
    changes[field] = format!("arn:aws:s3:::photos/{pattern}").into();
    parse(&statement_with(changes), BUCKET)
}

fn get(key: &str) -> Request<'_> {
    Request { key, ..request(Action::GetObject, "photos") }
}

#[test]
fn a_verdict_on_a_prefix_is_never_kinder_than_that_on_a_key_under_it() {
    let endings = texts("ab/", 3);
    for pattern in texts("a/*?", 4) {
        for field in ["Resource", "NotResource"] {
            let [allow, deny] = ["Allow", "Deny"].map(|effect| policy(effect, field, &pattern, Value::Null));
            let prefixes = ["", "a/", "b/", "a/a/"].map(|prefix| {
                let applies = |ending| allow.evaluate(&get(&format!("{prefix}{ending}"))).is_some();
                (prefix, endings.iter().map(applies).collect::<Vec<_>>())
            });
            for (prefix, applies) in &prefixes {
                let case = format!("{field} {pattern} from {prefix}");
                let [allows_all, may_deny] =
                    [&allow, &deny].map(|policy| policy.evaluate_all(&get(prefix), &UNDER_PREFIX).is_some());
                assert!(!allows_all || !applies.contains(&false), "{case}");
                assert!(may_deny || !applies.contains(&true), "{case}");
                for (other, applies_there) in &prefixes {
                    let changes = |change| applies.iter().zip(applies_there).any(|pair| pair == change);
                    let [gains, escapes] =
                        [&allow, &deny].map(|policy| policy.favouring(&get(prefix), other, true).is_some());
                    assert!(gains || !changes((&false, &true)), "{case} to {other}");
                    assert!(escapes || !changes((&true, &false)), "{case} to {other}");
                }
            }
        }
    }
}

#[test]
fn only_a_statement_that_can_tell_the_keys_apart_is_in_doubt() {
    let tagged = json!({"StringEquals": {"s3:ExistingObjectTag/team": "a"}});
    let named_in_tag = json!({"StringEquals": {"aws:username": "${s3:ExistingObjectTag/owner}"}});
    let is_user = |name| json!({"StringEquals": {"aws:username": name}});
    for (pattern, condition, expected) in [
        ("*", Value::Null, "all"),
        ("home/alice/*", Value::Null, "all"),
        ("home/${aws:username}/*", Value::Null, "all"),
        ("*/alice/*", is_user("alice"), "all"),
        ("home/bob/*", tagged.clone(), "none"),
        ("home/alice", Value::Null, "none"),
        ("*.jpg", is_user("bob"), "none"),
        ("other/${s3:ExistingObjectTag/owner}/*", Value::Null, "none"),
        ("home/alice/", Value::Null, "some"),
        ("home/alice/secret/*", Value::Null, "some"),
        ("*.jpg", Value::Null, "some"),
        ("*", tagged, "some"),
        ("*", named_in_tag, "some"),
        ("home/${s3:ExistingObjectTag/owner}/*", Value::Null, "some"),
        ("*/${s3:ExistingObjectTag/owner, 'alice'}/*", Value::Null, "some"),
    ] {
        let applies = |effect| {
            let policy = policy(effect, "Resource", pattern, condition.clone());
            policy.evaluate_all(&get("home/alice/"), &UNDER_PREFIX).is_some()
        };
        let found = match ["Allow", "Deny"].map(applies) {
            [true, true] => "all",
            [false, true] => "some",
            [false, false] => "none",
            [true, false] => "a contradiction",
        };
        assert_eq!(found, expected, "{pattern} {condition}");
    }
}
