//! What a spec may say about TLS and about rotating keys.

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
}
