//! Stores and returns the rule by which a bucket encrypts the objects whose requests do not say how.

use http::StatusCode;
use ozone_proto::config_change::Config;
use ozone_proto::{EncryptionKind, EncryptionRule};

use crate::encryption;
use crate::payload::document;
use crate::payload::upload::Payload;
use crate::protocol::element::{Element, malformed, name_in};
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::reply::{self, Reply};
use crate::request::call::Call;

const ROOT: &str = "ServerSideEncryptionConfiguration";
const DEFAULT: &str = "ApplyServerSideEncryptionByDefault";
const ALGORITHMS: [(EncryptionKind, &str); 2] = [(EncryptionKind::Store, "AES256"), (EncryptionKind::Kms, "aws:kms")];

/// Returns the bucket's own rule. The cluster's default is no configuration of the bucket, so it is not shown.
pub async fn get(call: &Call) -> Result<Reply> {
    // Terraform recognizes a bucket without a rule by the words "encryption configuration was not found".
    let missing = || {
        Code::ServerSideEncryptionConfigurationNotFoundError
            .because("the bucket's encryption configuration was not found, so the cluster's default applies")
    };
    let rule = call.bucket_configs().await?.encryption.filter(|rule| *rule != EncryptionRule::default());
    let rule = rule.ok_or_else(missing)?;
    let default = name_in(&ALGORITHMS, rule.kind()).map(|algorithm| {
        let key = Some(&rule.kms_key).filter(|key| !key.is_empty());
        Element::new(DEFAULT).with_text("SSEAlgorithm", Some(algorithm)).with_text("KMSMasterKeyID", key)
    });
    let blocked = Element::new("BlockedEncryptionTypes").with_text("EncryptionType", Some("SSE-C"));
    let rule = Element::new("Rule")
        .with(default)
        .with_text("BucketKeyEnabled", Some(rule.bucket_key_enabled))
        .with(rule.blocks_customer_keys.then_some(blocked));
    reply::xml(&Element::new(ROOT).with([rule]))
}

pub async fn put(call: &Call, payload: Payload) -> Result<Reply> {
    let rule = document::read_strictly(call, payload, &[ROOT], |root| root.required("Rule", read_rule)).await?;
    call.audit(&format!(
        "SSEAlgorithm={} KMSMasterKeyID={} BlocksCustomerKeys={}",
        name_in(&ALGORITHMS, rule.kind()).unwrap_or_default(),
        rule.kms_key,
        rule.blocks_customer_keys
    ));
    if rule.kind() == EncryptionKind::Kms {
        encryption::check_rule(call, &rule).await?;
    }
    call.set_config(Config::Encryption(rule)).await?;
    Ok(reply::empty(StatusCode::OK))
}

pub async fn delete(call: &Call) -> Result<Reply> {
    call.set_config(Config::Encryption(EncryptionRule::default())).await?;
    Ok(reply::empty(StatusCode::NO_CONTENT))
}

fn read_rule(rule: &mut Element) -> Result<EncryptionRule> {
    let default = rule.optional(DEFAULT, read_default)?;
    let bucket_key_enabled = rule.optional("BucketKeyEnabled", Element::boolean)?;
    let blocked = rule.optional("BlockedEncryptionTypes", |types| {
        types.all("EncryptionType", |name| name.choice(&[(true, "SSE-C"), (false, "NONE")]))
    })?;
    if default.is_none() && blocked.is_none() {
        return Err(malformed(format!("Rule needs {DEFAULT} or BlockedEncryptionTypes")));
    }
    Ok(EncryptionRule {
        bucket_key_enabled: bucket_key_enabled.unwrap_or_default(),
        blocks_customer_keys: blocked.unwrap_or_default().contains(&true),
        ..default.unwrap_or_default()
    })
}

fn read_default(default: &mut Element) -> Result<EncryptionRule> {
    let kms_key = default.optional("KMSMasterKeyID", Element::text)?.unwrap_or_default();
    let kind = match default.required("SSEAlgorithm", Element::text)?.trim() {
        "AES256" if kms_key.is_empty() => EncryptionKind::Store,
        "AES256" => return Err(Code::InvalidArgument.because("KMSMasterKeyID needs the SSEAlgorithm aws:kms")),
        "aws:kms" => EncryptionKind::Kms,
        "aws:kms:dsse" => return Err(Error::unsupported("the SSEAlgorithm aws:kms:dsse")),
        _ => return Err(malformed("SSEAlgorithm must be AES256 or aws:kms")),
    };
    Ok(EncryptionRule { kind: kind.into(), kms_key, ..EncryptionRule::default() })
}
