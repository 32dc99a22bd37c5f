//! A statement's `Condition`: operators that compare a key's values in the request with values in the policy.

use std::cmp::Ordering;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use chrono::{DateTime, NaiveDate};

use crate::action::ActionSet;
use crate::arn::iam_resource;
use crate::error::{Refusal, quoted};
use crate::extent::Extent;
use crate::json::{Member, Node, Value};
use crate::key::{ANONYMOUS_ID, COPY_SOURCE, Key, SOURCE_IP, Source};
use crate::network::Network;
use crate::pattern::{Pattern, Token, Variables, tokens};
use crate::request::Request;

const ARN_FIELDS: usize = 6;

/// The orderings of the request's value, relative to the policy's, that satisfy an operator.
type Accepted = fn(Ordering) -> bool;

#[derive(Clone, Copy)]
enum Comparison {
    Equals,
    EqualsIgnoreCase,
    Like,
    Arn,
    Numeric(Accepted),
    Date(Accepted),
    Bool,
    Binary,
    IpAddress,
    Null,
}

/// Each operator's name, the name of its negation if it has one, and what it compares.
const OPERATORS: &[(&str, Option<&str>, Comparison)] = &[
    ("StringEquals", Some("StringNotEquals"), Comparison::Equals),
    ("StringEqualsIgnoreCase", Some("StringNotEqualsIgnoreCase"), Comparison::EqualsIgnoreCase),
    ("StringLike", Some("StringNotLike"), Comparison::Like),
    ("ArnEquals", Some("ArnNotEquals"), Comparison::Arn),
    ("ArnLike", Some("ArnNotLike"), Comparison::Arn),
    ("NumericEquals", Some("NumericNotEquals"), Comparison::Numeric(Ordering::is_eq)),
    ("NumericLessThan", None, Comparison::Numeric(Ordering::is_lt)),
    ("NumericLessThanEquals", None, Comparison::Numeric(Ordering::is_le)),
    ("NumericGreaterThan", None, Comparison::Numeric(Ordering::is_gt)),
    ("NumericGreaterThanEquals", None, Comparison::Numeric(Ordering::is_ge)),
    ("DateEquals", Some("DateNotEquals"), Comparison::Date(Ordering::is_eq)),
    ("DateLessThan", None, Comparison::Date(Ordering::is_lt)),
    ("DateLessThanEquals", None, Comparison::Date(Ordering::is_le)),
    ("DateGreaterThan", None, Comparison::Date(Ordering::is_gt)),
    ("DateGreaterThanEquals", None, Comparison::Date(Ordering::is_ge)),
    ("Bool", None, Comparison::Bool),
    ("BinaryEquals", None, Comparison::Binary),
    ("IpAddress", Some("NotIpAddress"), Comparison::IpAddress),
    ("Null", None, Comparison::Null),
];

/// How many of a key's values in the request must satisfy the operator.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Quantifier {
    /// Every value must, which is so if the key is absent.
    All,
    Any,
}

#[derive(Clone, Copy)]
struct Operator {
    comparison: Comparison,
    is_negated: bool,
    quantifier: Quantifier,
    if_exists: bool,
}

impl Operator {
    fn parse(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase();
        let (quantifier, name) = match name.split_once(':') {
            None => (None, name.as_str()),
            Some(("forallvalues", name)) => (Some(Quantifier::All), name),
            Some(("foranyvalue", name)) => (Some(Quantifier::Any), name),
            Some(_) => return None,
        };
        let (name, if_exists) = name.strip_suffix("ifexists").map_or((name, false), |name| (name, true));
        let is_it = |known: &str| known.eq_ignore_ascii_case(name);
        let (plain, _, comparison) = OPERATORS.iter().find(|(plain, not, _)| is_it(plain) || not.is_some_and(is_it))?;
        if matches!(comparison, Comparison::Null) && (if_exists || quantifier.is_some()) {
            return None;
        }
        let is_negated = !is_it(plain);
        // A negated operator is the exact opposite of its plain form, so it also holds if the key is absent.
        let quantifier = quantifier.unwrap_or(if is_negated { Quantifier::All } else { Quantifier::Any });
        Some(Self { comparison: *comparison, is_negated, quantifier, if_exists })
    }
}

/// The policy's values for one key. A value of the request matches if it matches any of them.
#[derive(Debug)]
enum Values {
    Patterns(Vec<Pattern>),
    IgnoringCase(Vec<Pattern>),
    /// A pattern for each field of each ARN.
    Arns(Vec<Vec<Pattern>>),
    Numbers(Accepted, Vec<f64>),
    /// Seconds since 1970.
    Dates(Accepted, Vec<f64>),
    Bools(Vec<bool>),
    Bytes(Vec<Vec<u8>>),
    Networks(Vec<Network>),
    /// Whether the key must be absent.
    Absent(Vec<bool>),
}

impl Values {
    fn parse(node: &Node, comparison: Comparison, key: &Key, variables: Variables) -> Result<Self, Refusal> {
        let patterns =
            |wildcards| each(node, |text| Pattern::new(&tokens(as_stored(text, key)?, wildcards, variables)?));
        let bools = || each_as(node, "true or false", boolean);
        Ok(match comparison {
            Comparison::Equals => Self::Patterns(patterns(false)?),
            Comparison::EqualsIgnoreCase => Self::IgnoringCase(patterns(false)?),
            Comparison::Like => Self::Patterns(patterns(true)?),
            Comparison::Arn if key.source == Source::UserArn => Self::Patterns(patterns(true)?),
            Comparison::Arn => Self::Arns(each(node, |text| arn_fields(text, variables))?),
            Comparison::Numeric(accepted) => Self::Numbers(accepted, each_as(node, "a number", number)?),
            Comparison::Date(accepted) => {
                Self::Dates(accepted, each_as(node, "a time such as 2030-01-31T12:00:00Z, with its zone", date)?)
            }
            Comparison::Bool => Self::Bools(bools()?),
            Comparison::Binary => Self::Bytes(each_as(node, "base64", |text| BASE64_STANDARD.decode(text).ok())?),
            Comparison::IpAddress => {
                Self::Networks(each_as(node, "an IP address or a range such as 192.0.2.0/24", Network::parse)?)
            }
            Comparison::Null => Self::Absent(bools()?),
        })
    }

    fn contain(&self, value: &str, key: &Key, request: &Request<'_>) -> bool {
        let compare = |accepted: &Accepted, bounds: &[f64], parse: fn(&str) -> Option<f64>| {
            let value =
                if matches!(key.source, Source::Clock) { Some((request.now_ms / 1000) as f64) } else { parse(value) };
            value.is_some_and(|value| bounds.iter().any(|bound| value.partial_cmp(bound).is_some_and(accepted)))
        };
        match self {
            Self::Patterns(patterns) => patterns.iter().any(|pattern| pattern.matches(value, Some(request))),
            Self::IgnoringCase(patterns) => patterns.iter().any(|pattern| pattern.equals_ignoring_case(value, request)),
            Self::Arns(arns) => arns.iter().any(|arn| {
                let mut fields = value.splitn(arn.len(), ':');
                arn.iter().all(|pattern| fields.next().is_some_and(|field| pattern.matches(field, Some(request))))
            }),
            Self::Numbers(accepted, bounds) => compare(accepted, bounds, number),
            Self::Dates(accepted, bounds) => compare(accepted, bounds, date),
            Self::Bools(wanted) => boolean(value).is_some_and(|value| wanted.contains(&value)),
            Self::Bytes(wanted) => wanted.iter().any(|bytes| bytes == value.as_bytes()),
            Self::Networks(networks) => {
                value.parse().is_ok_and(|address| networks.iter().any(|network| network.contains(address)))
            }
            Self::Absent(wanted) => wanted.contains(&false),
        }
    }
}

/// One operator on one key.
#[derive(Debug)]
pub(crate) struct Condition {
    key: Key,
    values: Values,
    is_negated: bool,
    quantifier: Quantifier,
    holds_if_absent: bool,
}

impl Condition {
    /// Parses the `Condition` of a statement that is about `actions`.
    pub fn parse_all(node: &Node, actions: &ActionSet, variables: Variables) -> Result<Vec<Self>, Refusal> {
        let mut conditions = Vec::new();
        for block in node.members()? {
            let unknown = || block.refuse(format!("{} is not a condition operator", quoted(&block.name)));
            let operator = Operator::parse(&block.name).ok_or_else(unknown)?;
            let members = block.node.members()?;
            if members.is_empty() {
                return Err(block.node.refuse(format!("{} has no key to test", block.name)));
            }
            for member in members {
                let condition = Self::parse(member, operator, actions, variables);
                conditions.push(condition.map_err(|refusal| refusal.within(&block.name))?);
            }
        }
        Ok(conditions)
    }

    fn parse(member: &Member, operator: Operator, actions: &ActionSet, variables: Variables) -> Result<Self, Refusal> {
        let Operator { comparison, is_negated, quantifier, if_exists } = operator;
        let key = Key::parse(&member.name).map_err(|reason| member.refuse(reason))?;
        let mismatch = match comparison {
            _ if !key.actions.overlaps(actions) => Some("applies to none of the statement's actions"),
            Comparison::Null => None,
            Comparison::IpAddress if !key.is_fact(SOURCE_IP) => Some("is not an IP address; aws:SourceIp is"),
            Comparison::Numeric(_) | Comparison::Date(_) if key.source == Source::Clock => None,
            _ if key.source == Source::Clock => Some("needs a Date or a Numeric operator"),
            Comparison::Equals | Comparison::EqualsIgnoreCase | Comparison::Like | Comparison::Arn => None,
            _ if key.source == Source::UserArn => Some("needs an Arn or a String operator"),
            _ => None,
        };
        if let Some(mismatch) = mismatch {
            return Err(member.refuse(format!("the key {} {mismatch}", quoted(&member.name))));
        }
        let values = Values::parse(&member.node, comparison, &key, variables)?;
        let holds_if_absent = match &values {
            Values::Absent(wanted) => wanted.contains(&true),
            _ => if_exists || quantifier == Quantifier::All,
        };
        Ok(Self { key, values, is_negated, quantifier, holds_if_absent })
    }

    pub fn holds(&self, request: &Request<'_>) -> bool {
        // One value settles it: for `Any` a value that satisfies the operator, and for `All` one that does not.
        let settles_as = self.quantifier == Quantifier::Any;
        let mut is_present = false;
        let settling = self.key.find(request, |value| {
            is_present = true;
            (self.values.contain(value, &self.key, request) != self.is_negated) == settles_as
        });
        if is_present { settling.is_some() == settles_as } else { self.holds_if_absent }
    }

    /// Returns whether the condition holds for every value of the keys that `is_unknown` picks.
    pub fn extent(&self, request: &Request<'_>, is_unknown: &dyn Fn(&Key) -> bool) -> Extent {
        let has_unknown = |pattern: &Pattern| pattern.variables().any(is_unknown);
        let compares_with_unknown = match &self.values {
            Values::Patterns(patterns) | Values::IgnoringCase(patterns) => patterns.iter().any(has_unknown),
            Values::Arns(arns) => arns.iter().flatten().any(has_unknown),
            _ => false,
        };
        if compares_with_unknown || is_unknown(&self.key) { Extent::Maybe } else { self.holds(request).into() }
    }

    /// Returns whether only fixed users or narrow networks can satisfy the condition.
    pub fn keeps_out_the_public(&self) -> bool {
        let is_fixed_user =
            |pattern: &Pattern| pattern.fixed().is_some_and(|id| !id.eq_ignore_ascii_case(ANONYMOUS_ID));
        let is_narrow = match (&self.values, &self.key.source) {
            (Values::Networks(networks), _) => !networks.iter().any(Network::is_wide),
            (
                Values::Patterns(patterns) | Values::IgnoringCase(patterns),
                Source::UserName | Source::UserId | Source::UserArn | Source::Groups,
            ) => patterns.iter().all(is_fixed_user),
            _ => false,
        };
        is_narrow && !self.is_negated && !self.holds_if_absent
    }

    pub fn costly_patterns(&self) -> usize {
        match &self.values {
            Values::Patterns(patterns) | Values::IgnoringCase(patterns) => {
                patterns.iter().filter(|pattern| pattern.is_costly()).count()
            }
            // Finding an ARN's fields is a search too.
            Values::Arns(arns) => arns.len(),
            _ => 0,
        }
    }
}

/// Parses each of a key's values. Numbers and booleans may be written with or without quotes.
fn each<T>(node: &Node, parse: impl Fn(&str) -> Result<T, String>) -> Result<Vec<T>, Refusal> {
    node.each(|item| match &item.value {
        Value::String(text) | Value::Scalar(text) => parse(text).map_err(|reason| item.refuse(reason)),
        _ => Err(item.refuse("a string, a number, true or false is expected here")),
    })
}

fn each_as<T>(node: &Node, expected: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Vec<T>, Refusal> {
    each(node, |text| parse(text).ok_or_else(|| format!("{} is not {expected}", quoted(text))))
}

/// Brings a policy's value for `key` into the form that requests have it in.
fn as_stored<'a>(text: &'a str, key: &Key) -> Result<&'a str, String> {
    let is_id_from_aws = |id: &str| {
        (id.starts_with("AIDA") || id.starts_with("AROA"))
            && id.bytes().take_while(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit()).count() >= 16
    };
    match &key.source {
        Source::UserArn if text == "*" => Ok(text),
        Source::UserArn => match iam_resource(text).map(|resource| (resource, resource.split_once('/'))) {
            Some(("*", _)) => Ok("*"),
            // The account's root is no user, and no user's name is empty.
            Some(("root", _)) => Ok(""),
            Some((_, Some(("user" | "role", name)))) if !name.contains('/') => Ok(name),
            _ => Err(format!("{} is not a user's ARN; write arn:aws:iam:::user/NAME, with no path", quoted(text))),
        },
        Source::UserId if is_id_from_aws(text) => {
            Err(format!("{} is an id that AWS gave out; here, aws:userid is the user's name", quoted(text)))
        }
        _ if key.is_fact(COPY_SOURCE) => Ok(text.strip_prefix('/').unwrap_or(text)),
        _ => Ok(text),
    }
}

/// Makes a pattern of each field of an ARN, so that a wildcard does not reach into the next field.
fn arn_fields(text: &str, variables: Variables) -> Result<Vec<Pattern>, String> {
    let mut fields = Vec::new();
    let mut field = Vec::new();
    for token in tokens(text, true, variables)? {
        let Token::Text(plain) = token else {
            field.push(token);
            continue;
        };
        for (index, piece) in plain.splitn(ARN_FIELDS - fields.len(), ':').enumerate() {
            if index > 0 {
                fields.push(Pattern::new(&std::mem::take(&mut field))?);
            }
            field.push(Token::Text(piece.to_owned()));
        }
    }
    fields.push(Pattern::new(&field)?);
    if fields.len() == ARN_FIELDS || text == "*" {
        Ok(fields)
    } else {
        Err(format!("{} is not an ARN, which has {ARN_FIELDS} fields with colons between them", quoted(text)))
    }
}

fn boolean(text: &str) -> Option<bool> {
    [("true", true), ("false", false)].iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, value)| *value)
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

/// Parses the W3C's forms of ISO 8601, or seconds since 1970. A time of day needs its zone.
fn date(text: &str) -> Option<f64> {
    let day = |text: &str| Some(NaiveDate::parse_from_str(text, "%Y-%m-%d").ok()?.and_hms_opt(0, 0, 0)?.and_utc());
    let is_digits = text.bytes().all(|byte| byte.is_ascii_digit());
    let time = match text.len() {
        4 if is_digits => day(&format!("{text}-01-01"))?,
        // Eight digits are more likely a day without its hyphens than a time in 1970 to 1973.
        8 if is_digits => return None,
        _ if is_digits => return number(text),
        7 => day(&format!("{text}-01"))?,
        10 => day(text)?,
        _ => DateTime::parse_from_str(text, "%Y-%m-%dT%H:%M:%S%.f%#z")
            .or_else(|_| DateTime::parse_from_str(text, "%Y-%m-%dT%H:%M%#z"))
            .ok()?
            .to_utc(),
    };
    Some(time.timestamp() as f64)
}
