//! Access to a running store: the Secret with its keys, the operator's connection to it, and the settings of its S3
//! clients.

pub mod client_env;
pub mod identity;

use std::time::Duration;

use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::api::ListParams;
use ozone_client::Cluster;
use ozone_core::members::Members;
use ozone_core::token::Credential;
use ozone_proto::{Reason, Refusal};

use self::identity::Identity;
use crate::names::{COMBINED, Names, ROLE_LABEL};
use crate::runtime::context::Context;

/// How long an access key keeps working after it has been rotated.
pub const KEY_OVERLAP: Duration = Duration::from_secs(24 * 3600);
/// How long a call to the store looks for a leader.
const LEADER_SEARCH_TIME: Duration = Duration::from_secs(5);

/// Builds a client of the store with an admin's rights. It is pinned to the current IP addresses of `pods`, so it must
/// not be kept beyond one pass.
pub fn connect(identity: &Identity, pods: &[Pod]) -> Result<Cluster, String> {
    let parse = |list: &Option<String>| {
        let list = list.as_ref().ok_or("the cluster has no members yet")?;
        list.parse::<Members>().map_err(|error| error.to_string())
    };
    let scm = parse(&identity.scm)?;
    let om = parse(&identity.om)?;
    let credential =
        Credential::minted(identity.token_keys.clone(), ozone_proto::Role::Admin).trusting(identity.trust.clone());
    for member in scm.peers().iter().chain(om.peers().iter()) {
        // A member's host name begins with the name of its pod.
        let pod = pods.iter().find(|pod| member.address.split('.').next() == pod.metadata.name.as_deref());
        // A pod that has ended still shows its IP address, which may be another pod's by now.
        let running =
            pod.and_then(|pod| pod.status.as_ref()).filter(|status| status.phase.as_deref() == Some("Running"));
        if let Some(ip) = running.and_then(|status| status.pod_ip.as_ref()?.parse().ok()) {
            credential.addresses().pin(&member.address, ip);
        }
    }
    Ok(Cluster::new(scm, om, credential))
}

/// Fetches the identity Secret and the SCM and OM pods, and then calls [`connect`]. The outer error comes from the API
/// server. The inner error says why no client could be built.
pub async fn fetch_and_connect(context: &Context, names: Names<'_>) -> kube::Result<Result<Cluster, Refusal>> {
    let secret = context.api::<Secret>(names.namespace).get_opt(&names.identity_secret()).await?;
    let members = ListParams::default().labels(&format!("{},{ROLE_LABEL} in (scm,om,{COMBINED})", names.selector()));
    let pods = context.api::<Pod>(names.namespace).list(&members).await?;
    let store = match secret.as_ref().map(Identity::read) {
        None => Err(format!("there is no Secret {}", names.identity_secret())),
        Some(Err(error)) => Err(error.to_string()),
        Some(Ok(identity)) => connect(&identity, &pods.items),
    };
    Ok(store.map(|store| store.with_retry_timeout(LEADER_SEARCH_TIME)).map_err(|why| Reason::Unavailable.because(why)))
}
