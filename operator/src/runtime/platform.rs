//! Finds out which distribution of Kubernetes this is.

use kube::Client;

use crate::resources::Platform;

/// The API group of OpenShift's security context constraints, which assign user ids.
const OPENSHIFT_SECURITY: &str = "security.openshift.io/v1";

pub async fn detect(client: &Client) -> kube::Result<Platform> {
    match client.list_api_group_resources(OPENSHIFT_SECURITY).await {
        Ok(_) => Ok(Platform { assigns_user_ids: true }),
        Err(kube::Error::Api(status)) if status.code == 404 => Ok(Platform { assigns_user_ids: false }),
        // OpenShift's own API server is restarting. The group exists, or the answer would be 404.
        Err(kube::Error::Api(status)) if status.code == 503 => Ok(Platform { assigns_user_ids: true }),
        Err(error) => Err(error),
    }
}
