//! What every controller shares: the client, the frame around a pass, and reporting through status and Events.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::jiff::Timestamp;
use kube::api::{PartialObjectMeta, Patch, PatchParams};
use kube::core::DeserializeGuard;
use kube::runtime::controller::{self, Action};
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use kube::runtime::watcher;
use kube::{Api, Client, Resource, ResourceExt};
use ozone_core::telemetry::{Counter, Telemetry};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::names::MANAGER;
use crate::runtime::conditions::{Baseline, Cause};

const RETRY: Duration = Duration::from_secs(3);

pub trait Namespaced:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned
{
}

impl<K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned> Namespaced
    for K
{
}

#[derive(Debug, thiserror::Error)]
pub enum PassError {
    #[error("cannot read from the API server: {0}")]
    Observe(#[source] kube::Error),
    #[error("cannot write the status: {0}")]
    Report(#[source] kube::Error),
    #[error("cannot delete the expired resource: {0}")]
    Expire(#[source] kube::Error),
    #[error("cannot change the finalizer: {0}")]
    Finalizer(#[source] kube::Error),
    #[error("the pass took more than {} s", .0.as_secs())]
    Overdue(Duration),
}

/// The namespaces that one controller watches.
#[derive(Clone)]
pub enum Scope {
    Everywhere,
    Namespace(String),
}

impl Scope {
    pub fn each(mut namespaces: Vec<String>) -> Vec<Self> {
        namespaces.sort();
        namespaces.dedup();
        if namespaces.is_empty() {
            vec![Self::Everywhere]
        } else {
            namespaces.into_iter().map(Self::Namespace).collect()
        }
    }

    /// Watches carry only metadata, which always decodes. A pass then reads what it needs afresh.
    pub fn api<K: Namespaced>(&self, context: &Context) -> Api<PartialObjectMeta<K>> {
        self.whole(context)
    }

    pub fn whole<K: Namespaced>(&self, context: &Context) -> Api<K> {
        match self {
            Self::Everywhere => Api::all(context.client.clone()),
            Self::Namespace(namespace) => context.api(namespace),
        }
    }
}

pub struct Context {
    pub client: Client,
    /// The longest that the DNS of this Kubernetes keeps an answer.
    pub dns_cache_time: Duration,
    recorder: Recorder,
    passes: Counter,
    failures: Counter,
    pub writes: Counter,
}

impl Context {
    pub fn new(client: Client, pod_name: &str, dns_cache_time: Duration, telemetry: &Telemetry) -> Self {
        let reporter = Reporter { controller: MANAGER.to_owned(), instance: Some(pod_name.to_owned()) };
        Self {
            recorder: Recorder::new(client.clone(), reporter),
            client,
            dns_cache_time,
            passes: telemetry.counter("operator_passes", "Passes over a resource that have ended"),
            failures: telemetry.counter("operator_failures", "Passes and watches that failed"),
            writes: telemetry.counter("operator_writes", "Writes sent to the API server, other than to the Lease"),
        }
    }

    pub fn api<K: Namespaced>(&self, namespace: &str) -> Api<K> {
        Api::namespaced(self.client.clone(), namespace)
    }

    /// Drives a controller, and logs each failure once.
    pub async fn drive<T>(&self, passes: impl Stream<Item = Result<T, controller::Error<PassError, watcher::Error>>>) {
        let mut passes = std::pin::pin!(passes);
        while let Some(result) = passes.next().await {
            match result {
                Ok(_) => {}
                Err(controller::Error::ObjectNotFound(_)) => continue,
                Err(controller::Error::ReconcilerFailed(error, object)) => {
                    self.failures.inc();
                    tracing::warn!(%object, %error, "a pass failed and will be tried again");
                }
                Err(error) => {
                    self.failures.inc();
                    tracing::warn!(error = format!("{:#}", anyhow::Error::new(error)), "a watch failed");
                    continue;
                }
            }
            self.passes.inc();
        }
    }

    pub fn retry<K>(_: Arc<K>, _: &PassError, _: Arc<Self>) -> Action {
        Action::requeue(RETRY)
    }

    /// The resource as it is now, unless it is gone or going. One that does not decode is told so in `condition`.
    pub async fn fetch<K: Namespaced>(
        &self,
        resource: &PartialObjectMeta<K>,
        condition: &str,
    ) -> Result<Option<K>, PassError> {
        Ok(self
            .fetch_even_if_going(resource, condition)
            .await?
            .filter(|found| found.meta().deletion_timestamp.is_none()))
    }

    pub async fn fetch_even_if_going<K: Namespaced>(
        &self,
        resource: &PartialObjectMeta<K>,
        condition: &str,
    ) -> Result<Option<K>, PassError> {
        let api = self.api::<DeserializeGuard<K>>(&resource.namespace().unwrap_or_default());
        let found = api.get_opt(&resource.name_any()).await.map_err(PassError::Observe)?;
        let Some(found) = found else { return Ok(None) };
        match &found.0 {
            Ok(_) => Ok(found.0.ok()),
            Err(invalid) => {
                let message = format!("this version of the operator cannot read the resource: {invalid}");
                self.report_unreadable(&found, condition, Cause::new("Unreadable", message)).await.map(|()| None)
            }
        }
    }

    async fn report_unreadable<K: Namespaced>(&self, resource: &K, kind: &str, cause: Cause) -> Result<(), PassError> {
        let namespace = resource.namespace().unwrap_or_default();
        let shape = kube::api::ApiResource::erase::<K>(&());
        let api = Api::<kube::api::DynamicObject>::namespaced_with(self.client.clone(), &namespace, &shape);
        let live = api.get(&resource.name_any()).await.map_err(PassError::Observe)?;
        let mut status = live.data.get("status").filter(|status| status.is_object()).cloned().unwrap_or(json!({}));
        let previous: Vec<Condition> = serde_json::from_value(status["conditions"].clone()).unwrap_or_default();
        let baseline = Baseline { previous: &previous, generation: resource.meta().generation, now: Timestamp::now() };
        let unreadable = baseline.condition(kind, None, cause);
        let mut conditions: Vec<_> = previous.iter().filter(|other| other.type_ != kind).cloned().collect();
        conditions.insert(0, unreadable.clone());
        if conditions != previous {
            status["conditions"] = json!(conditions);
            self.write_status(resource, &status).await?;
            self.announce(resource, EventType::Warning, &unreadable.reason, &unreadable.message).await;
        }
        Ok(())
    }

    pub async fn write_status<K: Namespaced>(&self, resource: &K, status: &impl Serialize) -> Result<(), PassError> {
        // The uid keeps the status from landing on a namesake that was made in the meantime.
        let manifest = json!({
            "apiVersion": K::api_version(&()),
            "kind": K::kind(&()),
            "metadata": {"uid": resource.uid()},
            "status": status,
        });
        let api = self.api::<PartialObjectMeta<K>>(&resource.namespace().unwrap_or_default());
        self.writes.inc();
        match api
            .patch_status(&resource.name_any(), &PatchParams::apply(MANAGER).force(), &Patch::Apply(manifest))
            .await
        {
            Err(error) if !is_overtaken(&error) => Err(PassError::Report(error)),
            _ => Ok(()),
        }
    }

    /// Events are a courtesy: failing to record one fails no pass.
    pub async fn announce<K: Namespaced>(&self, resource: &K, type_: EventType, reason: &str, note: &str) {
        let (namespace, name) = (resource.namespace().unwrap_or_default(), resource.name_any());
        tracing::info!(kind = %K::kind(&()), namespace, name, reason, "{note}");
        let (reason, note) = (reason.to_owned(), Some(note.to_owned()));
        let event = Event { type_, reason, note, action: "Reconcile".to_owned(), secondary: None };
        self.writes.inc();
        if let Err(error) = self.recorder.publish(&event, &resource.object_ref(&())).await {
            tracing::debug!(%error, "could not record the Event");
        }
    }
}

/// Whether a write failed only because its object changed or went after it was read.
pub fn is_overtaken(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if status.is_conflict() || status.is_already_exists() || status.is_not_found())
}

/// What the API server said, without the client's wrapping.
pub fn complaint(error: kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message,
        error => error.to_string(),
    }
}
