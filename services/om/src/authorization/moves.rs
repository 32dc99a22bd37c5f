//! Decides the writes that act on what is already stored: renames, appends and the removal of whole directories.
//!
//! None of them may achieve what the caller could not with GETs, PUTs and DELETEs of single objects. A directory is
//! decided without reading what is in it, so the answer must hold for any key and any object under it.

use ozone_consensus::Fault;
use ozone_policy::{Action, Unknown};
use ozone_proto::om_command::write::decision::Object;
use ozone_proto::{Attributes, KeyRow, Reason, Refusal, Remove, Rename};
use ozone_tables::Source;

use super::check::Check;
use super::decide::Denied;
use super::object_acl;
use super::object_facts::{self, ACL_FACTS, OBJECT_FACTS, fact};
use crate::namespace::decisions::state_of;
use crate::namespace::{keys, paths, renames};

const IF_MATCH_FACT: &str = "s3:if-match";
const ANY_OBJECT_UNDER: Unknown<'static> = Unknown { key_is_prefix: true, condition_keys: OBJECT_FACTS };

/// The actions that show something of an object, or that change the tags or the ACL by which reading it is decided.
const REVEALING: [Action; 8] = [
    Action::GetObject,
    Action::GetObjectVersion,
    Action::GetObjectAttributes,
    Action::GetObjectTagging,
    Action::GetObjectAcl,
    Action::PutObjectAcl,
    Action::PutObjectTagging,
    Action::DeleteObjectTagging,
];

/// What a rename moves.
#[derive(Clone, Copy)]
enum Moved<'a> {
    Object(&'a Attributes),
    Directory,
}

impl Moved<'_> {
    fn may_have_tags(self) -> bool {
        !matches!(self, Self::Object(attributes) if attributes.tags.is_empty())
    }

    fn may_have_acl(self) -> bool {
        !matches!(self, Self::Object(attributes) if attributes.acl.is_none())
    }

    /// Requires `action` on all that is moved, as if it were at `key`.
    fn require(self, check: &Check<'_>, action: Action, key: &str) -> Result<(), Refusal> {
        match self {
            Self::Object(attributes) => check.require(action, key, Some(attributes)),
            Self::Directory => require_under(check, action, key),
        }
    }

    /// Requires `action` at `key`, unless no statement makes it, or one of `related`, easier to take at `other`.
    fn require_if_names_matter(
        self,
        check: &Check<'_>,
        action: Action,
        related: &[Action],
        [key, other]: [&str; 2],
    ) -> Result<(), Refusal> {
        let Err(refusal) = self.require(check, action, key) else { return Ok(()) };
        let are_prefixes = matches!(self, Self::Directory);
        let favoured = |action: &Action| Some((*action, check.favouring(*action, key, other, are_prefixes)?));
        let Some((favoured, statement)) = related.iter().find_map(favoured) else { return Ok(()) };
        Err(Reason::AccessDenied.because(format!(
            "the rename needs {} on {key:?}, because {statement} may treat {} differently under the two names: {}",
            action.name(),
            favoured.name(),
            refusal.message
        )))
    }
}

/// Requires `action` on every key that starts with `prefix`, whatever object has it.
fn require_under(check: &Check<'_>, action: Action, prefix: &str) -> Result<(), Refusal> {
    let Err(denied) = check.answer_for_all(action, prefix, &ANY_OBJECT_UNDER) else { return Ok(()) };
    let action = action.name();
    let obstacle = match denied {
        Denied::Statement(statement) => format!("{statement} may deny {action} on some"),
        Denied::OutsideSession => format!("no one statement of the session's policy allows {action} on all"),
        Denied::NotAllowed | Denied::BrokenPolicy(_) => format!("no one statement or grant allows {action} on all"),
    };
    Err(Reason::AccessDenied.because(format!(
        "a directory is decided in one step, and {obstacle} of the keys under {prefix:?}; act on its files one by one"
    )))
}

/// Makes the next questions about writing ones about a PUT of this stored object.
fn describe(check: &mut Check<'_>, attributes: &Attributes) {
    check.replace_facts(OBJECT_FACTS, object_facts::of_stored(attributes));
    if attributes.acl.is_some() {
        check.set_unknown(Unknown { key_is_prefix: false, condition_keys: ACL_FACTS });
    }
}

/// Decides a rename to `target`. Returns the state of the source, if the decision rests on it.
pub fn decide_rename(
    source: &impl Source,
    check: &mut Check<'_>,
    target: &str,
    rename: &Rename,
) -> Result<Option<Object>, Fault> {
    let from = rename.source.as_str();
    let is_directory = renames::check_names(check.bucket()?, from, target)?;
    check.set_version("");
    // Without a policy, no right depends on a name.
    if !check.has_policies() {
        check.require(Action::DeleteObject, from, None)?;
        check.require(Action::PutObject, target, None)?;
        return Ok(None);
    }

    // The request's own facts are about the target.
    let mut on_source = check.clone();
    let etags = rename.source_condition.iter().flat_map(|condition| &condition.if_match);
    let if_match = |etag: &String| fact(IF_MATCH_FACT, if etag == "*" { etag.clone() } else { format!("\"{etag}\"") });
    on_source.replace_facts(&[IF_MATCH_FACT], etags.filter(|_| !is_directory).map(if_match).collect());
    if is_directory {
        // The target must not exist, so nothing is overwritten.
        check.replace_facts(&[IF_MATCH_FACT], vec![fact("s3:if-none-match", "*")]);
        require_move(&on_source, check, Moved::Directory, from, target)?;
        require_to_show_names(&on_source, from, target)?;
        return Ok(None);
    }
    let row: Option<KeyRow> = paths::object(source, check.bucket()?, from, "")?;
    match &row {
        Some(row) => {
            let attributes = row.attributes.clone().unwrap_or_default();
            describe(check, &attributes);
            require_move(&on_source, check, Moved::Object(&attributes), from, target)?;
        }
        // Applying then changes nothing. It finds no source, or finds by the token that this is a repeat.
        None => on_source.require(Action::DeleteObject, from, None)?,
    }
    Ok(Some(state_of(row.as_ref())))
}

fn require_move(
    on_source: &Check<'_>,
    on_target: &Check<'_>,
    moved: Moved<'_>,
    from: &str,
    to: &str,
) -> Result<(), Refusal> {
    moved.require(on_source, Action::DeleteObject, from)?;
    moved.require(on_target, Action::PutObject, to)?;
    // A caller who may read the source could copy it anyway. Any other must open nothing by the new name.
    moved.require_if_names_matter(on_source, Action::GetObject, &REVEALING, [from, to])?;
    let require_alone = |check, action, keys| moved.require_if_names_matter(check, action, &[action], keys);
    if moved.may_have_tags() {
        require_alone(on_source, Action::GetObjectTagging, [from, to])?;
        // Tags and an ACL that were set under the old name must not get to where the caller could not set them.
        require_alone(on_target, Action::PutObjectTagging, [to, from])?;
    }
    if moved.may_have_acl() {
        require_alone(on_target, Action::PutObjectAcl, [to, from])?;
    }
    Ok(())
}

/// Requires that the caller may list all of a directory, if its new name could let someone list more of it. Asking about
/// the target would not do: its keys also show in listings of shorter and of longer prefixes, and in those with a delimiter.
fn require_to_show_names(check: &Check<'_>, from: &str, to: &str) -> Result<(), Refusal> {
    let Err(refusal) = check.require_listing(Action::ListBucket, from) else { return Ok(()) };
    let listings = [Action::ListBucket, Action::ListBucketVersions];
    let Some(statement) = listings.into_iter().find_map(|action| check.favouring(action, from, to, true)) else {
        return Ok(());
    };
    Err(Reason::AccessDenied.because(format!(
        "the rename needs s3:ListBucket for the prefix {from:?}, because {statement} depends on s3:prefix: {}",
        refusal.message
    )))
}

pub fn decide_remove(check: &mut Check<'_>, key: &str, remove: &Remove) -> Result<(), Refusal> {
    keys::check_writable(check.bucket()?, key)?;
    check.set_version("");
    // A removal has no condition, so a header that names one must not count.
    check.replace_facts(&[IF_MATCH_FACT], Vec::new());
    if remove.recursive && key.ends_with('/') && check.has_policies() {
        require_under(check, Action::DeleteObject, key)
    } else {
        check.require(Action::DeleteObject, key, None)
    }
}

/// Requires what a PUT of the longer object would need, since the object's tags and ACL will cover the added bytes too.
/// Returns the state of the object, if the decision rests on it.
pub fn require_to_append(source: &impl Source, check: &mut Check<'_>, key: &str) -> Result<Option<Object>, Fault> {
    keys::check_writable(check.bucket()?, key)?;
    check.set_version("");
    // Otherwise, whoever may write the key may give it any tags and any ACL.
    let object_matters = check.has_policies() || check.place()?.rules.block.block_public_acls;
    let row: Option<KeyRow> = if object_matters { paths::object(source, check.bucket()?, key, "")? } else { None };
    let attributes = row.as_ref().map(|row| row.attributes.clone().unwrap_or_default());
    attributes.iter().for_each(|attributes| describe(check, attributes));
    let allowed = check.reason_to_allow(Action::PutObject, key, None)?;
    if let Some(Attributes { tags, acl, .. }) = &attributes {
        if !tags.is_empty() {
            check.require(Action::PutObjectTagging, key, None)?;
        }
        acl.iter().try_for_each(|acl| object_acl::require_to_keep(check, key, allowed, acl))?;
    }
    Ok(object_matters.then(|| state_of(row.as_ref())))
}
