//! A bucket's lifecycle rules: their XML, and which of them an import adds.
//!
//! A rule is carried over whole or not at all, because one that lacked a condition would expire more than its source.

use ozone_proto::is_cold_class;
use quick_xml::Reader;
use quick_xml::events::Event;
use serde::{Deserialize, Serialize};

use crate::import::run::SettingsMode;

/// The header that says whether rules move small objects to another class.
pub const MINIMUM_SIZE_HEADER: &str = "x-amz-transition-default-minimum-object-size";
/// S3 allows a bucket this many rules. It also bounds the requests that find out which rules are refused.
const MAX_RULES: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename = "LifecycleConfiguration")]
pub struct Lifecycle {
    #[serde(rename = "Rule")]
    pub rules: Vec<Rule>,
    /// The value of [`MINIMUM_SIZE_HEADER`], or an empty string.
    #[serde(skip)]
    pub minimum_size: String,
    /// Says for each of the other rules why it cannot be carried over.
    #[serde(skip)]
    pub refused: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default, deny_unknown_fields)]
pub struct Rule {
    #[serde(rename = "ID", skip_serializing_if = "String::is_empty")]
    pub id: String,
    status: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    filter: Option<Filter>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expiration: Option<Action>,
    transition: Vec<Action>,
    #[serde(skip_serializing_if = "Option::is_none")]
    noncurrent_version_expiration: Option<Action>,
    noncurrent_version_transition: Vec<Action>,
    #[serde(skip_serializing_if = "Option::is_none")]
    abort_incomplete_multipart_upload: Option<Action>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default, deny_unknown_fields)]
struct Filter {
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<String>,
    tag: Vec<Tag>,
    #[serde(skip_serializing_if = "Option::is_none")]
    object_size_greater_than: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    object_size_less_than: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    and: Option<Conditions>,
}

/// The content of an `And`. It is no [`Filter`], so that a document cannot nest without end.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default, deny_unknown_fields)]
struct Conditions {
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<String>,
    tag: Vec<Tag>,
    #[serde(skip_serializing_if = "Option::is_none")]
    object_size_greater_than: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    object_size_less_than: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default, deny_unknown_fields)]
struct Tag {
    key: String,
    value: String,
}

/// The fields of all kinds of action. The target checks that an action has those of its kind.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default, deny_unknown_fields)]
struct Action {
    #[serde(skip_serializing_if = "Option::is_none")]
    days: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    date: Option<Date>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expired_object_delete_marker: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    noncurrent_days: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    newer_noncurrent_versions: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    days_after_initiation: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    storage_class: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
struct Date(String);

/// Stores write the same date with and without a fraction of a second.
impl PartialEq for Date {
    fn eq(&self, other: &Self) -> bool {
        let [one, two] = [self, other].map(|date| chrono::DateTime::parse_from_rfc3339(&date.0).ok());
        self.0 == other.0 || one.is_some() && one == two
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Named {
    #[serde(rename = "ID")]
    id: String,
}

pub fn left_out(id: &str, cause: impl std::fmt::Display) -> String {
    format!("the rule \"{id}\" is left out: {cause}")
}

/// Reads one `Rule` element, or says why it cannot be carried over.
fn parse_rule(xml: &str) -> Result<Rule, String> {
    let rule: Rule = quick_xml::de::from_str(xml).map_err(|error| {
        let Named { id } = quick_xml::de::from_str(xml).unwrap_or_default();
        let cause = error.to_string().replace("unknown field", "this store does not support");
        left_out(&id, cause.split(", expected").next().unwrap_or(&cause))
    })?;
    let transitions = rule.transition.iter().chain(&rule.noncurrent_version_transition);
    match transitions.filter_map(|action| action.storage_class.as_ref()).find(|class| !is_cold_class(class)) {
        Some(class) => Err(left_out(&rule.id, format!("this store has no class {class} to move objects to"))),
        None => Ok(rule),
    }
}

impl Lifecycle {
    /// Returns `None` if the document is not XML.
    pub fn parse(document: &str, minimum_size: &str) -> Option<Self> {
        let mut lifecycle = Self { minimum_size: minimum_size.to_owned(), ..Self::default() };
        let mut reader = Reader::from_str(document);
        loop {
            match reader.read_event().ok()? {
                Event::Start(start) if start.local_name().as_ref() == b"Rule" => {
                    let span = reader.read_to_end(start.name()).ok()?;
                    let content = document.get(usize::try_from(span.start).ok()?..usize::try_from(span.end).ok()?)?;
                    if lifecycle.rules.len() + lifecycle.refused.len() == MAX_RULES {
                        lifecycle.refused.push(format!("the rules after the first {MAX_RULES} are left out"));
                        return Some(lifecycle);
                    }
                    match parse_rule(&format!("<Rule>{content}</Rule>")) {
                        Ok(rule) => lifecycle.rules.push(rule),
                        Err(cause) => lifecycle.refused.push(cause),
                    }
                }
                Event::Eof => return Some(lifecycle),
                _ => {}
            }
        }
    }
}

/// What an import does with the rules of the bucket here.
#[derive(Debug, Default, PartialEq)]
pub struct RulesPlan {
    /// The rules that both buckets have.
    pub kept: Lifecycle,
    /// Whether the bucket here loses its other rules. That comes before the objects, which they could expire.
    pub removes_others: bool,
    /// The rules that are added after the objects.
    pub missing: Vec<Rule>,
    pub losses: Vec<String>,
}

pub fn plan(goal: &Lifecycle, present: &Lifecycle, mode: SettingsMode) -> RulesPlan {
    // The store gives an id to a rule that has none.
    let is_same =
        |wanted: &Rule, found: &Rule| wanted == found || *wanted == Rule { id: String::new(), ..found.clone() };
    let is_wanted = |found: &&Rule| goal.rules.iter().any(|wanted| is_same(wanted, found));
    let is_missing = |wanted: &&Rule| !present.rules.iter().any(|found| is_same(wanted, found));
    let kept: Vec<_> = present.rules.iter().filter(is_wanted).cloned().collect();
    let has_others = kept.len() < present.rules.len() + present.refused.len();
    match mode {
        SettingsMode::Skip => RulesPlan::default(),
        SettingsMode::Add if has_others => {
            let detail =
                "the bucket here has other rules, which also apply to the copies; --settings replace replaces them";
            RulesPlan { losses: vec![detail.to_owned()], ..RulesPlan::default() }
        }
        SettingsMode::Add | SettingsMode::Replace => RulesPlan {
            kept: Lifecycle { rules: kept, minimum_size: goal.minimum_size.clone(), refused: Vec::new() },
            removes_others: has_others,
            missing: goal.rules.iter().filter(is_missing).cloned().collect(),
            losses: goal.refused.clone(),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(rules: &str) -> Lifecycle {
        Lifecycle::parse(&format!("<LifecycleConfiguration xmlns=\"s3\">{rules}</LifecycleConfiguration>"), "").unwrap()
    }

    #[test]
    fn a_rule_is_written_as_it_was_read() {
        for content in [
            "<Status>Enabled</Status><Prefix/><Expiration><Date>2030-01-01T00:00:00Z</Date></Expiration>",
            "<Status>Disabled</Status><Filter/><Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>",
            "<ID>a</ID><Status>Enabled</Status><Filter><And><Prefix> a&amp;b </Prefix><Tag><Key>k</Key><Value/></Tag>\
             <ObjectSizeLessThan>9</ObjectSizeLessThan></And></Filter>\
             <Transition><Days>0</Days><StorageClass>GLACIER_IR</StorageClass></Transition>",
        ] {
            let rule = format!("<Rule>{content}</Rule>");
            let written = quick_xml::se::to_string(&parse(&rule)).unwrap();
            assert_eq!(written, format!("<LifecycleConfiguration>{rule}</LifecycleConfiguration>"));
        }
    }

    #[test]
    fn a_rule_with_anything_unknown_is_left_out_whole_and_named() {
        for (content, cause) in [
            ("<DelMarkerExpiration><Days>1</Days></DelMarkerExpiration>", "does not support `DelMarkerExpiration`"),
            ("<Filter><Suffix>.log</Suffix></Filter>", "does not support `Suffix`"),
            ("<Expiration><ExpiredObjectAllVersions>true</ExpiredObjectAllVersions></Expiration>", "AllVersions`"),
            ("<Transition><StorageClass>WARM</StorageClass></Transition>", "no class WARM to move objects to"),
        ] {
            let Lifecycle { rules, refused, .. } =
                parse(&format!("<Rule><ID>odd</ID>{content}</Rule><Rule><ID>b</ID></Rule>"));
            assert_eq!((rules.len(), refused.len()), (1, 1), "{content}");
            assert!(
                refused[0].starts_with("the rule \"odd\" is left out") && refused[0].ends_with(cause),
                "{refused:?}"
            );
        }
        assert_eq!(Lifecycle::parse("<LifecycleConfiguration><Rule>", ""), None);
    }

    #[test]
    fn rules_here_are_added_to_only_if_the_source_has_them_all() {
        use SettingsMode::{Add, Replace, Skip};
        let of = |ids: &str| parse(&ids.chars().map(|id| format!("<Rule><ID>{id}</ID></Rule>")).collect::<String>());
        let ids = |rules: &[Rule]| rules.iter().map(|rule| &*rule.id).collect::<String>();
        for (source, present, mode, wanted) in [
            ("ab", "", Add, ("", false, "ab", 0)),
            ("ab", "b", Add, ("b", false, "a", 0)),
            ("ab", "bc", Add, ("", false, "", 1)),
            ("", "c", Add, ("", false, "", 1)),
            ("ab", "bc", Replace, ("b", true, "a", 0)),
            ("ab", "c", Skip, ("", false, "", 0)),
        ] {
            let RulesPlan { kept, removes_others, missing, losses } = plan(&of(source), &of(present), mode);
            let [kept, missing] = [ids(&kept.rules), ids(&missing)];
            assert_eq!((&*kept, removes_others, &*missing, losses.len()), wanted, "{source} onto {present}");
        }
        let dated = |id, date| parse(&format!("<Rule>{id}<Expiration><Date>{date}</Date></Expiration></Rule>"));
        let [source, present] =
            [dated("", "2030-01-01T00:00:00Z"), dated("<ID>made-up</ID>", "2030-01-01T00:00:00.000Z")];
        assert_eq!(plan(&source, &present, Add), RulesPlan { kept: present, ..RulesPlan::default() });
    }
}
