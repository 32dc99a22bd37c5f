//! The identity Secret, which ties a set of volumes together as one cluster. It holds the cluster's id, its keys, and
//! whether its Raft groups have been formed.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use ozone_core::ids::access_key_pair;
use ozone_core::tls::Trust;
use ozone_core::token::TokenKeys;

use crate::names::Role;

pub const CLUSTER_ID: &str = "cluster-id";
pub const TOKEN_KEY: &str = "token-key";
/// The master keys, oldest first. Only OM's containers mount this entry.
pub const MASTER_KEY: &str = ozone_core::master_key::FILE_NAME;
pub const GATEWAY_TOKEN: &str = "gateway-token";
pub const RECON_TOKEN: &str = "recon-token";
pub const ADMIN_ACCESS_KEY: &str = "admin-access-key";
pub const ADMIN_SECRET_KEY: &str = "admin-secret-key";
/// Whether new Raft groups may be formed. Pods read it when they start, so it can change without a new pod template.
pub const BOOTSTRAP: &str = "bootstrap";
pub const SCM_MEMBERS: &str = "scm-members";
pub const OM_MEMBERS: &str = "om-members";
/// The certificate authorities that the pods trust. There are two while one is replacing the other.
pub const TRUSTED: &str = "ca.crt";
pub const CERTIFICATE: &str = "tls.crt";
pub const PRIVATE_KEY: &str = "tls.key";
/// A counter that goes up whenever a key or a certificate that the pods mount changes.
pub const GENERATION: &str = "generation";

/// The entries of a Secret whose values are valid UTF-8.
pub type SecretData = BTreeMap<String, String>;

pub fn secret_data(secret: &Secret) -> SecretData {
    let data = secret.data.iter().flatten();
    data.filter_map(|(key, bytes)| Some((key.clone(), String::from_utf8(bytes.0.clone()).ok()?))).collect()
}

#[derive(Debug, thiserror::Error)]
#[error("the key `{key}` of the Secret {secret} is missing or malformed")]
pub struct BadIdentity {
    secret: String,
    key: &'static str,
}

/// The parsed contents of the identity Secret.
pub struct Identity {
    pub cluster_id: String,
    pub token_keys: TokenKeys,
    /// The trusted certificate authorities, or `None` if the pods do not use TLS.
    pub trust: Option<Trust>,
    pub admin_access_key: String,
    pub admin_secret_key: String,
    /// Whether members with empty disks may still form new Raft groups.
    pub bootstrap: bool,
    /// The SCMs, in the format of `OZONE_SCM`. They are unknown until the pass after the one that created the Secret.
    pub scm: Option<String>,
    pub om: Option<String>,
}

impl Identity {
    /// The contents of a new cluster's Secret.
    pub fn generate(scm_members: u16, om_members: u16) -> BTreeMap<&'static str, String> {
        let keys = TokenKeys::generate();
        let (access_key, secret_key) = access_key_pair();
        BTreeMap::from([
            (CLUSTER_ID, hex::encode(rand::random::<[u8; 16]>())),
            (TOKEN_KEY, keys.to_text()),
            (GATEWAY_TOKEN, keys.standing_token(ozone_proto::Role::Gateway)),
            (RECON_TOKEN, keys.standing_token(ozone_proto::Role::Recon)),
            (ADMIN_ACCESS_KEY, access_key),
            (ADMIN_SECRET_KEY, secret_key),
            (BOOTSTRAP, true.to_string()),
            (SCM_MEMBERS, scm_members.to_string()),
            (OM_MEMBERS, om_members.to_string()),
        ])
    }

    pub fn read(secret: &Secret) -> Result<Self, BadIdentity> {
        field(secret, GATEWAY_TOKEN, str::parse::<String>)?;
        field(secret, SCM_MEMBERS, str::parse::<u16>)?;
        field(secret, OM_MEMBERS, str::parse::<u16>)?;
        let has_authority = secret.data.as_ref().is_some_and(|data| data.contains_key(TRUSTED));
        Ok(Self {
            cluster_id: field(secret, CLUSTER_ID, str::parse)?,
            token_keys: field(secret, TOKEN_KEY, TokenKeys::parse)?,
            trust: has_authority.then(|| field(secret, TRUSTED, Trust::parse)).transpose()?,
            admin_access_key: field(secret, ADMIN_ACCESS_KEY, str::parse)?,
            admin_secret_key: field(secret, ADMIN_SECRET_KEY, str::parse)?,
            bootstrap: field(secret, BOOTSTRAP, str::parse)?,
            scm: field(secret, Role::Scm.name(), str::parse).ok(),
            om: field(secret, Role::Om.name(), str::parse).ok(),
        })
    }
}

/// Parses one entry of the Secret. The parser's own error is dropped, because it might quote the secret value.
fn field<T, E>(secret: &Secret, key: &'static str, parse: impl Fn(&str) -> Result<T, E>) -> Result<T, BadIdentity> {
    let bytes = secret.data.as_ref().and_then(|data| data.get(key));
    let text = bytes.and_then(|bytes| str::from_utf8(&bytes.0).ok()).filter(|text| !text.is_empty());
    text.and_then(|text| parse(text).ok()).ok_or_else(|| BadIdentity { secret: secret.name_any(), key })
}
