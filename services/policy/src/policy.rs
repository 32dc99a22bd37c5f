//! A whole policy: its statements, and the verdict that they give together.

use crate::error::{PolicyError, Refusal, quoted};
use crate::extent::{Extent, Unknown};
use crate::json::Node;
use crate::pattern::Variables;
use crate::request::Request;
use crate::statement::{Effect, Kind, Statement};
use crate::text::clean_text;

const MAX_STATEMENTS: usize = 200;
/// The most patterns with a variable, or with text between two stars. Each may read a whole key or header, so this
/// bounds what one evaluation can cost.
const MAX_COSTLY_PATTERNS: usize = 100;
/// `BUCKET/KEY` is put together on the stack if it is no longer than this.
const SHORT_PATH_BYTES: usize = 512;

/// A policy that has been checked and compiled.
#[derive(Debug)]
pub struct Policy {
    /// The Deny statements and then the Allow statements, each in their order, so the first that applies decides.
    statements: Vec<Statement>,
}

/// The statement that decided a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict<'a> {
    pub effect: Effect,
    /// The statement's place in its policy, from 1.
    pub statement: usize,
    pub sid: Option<&'a str>,
}

impl Policy {
    /// Checks and compiles a policy. `text` is a file as it was sent, or what [`clean_text`] made of it.
    pub fn parse(text: &[u8], kind: Kind<'_>) -> Result<Self, PolicyError> {
        let text = clean_text(text)?;
        Node::parse(&text).and_then(|root| Self::from_json(&root, kind)).map_err(|refusal| refusal.placed_in(&text))
    }

    fn from_json(root: &Node, kind: Kind<'_>) -> Result<Self, Refusal> {
        let [version, id, list] = root.fields(["Version", "Id", "Statement"])?;
        let variables = version.map_or(Ok(Variables::Ambiguous), parse_version);
        let variables = variables.map_err(|refusal| refusal.within("Version"))?;
        id.map(Node::string).transpose().map_err(|refusal| refusal.within("Id"))?;
        let list = list.ok_or_else(|| root.refuse("the policy has no Statement"))?;
        if list.items().is_empty() && kind != Kind::Identity {
            return Err(list.refuse("the policy has no statements; delete the bucket's policy instead"));
        }

        let mut statements = Vec::new();
        let mut costly_patterns = 0;
        for (node, number) in list.items().iter().zip(1..) {
            let blame = |refusal: Refusal| refusal.within(&label(node, number));
            if number > MAX_STATEMENTS {
                return Err(blame(node.refuse(format!("a policy can have at most {MAX_STATEMENTS} statements"))));
            }
            let Some(statement) = Statement::parse(node, number, kind, variables).map_err(blame)? else { continue };
            costly_patterns += statement.costly_patterns();
            if costly_patterns > MAX_COSTLY_PATTERNS {
                let reason =
                    format!("a policy can have at most {MAX_COSTLY_PATTERNS} patterns with a variable or two *");
                return Err(blame(node.refuse(reason)));
            }
            statements.push(statement);
        }
        statements.sort_by_key(|statement| statement.effect == Effect::Allow);
        Ok(Self { statements })
    }

    /// Returns the first Deny that applies to `request`, or else the first Allow, or `None` if no statement applies.
    pub fn evaluate(&self, request: &Request<'_>) -> Option<Verdict<'_>> {
        with_path(request, |path| self.first(|statement| statement.applies(request, path)))
    }

    /// Judges all the requests on objects that differ from `request` only in what is `unknown`. Returns the first Deny
    /// that may apply to one of them, or else the first Allow that applies to all.
    pub fn evaluate_all(&self, request: &Request<'_>, unknown: &Unknown<'_>) -> Option<Verdict<'_>> {
        with_path(request, |path| {
            self.first(|statement| match statement.extent(request, path, unknown) {
                Extent::Never => false,
                Extent::Maybe => statement.effect == Effect::Deny,
                Extent::Always => true,
            })
        })
    }

    /// Returns a statement that may allow the request's action on `other_key` although it does not on the request's own
    /// key, or deny it only on that own key. If there is none, this policy lets nobody do more under the other name. With
    /// `are_prefixes`, the two keys stand for all that start with them. For a listing, any test of `s3:prefix` counts.
    pub fn favouring(&self, request: &Request<'_>, other_key: &str, are_prefixes: bool) -> Option<Verdict<'_>> {
        let [from, to] = [request.key, other_key].map(|key| format!("{}/{key}", request.bucket));
        self.first(|statement| statement.may_favour(request, [&from, &to], are_prefixes))
    }

    fn first(&self, is_wanted: impl Fn(&Statement) -> bool) -> Option<Verdict<'_>> {
        let statement = self.statements.iter().find(|statement| is_wanted(statement))?;
        Some(Verdict { effect: statement.effect, statement: statement.number, sid: statement.sid.as_deref() })
    }

    /// Returns whether the policy allows something to `*`, without a condition that holds it to fixed users or to
    /// narrow networks. As at AWS, Deny statements are not taken into account.
    pub fn is_public(&self) -> bool {
        self.statements.iter().any(Statement::is_public)
    }
}

fn parse_version(node: &Node) -> Result<Variables, Refusal> {
    match node.string()? {
        "2012-10-17" => Ok(Variables::Substituted),
        "2008-10-17" => Ok(Variables::Literal),
        // MinIO writes this for a policy that was put without a version.
        "" => Ok(Variables::Ambiguous),
        other => Err(node.refuse(format!("{} is not a version of the language; write 2012-10-17", quoted(other)))),
    }
}

/// Names a statement for a message.
fn label(statement: &Node, number: usize) -> String {
    let sid = statement.members().unwrap_or_default().iter().find(|member| member.name.eq_ignore_ascii_case("Sid"));
    match sid.and_then(|sid| sid.node.string().ok()) {
        None | Some("") => format!("statement {number}"),
        Some(sid) => format!("statement {number} ({})", quoted(sid)),
    }
}

/// Calls `use_path` with the request's resource: `BUCKET`, or `BUCKET/KEY` for an action on an object.
fn with_path<T>(request: &Request<'_>, use_path: impl FnOnce(&str) -> T) -> T {
    let Request { bucket, key, .. } = request;
    if !request.action.is_on_object() {
        return use_path(bucket);
    }
    let mut buffer = [b'/'; SHORT_PATH_BYTES];
    let short = buffer.get_mut(..bucket.len() + 1 + key.len()).and_then(|path| {
        path[..bucket.len()].copy_from_slice(bucket.as_bytes());
        path[bucket.len() + 1..].copy_from_slice(key.as_bytes());
        str::from_utf8(path).ok()
    });
    match short {
        Some(path) => use_path(path),
        None => use_path(&format!("{bucket}/{key}")),
    }
}
