//! The chart's PodMonitors, alerts, dashboard and NetworkPolicies. `tests/store/monitoring` checks their queries.

use serde_json::{Value, json};

use crate::support::{Namespace, Operator, Store, eventually, example, helm, kubectl, text, tiny};

fn file(name: &str) -> String {
    std::fs::read_to_string(Operator::chart().join("monitoring").join(name)).unwrap()
}

fn render(flags: &str, values: &Value) -> Result<String, String> {
    let words = format!("template ozone-operator --kube-version 1.30.0 --values - {flags}");
    helm(&words).arg(Operator::chart()).input(values).attempt()
}

/// Renders one template, and returns what the API server would store for it.
fn accepted(namespace: &Namespace, template: &str, values: &Value) -> Value {
    let flags = format!("--namespace {} --show-only templates/{template}", namespace.name);
    kubectl("apply --dry-run=server -o json -f -").input(render(&flags, values).unwrap()).json()
}

#[test]
fn nothing_is_added_unasked_and_values_that_cannot_work_are_refused() {
    let plain = render("", &json!({})).unwrap();
    for kind in ["PodMonitor", "PrometheusRule", "ConfigMap", "NetworkPolicy"] {
        assert!(!plain.contains(&format!("\nkind: {kind}\n")), "{kind}");
    }
    let policies = json!({"enabled": true, "namespaces": ["storage"]});
    for (values, named) in [
        (json!({"networkPolicy": {"enabled": true}}), "networkPolicy.namespaces"),
        (json!({"networkPolicy": policies, "podMonitor": {"enabled": true}}), "networkPolicy.monitoringFrom"),
        (json!({"networkPolicy": {"s3From": [{"podSelector": {"matchLables": {}}}]}}), "matchLables"),
        (json!({"prometheusRule": {"enabled": true, "disabledAlerts": ["OzoneOdd"]}}), "OzoneOdd"),
        (json!({"podMonitor": {"interval": "often"}}), "interval"),
    ] {
        let complaint = render("", &values).unwrap_err();
        assert!(complaint.contains(named), "{values}: {complaint}");
    }
}

/// This test only renders the templates, because the cluster lacks the Prometheus Operator's CRDs.
#[test]
fn the_monitors_follow_the_watched_namespaces_and_the_alerts_link_to_the_given_page() {
    let mut values = json!({
        "podMonitor": {"enabled": true, "labels": {"release": "metrics"}},
        "prometheusRule": {"enabled": true, "runbookUrl": "/wiki/ozone", "disabledAlerts": ["OzoneReconAbsent"]},
    });
    let monitors = |values: &Value| render("--show-only templates/pod-monitors.yaml", values).unwrap();
    assert_eq!(monitors(&values).matches("release: metrics").count(), 2);
    assert!(monitors(&values).contains("any: true"));
    values["watchNamespaces"] = json!(["a", "b"]);
    let confined = monitors(&values);
    assert!(confined.contains(r#"matchNames: ["a","b"]"#) && !confined.contains("any: true"), "{confined}");

    let rules = render("--show-only templates/prometheus-rule.yaml", &values).unwrap();
    let links = rules.matches("runbook_url: /wiki/ozone#ozone").count();
    assert_eq!(links + 1, file("alerts.yaml").matches("- alert: ").count(), "{rules}");
    assert!(!rules.contains("OzoneReconAbsent"));
}

#[test]
fn the_dashboard_reaches_the_api_server_unchanged() {
    let stored = accepted(&Namespace::new(), "dashboard.yaml", &json!({"dashboard": {"enabled": true}}));
    assert_eq!(stored["metadata"]["labels"]["grafana_dashboard"], "1");
    assert_eq!(text(&stored["data"]["ozone-rs.json"]).trim(), file("dashboard.json").trim());
}

#[test]
fn the_policies_cover_a_stores_pods_and_open_each_port_to_its_peers() {
    let _operator = Operator::shared();
    let store = Store::apply(tiny(json!({})));
    let namespace = &store.namespace;
    let policies = |mut options: Value| {
        options["enabled"] = json!(true);
        let values = json!({"watchNamespaces": [namespace.name], "networkPolicy": options});
        let stored = accepted(namespace, "network-policies.yaml", &values);
        let items = stored["items"].as_array().unwrap();
        ["ozone-operator", "ozone-operator-stores"]
            .map(|name| items.iter().find(|item| item["metadata"]["name"] == name).unwrap()["spec"].clone())
    };
    // The peers that a policy admits to a port. Null means that it admits anyone.
    let peers = |policy: &Value, port: u64| {
        let rule = policy["ingress"].as_array().unwrap().iter().find(|rule| rule["ports"][0]["port"] == port);
        rule.unwrap_or_else(|| panic!("port {port} is closed"))["from"].clone()
    };

    let [of_operator, of_stores] = policies(json!({}));
    assert_eq!(json!([of_operator["policyTypes"], of_operator["ingress"]]), json!([["Ingress"], null]));
    let operator = json!({
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace.name}},
        "podSelector": of_operator["podSelector"],
    });
    assert_eq!(peers(&of_stores, 9860), json!([{"podSelector": of_stores["podSelector"]}, operator]));
    assert_eq!(peers(&of_stores, 9870), json!([operator]));
    assert!(peers(&of_stores, 9878).is_null() && peers(&of_stores, 9888).is_null());
    assert!(!of_stores["ingress"].to_string().contains("9879"));

    let label = text(&of_stores["podSelector"]["matchExpressions"][0]["key"]);
    let pods =
        eventually("the policy to select all seven pods", || match namespace.list(&format!("pods -l {label}")) {
            pods if pods.len() == 7 => Ok(pods),
            pods => Err(format!("it selects {}", pods.len())),
        });
    for port in pods.iter().flat_map(|pod| pod["spec"]["containers"][0]["ports"].as_array().unwrap()) {
        peers(&of_stores, port["containerPort"].as_u64().unwrap());
    }

    let [metrics, apps, admins] =
        ["metrics", "apps", "admins"].map(|team| json!({"namespaceSelector": {"matchLabels": {"team": team}}}));
    let [of_operator, of_stores] =
        policies(json!({"monitoringFrom": [metrics], "s3From": [apps], "consoleFrom": [admins], "webhdfs": true}));
    assert_eq!(peers(&of_stores, 9879), json!([apps]));
    assert_eq!(peers(&of_operator, 9870), json!([metrics]));
    assert_eq!(peers(&of_stores, 9870), json!([operator, metrics]));
    assert_eq!([peers(&of_stores, 9878), peers(&of_stores, 9888)], [json!([apps]), json!([admins])]);
}

#[test]
fn the_operator_exports_the_metrics_that_are_named_and_the_conditions_of_resources_that_exist() {
    let _operator = Operator::shared();
    let queries = [file("alerts.yaml"), file("dashboard.json")].concat();
    let words = queries.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    let named: Vec<&str> = words.filter(|word| word.starts_with("ozone_operator_")).collect();
    assert!(!named.is_empty());
    let namespace = Namespace::new();
    let series = format!(r#"kind="OzoneBackup",resource_namespace="{}",name="nightly",type="Ready""#, namespace.name);
    let await_series = |is_wanted: bool| {
        eventually("the operator's metrics", || {
            let pod = Operator::pods().pop().ok_or_else(|| "it has no pod".to_owned())?;
            let [namespace, name] = ["namespace", "name"].map(|field| text(&pod["metadata"][field]));
            let path = format!("/api/v1/namespaces/{namespace}/pods/{name}:9870/proxy/metrics");
            let exported = kubectl("get --raw").arg(path).attempt()?;
            if exported.contains(&series) == is_wanted { Ok(exported) } else { Err(exported) }
        })
    };
    namespace.apply(example("backup.yaml"));
    let exported = await_series(true);
    assert!(exported.contains(&format!(r#"{series},status="False",reason="NoCluster"}} 1"#)), "{exported}");
    for name in named {
        assert!(exported.lines().any(|line| line.split([' ', '{']).next() == Some(name)), "{name}: {exported}");
    }
    namespace.kubectl("delete ozonebackup nightly").run();
    await_series(false);
}
