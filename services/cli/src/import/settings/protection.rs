//! A bucket's versioning, object lock and default encryption: their XML, and what an import makes of them.
//!
//! An import only adds protection. It never takes a lock or an encryption from a bucket here.

use serde::{Deserialize, Serialize};

use crate::import::report::Loss;
use crate::import::run::SettingsMode;

const ENABLED: &str = "Enabled";
const AES256: &str = "AES256";

/// The default of each field means that the bucket does not have that setting.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Protection {
    pub versioning: Versioning,
    pub lock: ObjectLock,
    pub encryption: Encryption,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename = "VersioningConfiguration", rename_all = "PascalCase", default)]
pub struct Versioning {
    status: String,
}

impl Versioning {
    fn enabled() -> Self {
        Self { status: ENABLED.to_owned() }
    }

    fn is_enabled(&self) -> bool {
        self.status == ENABLED
    }

    fn is_suspended(&self) -> bool {
        self.status == "Suspended"
    }

    pub fn has_versions(&self) -> bool {
        self.is_enabled() || self.is_suspended()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename = "ObjectLockConfiguration", rename_all = "PascalCase", default)]
pub struct ObjectLock {
    object_lock_enabled: String,
    #[serde(skip_serializing_if = "LockRule::is_empty")]
    rule: LockRule,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default)]
struct LockRule {
    default_retention: DefaultRetention,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default)]
struct DefaultRetention {
    mode: String,
    #[serde(skip_serializing_if = "is_zero")]
    days: u32,
    #[serde(skip_serializing_if = "is_zero")]
    years: u32,
}

fn is_zero(number: &u32) -> bool {
    *number == 0
}

impl LockRule {
    fn is_empty(&self) -> bool {
        self.default_retention.mode.is_empty()
    }
}

impl ObjectLock {
    pub fn is_enabled(&self) -> bool {
        self.object_lock_enabled == ENABLED
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename = "ServerSideEncryptionConfiguration", rename_all = "PascalCase", default)]
pub struct Encryption {
    rule: EncryptionRule,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default)]
struct EncryptionRule {
    #[serde(rename = "ApplyServerSideEncryptionByDefault")]
    by_default: ByDefault,
    #[serde(skip_serializing_if = "Option::is_none")]
    blocked_encryption_types: Option<BlockedTypes>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
struct ByDefault {
    #[serde(rename = "SSEAlgorithm")]
    algorithm: String,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", default)]
struct BlockedTypes {
    encryption_type: Vec<String>,
}

impl Encryption {
    fn is_set(&self) -> bool {
        !self.rule.by_default.algorithm.is_empty()
    }

    fn uses_kms(&self) -> bool {
        self.rule.by_default.algorithm.starts_with("aws:kms")
    }
}

/// Writes one setting.
#[derive(Clone, Debug, PartialEq)]
pub enum ProtectionChange {
    Versioning(Versioning),
    Lock(ObjectLock),
    Encryption(Encryption),
}

/// What the bucket here does with objects while they are copied.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Capabilities {
    /// Whether the source has versions, and the bucket here keeps them.
    pub keeps_history: bool,
    pub has_lock: bool,
    pub has_default_retention: bool,
    pub encrypts_with_kms: bool,
}

#[derive(Debug, Default)]
pub struct ProtectionPlan {
    pub before_objects: Vec<ProtectionChange>,
    /// A default retention would lock copies whose source is not locked, and suspended versioning would drop versions.
    pub after_objects: Vec<ProtectionChange>,
    pub capabilities: Capabilities,
    pub losses: Vec<Loss>,
}

pub fn plan(goal: &Protection, present: &Protection, mode: SettingsMode) -> ProtectionPlan {
    let writes = mode != SettingsMode::Skip;
    let capabilities = Capabilities {
        keeps_history: goal.versioning.has_versions() && (writes || present.versioning.is_enabled()),
        has_lock: present.lock.is_enabled() || writes && goal.lock.is_enabled(),
        has_default_retention: !present.lock.rule.is_empty(),
        encrypts_with_kms: present.encryption.uses_kms(),
    };
    let mut plan = ProtectionPlan { capabilities, ..ProtectionPlan::default() };
    if writes {
        plan.add_versioning(goal, present, mode);
        plan.add_lock(&goal.lock, &present.lock, mode);
        plan.add_encryption(&goal.encryption, &present.encryption);
    } else if goal.versioning.has_versions() && !plan.capabilities.keeps_history {
        plan.lose("versions", "versioning is not enabled here, so only each key's current version is copied");
    }
    plan
}

impl ProtectionPlan {
    fn lose(&mut self, kind: &'static str, detail: &str) {
        self.losses.push(Loss::new(kind, detail));
    }

    fn add_versioning(&mut self, goal: &Protection, present: &Protection, mode: SettingsMode) {
        let is_enabled = present.versioning.is_enabled();
        if !is_enabled && (goal.versioning.has_versions() || goal.lock.is_enabled()) {
            self.before_objects.push(ProtectionChange::Versioning(Versioning::enabled()));
        }
        if !goal.versioning.is_suspended() {
            return;
        }
        if self.capabilities.has_lock {
            self.lose("versions", "versioning is suspended at the source, and the lock here keeps it enabled");
        } else if is_enabled && mode == SettingsMode::Add {
            self.lose(
                "versions",
                "versioning is suspended at the source, and enabled here; --settings replace suspends it",
            );
        } else {
            self.after_objects.push(ProtectionChange::Versioning(goal.versioning.clone()));
        }
    }

    fn add_lock(&mut self, goal: &ObjectLock, present: &ObjectLock, mode: SettingsMode) {
        if !goal.is_enabled() {
            return;
        }
        if !present.is_enabled() {
            self.before_objects.push(ProtectionChange::Lock(ObjectLock { rule: LockRule::default(), ..goal.clone() }));
        }
        if goal.rule == present.rule {
            return;
        }
        match present.rule.is_empty() || mode == SettingsMode::Replace {
            true => self.after_objects.push(ProtectionChange::Lock(goal.clone())),
            false => {
                self.lose("locks", "the bucket here has another default retention; --settings replace replaces it")
            }
        }
    }

    /// A named key belongs to the source's key service. One of the same name here could be anyone's, so none is guessed.
    fn add_encryption(&mut self, goal: &Encryption, present: &Encryption) {
        if goal.is_set() && !present.is_set() {
            let mut own = goal.clone();
            own.rule.by_default.algorithm = AES256.to_owned();
            self.before_objects.push(ProtectionChange::Encryption(own));
        }
        if goal.uses_kms() && !present.uses_kms() {
            self.lose("encryption", "the bucket encrypts with a KMS key at the source, and with AES256 here");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Builds settings from words. A number is a default retention in days.
    fn protection(words: &str) -> Protection {
        let mut protection = Protection::default();
        for word in words.split_whitespace() {
            match word {
                "Enabled" | "Suspended" => protection.versioning.status = word.to_owned(),
                "lock" => protection.lock.object_lock_enabled = ENABLED.to_owned(),
                "AES256" | "aws:kms" => protection.encryption.rule.by_default.algorithm = word.to_owned(),
                days => {
                    let retention =
                        DefaultRetention { mode: "COMPLIANCE".into(), days: days.parse().unwrap(), years: 0 };
                    protection.lock.rule.default_retention = retention;
                }
            }
        }
        protection
    }

    fn words(changes: &[ProtectionChange]) -> String {
        let word = |change: &ProtectionChange| match change {
            ProtectionChange::Versioning(versioning) => versioning.status.clone(),
            ProtectionChange::Lock(lock) => format!("lock={}", lock.rule.default_retention.days),
            ProtectionChange::Encryption(encryption) => encryption.rule.by_default.algorithm.clone(),
        };
        changes.iter().map(word).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn versions_and_locks_come_before_the_objects_and_what_would_change_the_copies_after_them() {
        use SettingsMode::{Add, Replace, Skip};
        for (source, present, mode, steps, keeps_history) in [
            ("Enabled lock 30 AES256", "", Add, "Enabled lock=0 AES256|lock=30|", true),
            ("Enabled lock 30 AES256", "Enabled lock 30 AES256", Add, "||", true),
            ("Enabled lock 30", "Enabled lock 7", Add, "||locks", true),
            ("Enabled lock", "Enabled lock 7", Replace, "|lock=0|", true),
            ("", "Enabled lock 7 aws:kms", Replace, "||", false),
            ("Suspended", "", Add, "Enabled|Suspended|", true),
            ("Suspended", "Suspended", Add, "Enabled|Suspended|", true),
            ("Suspended", "Enabled", Add, "||versions", true),
            ("Suspended", "Enabled", Replace, "|Suspended|", true),
            ("Suspended", "Enabled lock", Replace, "||versions", true),
            ("aws:kms", "", Add, "AES256||encryption", false),
            ("aws:kms", "aws:kms", Replace, "||", false),
            ("Enabled lock 30 AES256", "Suspended", Skip, "||versions", false),
            ("Enabled", "Enabled", Skip, "||", true),
        ] {
            let plan = plan(&protection(source), &protection(present), mode);
            let losses: String = plan.losses.iter().map(|loss| loss.kind).collect();
            let found = format!("{}|{}|{losses}", words(&plan.before_objects), words(&plan.after_objects));
            assert_eq!(
                (&*found, plan.capabilities.keeps_history),
                (steps, keeps_history),
                "{source:?} onto {present:?}"
            );
        }
    }
}
