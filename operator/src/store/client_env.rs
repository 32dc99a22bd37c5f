//! The environment variables with which an S3 client uses a store.

use crate::resources::OzoneCluster;

/// The entries of a Secret that a pod can load with `envFrom`, to use the store with this access key.
pub fn client_variables(cluster: &OzoneCluster, access_key: &str, secret_key: &str) -> [(&'static str, String); 4] {
    [
        ("AWS_ACCESS_KEY_ID", access_key.to_owned()),
        ("AWS_SECRET_ACCESS_KEY", secret_key.to_owned()),
        ("AWS_ENDPOINT_URL", cluster.s3_endpoint()),
        ("AWS_REGION", "us-east-1".to_owned()),
    ]
}
