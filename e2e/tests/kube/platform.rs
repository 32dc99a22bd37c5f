//! What a platform team sets on the pods and around them: limits, security contexts, routes, autoscaling and pausing.

use serde_json::{Value, json};

use crate::support::{Namespace, Operator, Store, eventually, kubectl, text, tiny};

/// Installs a definition that accepts any object, to stand for a part of Kubernetes that the test bed lacks.
struct Definition(String);

impl Definition {
    fn install(group: &str, kind: &str) -> Self {
        let plural = format!("{}s", kind.to_lowercase());
        let name = format!("{plural}.{group}");
        let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
        let spec = json!({
            "group": group,
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [{"name": "v1", "served": true, "storage": true, "schema": schema}],
        });
        let metadata = json!({"name": name, "annotations": {"api-approved.kubernetes.io": "unapproved, for a test"}});
        let definition = json!({
            "apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition", "metadata": metadata, "spec": spec,
        });
        kubectl("create -f -").input(definition).run();
        kubectl(&format!("wait --for=condition=Established crd/{name}")).run();
        Self(name)
    }
}

impl Drop for Definition {
    fn drop(&mut self) {
        drop(kubectl("delete crd").arg(&self.0).attempt());
    }
}

#[test]
fn a_pod_that_kubernetes_would_refuse_touches_none_and_a_mistaken_size_is_taken_back() {
    let _operator = Operator::shared();
    let store = Store { namespace: Namespace::new(), name: "demo".to_owned() };
    let namespace = &store.namespace;
    let limits = json!([{"type": "Container", "max": {"memory": "1Gi"}, "defaultRequest": {"memory": "32Mi"}}]);
    namespace.apply(
        json!({"apiVersion": "v1", "kind": "LimitRange", "metadata": {"name": "small"}, "spec": {"limits": limits}}),
    );
    let memory = |limit: &str| json!({"replicas": 1, "resources": {"requests": {"memory": "32Mi"}, "limits": {"memory": limit}}});
    let words = "maximum memory usage per Container is 1Gi";

    // A first pod that is refused shows in the status too.
    namespace.apply(tiny(json!({"om": memory("2Gi"), "recon": {"replicas": 0}})));
    eventually("the API server's words", || {
        Some(store.await_condition("Ready=False")).filter(|message| message.contains(words)).ok_or("not yet".to_owned())
    });
    store.change(json!({"om": memory("512Mi")}));

    let pods = store.pod_uids();
    store.edit(json!({"om": memory("2Gi")})).run();
    assert!(store.await_condition("UpToDate=False Halted").contains(words));
    store.await_condition("Ready=True");
    assert_eq!(store.pod_uids(), pods);
    assert!(!namespace.get("statefulset/demo-om")["spec"]["template"].to_string().contains("2Gi"));
    store.change(json!({"om": memory("512Mi")}));

    let request = || text(&namespace.get("pvc/data-demo-om-0")["spec"]["resources"]["requests"]["storage"]).to_owned();
    store.edit(json!({"om": {"storage": {"size": "1Ti"}}})).run();
    store.await_condition("UpToDate=False Expanding");
    assert_eq!(request(), "1Ti");
    store.change(json!({"om": {"storage": {"size": "1Gi"}}}));
    // The test bed's volumes have 100Gi, and Kubernetes lowers a request only to more than that.
    assert_eq!(request(), ((100u64 << 30) + (1 << 20)).to_string());
    assert_eq!(store.pod_uids(), pods);

    // A full quota does not stop a pod from taking the place of an equal one.
    namespace.kubectl(&format!("create quota full --hard pods={}", pods.len())).run();
    namespace.kubectl("wait --for=jsonpath={.status.used.pods} quota/full").run();
    store.change(json!({"om": memory("600Mi")}));
}

#[test]
fn pods_take_their_contexts_routes_follow_the_spec_an_autoscaler_is_obeyed_and_a_pause_changes_nothing() {
    let _operator = Operator::shared();
    let store = Store { namespace: Namespace::new(), name: "demo".to_owned() };
    let namespace = &store.namespace;
    namespace.kubectl("create serviceaccount storage").run();
    namespace.kubectl("create configmap extra --from-literal note=mounted").run();
    let claim = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "20Gi"}}});
    let metadata = json!({"name": "data-demo-om-0"});
    namespace.apply(json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": metadata, "spec": claim}));
    let made_by_hand = namespace.metadata("pvc", "uid");
    let om = json!({
        "replicas": 1,
        "serviceAccountName": "storage",
        "podSecurityContext": {"runAsUser": 1_000_680_000, "runAsGroup": 0, "fsGroup": 1_000_680_000},
        "securityContext": {"readOnlyRootFilesystem": false},
        "extraEnv": [{"name": "TEAM", "value": "storage"}],
        "extraVolumes": [{"name": "extra", "configMap": {"name": "extra"}}],
        "extraVolumeMounts": [{"name": "extra", "mountPath": "/extra"}],
        "topologySpreadConstraints":
            [{"topologyKey": "topology.kubernetes.io/zone", "maxSkew": 1, "whenUnsatisfiable": "DoNotSchedule"}],
    });
    let s3g =
        json!({"replicas": 1, "autoscaled": true, "ingress": {"hosts": ["s3.example.com"], "tlsSecretName": "tls"}});
    let settings = json!({"scm.auto-reconcile": false, "om.open-snapshots": 3, "s3g.webhdfs": true});
    namespace.apply(tiny(json!({"om": om, "s3g": s3g, "recon": {"replicas": 0}, "settings": settings})));
    store.await_condition("Ready=True");
    store.await_condition("UpToDate=True");

    let seen = store.shell("om-0", "touch /tmp/writable; echo $UID $TEAM $(</extra/note) $OZONE_SETTINGS").run();
    assert_eq!(seen.trim(), "1000680000 storage mounted om.open-snapshots=3,s3g.webhdfs=true,scm.auto-reconcile=false");
    let pod = &namespace.get("pod/demo-om-0")["spec"];
    let spread_role = &pod["topologySpreadConstraints"][0]["labelSelector"]["matchLabels"]["ozone-rs.dev/role"];
    assert_eq!([&pod["serviceAccountName"], spread_role], ["storage", "om"]);
    assert_eq!(namespace.metadata("pvc -l ozone-rs.dev/role=om", "uid"), made_by_hand);
    assert_eq!(namespace.get("service/demo-om")["spec"]["ports"][0]["appProtocol"], "tcp");

    // WebHDFS answers through the gateways' Service, and refuses a caller without a token.
    let request =
        r"exec 3<>/dev/tcp/demo-s3g/9879; printf 'GET /webhdfs/v1/?op=LISTSTATUS HTTP/1.0\r\n\r\n' >&3; cat <&3";
    let answer = eventually("WebHDFS to answer", || store.shell("om-0", request).attempt());
    assert!(answer.contains("RemoteException"), "{answer}");

    let backend = |ingress: &Value| ingress["spec"]["rules"][0]["http"]["paths"][0]["backend"]["service"].clone();
    assert_eq!(backend(&namespace.get("ingress/demo-s3g")), json!({"name": "demo-s3g", "port": {"number": 9878}}));
    // An Ingress that a user made under the same name is not the operator's to delete.
    namespace.kubectl("create ingress demo-recon --rule console.example.com/=demo-recon:9888").run();
    store.edit(json!({"s3g": {"ingress": null, "httpRoute": {"parentRefs": [{"name": "public"}]}}})).run();
    assert!(store.await_condition("UpToDate=False ApplyFailed").contains("needs the Gateway API"));
    store.await_condition("Ready=True");
    let _gateway_api = Definition::install("gateway.networking.k8s.io", "HTTPRoute");
    store.await_condition("UpToDate=True");
    assert_eq!(
        namespace.get("httproute/demo-s3g")["spec"]["rules"][0]["backendRefs"],
        json!([{"name": "demo-s3g", "port": 9878}])
    );
    assert_eq!(namespace.metadata("ingresses", "name"), [("demo-recon".to_owned(), json!("demo-recon"))]);

    // An autoscaler writes to the same subresource as this command.
    namespace.kubectl("scale deployment/demo-s3g --replicas 2").run();
    store.change(json!({"s3g": {"labels": {"rolled": "once"}}}));
    assert_eq!(store.status()["readyPods"]["s3g"], "2/2");

    let pods = store.pod_uids();
    store.edit(json!({"paused": true, "om": {"labels": {"rolled": "once"}}})).run();
    store.await_condition("UpToDate=False ReconcilingPaused");
    namespace.kubectl("delete poddisruptionbudget demo-om").run();
    store.edit(json!({"datanodes": {"replicas": 4}})).run();
    store.await_condition("UpToDate=False ReconcilingPaused");
    assert!(store.pod_uids() == pods && namespace.kubectl("get poddisruptionbudget demo-om").attempt().is_err());
    store.change(json!({"paused": false}));
    assert_eq!(namespace.list("pods -l rolled=once,ozone-rs.dev/role=om").len(), 1);
}

#[test]
fn on_openshift_no_pod_names_a_user_id() {
    let _operator = Operator::exclusive();
    let _openshift = Definition::install("security.openshift.io", "SecurityContextConstraint");
    let store = Store::apply(tiny(json!({})));
    let pods = eventually("the pods", || {
        Some(store.namespace.list("pods")).filter(|pods| pods.len() == 7).ok_or(String::new())
    });
    for context in pods.iter().map(|pod| &pod["spec"]["securityContext"]) {
        assert!(
            context["runAsNonRoot"] == true
                && ["runAsUser", "runAsGroup", "fsGroup"].iter().all(|id| context[id].is_null()),
            "{context}"
        );
    }
}
