//! Writes a bucket's settings to the target, each at the time that the plan gives it.

use ozone_s3_client::{Error, Request};
use serde::Serialize;
use tokio::sync::OnceCell;

use super::documents::Settings;
use super::lifecycle::{self, Lifecycle, MINIMUM_SIZE_HEADER, RulesPlan, left_out};
use super::plan::{Change, Plan, Wanted, plan};
use super::protection::{self, Capabilities, ProtectionChange, ProtectionPlan};
use crate::import::fault::Fault;
use crate::import::report::Loss;
use crate::import::run::Run;

pub struct Writer<'a> {
    run: &'a Run,
    bucket: &'a str,
    plan: Plan,
    protection: ProtectionPlan,
    rules: RulesPlan,
    opened: OnceCell<Result<(), Fault>>,
}

fn cannot_write(name: &str, error: Error) -> Fault {
    Fault::Other(format!("cannot write its {name}: {}", Fault::Target(error)))
}

impl<'a> Writer<'a> {
    /// Fails if the bucket here has access settings of its own, which could expose the objects that are copied.
    pub fn new(run: &'a Run, bucket: &'a str, wanted: &Wanted, present: &Settings) -> Result<Self, Fault> {
        let plan = plan(wanted, present, run.options.settings).map_err(|conflicts| {
            Fault::Other(format!(
                "nothing is copied, because the bucket here differs from the source in its {}; choose --settings \
                 replace or --settings skip",
                conflicts.join(", ")
            ))
        })?;
        let mut protection = protection::plan(&wanted.settings.protection, &present.protection, run.options.settings);
        protection.capabilities.keeps_history &= wanted.shows_versions;
        let rules = lifecycle::plan(&wanted.settings.lifecycle, &present.lifecycle, run.options.settings);
        plan.losses.iter().chain(&protection.losses).for_each(|loss| run.report.lose(None, loss.clone()));
        rules.losses.iter().for_each(|detail| run.report.lose(None, Loss::new("lifecycle", detail)));
        Ok(Self { run, bucket, plan, protection, rules, opened: OnceCell::new() })
    }

    pub fn capabilities(&self) -> Capabilities {
        self.protection.capabilities
    }

    pub fn adds_rules(&self) -> bool {
        !self.rules.missing.is_empty()
    }

    pub fn withholds_acls(&self) -> bool {
        self.plan.withholds_acls
    }

    pub async fn before_objects(&self) -> Result<(), Fault> {
        if self.rules.removes_others {
            self.write("lifecycle rules", &self.rules_request(&self.rules.kept)?).await?;
        }
        self.protect(&self.protection.before_objects).await?;
        self.apply(&self.plan.first).await
    }

    /// Puts the policy and the ACL, unless that has been done.
    pub async fn before_public_object(&self) -> Result<(), Fault> {
        self.opened.get_or_init(|| self.apply(&self.plan.opening)).await.clone()
    }

    /// `obstacle` says why the source's lifecycle rules could expire the wrong objects here, if they could.
    pub async fn after_objects(&self, obstacle: Option<String>) -> Result<(), Fault> {
        // These come before the policy, whose Deny could refuse them. Their failure must not hold the policy back.
        let protected = self.protect(&self.protection.after_objects).await;
        for fault in [protected, self.add_rules(obstacle).await].into_iter().filter_map(Result::err) {
            self.run.report.lose(None, Loss::failed(fault));
        }
        self.before_public_object().await?;
        self.apply(&self.plan.last).await
    }

    async fn write(&self, name: &str, request: &Request) -> Result<(), Fault> {
        if self.run.options.dry_run {
            return Ok(());
        }
        self.run.target.send(request).await.map(drop).map_err(|error| cannot_write(name, error))
    }

    async fn protect(&self, changes: &[ProtectionChange]) -> Result<(), Fault> {
        for change in changes {
            let (name, request) = match change {
                ProtectionChange::Versioning(status) => ("versioning", self.document("versioning", status)?),
                ProtectionChange::Lock(lock) => ("object lock", self.document("object-lock", lock)?),
                ProtectionChange::Encryption(rule) => ("default encryption", self.document("encryption", rule)?),
            };
            self.write(name, &request).await?;
        }
        Ok(())
    }

    /// Adds all missing rules at once. If the target refuses that, it adds them one by one, to name those that it refuses.
    async fn add_rules(&self, obstacle: Option<String>) -> Result<(), Fault> {
        let lose = |detail| self.run.report.lose(None, Loss::new("lifecycle", detail));
        let RulesPlan { kept, missing, .. } = &self.rules;
        if let Some(obstacle) = obstacle.filter(|_| self.adds_rules()) {
            lose(format!("the rules are held back, because {obstacle}"));
            return Ok(());
        }
        let all = Lifecycle { rules: [&kept.rules[..], missing].concat(), ..kept.clone() };
        if !self.adds_rules() || self.run.options.dry_run || self.try_rules(&all).await?.is_none() {
            return Ok(());
        }
        let mut accepted = kept.clone();
        for rule in missing {
            accepted.rules.push(rule.clone());
            if let Some(refusal) = self.try_rules(&accepted).await? {
                accepted.rules.pop();
                lose(left_out(&rule.id, refusal));
            }
        }
        Ok(())
    }

    /// Puts the rules, and returns the target's refusal if it objects to them.
    async fn try_rules(&self, lifecycle: &Lifecycle) -> Result<Option<Fault>, Fault> {
        match self.run.target.send(&self.rules_request(lifecycle)?).await {
            Ok(_) => Ok(None),
            Err(error) if matches!(error.status(), Some(400 | 501)) && !error.is_transient() => {
                Ok(Some(Fault::Target(error)))
            }
            Err(error) => Err(cannot_write("lifecycle rules", error)),
        }
    }

    fn rules_request(&self, lifecycle: &Lifecycle) -> Result<Request, Fault> {
        if lifecycle.rules.is_empty() {
            return Ok(Request::delete(self.bucket, "").query("lifecycle", ""));
        }
        let header = (MINIMUM_SIZE_HEADER.to_owned(), lifecycle.minimum_size.clone());
        Ok(self.document("lifecycle", lifecycle)?.headers(Some(header).filter(|(_, value)| !value.is_empty())))
    }

    /// Stops at the first access setting that fails, because the later ones rely on it.
    async fn apply(&self, changes: &[Change]) -> Result<(), Fault> {
        for change in changes {
            let (name, request) = self.request(change)?;
            let Err(fault) = self.write(name, &request).await else { continue };
            match change {
                Change::Cors(_) | Change::Tags(_) => self.run.report.lose(None, Loss::failed(fault)),
                _ => return Err(fault),
            }
        }
        Ok(())
    }

    /// Returns the setting's name for people, and the request that writes it.
    fn request(&self, change: &Change) -> Result<(&'static str, Request), Fault> {
        let put = Request::put(self.bucket, "");
        Ok(match change {
            Change::Policy(text) if text.is_empty() => ("policy", Request::delete(self.bucket, "").query("policy", "")),
            Change::Policy(text) => ("policy", put.query("policy", "").body(text.clone())),
            Change::Grants(grants) => ("ACL", grants.set_by(put)),
            Change::Ownership(controls) => ("ownership controls", self.document("ownershipControls", controls)?),
            Change::Block(block) => ("public access block", self.document("publicAccessBlock", block)?),
            Change::Cors(cors) => ("CORS rules", self.document("cors", cors)?),
            Change::Tags(tags) => ("tags", self.document("tagging", tags)?),
        })
    }

    fn document<T>(&self, subresource: &'static str, setting: &T) -> Result<Request, Fault>
    where
        T: Default + PartialEq + Serialize,
    {
        if *setting == T::default() {
            return Ok(Request::delete(self.bucket, "").query(subresource, ""));
        }
        let xml = quick_xml::se::to_string(setting).map_err(|error| Fault::Other(error.to_string()))?;
        Ok(Request::put(self.bucket, "").query(subresource, "").body(xml))
    }
}
