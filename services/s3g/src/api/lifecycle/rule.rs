//! Converts between a lifecycle rule's XML and the form that OM stores. A rule reads back as it was sent, because
//! Terraform compares the two.

use ozone_proto::LifecycleRule;
use ozone_proto::lifecycle_rule::{Expiration, Form, Noncurrent, Tag, Transition};

use crate::protocol::dates::iso_time;
use crate::protocol::element::{Element, malformed, name_in};
use crate::protocol::error::{Error, Result};

const STATES: [(bool, &str); 2] = [(true, "Enabled"), (false, "Disabled")];
/// An error quotes this much of a rule's id, which is as long as a valid one can be.
const MAX_QUOTED_CHARS: usize = 255;

/// Reads the rules of a configuration. An error names the faulty rule by its id, or else by its position.
pub fn read_all(root: &mut Element) -> Result<Vec<LifecycleRule>> {
    let mut position = 0;
    let mut id = String::new();
    let rules = root.all("Rule", |rule| {
        position += 1;
        id.clear();
        id = rule.optional("ID", Element::text)?.unwrap_or_default();
        Ok(LifecycleRule { id: id.clone(), ..read(rule)? })
    });
    rules.map_err(|error| {
        let name = if id.is_empty() { position.to_string() } else { format!("\"{id:.MAX_QUOTED_CHARS$}\"") };
        Error { message: format!("in the rule {name}, {}", error.message), ..error }
    })
}

fn read(rule: &mut Element) -> Result<LifecycleRule> {
    let scope = match (rule.optional("Prefix", Element::text)?, rule.optional("Filter", read_filter)?) {
        (Some(_), Some(_)) => return Err(malformed("Prefix must be within Filter if the rule has a Filter")),
        (None, Some(filter)) => filter,
        (Some(prefix), None) => LifecycleRule { form: Form::Prefix.into(), prefix: Some(prefix), ..Default::default() },
        (None, None) => LifecycleRule::default(),
    };
    Ok(LifecycleRule {
        enabled: rule.required("Status", |status| status.choice(&STATES))?,
        expiration: rule.optional("Expiration", |action| {
            Ok(Expiration {
                days: action.optional("Days", Element::amount)?,
                date_ms: action.optional("Date", Element::time)?,
                lone_delete_markers: action.optional("ExpiredObjectDeleteMarker", Element::boolean)?,
            })
        })?,
        transitions: rule.all("Transition", |action| {
            Ok(Transition {
                days: action.optional("Days", Element::amount)?,
                date_ms: action.optional("Date", Element::time)?,
                storage_class: action.required("StorageClass", Element::text)?,
            })
        })?,
        noncurrent_expiration: rule.optional("NoncurrentVersionExpiration", read_noncurrent)?,
        noncurrent_transitions: rule.all("NoncurrentVersionTransition", |action| {
            Ok(Noncurrent {
                storage_class: action.required("StorageClass", Element::text)?,
                ..read_noncurrent(action)?
            })
        })?,
        abort_uploads_days: rule.optional("AbortIncompleteMultipartUpload", |action| {
            action.required("DaysAfterInitiation", Element::amount)
        })?,
        ..scope
    })
}

/// Returns a rule that has only the filter. AWS takes several conditions only within `And`. Ceph also takes them beside
/// it, and so does this: an object must meet all of them.
fn read_filter(filter: &mut Element) -> Result<LifecycleRule> {
    let beside = read_conditions(filter, Form::Filter)?;
    let Some(within) = filter.optional("And", |and| read_conditions(and, Form::And))? else { return Ok(beside) };
    let prefix = match (within.prefix.clone(), beside.prefix) {
        (Some(long), Some(short)) | (Some(short), Some(long)) if long.starts_with(&short) => Some(long),
        (Some(_), Some(_)) => return Err(malformed("Filter has two prefixes that no key can have together")),
        (one, other) => one.or(other),
    };
    Ok(LifecycleRule {
        prefix,
        tags: [beside.tags, within.tags.clone()].concat(),
        larger_than: within.larger_than.max(beside.larger_than),
        smaller_than: within.smaller_than.into_iter().chain(beside.smaller_than).min(),
        ..within
    })
}

fn read_conditions(conditions: &mut Element, form: Form) -> Result<LifecycleRule> {
    Ok(LifecycleRule {
        form: form.into(),
        prefix: conditions.optional("Prefix", Element::text)?,
        tags: conditions.all("Tag", |tag| {
            let name = tag.required("Key", Element::text)?;
            Ok(Tag { name, value: tag.optional("Value", Element::text)?.unwrap_or_default() })
        })?,
        larger_than: conditions.optional("ObjectSizeGreaterThan", Element::amount)?,
        smaller_than: conditions.optional("ObjectSizeLessThan", Element::amount)?,
        ..Default::default()
    })
}

fn read_noncurrent(action: &mut Element) -> Result<Noncurrent> {
    Ok(Noncurrent {
        days: action.required("NoncurrentDays", Element::amount)?,
        newer_versions: action.optional("NewerNoncurrentVersions", Element::amount)?,
        storage_class: String::new(),
    })
}

pub fn write(rule: &LifecycleRule) -> Element {
    let start = Element::new("Rule").with_text("ID", Some(&rule.id));
    let scoped = match rule.form() {
        Form::NoFilter => start,
        Form::Prefix => start.with_text("Prefix", rule.prefix.as_ref()),
        Form::Filter => start.with([write_conditions("Filter", rule)]),
        Form::And => start.with([Element::new("Filter").with([write_conditions("And", rule)])]),
    };
    let due = |name, days: Option<u32>, date_ms: Option<u64>| {
        Element::new(name).with_text("Days", days).with_text("Date", date_ms.map(iso_time))
    };
    scoped
        .with_text("Status", name_in(&STATES, rule.enabled))
        .with(rule.transitions.iter().map(|action| {
            due("Transition", action.days, action.date_ms).with_text("StorageClass", Some(&action.storage_class))
        }))
        .with(rule.expiration.iter().map(|action| {
            due("Expiration", action.days, action.date_ms)
                .with_text("ExpiredObjectDeleteMarker", action.lone_delete_markers)
        }))
        .with(rule.noncurrent_transitions.iter().map(|action| write_noncurrent("NoncurrentVersionTransition", action)))
        .with(rule.noncurrent_expiration.iter().map(|action| write_noncurrent("NoncurrentVersionExpiration", action)))
        .with(
            rule.abort_uploads_days.map(|days| {
                Element::new("AbortIncompleteMultipartUpload").with_text("DaysAfterInitiation", Some(days))
            }),
        )
}

fn write_conditions(name: &str, rule: &LifecycleRule) -> Element {
    let tag = |tag: &Tag| Element::new("Tag").with_text("Key", Some(&tag.name)).with_text("Value", Some(&tag.value));
    Element::new(name)
        .with_text("Prefix", rule.prefix.as_ref())
        .with(rule.tags.iter().map(tag))
        .with_text("ObjectSizeGreaterThan", rule.larger_than)
        .with_text("ObjectSizeLessThan", rule.smaller_than)
}

fn write_noncurrent(name: &str, action: &Noncurrent) -> Element {
    Element::new(name)
        .with_text("NoncurrentDays", Some(action.days))
        .with_text("NewerNoncurrentVersions", action.newer_versions)
        .with_text("StorageClass", Some(&action.storage_class).filter(|class| !class.is_empty()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::element;

    fn rule(content: &str) -> Result<LifecycleRule> {
        let document = format!("<All><Rule><Status>Enabled</Status>{content}</Rule></All>");
        Ok(element::read(document.as_bytes(), &["All"], read_all)?.remove(0))
    }

    #[test]
    fn conditions_beside_and_narrow_those_within_it() {
        let conditions = |prefix: &str, tag: &str, above: u64, below: u64| {
            format!(
                "<Prefix>{prefix}</Prefix><Tag><Key>{tag}</Key></Tag><ObjectSizeGreaterThan>{above}\
                 </ObjectSizeGreaterThan><ObjectSizeLessThan>{below}</ObjectSizeLessThan>"
            )
        };
        let wide = conditions("logs", "a", 1, 9);
        let narrow = conditions("logs/", "b", 2, 8);
        for (beside, within) in [(&wide, &narrow), (&narrow, &wide)] {
            let rule = rule(&format!("<Filter>{beside}<And>{within}</And></Filter>")).unwrap();
            assert_eq!((rule.prefix(), rule.tags.len(), rule.larger_than(), rule.smaller_than()), ("logs/", 2, 2, 8));
        }
        let apart = rule("<Filter><Prefix>a</Prefix><And><Prefix>b</Prefix></And></Filter>").unwrap_err();
        assert_eq!(apart.message, "in the rule 1, Filter has two prefixes that no key can have together");
    }
}
