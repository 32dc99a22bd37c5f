//! The Ingresses and HTTPRoutes that lead to the Services of S3 and of the console.

use serde_json::{Value, json};

use super::services::web_port;
use super::{Kind, Manifest};
use crate::resources::{HttpRouteOptions, IngressOptions, PodSet};

/// The set's route of this kind, or `None` if the spec asks for none. It has the name of the Service.
pub fn route(set: PodSet<'_>, kind: Kind) -> Option<Manifest> {
    let routes = set.cluster.spec.routes(set.role)?;
    let service = set.cluster.names().of(set.role);
    let (_, port) = web_port(set.role);
    let body = match kind {
        Kind::Ingress => ingress(routes.ingress.as_ref()?, &service, port),
        Kind::HttpRoute => http_route(routes.http_route.as_ref()?, &service, port),
        _ => return None,
    };
    Some(Manifest::of_role(kind, service, set, body))
}

fn ingress(options: &IngressOptions, service: &str, port: u16) -> Value {
    let backend = json!({"service": {"name": service, "port": {"number": port}}});
    let paths = json!([{"path": "/", "pathType": "Prefix", "backend": backend}]);
    json!({
        "metadata": {"annotations": options.annotations},
        "spec": {
            "ingressClassName": options.class_name,
            "tls": options.tls_secret_name.as_ref().map(|secret| json!([{"hosts": options.hosts, "secretName": secret}])),
            "rules": Value::from_iter(options.hosts.iter().map(|host| json!({"host": host, "http": {"paths": paths}}))),
        },
    })
}

fn http_route(options: &HttpRouteOptions, service: &str, port: u16) -> Value {
    json!({
        "metadata": {"annotations": options.annotations},
        "spec": {
            "parentRefs": options.parent_refs,
            "hostnames": options.hostnames,
            // Some Gateways end a request after 15 seconds unless told otherwise, and a large upload takes longer.
            "rules": [{"backendRefs": [{"name": service, "port": port}], "timeouts": {"request": "0s"}}],
        },
    })
}
