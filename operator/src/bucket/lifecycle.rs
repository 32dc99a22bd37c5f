//! Decides which lifecycle rules an OzoneBucket's bucket should have.

use chrono::{NaiveDate, NaiveTime};
use ozone_proto::lifecycle_rule::{Expiration, Form, Noncurrent, Tag, Transition};
use ozone_proto::{Lifecycle, LifecycleRule};

use crate::quantity::parse_quantity;
use crate::resources::{BucketLifecycle, BucketRule};
use crate::runtime::conditions::Cause;

pub const INVALID_LIFECYCLE: &str = "InvalidLifecycle";
/// The start of the id of each rule that comes from a resource. It tells these from the rules of S3 clients.
const DECLARED: &str = "ozonebucket:";

/// The rules of the spec. Without any, these are the stored rules that S3 clients have put: a rule that deletes objects
/// must not outlive its removal from the spec.
pub fn wanted(spec: Option<&BucketLifecycle>, stored: &Lifecycle) -> Result<Lifecycle, Cause> {
    let Some(spec) = spec else {
        let rules = stored.rules.iter().filter(|rule| !rule.id.starts_with(DECLARED)).cloned().collect();
        return Ok(Lifecycle { rules, ..*stored });
    };
    let convert = |rule: &BucketRule| {
        let explain = |fault| format!("spec.lifecycle is refused: in the rule {}, {fault}", rule.id);
        rule_of(rule).map_err(|fault| Cause::new(INVALID_LIFECYCLE, explain(fault)))
    };
    Ok(Lifecycle { rules: spec.rules.iter().map(convert).collect::<Result<_, _>>()?, spares_small_objects: false })
}

fn rule_of(rule: &BucketRule) -> Result<LifecycleRule, String> {
    let prefix = Some(rule.prefix.clone()).filter(|prefix| !prefix.is_empty());
    let optional_conditions = [&prefix, &rule.larger_than, &rule.smaller_than];
    let conditions = rule.tags.len() + optional_conditions.into_iter().flatten().count();
    // S3 clients read the rule in this form, and may put it back. A filter with several conditions needs an `And`.
    let form = if conditions > 1 { Form::And } else { Form::Filter };
    let expiration = rule.expiration.as_ref().map(|expiration| {
        Ok::<_, String>(Expiration {
            days: expiration.days.map(u32::from),
            date_ms: expiration.date.as_deref().map(midnight_ms).transpose()?,
            lone_delete_markers: expiration.lone_delete_markers,
        })
    });
    let transitions = rule.transitions.iter().map(|transition| {
        Ok::<_, String>(Transition {
            days: transition.days.map(u32::from),
            date_ms: transition.date.as_deref().map(midnight_ms).transpose()?,
            storage_class: transition.storage_class.clone(),
        })
    });
    Ok(LifecycleRule {
        id: format!("{DECLARED}{}", rule.id),
        enabled: !rule.disabled,
        form: form.into(),
        prefix,
        tags: rule.tags.iter().map(|(name, value)| Tag { name: name.clone(), value: value.clone() }).collect(),
        larger_than: rule.larger_than.as_deref().map(bytes_of).transpose()?,
        smaller_than: rule.smaller_than.as_deref().map(bytes_of).transpose()?,
        expiration: expiration.transpose()?,
        transitions: transitions.collect::<Result<_, _>>()?,
        noncurrent_expiration: (rule.noncurrent_expiration.as_ref())
            .map(|action| noncurrent(action.days, action.newer_versions, "")),
        noncurrent_transitions: (rule.noncurrent_transitions.iter())
            .map(|action| noncurrent(action.days, action.newer_versions, &action.storage_class))
            .collect(),
        abort_uploads_days: rule.abort_uploads_after_days.map(u32::from),
    })
}

fn noncurrent(days: u16, newer_versions: Option<u16>, storage_class: &str) -> Noncurrent {
    let newer_versions = newer_versions.map(u32::from);
    Noncurrent { days: days.into(), newer_versions, storage_class: storage_class.to_owned() }
}

fn bytes_of(size: &str) -> Result<u64, String> {
    let bytes = parse_quantity(size).filter(|bytes| *bytes >= 0.0);
    bytes.map(|bytes| bytes.round() as u64).ok_or_else(|| format!("`{size}` is not a size such as 128Ki"))
}

fn midnight_ms(date: &str) -> Result<u64, String> {
    let midnight = date.parse::<NaiveDate>().ok().map(|day| day.and_time(NaiveTime::MIN).and_utc());
    let since_1970 = midnight.and_then(|midnight| u64::try_from(midnight.timestamp_millis()).ok());
    since_1970.ok_or_else(|| format!("`{date}` is not a day since 1970, such as 2030-01-31"))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn converted(mut rule: Value) -> Result<LifecycleRule, Cause> {
        rule.as_object_mut().unwrap().entry("prefix").or_insert(json!(""));
        let spec = serde_json::from_value(json!({"rules": [rule]})).unwrap();
        wanted(Some(&spec), &Lifecycle::default()).map(|mut lifecycle| lifecycle.rules.remove(0))
    }

    #[test]
    fn every_field_of_a_rule_reaches_the_store() {
        let rule = json!({
            "id": "all", "disabled": true, "prefix": "logs/", "tags": {"tier": "cold"},
            "largerThan": "1Ki", "smallerThan": "1.5M",
            "expiration": {"date": "1970-01-03"},
            "transitions": [{"date": "1970-01-02", "storageClass": "STANDARD_IA"}],
            "noncurrentExpiration": {"days": 30, "newerVersions": 3},
            "noncurrentTransitions": [{"days": 5, "newerVersions": 1, "storageClass": "GLACIER_IR"}],
            "abortUploadsAfterDays": 7,
        });
        let expected = LifecycleRule {
            id: "ozonebucket:all".into(),
            enabled: false,
            form: Form::And.into(),
            prefix: Some("logs/".into()),
            tags: vec![Tag { name: "tier".into(), value: "cold".into() }],
            larger_than: Some(1024),
            smaller_than: Some(1_500_000),
            expiration: Some(Expiration { date_ms: Some(172_800_000), ..Expiration::default() }),
            transitions: vec![Transition {
                days: None,
                date_ms: Some(86_400_000),
                storage_class: "STANDARD_IA".into(),
            }],
            noncurrent_expiration: Some(Noncurrent { days: 30, newer_versions: Some(3), storage_class: String::new() }),
            noncurrent_transitions: vec![Noncurrent {
                days: 5,
                newer_versions: Some(1),
                storage_class: "GLACIER_IR".into(),
            }],
            abort_uploads_days: Some(7),
        };
        assert_eq!(converted(rule), Ok(expected));
    }

    #[test]
    fn only_a_filter_with_several_conditions_has_an_and() {
        for (rule, form) in [
            (json!({"id": "a"}), Form::Filter),
            (json!({"id": "a", "tags": {"a": "b"}}), Form::Filter),
            (json!({"id": "a", "tags": {"a": "b", "c": "d"}}), Form::And),
            (json!({"id": "a", "prefix": "a", "largerThan": "0"}), Form::And),
        ] {
            assert_eq!(converted(rule.clone()).unwrap().form(), form, "{rule}");
        }
    }

    #[test]
    fn a_value_that_cannot_be_read_is_named_and_does_not_widen_its_rule() {
        for (rule, words) in [
            (json!({"id": "a", "largerThan": "lots"}), "in the rule a, `lots` is not a size"),
            (json!({"id": "b", "expiration": {"date": "2030-02-30"}}), "in the rule b, `2030-02-30` is not a day"),
            (json!({"id": "c", "expiration": {"date": "1969-12-31"}}), "in the rule c, `1969-12-31` is not a day"),
        ] {
            let cause = converted(rule).unwrap_err();
            assert!(cause.reason == INVALID_LIFECYCLE && cause.message.contains(words), "{}", cause.message);
        }
    }
}
