//! Lifecycle rules of one day, and the state in which they leave a bucket once everything is due.

use super::history::{Bucket, Name, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Expire,
    /// The number is how many of a key's newest noncurrent objects are spared. S3's documentation does not say whether
    /// delete markers count. The store does not count them, and so keeps more.
    ExpireNoncurrent(usize),
    RemoveLoneMarkers,
    Transition,
    TransitionNoncurrent,
    AbortUploads,
}

#[derive(Clone, Copy, Debug)]
pub enum Filter {
    All,
    Prefix(Name),
    Tier(u8),
    LargerThan(usize),
}

#[derive(Clone, Copy, Debug)]
pub struct Rule {
    pub filter: Filter,
    pub action: Action,
}

enum Effect {
    Delete,
    Remove,
    Move,
}

impl Filter {
    /// A delete marker or an upload has no tags and no size.
    fn matches(self, key: Name, version: Option<&Version>) -> bool {
        let object = version.and_then(|version| version.object.as_ref());
        match self {
            Self::All => true,
            Self::Prefix(prefix) => key.starts_with(prefix),
            Self::Tier(tier) => object.is_some_and(|object| object.tier == Some(tier)),
            Self::LargerThan(size) => object.is_some_and(|object| object.body.len() > size),
        }
    }
}

impl Rule {
    pub fn xml(&self) -> String {
        const CLASS: &str = "<StorageClass>GLACIER_IR</StorageClass>";
        const NONCURRENT_DAY: &str = "<NoncurrentDays>1</NoncurrentDays>";
        let filter = match self.filter {
            Filter::All => String::new(),
            Filter::Prefix(prefix) => format!("<Prefix>{prefix}</Prefix>"),
            Filter::Tier(tier) => format!("<Tag><Key>tier</Key><Value>{tier}</Value></Tag>"),
            Filter::LargerThan(size) => format!("<ObjectSizeGreaterThan>{size}</ObjectSizeGreaterThan>"),
        };
        let (element, content) = match self.action {
            Action::Expire => ("Expiration", "<Days>1</Days>".to_owned()),
            Action::ExpireNoncurrent(0) => ("NoncurrentVersionExpiration", NONCURRENT_DAY.to_owned()),
            Action::ExpireNoncurrent(spared) => (
                "NoncurrentVersionExpiration",
                format!("{NONCURRENT_DAY}<NewerNoncurrentVersions>{spared}</NewerNoncurrentVersions>"),
            ),
            Action::RemoveLoneMarkers => {
                ("Expiration", "<ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker>".to_owned())
            }
            Action::Transition => ("Transition", format!("<Days>1</Days>{CLASS}")),
            Action::TransitionNoncurrent => ("NoncurrentVersionTransition", format!("{NONCURRENT_DAY}{CLASS}")),
            Action::AbortUploads => {
                ("AbortIncompleteMultipartUpload", "<DaysAfterInitiation>1</DaysAfterInitiation>".to_owned())
            }
        };
        crate::versions::rule(&filter, &format!("<{element}>{content}</{element}>"))
    }

    /// What the rule does to the one of a key's versions that has `depth` newer ones.
    fn effect(&self, versions: &[Version], depth: usize) -> Option<Effect> {
        let version = &versions[depth];
        let newer = versions[..depth].iter().skip(1).filter(|newer| newer.object.is_some()).count();
        let is_marker = version.object.is_none();
        let is_warm = version.object.as_ref().is_some_and(|object| !object.is_cold);
        match self.action {
            Action::Expire | Action::RemoveLoneMarkers if is_marker && versions.len() == 1 => Some(Effect::Remove),
            // A delete marker removes nothing, so a lock does not prevent it.
            Action::Expire if depth == 0 && !is_marker => Some(Effect::Delete),
            Action::ExpireNoncurrent(spared) if depth > 0 && newer >= spared && !version.is_locked(false) => {
                Some(Effect::Remove)
            }
            Action::Transition if depth == 0 && is_warm => Some(Effect::Move),
            Action::TransitionNoncurrent if depth > 0 && is_warm => Some(Effect::Move),
            _ => None,
        }
    }
}

/// Applies the rules until none has anything left to do. Returns the action of each change.
pub fn settle(bucket: &mut Bucket, rules: &[Rule]) -> Vec<Action> {
    let mut done = Vec::new();
    for rule in rules.iter().filter(|rule| rule.action == Action::AbortUploads) {
        done.extend(bucket.uploads.extract_if(.., |upload| rule.filter.matches(upload.key, None)).map(|_| rule.action));
    }
    loop {
        let next = bucket.versions().find_map(|(key, depth, version)| {
            let mut matching = rules.iter().filter(|rule| rule.filter.matches(key, Some(version)));
            matching.find_map(|rule| Some((key, depth, rule.action, rule.effect(bucket.versions_of(key), depth)?)))
        });
        let Some((key, depth, action, effect)) = next else { return done };
        done.push(action);
        match effect {
            Effect::Delete => bucket.delete(key),
            Effect::Remove => bucket.remove_at(key, depth),
            Effect::Move => {
                let version = bucket.version_mut(key, depth);
                version.other_changes += 1;
                version.object.as_mut().unwrap().is_cold = true;
            }
        }
    }
}
