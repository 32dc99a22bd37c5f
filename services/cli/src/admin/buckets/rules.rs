//! `ozone bucket lifecycle`: a bucket's rules in words, and OM's progress with them.

use bytesize::ByteSize;
use ozone_client::Om;
use ozone_core::version::Feature;
use ozone_proto::LifecycleRule;
use ozone_proto::lifecycle_rule::{Expiration, Noncurrent};
use serde_json::{Value, json};

use crate::admin::as_admin;
use crate::admin::lifecycle::{describe_progress, progress_of};
use crate::output::{Output, details, table, timestamp};

const PASS_COLUMNS: &[&str] =
    &["pass", "started", "ended", "examined", "expired", "aborted_uploads", "locked", "queued"];
const HELD_FIELDS: &[&str] = &["held_by_snapshots", "held_by_locks"];

fn after_days(days: u32) -> String {
    format!("after {days} day{}", if days == 1 { "" } else { "s" })
}

fn when(days: Option<u32>, date_ms: Option<u64>) -> Option<String> {
    days.map(after_days).or(date_ms.map(|ms| format!("from {}", timestamp(ms))))
}

fn when_noncurrent(action: &Noncurrent) -> String {
    let spared = action.newer_versions.map_or(String::new(), |count| format!(" except the newest {count}"));
    format!("{}{spared}", after_days(action.days))
}

/// Lists the conditions that an object must all meet.
fn conditions(rule: &LifecycleRule) -> Vec<String> {
    let prefix = rule.prefix.iter().filter(|prefix| !prefix.is_empty()).map(|prefix| format!("prefix {prefix}"));
    let tags = rule.tags.iter().map(|tag| format!("tag {}={}", tag.name, tag.value));
    let larger = rule.larger_than.map(|size| format!("larger than {}", ByteSize(size)));
    let smaller = rule.smaller_than.map(|size| format!("smaller than {}", ByteSize(size)));
    let conditions: Vec<_> = prefix.chain(tags).chain(larger).chain(smaller).collect();
    if conditions.is_empty() { vec!["all".to_owned()] } else { conditions }
}

fn actions(rule: &LifecycleRule) -> Vec<String> {
    let mut actions = Vec::new();
    for step in &rule.transitions {
        actions.extend(when(step.days, step.date_ms).map(|when| format!("move to {} {when}", step.storage_class)));
    }
    if let Some(Expiration { days, date_ms, lone_delete_markers }) = rule.expiration {
        actions.extend(when(days, date_ms).map(|when| format!("expire {when}")));
        actions.extend((lone_delete_markers == Some(true)).then(|| "remove lone delete markers".to_owned()));
    }
    for step in &rule.noncurrent_transitions {
        actions.push(format!("move noncurrent versions to {} {}", step.storage_class, when_noncurrent(step)));
    }
    let noncurrent_expiration = rule.noncurrent_expiration.as_ref().map(when_noncurrent);
    actions.extend(noncurrent_expiration.map(|when| format!("expire noncurrent versions {when}")));
    actions.extend(rule.abort_uploads_days.map(|days| format!("abort uploads {}", after_days(days))));
    actions
}

fn describe(rule: &LifecycleRule) -> Value {
    json!({"id": rule.id, "enabled": rule.enabled, "objects": conditions(rule), "actions": actions(rule)})
}

fn render(value: &Value) -> String {
    let mut sections = vec![match value["rules"] == json!([]) {
        true => "The bucket has no lifecycle rules.".to_owned(),
        false => table(&value["rules"], &["id", "enabled", "objects", "actions"]),
    }];
    let mut passes = Vec::new();
    for (field, name) in [("running", "running"), ("last_pass", "last"), ("last_encrypting_pass", "last encrypting")] {
        if let Value::Object(mut pass) = value[field].clone() {
            pass.insert("pass".to_owned(), name.into());
            passes.push(Value::Object(pass));
        }
    }
    let held = if passes.iter().any(|pass| pass["encrypts"] == true) { HELD_FIELDS } else { &[] };
    sections.push(match passes.is_empty() {
        true => "OM has made no pass over it yet.".to_owned(),
        false => table(&passes.into(), &[PASS_COLUMNS, held].concat()),
    });
    let counts = ["pending_rewrites", "finished_rewrites", "failed_rewrites", "last_failure"];
    sections.push(details(value, &[&["pass_requested", "encryption_requested"][..], &counts].concat()));
    sections.join("\n\n")
}

pub async fn show(om: &Om, bucket: &str, output: Output) -> anyhow::Result<()> {
    om.require(Feature::LIFECYCLE).await?;
    let rules = om.bucket_configs(as_admin(bucket, "")).await?.lifecycle.unwrap_or_default().rules;
    let mut value = describe_progress(&progress_of(om, bucket).await?.unwrap_or_default());
    value["bucket"] = json!(bucket);
    value["rules"] = rules.iter().map(describe).collect();
    output.show(&value, render)
}

#[cfg(test)]
mod tests {
    use ozone_proto::lifecycle_rule::{Tag, Transition};

    use super::*;

    #[test]
    fn every_condition_and_action_of_a_rule_is_put_into_words() {
        let storage_class = "GLACIER_IR".to_owned();
        let rule = LifecycleRule {
            prefix: Some("logs/".into()),
            tags: vec![Tag { name: "a".into(), value: "b".into() }],
            larger_than: Some(10),
            smaller_than: Some(1024),
            transitions: vec![Transition { days: Some(1), date_ms: None, storage_class: storage_class.clone() }],
            expiration: Some(Expiration { date_ms: Some(86_400_000), ..Expiration::default() }),
            noncurrent_transitions: vec![Noncurrent { days: 2, newer_versions: None, storage_class }],
            noncurrent_expiration: Some(Noncurrent { days: 7, newer_versions: Some(3), ..Noncurrent::default() }),
            abort_uploads_days: Some(5),
            ..LifecycleRule::default()
        };
        assert_eq!(conditions(&rule), ["prefix logs/", "tag a=b", "larger than 10 B", "smaller than 1.0 KiB"]);
        assert_eq!(
            actions(&rule),
            [
                "move to GLACIER_IR after 1 day",
                "expire from 1970-01-02T00:00:00Z",
                "move noncurrent versions to GLACIER_IR after 2 days",
                "expire noncurrent versions after 7 days except the newest 3",
                "abort uploads after 5 days",
            ]
        );
        let expiration = Some(Expiration { lone_delete_markers: Some(true), ..Expiration::default() });
        let rule = LifecycleRule { prefix: Some(String::new()), expiration, ..LifecycleRule::default() };
        assert_eq!([conditions(&rule), actions(&rule)], [["all"], ["remove lone delete markers"]]);
    }
}
