//! Where backups are kept, as an OzoneBackup and an OzoneRestore name it.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Where the backups are: in an S3 store or on a claim.
#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = Rule::new("has(self.s3) != has(self.claimName)").message("give either s3 or claimName"))]
pub struct BackupLocation {
    /// A bucket of another S3 store.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub s3: Option<S3Location>,
    /// A PersistentVolumeClaim in this namespace. The backups are files in its top folder.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9][-.a-z0-9]*$"))]
    pub claim_name: Option<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct S3Location {
    /// `http://` or `https://`, a host, and a port if it needs one, such as `https://s3.eu-west-1.amazonaws.com`.
    #[schemars(length(max = 300), pattern(r"^https?://[-.:\[\]a-zA-Z0-9]+/?$"))]
    pub endpoint: String,
    /// The bucket, which must exist.
    #[schemars(length(min = 3, max = 63), pattern(r"^[a-z0-9][-.a-z0-9]*$"))]
    pub bucket: String,
    /// The folder within the bucket, such as `ozone/production`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(r"^[-_./a-zA-Z0-9]*$"))]
    pub prefix: Option<String>,
    /// The region that requests are signed for. Unset, it is `us-east-1`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 64), pattern(r"^[-_a-zA-Z0-9]+$"))]
    pub region: Option<String>,
    /// A Secret in this namespace with `AWS_ACCESS_KEY_ID` and `AWS_SECRET_ACCESS_KEY`.
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9][-.a-z0-9]*$"))]
    pub credentials_secret_name: String,
    /// A Secret in this namespace whose `ca.crt` signs the endpoint's certificate. Unset, the public authorities are
    /// trusted.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9][-.a-z0-9]*$"))]
    pub ca_secret_name: Option<String>,
}
