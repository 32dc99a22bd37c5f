//! Exports the conditions of every resource as a metric, for alerts.
//!
//! It watches the resources itself, because a controller is not told when one is deleted.

use std::collections::{BTreeMap, BTreeSet};

use futures::StreamExt;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::api::{ApiResource, DynamicObject};
use kube::runtime::watcher::Event;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};
use ozone_core::telemetry::{Gauge, Telemetry};
use prometheus_client::metrics::family::Family;

use super::context::Scope;

type Labels = [(&'static str, String); 6];

/// The gauge that has one series for each condition of each resource.
#[derive(Clone)]
pub struct ConditionMetrics(Family<Labels, Gauge>);

/// The series of the resources in one watch, by namespace and name.
struct Exported {
    gauges: ConditionMetrics,
    kind: String,
    series: BTreeMap<(String, String), Vec<Labels>>,
    /// The resources that a new listing has not shown yet. Those that it never shows were deleted unseen.
    unconfirmed: BTreeSet<(String, String)>,
}

impl ConditionMetrics {
    pub fn register(telemetry: &Telemetry) -> Self {
        Self(telemetry.register("operator_condition", "1 for each condition of a resource", Family::default()))
    }

    /// Follows the resources of one kind, and never returns.
    pub async fn follow(self, client: Client, scope: Scope, resource: ApiResource) {
        let api = match &scope {
            Scope::Everywhere => Api::<DynamicObject>::all_with(client, &resource),
            Scope::Namespace(namespace) => Api::namespaced_with(client, namespace, &resource),
        };
        let mut exported = Exported::new(self, resource.kind);
        let mut events = std::pin::pin!(watcher(api, watcher::Config::default()).default_backoff());
        while let Some(event) = events.next().await {
            // The kind's controller has the same watch, and logs its failures.
            event.into_iter().for_each(|event| exported.update(event));
        }
    }
}

impl Exported {
    fn new(gauges: ConditionMetrics, kind: String) -> Self {
        Self { gauges, kind, series: BTreeMap::new(), unconfirmed: BTreeSet::new() }
    }

    fn update(&mut self, event: Event<DynamicObject>) {
        let key = |resource: &DynamicObject| (resource.namespace().unwrap_or_default(), resource.name_any());
        match event {
            Event::Apply(resource) | Event::InitApply(resource) => {
                let conditions = serde_json::from_value(resource.data["status"]["conditions"].clone());
                self.set(key(&resource), conditions.unwrap_or_default());
            }
            Event::Delete(resource) => self.set(key(&resource), Vec::new()),
            Event::Init => self.unconfirmed = self.series.keys().cloned().collect(),
            Event::InitDone => {
                std::mem::take(&mut self.unconfirmed).into_iter().for_each(|key| self.set(key, Vec::new()))
            }
        }
    }

    fn set(&mut self, key: (String, String), conditions: Vec<Condition>) {
        // The encoder escapes nothing, and whoever may write a status chooses these words.
        let word = |text: String| text.chars().filter(char::is_ascii_alphanumeric).take(64).collect();
        let labels = |condition: Condition| {
            [
                ("kind", self.kind.clone()),
                // Prometheus sets `namespace` to the operator's own.
                ("resource_namespace", key.0.clone()),
                ("name", key.1.clone()),
                ("type", word(condition.type_)),
                ("status", word(condition.status)),
                ("reason", word(condition.reason)),
            ]
        };
        let current: Vec<Labels> = conditions.into_iter().take(16).map(labels).collect();
        // The new series come first, so that no scrape finds a resource without any.
        for labels in &current {
            self.gauges.0.get_or_create(labels).set(1);
        }
        for outdated in self.series.remove(&key).into_iter().flatten().filter(|labels| !current.contains(labels)) {
            self.gauges.0.remove(&outdated);
        }
        self.unconfirmed.remove(&key);
        if !current.is_empty() {
            self.series.insert(key, current);
        }
    }
}

#[cfg(test)]
mod tests {
    use prometheus_client::registry::Registry;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_series_goes_with_its_reason_and_with_its_resource_even_if_the_deletion_was_missed() {
        let resource = |name: &str, reason: &str| {
            let time = "2030-01-01T00:00:00Z";
            let ready = json!({"type": "Ready", "status": "False", "reason": reason, "message": "", "lastTransitionTime": time});
            serde_json::from_value(json!({"metadata": {"name": name}, "status": {"conditions": [ready]}})).unwrap()
        };
        let gauges = ConditionMetrics(Family::default());
        let mut registry = Registry::default();
        registry.register("condition", "", gauges.0.clone());
        let mut exported = Exported::new(gauges, "Kind".to_owned());
        for (event, expected) in [
            (Event::Apply(resource("a", "First")), "First"),
            (Event::Apply(resource("a", "Second")), "Second"),
            (Event::Apply(resource("b", "Th\"ird")), "Second Third"),
            (Event::Init, "Second Third"),
            (Event::InitApply(resource("b", "Third")), "Second Third"),
            (Event::InitDone, "Third"),
            (Event::Delete(resource("b", "Third")), ""),
        ] {
            exported.update(event);
            let mut text = String::new();
            prometheus_client::encoding::text::encode(&mut text, &registry).unwrap();
            let reasons = text.lines().filter_map(|line| line.split_once("reason=\"")?.1.split('"').next());
            assert_eq!(Vec::from_iter(BTreeSet::from_iter(reasons)).join(" "), expected);
        }
    }
}
