//! The cluster's Services: one for S3 and WebHDFS, one for the console, the headless ones that give the StatefulSets'
//! pods their DNS names, and the seed Service through which a new pod finds an SCM.

use serde_json::json;

use super::{Kind, Manifest, role_selector};
use crate::names::{CONSOLE_PORT, GRPC_PORT, Role, S3_PORT, WEBHDFS_PORT};
use crate::resources::{OzoneCluster, PodSet};

/// The protocol that makes a service mesh pass a port's bytes through. Istio would otherwise go by the name `grpc`, and
/// take the store's own TLS for plain HTTP/2.
const OPAQUE: &str = "tcp";

pub fn services(cluster: &OzoneCluster) -> Vec<Manifest> {
    let servers = cluster.workloads().filter(|set| set.is_stateful() && set.pool.is_none());
    let web = [Role::Gateway, Role::Recon].map(|role| web_service(cluster.pod_set(role)));
    servers.map(headless_service).chain(web).chain([seed_service(cluster.pod_set(Role::Scm))]).collect()
}

/// The name and the number of the port on which the gateways or Recon serve HTTP.
pub fn web_port(role: Role) -> (&'static str, u16) {
    if role == Role::Gateway { ("s3", S3_PORT) } else { ("console", CONSOLE_PORT) }
}

fn web_service(set: PodSet<'_>) -> Manifest {
    let spec = &set.cluster.spec;
    let options = (set.role == Role::Gateway).then_some(&spec.s3g.service);
    let takes_both = spec.https(set.role).is_some_and(|https| https.allow_http);
    let protocol = if takes_both { OPAQUE } else { spec.scheme(set.role) };
    let webhdfs_port = spec.serves_webhdfs(set.role).then_some(("webhdfs", WEBHDFS_PORT));
    let ports = [web_port(set.role)].into_iter().chain(webhdfs_port);
    let ports =
        ports.map(|(name, port)| json!({"name": name, "port": port, "targetPort": name, "appProtocol": protocol}));
    let body = json!({
        "metadata": {"annotations": options.map(|options| &options.annotations)},
        "spec": {
            "type": options.map(|options| options.kind),
            "selector": role_selector(set),
            "ports": ports.collect::<Vec<_>>(),
        },
    });
    Manifest::of_role(Kind::Service, set.cluster.names().of(set.role), set, body)
}

fn headless_service(set: PodSet<'_>) -> Manifest {
    let servers = set.in_same_pods().into_iter().filter(|set| set.role.is_stateful());
    let ports = servers.map(|set| {
        let name = if set.is_combined() { set.role.name() } else { "grpc" };
        json!({"name": name, "port": set.grpc_port(), "appProtocol": OPAQUE})
    });
    let spec = json!({
        "selector": role_selector(set),
        "ports": ports.collect::<Vec<_>>(),
        "clusterIP": "None",
        // A member becomes ready only by reaching its peers.
        "publishNotReadyAddresses": true,
    });
    Manifest::of_role(Kind::Service, set.service(), set, json!({"spec": spec}))
}

/// The Service through which a new pod finds an SCM. Its IP address never changes, so no cached DNS answer is stale.
fn seed_service(scm: PodSet<'_>) -> Manifest {
    let spec = json!({
        "selector": role_selector(scm),
        "ports": [{"name": "grpc", "port": GRPC_PORT, "appProtocol": OPAQUE}],
        // The SCMs find each other through it, before any of them is ready.
        "publishNotReadyAddresses": true,
    });
    Manifest::of_role(Kind::Service, scm.cluster.names().seed_service(), scm, json!({"spec": spec}))
}
