//! Decides which settings are written, and when, so that the bucket is at no time more open than its source.

use ozone_policy::{Kind, Policy};

use super::documents::{Cors, Ownership, PublicAccessBlock, Settings, Tagging};
use crate::import::acl::PublicGrants;
use crate::import::report::Loss;
use crate::import::run::SettingsMode;

/// The settings that the bucket should get, and what they mean for its objects.
#[derive(Debug, Default)]
pub struct Wanted {
    pub settings: Settings,
    /// Whether the source's policy has a Deny, or may have one.
    pub has_deny: bool,
    /// Whether the source restricts access in a way that cannot be carried over.
    pub is_closed: bool,
    /// Whether the source's objects can have ACLs that count.
    pub has_object_acls: bool,
    /// Whether the source's policy decides by objects' tags.
    pub relies_on_tags: bool,
    /// Whether the source has versions, and lets its key list them.
    pub shows_versions: bool,
}

/// Writes one setting. Its default value removes the setting.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Policy(String),
    Grants(PublicGrants),
    Ownership(Ownership),
    Block(PublicAccessBlock),
    Cors(Cors),
    Tags(Tagging),
}

#[derive(Debug, Default)]
pub struct Plan {
    /// These come before any object.
    pub first: Vec<Change>,
    /// The policy and the ACL of a bucket that has neither yet. They come after the objects, because a Deny binds the
    /// import too. But they come before the first object that has a public ACL.
    pub opening: Vec<Change>,
    /// The complete public access block, which could refuse the changes before it.
    pub last: Vec<Change>,
    /// Whether objects must be stored without their public ACLs.
    pub withholds_acls: bool,
    pub losses: Vec<Loss>,
}

impl Wanted {
    /// Makes the bucket private, because a restriction of the source's is unknown or cannot be enforced here.
    pub fn close(&mut self) {
        self.is_closed = true;
        self.settings.grants = PublicGrants::default();
        self.settings.block.ignore_public_acls = true;
        self.settings.block.restrict_public_buckets = true;
    }

    /// Whether these settings let the public do anything.
    pub fn is_public(&self, bucket: &str) -> bool {
        let Settings { policy, grants, block, .. } = &self.settings;
        let by_policy = Policy::parse(policy.as_bytes(), Kind::Bucket(bucket)).is_ok_and(|policy| policy.is_public());
        by_policy && !block.restrict_public_buckets || !grants.is_empty() && !block.ignore_public_acls
    }
}

/// Fails with the names of the settings that decide access and differ, if the user must choose what becomes of them.
pub fn plan(wanted: &Wanted, present: &Settings, mode: SettingsMode) -> Result<Plan, Vec<&'static str>> {
    let goal = &wanted.settings;
    let interim_block = goal.block.without_refusals();
    let has_grants = !present.grants.is_empty() || present.has_user_grants;
    let is_open = has_grants || !present.policy.is_empty();
    let mut plan = Plan { withholds_acls: wanted.is_closed, ..Plan::default() };

    if mode == SettingsMode::Skip {
        plan.withholds_acls |= wanted.has_deny && present.policy != goal.policy;
        plan.withholds_acls |= goal.block.ignore_public_acls && !present.block.ignore_public_acls;
        return Ok(plan);
    }
    let conflicts = [
        ("policy", is_conflict(&present.policy, &goal.policy)),
        ("ACL", has_grants && present.grants != goal.grants),
        ("ownership controls", is_conflict(&present.ownership, &goal.ownership)),
        ("public access block", is_conflict(&present.block, &goal.block) && present.block != interim_block),
    ];
    let conflicts: Vec<_> = conflicts.into_iter().filter_map(|(name, differs)| differs.then_some(name)).collect();
    if mode == SettingsMode::Add && !conflicts.is_empty() {
        return Err(conflicts);
    }

    let mut block = present.block;
    if block != goal.block {
        // What the bucket's present block keeps out stays out until the new policy and ACL are in place.
        block = interim_block;
        block.ignore_public_acls |= present.block.ignore_public_acls;
        block.restrict_public_buckets |= present.block.restrict_public_buckets;
    }
    plan.first.extend((block != present.block).then_some(Change::Block(block)));
    plan.last.extend((block != goal.block).then_some(Change::Block(goal.block)));

    for (kind, change, differs, is_taken) in [
        ("cors", Change::Cors(goal.cors.clone()), present.cors != goal.cors, present.cors != Cors::default()),
        ("tags", Change::Tags(goal.tags.clone()), present.tags != goal.tags, present.tags != Tagging::default()),
    ] {
        if differs && is_taken && mode == SettingsMode::Add {
            plan.losses.push(Loss::new(kind, "the bucket here has other ones; --settings replace replaces them"));
        } else if differs {
            plan.first.push(change);
        }
    }

    let mut grants = (present.grants != goal.grants).then(|| Change::Grants(goal.grants.clone()));
    // Ownership controls cannot turn ACLs off while the ACL grants something.
    plan.first.extend(grants.take_if(|_| goal.grants.is_empty()));
    plan.first.extend((present.ownership != goal.ownership).then(|| Change::Ownership(goal.ownership.clone())));
    plan.opening.extend((present.policy != goal.policy).then(|| Change::Policy(goal.policy.clone())));
    plan.opening.extend(grants);
    if is_open {
        plan.first.append(&mut plan.opening);
    }
    Ok(plan)
}

/// Whether the bucket has a setting, and the source has another or none.
fn is_conflict<T: Default + PartialEq>(present: &T, goal: &T) -> bool {
    present != goal && *present != T::default()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL_BLOCKED: PublicAccessBlock = PublicAccessBlock {
        block_public_acls: true,
        ignore_public_acls: true,
        block_public_policy: true,
        restrict_public_buckets: true,
    };

    /// Builds settings from words.
    fn settings(words: &str) -> Settings {
        let mut settings = Settings::default();
        for word in words.split_whitespace() {
            match word {
                "public" => settings.grants = PublicGrants::public_read(),
                "granted" => settings.has_user_grants = true,
                "writer" => settings.ownership = Ownership::object_writer(),
                "blocked" => settings.block = ALL_BLOCKED,
                "interim" => settings.block = ALL_BLOCKED.without_refusals(),
                "red" | "blue" => settings.tags = [("color".to_owned(), word.to_owned())].into_iter().collect(),
                policy => settings.policy = policy.to_owned(),
            }
        }
        settings
    }

    fn words(changes: &[Change]) -> String {
        let word = |change: &Change| match change {
            Change::Policy(text) => format!("policy={text}"),
            Change::Grants(grants) => if grants.is_empty() { "private" } else { "public" }.to_owned(),
            Change::Ownership(_) => "ownership".to_owned(),
            Change::Block(ALL_BLOCKED) => "blocked".to_owned(),
            Change::Block(block) => if block.ignore_public_acls { "interim" } else { "unblocked" }.to_owned(),
            Change::Cors(_) => "cors".to_owned(),
            Change::Tags(_) => "tags".to_owned(),
        };
        changes.iter().map(word).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn restrictions_come_first_and_settings_here_are_replaced_only_if_asked() {
        use SettingsMode::{Add, Replace, Skip};
        for (source, present, mode, steps) in [
            ("", "", Add, "||"),
            ("deny public writer blocked red", "", Add, "interim tags ownership|policy=deny public|blocked"),
            ("deny public writer blocked red", "deny public writer blocked red", Add, "||"),
            ("deny blocked", "interim", Add, "|policy=deny|blocked"),
            ("deny", "granted", Add, "policy=deny||"),
            ("red", "blue", Add, "|| tags"),
            ("red", "blue", Replace, "tags||"),
            ("deny", "allow", Add, "policy"),
            ("", "allow public writer blocked", Add, "policy, ACL, ownership controls, public access block"),
            ("public", "granted", Add, "ACL"),
            ("deny", "allow public", Replace, "private policy=deny||"),
            ("", "allow blocked", Replace, "interim policy=||unblocked"),
            ("allow red", "", Skip, "||"),
            ("deny", "allow", Skip, "|| withheld"),
            ("deny", "deny", Skip, "||"),
            ("blocked", "", Skip, "|| withheld"),
        ] {
            let wanted = Wanted { settings: settings(source), has_deny: source.contains("deny"), ..Wanted::default() };
            let found = match plan(&wanted, &settings(present), mode) {
                Ok(Plan { first, opening, last, withholds_acls, losses }) => {
                    let remarks = losses.iter().map(|loss| loss.kind).chain(withholds_acls.then_some("withheld"));
                    let steps = [first, opening, last].map(|changes| words(&changes)).join("|");
                    remarks.fold(steps, |steps, remark| format!("{steps} {remark}"))
                }
                Err(conflicts) => conflicts.join(", "),
            };
            assert_eq!(found, steps, "from {source:?} onto {present:?}");
        }
    }
}
