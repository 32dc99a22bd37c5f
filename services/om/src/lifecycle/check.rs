//! Admits a bucket's lifecycle rules, or says which rule is wrong and why.

use std::collections::HashSet;

use ozone_core::limits::{MAX_KEY_BYTES, MAX_LIFECYCLE_RULES, MIB};
use ozone_proto::Refusal;
use ozone_proto::lifecycle_rule::{Expiration, Noncurrent, Transition};
use ozone_proto::{COLD_CLASSES, Lifecycle, LifecycleRule, Reason, is_cold_class};
use prost::Message;

const MAX_BYTES: usize = MIB as usize;
const MAX_ID_CHARACTERS: usize = 255;
const MAX_TAGS: usize = 10;
pub const MAX_NEWER_VERSIONS: u32 = 100;
/// About 2,700 years, which keeps every due date within the years that S3's dates can have.
const MAX_DAYS: u32 = 1_000_000;
const DAY_MS: u64 = 24 * 3_600_000;

/// Fails with `fault` unless `holds`.
fn require(holds: bool, reason: Reason, fault: &str) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(reason.because(fault)) }
}

fn check_days(element: &str, days: u32, fewest: u32) -> Result<(), Refusal> {
    let fault = format!("{element} must be from {fewest} to {MAX_DAYS}");
    require((fewest..=MAX_DAYS).contains(&days), Reason::InvalidArgument, &fault)
}

fn check_date(date_ms: Option<u64>) -> Result<(), Refusal> {
    require(date_ms.is_none_or(|date| date % DAY_MS == 0), Reason::InvalidArgument, "a Date must be at midnight UTC")
}

fn check_classes<'a>(classes: impl Iterator<Item = &'a String>) -> Result<(), Refusal> {
    let mut seen = HashSet::new();
    for class in classes {
        let shown: String = class.chars().take(40).collect();
        let fault = format!("objects cannot move to the class {shown}, only to {}", COLD_CLASSES.join(" or "));
        require(is_cold_class(class), Reason::InvalidArgument, &fault)?;
        require(seen.insert(class), Reason::InvalidRequest, "two transitions name the same class")?;
    }
    Ok(())
}

fn check_filter(rule: &LifecycleRule) -> Result<(), Refusal> {
    let LifecycleRule { tags, larger_than, smaller_than, .. } = rule;
    let fault = format!("a Prefix may have {MAX_KEY_BYTES} bytes, and a filter {MAX_TAGS} tags");
    require(rule.prefix().len() <= MAX_KEY_BYTES && tags.len() <= MAX_TAGS, Reason::InvalidRequest, &fault)?;
    let names: HashSet<_> = tags.iter().map(|tag| &tag.name).collect();
    require(names.len() == tags.len(), Reason::InvalidRequest, "the filter names a tag's key twice")?;
    require(
        larger_than.zip(*smaller_than).is_none_or(|(least, most)| least < most),
        Reason::InvalidRequest,
        "ObjectSizeGreaterThan must be less than ObjectSizeLessThan",
    )?;
    let is_by_prefix = tags.is_empty() && larger_than.is_none() && smaller_than.is_none();
    require(
        is_by_prefix || rule.abort_uploads_days.is_none(),
        Reason::InvalidRequest,
        "AbortIncompleteMultipartUpload cannot be used with a filter by tags or size",
    )?;
    require(
        is_by_prefix || !rule.expiration.is_some_and(|expiration| expiration.lone_delete_markers()),
        Reason::InvalidRequest,
        "ExpiredObjectDeleteMarker cannot be used with a filter by tags or size",
    )
}

fn check_current(expiration: Option<Expiration>, transitions: &[Transition]) -> Result<(), Refusal> {
    let Expiration { days, date_ms, lone_delete_markers } = expiration.unwrap_or_default();
    // Terraform sends `ExpiredObjectDeleteMarker` as false beside a time.
    let given = [days.is_some(), date_ms.is_some(), lone_delete_markers == Some(true)];
    require(
        given.into_iter().filter(|given| *given).count() <= 1,
        Reason::InvalidRequest,
        "an Expiration has only one of Days, Date and ExpiredObjectDeleteMarker",
    )?;
    days.map_or(Ok(()), |days| check_days("the Days of an Expiration", days, 1))?;
    check_date(date_ms)?;
    check_classes(transitions.iter().map(|transition| &transition.storage_class))?;
    for transition in transitions {
        let has_one_time = transition.days.is_some() != transition.date_ms.is_some();
        require(has_one_time, Reason::InvalidRequest, "a Transition has either Days or a Date")?;
        check_days("the Days of a Transition", transition.days(), 0)?;
        check_date(transition.date_ms)?;
        let is_mixed = days.and(transition.date_ms).is_some() || date_ms.and(transition.days).is_some();
        require(!is_mixed, Reason::InvalidRequest, "a rule cannot mix Days and Date")?;
        let is_first =
            days.is_none_or(|days| transition.days() < days) && date_ms.is_none_or(|date| transition.date_ms() < date);
        require(is_first, Reason::InvalidArgument, "the Expiration must come after every Transition")?;
    }
    Ok(())
}

fn check_noncurrent(expiration: Option<&Noncurrent>, transitions: &[Noncurrent]) -> Result<(), Refusal> {
    check_classes(transitions.iter().map(|transition| &transition.storage_class))?;
    for (action, fewest_days) in
        expiration.map(|action| (action, 1)).into_iter().chain(transitions.iter().zip(std::iter::repeat(0)))
    {
        check_days("NoncurrentDays", action.days, fewest_days)?;
        require(
            action.newer_versions.is_none_or(|count| count <= MAX_NEWER_VERSIONS),
            Reason::InvalidArgument,
            &format!("NewerNoncurrentVersions may be at most {MAX_NEWER_VERSIONS}"),
        )?;
    }
    require(
        expiration.is_none_or(|expiration| transitions.iter().all(|transition| transition.days < expiration.days)),
        Reason::InvalidArgument,
        "the NoncurrentVersionExpiration must come after every NoncurrentVersionTransition",
    )
}

fn check_rule(rule: &LifecycleRule) -> Result<(), Refusal> {
    require(acts_on_versions(rule) || rule.abort_uploads_days.is_some(), Reason::InvalidRequest, "it has no action")?;
    check_filter(rule)?;
    check_current(rule.expiration, &rule.transitions)?;
    check_noncurrent(rule.noncurrent_expiration.as_ref(), &rule.noncurrent_transitions)?;
    rule.abort_uploads_days.map_or(Ok(()), |days| check_days("DaysAfterInitiation", days, 1))
}

pub fn acts_on_versions(rule: &LifecycleRule) -> bool {
    rule.expiration.is_some_and(|expiration| expiration != Expiration::default())
        || rule.noncurrent_expiration.is_some()
        || has_transitions(rule)
}

pub fn has_transitions(rule: &LifecycleRule) -> bool {
    !rule.transitions.is_empty() || !rule.noncurrent_transitions.is_empty()
}

/// Checks the rules, and gives an id to each that has none. The same rules get the same ids each time.
pub fn admit(lifecycle: &mut Lifecycle) -> Result<(), Refusal> {
    require(
        lifecycle.rules.len() <= MAX_LIFECYCLE_RULES && lifecycle.encoded_len() <= MAX_BYTES,
        Reason::InvalidArgument,
        &format!("a bucket may have {MAX_LIFECYCLE_RULES} lifecycle rules, of {MAX_BYTES} bytes together"),
    )?;
    let mut ids = HashSet::new();
    for LifecycleRule { id, .. } in lifecycle.rules.iter().filter(|rule| !rule.id.is_empty()) {
        let fault = format!("a lifecycle rule's ID may have {MAX_ID_CHARACTERS} characters");
        require(id.chars().count() <= MAX_ID_CHARACTERS, Reason::InvalidArgument, &fault)?;
        require(ids.insert(id.clone()), Reason::InvalidArgument, &format!("two lifecycle rules have the ID \"{id}\""))?;
    }
    let mut free_ids = (1..).map(|number| format!("rule-{number}")).filter(|id| !ids.contains(id));
    for (position, rule) in (1..).zip(&mut lifecycle.rules) {
        check_rule(rule).map_err(|refusal| {
            let name = if rule.id.is_empty() { format!("number {position}") } else { format!("\"{}\"", rule.id) };
            refusal.reason().because(format!("the lifecycle rule {name} is refused: {refusal}"))
        })?;
        if rule.id.is_empty() {
            rule.id = free_ids.next().unwrap_or_default();
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use ozone_proto::lifecycle_rule::Tag;

    use super::*;

    fn expiring(days: u32) -> LifecycleRule {
        LifecycleRule {
            expiration: Some(Expiration { days: Some(days), ..Expiration::default() }),
            ..Default::default()
        }
    }

    #[test]
    fn a_wrong_rule_is_refused_with_its_name_and_its_fault() {
        let to = |class: &str, days| vec![Transition { days: Some(days), date_ms: None, storage_class: class.into() }];
        let on = |date_ms| Some(Expiration { date_ms: Some(date_ms), ..Expiration::default() });
        let keeping = |count| Some(Noncurrent { days: 1, newer_versions: Some(count), ..Noncurrent::default() });
        for (rule, fault) in [
            (LifecycleRule::default(), "no action"),
            (expiring(0), "Days of an Expiration"),
            (LifecycleRule { expiration: on(DAY_MS + 1), ..expiring(1) }, "midnight"),
            (LifecycleRule { transitions: to("GLACIER", 1), ..expiring(2) }, "class GLACIER,"),
            (LifecycleRule { transitions: to("GLACIER_IR", 2), ..expiring(2) }, "after every Transition"),
            (LifecycleRule { transitions: to("GLACIER_IR", 2), expiration: on(DAY_MS), ..expiring(1) }, "mix"),
            (LifecycleRule { noncurrent_expiration: keeping(101), ..expiring(1) }, "NewerNoncurrentVersions"),
            (LifecycleRule { tags: vec![Tag::default(); 2], ..expiring(1) }, "twice"),
            (
                LifecycleRule { tags: vec![Tag::default()], abort_uploads_days: Some(1), ..expiring(1) },
                "AbortIncomplete",
            ),
            (LifecycleRule { larger_than: Some(5), smaller_than: Some(5), ..expiring(1) }, "less than"),
        ] {
            let mut lifecycle = Lifecycle { rules: vec![expiring(1), rule], ..Lifecycle::default() };
            let message = admit(&mut lifecycle).unwrap_err().message;
            assert!(message.contains("rule number 2") && message.contains(fault), "{message}");
        }
    }

    #[test]
    fn a_rule_without_an_id_gets_one_that_no_other_rule_has() {
        let rules = vec![expiring(1), LifecycleRule { id: "rule-1".into(), ..expiring(1) }, expiring(1)];
        let mut lifecycle = Lifecycle { rules, ..Lifecycle::default() };
        admit(&mut lifecycle).unwrap();
        assert_eq!(lifecycle.rules.iter().map(|rule| &rule.id).collect::<Vec<_>>(), ["rule-2", "rule-1", "rule-3"]);
    }
}
