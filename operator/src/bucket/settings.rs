//! Keeps a bucket's encryption, versioning, object lock and lifecycle rules in line with its OzoneBucket.

use ozone_client::Om;
use ozone_core::version::Feature;
use ozone_proto::config_change::Config;
use ozone_proto::write_request::Operation;
use ozone_proto::{
    Bucket, BucketConfigs, ConfigChange, EncryptionKind, EncryptionRule, Layout, ObjectLock, Reason, Refusal,
    RetentionMode, Versioning,
};

use super::admin_target;
use super::lifecycle::{self, INVALID_LIFECYCLE};
use crate::resources::{BucketEncryption, BucketLock, BucketVersioning, LockMode, OzoneBucket, OzoneBucketSpec};
use crate::runtime::conditions::Cause;

const INVALID_ENCRYPTION: &str = "InvalidEncryption";

/// The fields that the spec sets, each with the feature that it needs.
fn declared_fields(spec: &OzoneBucketSpec) -> impl Iterator<Item = (&'static str, Feature)> {
    [
        (spec.layout() == Some(Layout::Directory)).then_some(("layout", Feature::DIRECTORIES)),
        spec.encryption.is_some().then_some(("encryption", Feature::ENCRYPTION)),
        spec.versioning.is_some().then_some(("versioning", Feature::VERSIONING)),
        spec.object_lock.is_some().then_some(("objectLock", Feature::OBJECT_LOCK)),
        spec.lifecycle.is_some().then_some(("lifecycle", Feature::LIFECYCLE)),
    ]
    .into_iter()
    .flatten()
}

/// Fails if the spec sets a field that the store cannot follow until it is finalized.
pub async fn check_finalized(om: &Om, spec: &OzoneBucketSpec) -> Result<(), Cause> {
    for (field, feature) in declared_fields(spec) {
        om.require(feature).await.map_err(|refusal| match refusal.reason() {
            Reason::NotFinalized => Cause::new("NotFinalized", format!("spec.{field} has to wait: {refusal}")),
            _ => refusal.into(),
        })?;
    }
    Ok(())
}

/// Makes the changes that the spec asks for. One that is refused is reported after the others are made. The exception is
/// versioning: no rule may expire objects before that protects them.
pub async fn update(om: &Om, resource: &OzoneBucket, bucket: &Bucket) -> Result<(), Cause> {
    if declared_fields(&resource.spec).next().is_none() && !bucket.has_lifecycle {
        return Ok(());
    }
    check_finalized(om, &resource.spec).await?;
    let stored = om.bucket_configs(admin_target(resource)).await?;
    let mut outcome = Ok(());
    for planned in plan(&resource.spec, &stored) {
        let change = match planned {
            Ok(change) => change,
            Err(cause) => {
                outcome = outcome.and(Err(cause));
                continue;
            }
        };
        let operation = Operation::SetConfig(ConfigChange { config: Some(change.clone()) });
        if let Err(refusal) = om.write(admin_target(resource), operation).await {
            if refusal.is_transient() || matches!(change, Config::Versioning(_)) {
                return Err(explain(&change, refusal));
            }
            outcome = outcome.and(Err(explain(&change, refusal)));
        }
    }
    outcome
}

/// The changes that make the stored settings those of the spec, in the order in which to make them. A setting that is
/// already right is left out, because putting rules again would restart their pass.
fn plan(spec: &OzoneBucketSpec, stored: &BucketConfigs) -> Vec<Result<Config, Cause>> {
    let changes = [
        spec.encryption.as_ref().map_or(Ok(None), |wanted| encryption_change(wanted, stored)),
        spec.versioning.map_or(Ok(None), |wanted| versioning_change(wanted, stored)),
        Ok(spec.object_lock.as_ref().and_then(|wanted| lock_change(wanted, stored))),
        lifecycle_change(spec, stored),
    ];
    changes.into_iter().filter_map(Result::transpose).collect()
}

fn encryption_change(spec: &BucketEncryption, stored: &BucketConfigs) -> Result<Option<Config>, Cause> {
    let kind = match spec.algorithm.as_deref() {
        None => EncryptionKind::None,
        Some("AES256") => EncryptionKind::Store,
        Some("aws:kms") => EncryptionKind::Kms,
        Some(_) => return Err(Cause::new(INVALID_ENCRYPTION, "spec.encryption.algorithm must be AES256 or aws:kms")),
    };
    let wanted = EncryptionRule {
        kind: kind.into(),
        kms_key: spec.kms_key.clone().unwrap_or_default(),
        bucket_key_enabled: false,
        blocks_customer_keys: spec.block_customer_keys,
    };
    Ok((wanted != stored.encryption.clone().unwrap_or_default()).then_some(Config::Encryption(wanted)))
}

fn versioning_change(spec: BucketVersioning, stored: &BucketConfigs) -> Result<Option<Config>, Cause> {
    let wanted = match spec {
        BucketVersioning::Enabled => Versioning::Enabled,
        BucketVersioning::Suspended if stored.object_lock.is_some() => {
            let message = "spec.versioning cannot be Suspended: the bucket has an object lock, which cannot be removed";
            return Err(Cause::new("BucketLocked", message));
        }
        BucketVersioning::Suspended => Versioning::Suspended,
    };
    Ok((wanted != stored.versioning()).then_some(Config::Versioning(wanted.into())))
}

fn lock_change(spec: &BucketLock, stored: &BucketConfigs) -> Option<Config> {
    let wanted = spec.default_retention.as_ref().map_or_else(ObjectLock::default, |retention| {
        let mode = match retention.mode {
            LockMode::Governance => RetentionMode::Governance,
            LockMode::Compliance => RetentionMode::Compliance,
        };
        ObjectLock {
            default_mode: mode.into(),
            default_days: retention.days.map_or(0, u32::from),
            default_years: retention.years.map_or(0, u32::from),
        }
    });
    (stored.object_lock != Some(wanted)).then_some(Config::ObjectLock(wanted))
}

fn lifecycle_change(spec: &OzoneBucketSpec, stored: &BucketConfigs) -> Result<Option<Config>, Cause> {
    let stored = stored.lifecycle.clone().unwrap_or_default();
    let wanted = lifecycle::wanted(spec.lifecycle.as_ref(), &stored)?;
    Ok((wanted != stored).then_some(Config::Lifecycle(wanted)))
}

/// Names the field whose change OM has refused.
fn explain(change: &Config, refusal: Refusal) -> Cause {
    let (field, reason) = match change {
        _ if refusal.is_transient() => return refusal.into(),
        Config::Encryption(_) => ("encryption", INVALID_ENCRYPTION),
        Config::Versioning(_) => ("versioning", "InvalidVersioning"),
        Config::ObjectLock(_) => ("objectLock", "InvalidObjectLock"),
        Config::Lifecycle(_) => ("lifecycle", INVALID_LIFECYCLE),
        _ => return refusal.into(),
    };
    Cause::new(reason, format!("spec.{field} is refused: {refusal}"))
}

#[cfg(test)]
mod tests {
    use ozone_proto::{Lifecycle, LifecycleRule};
    use serde_json::{Value, json};

    use super::*;
    use crate::tenancy::UNAVAILABLE;

    fn spec(mut fields: Value) -> OzoneBucketSpec {
        fields["cluster"] = json!("demo");
        serde_json::from_value(fields).unwrap()
    }

    fn rules(ids: &[&str]) -> Lifecycle {
        let rule = |id: &&str| LifecycleRule { id: (*id).to_owned(), ..LifecycleRule::default() };
        Lifecycle { rules: ids.iter().map(rule).collect(), spares_small_objects: !ids.is_empty() }
    }

    /// The settings of a bucket on which S3 clients have set everything.
    fn set_by_clients() -> BucketConfigs {
        BucketConfigs {
            versioning: Versioning::Enabled.into(),
            object_lock: Some(ObjectLock { default_mode: 1, default_days: 3, default_years: 0 }),
            lifecycle: Some(rules(&["theirs"])),
            encryption: Some(EncryptionRule { kind: EncryptionKind::Store.into(), ..EncryptionRule::default() }),
            ..BucketConfigs::default()
        }
    }

    #[test]
    fn versioning_comes_before_the_lock_and_the_rules_and_a_second_pass_changes_nothing() {
        let spec = spec(json!({
            "versioning": "Enabled",
            "objectLock": {"defaultRetention": {"mode": "Compliance", "years": 2}},
            "lifecycle": {"rules": [{"id": "old", "prefix": "", "expiration": {"days": 9}}]},
            "encryption": {"algorithm": "aws:kms", "kmsKey": "team", "blockCustomerKeys": true},
        }));
        let changes: Result<Vec<_>, _> = plan(&spec, &BucketConfigs::default()).into_iter().collect();
        let changes = changes.unwrap();
        let [Config::Encryption(rule), Config::Versioning(state), Config::ObjectLock(lock), Config::Lifecycle(rules)] =
            &changes[..]
        else {
            panic!("{changes:?}");
        };
        assert_eq!(
            (rule.kind(), rule.kms_key.as_str(), rule.blocks_customer_keys),
            (EncryptionKind::Kms, "team", true)
        );
        assert_eq!((lock.default_mode(), lock.default_days, lock.default_years), (RetentionMode::Compliance, 0, 2));
        let settled = BucketConfigs {
            encryption: Some(rule.clone()),
            versioning: *state,
            object_lock: Some(*lock),
            lifecycle: Some(rules.clone()),
            ..BucketConfigs::default()
        };
        assert_eq!(settled.versioning(), Versioning::Enabled);
        assert_eq!(plan(&spec, &settled), []);
    }

    #[test]
    fn an_absent_field_leaves_what_clients_have_set_and_an_empty_one_clears_it() {
        for (fields, expected) in [
            (json!({}), None),
            (json!({"lifecycle": {}}), Some(Config::Lifecycle(Lifecycle::default()))),
            (json!({"encryption": {}}), Some(Config::Encryption(EncryptionRule::default()))),
            (json!({"objectLock": {}}), Some(Config::ObjectLock(ObjectLock::default()))),
        ] {
            assert_eq!(plan(&spec(fields.clone()), &set_by_clients()), Vec::from_iter(expected.map(Ok)), "{fields}");
        }
        assert_eq!(plan(&spec(json!({"lifecycle": {}, "encryption": {}})), &BucketConfigs::default()), []);
    }

    #[test]
    fn removing_the_rules_from_the_spec_removes_only_those_that_came_from_it() {
        let stored = BucketConfigs { lifecycle: Some(rules(&["ozonebucket:old", "theirs"])), ..set_by_clients() };
        assert_eq!(plan(&spec(json!({})), &stored), [Ok(Config::Lifecycle(rules(&["theirs"])))]);
    }

    #[test]
    fn a_locked_bucket_is_not_suspended_and_its_other_settings_still_change() {
        let spec = spec(json!({"versioning": "Suspended", "lifecycle": {}}));
        let planned = plan(&spec, &set_by_clients()).into_iter().map(|planned| planned.map_err(|cause| cause.reason));
        assert_eq!(planned.collect::<Vec<_>>(), [Err("BucketLocked"), Ok(Config::Lifecycle(Lifecycle::default()))]);
        assert_eq!(plan(&spec, &BucketConfigs::default()), [Ok(Config::Versioning(Versioning::Suspended.into()))]);
    }

    #[test]
    fn a_refusal_names_its_field_unless_the_store_is_only_unavailable() {
        let change = Config::Lifecycle(Lifecycle::default());
        let refused = explain(&change, Reason::InvalidRequest.because("too few datanodes"));
        assert_eq!(refused, Cause::new(INVALID_LIFECYCLE, "spec.lifecycle is refused: too few datanodes"));
        assert_eq!(explain(&change, Reason::NotLeader.because("")).reason, UNAVAILABLE);
    }
}
