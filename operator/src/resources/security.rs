//! What a spec may say about TLS, about encryption at rest, and about rotating keys.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// TLS between the store's own pods.
#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct InternalTls {
    /// Turn it off only where the network encrypts already.
    #[serde(default = "yes")]
    #[x_kube(validation = Rule::new("self == oldSelf").message("cannot be changed while the cluster exists"))]
    pub enabled: bool,
    /// A Secret with the `tls.crt` and `tls.key` of your own certificate authority. Unset, the operator makes one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9][-.a-z0-9]*$"))]
    pub ca_secret_name: Option<String>,
}

fn yes() -> bool {
    true
}

impl Default for InternalTls {
    fn default() -> Self {
        Self { enabled: yes(), ca_secret_name: None }
    }
}

/// HTTPS, on the usual port.
#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Https {
    /// A Secret with `tls.crt` and `tls.key`. When it changes, the pods follow without a restart.
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9][-.a-z0-9]*$"))]
    pub secret_name: String,
    /// Also take plain HTTP, while clients move over.
    #[serde(default)]
    pub allow_http: bool,
    /// With `allowHttp`: put `https://` into the Secrets all the same.
    #[serde(default)]
    pub advertise: bool,
}

/// The keys with which stored objects are encrypted.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct EncryptionSpec {
    /// A Secret whose entry `master-key` has your own master keys, each a line of 64 hexadecimal digits. The operator
    /// copies them into the identity Secret, and the store moves to the last. Unset, the operator makes the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9][-.a-z0-9]*$"))]
    pub master_key_secret_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_service: Option<KeyService>,
}

impl EncryptionSpec {
    pub fn is_unset(&self) -> bool {
        *self == Self::default()
    }
}

/// The transit engine of Vault or OpenBao, which has the named keys of SSE-KMS. Only the gateways call it.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct KeyService {
    /// Such as `https://vault.example.com:8200`.
    #[schemars(length(max = 512), pattern(r"^https?://[^/\s@$]+/?$"))]
    pub address: String,
    /// A Secret whose entry `token` is the gateways' token. When it changes, they follow without a restart.
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9][-.a-z0-9]*$"))]
    pub token_secret_name: String,
    /// A Secret whose `ca.crt` replaces the image's public certificate authorities.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9][-.a-z0-9]*$"))]
    pub ca_secret_name: Option<String>,
    /// The path at which the transit engine is mounted. Unset, it is `transit`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), pattern(r"^[-_A-Za-z0-9][-_./A-Za-z0-9]*$"))]
    pub mount: Option<String>,
    /// The key service's own namespace, if it has any. This is not a Kubernetes namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), pattern(r"^[-_A-Za-z0-9][-_./A-Za-z0-9]*$"))]
    pub namespace: Option<String>,
    /// The key for requests that ask for SSE-KMS and name none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), pattern(r"^[_A-Za-z0-9][-_.A-Za-z0-9]*$"))]
    pub default_key: Option<String>,
}

/// Raising a number replaces what it names, once.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Rotation {
    /// The certificates between the pods, and the operator's own authority. They are also renewed as they age.
    #[serde(default)]
    #[schemars(extend("format" = "int32"))]
    pub certificates: u16,
    /// The key that signs the tokens between the pods.
    #[serde(default)]
    #[schemars(extend("format" = "int32"))]
    pub token_key: u16,
    /// The admin's S3 key. The old one works for another 24 hours.
    #[serde(default)]
    #[schemars(extend("format" = "int32"))]
    pub admin_key: u16,
    /// The master key. The old one stays in the identity Secret, for older backups. With
    /// `encryption.masterKeySecretName`, add a key to that Secret instead.
    #[serde(default)]
    #[schemars(extend("format" = "int32"))]
    pub master_key: u16,
}
