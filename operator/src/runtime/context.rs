//! What every controller shares: the Kubernetes client, the loop around its passes, and reporting through status and
//! Events. A *pass* is one run of a controller's reconcile function on one resource.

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
use crate::runtime::conditions::{Cause, ConditionBuilder};

const RETRY_DELAY: Duration = Duration::from_secs(3);

/// A kind of Kubernetes resource that lives in a namespace.
pub trait Namespaced:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned
{
}

impl<K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned> Namespaced
    for K
{
}

/// Why a pass failed. The failure is logged, and the pass is tried again.
#[derive(Debug, thiserror::Error)]
pub enum PassError {
    #[error("cannot read from the API server: {0}")]
    Observe(#[source] kube::Error),
    #[error("cannot write the status: {0}")]
    Report(#[source] kube::Error),
    #[error("cannot delete a finished resource or its pod: {0}")]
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

    /// An API for watching only the metadata of resources, which always decodes. A pass then fetches the whole
    /// resource.
    pub fn metadata_api<K: Namespaced>(&self, context: &Context) -> Api<PartialObjectMeta<K>> {
        self.full_api(context)
    }

    /// An API for watching whole resources.
    pub fn full_api<K: Namespaced>(&self, context: &Context) -> Api<K> {
        match self {
            Self::Everywhere => Api::all(context.client.clone()),
            Self::Namespace(namespace) => context.api(namespace),
        }
    }
}

/// The Kubernetes client, the Event recorder and the metrics that all controllers share.
pub struct Context {
    pub client: Client,
    /// The longest time for which the Kubernetes cluster's DNS caches an answer.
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

    /// Runs a controller until it ends, counting its passes and logging each failure once.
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
        Action::requeue(RETRY_DELAY)
    }

    /// Fetches the current resource. Returns `None` if it is gone, is being deleted, or cannot be decoded. A decoding
    /// error is reported in the resource's status, under the condition type `condition`.
    pub async fn fetch<K: Namespaced>(
        &self,
        resource: &PartialObjectMeta<K>,
        condition: &str,
    ) -> Result<Option<K>, PassError> {
        Ok(self
            .fetch_even_if_terminating(resource, condition)
            .await?
            .filter(|found| found.meta().deletion_timestamp.is_none()))
    }

    pub async fn fetch_even_if_terminating<K: Namespaced>(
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
        let api_resource = kube::api::ApiResource::erase::<K>(&());
        let api = Api::<kube::api::DynamicObject>::namespaced_with(self.client.clone(), &namespace, &api_resource);
        let live = api.get(&resource.name_any()).await.map_err(PassError::Observe)?;
        let mut status = live.data.get("status").filter(|status| status.is_object()).cloned().unwrap_or(json!({}));
        let previous: Vec<Condition> = serde_json::from_value(status["conditions"].clone()).unwrap_or_default();
        let builder =
            ConditionBuilder { previous: &previous, generation: resource.meta().generation, now: Timestamp::now() };
        let unreadable = builder.condition(kind, None, cause);
        let mut conditions: Vec<_> = previous.iter().filter(|other| other.type_ != kind).cloned().collect();
        conditions.insert(0, unreadable.clone());
        if conditions != previous {
            status["conditions"] = json!(conditions);
            self.write_status(resource, &status).await?;
            self.publish_event(resource, EventType::Warning, &unreadable.reason, &unreadable.message).await;
        }
        Ok(())
    }

    pub async fn write_status<K: Namespaced>(&self, resource: &K, status: &impl Serialize) -> Result<(), PassError> {
        // The uid keeps the status from landing on a resource that was created again under the same name meanwhile.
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
            Err(error) if !is_stale_write(&error) => Err(PassError::Report(error)),
            _ => Ok(()),
        }
    }

    /// Logs the note and records it as an Event. This is best effort: a failure to record it does not fail the pass.
    pub async fn publish_event<K: Namespaced>(&self, resource: &K, type_: EventType, reason: &str, note: &str) {
        let namespace = resource.namespace().unwrap_or_default();
        let name = resource.name_any();
        tracing::info!(kind = %K::kind(&()), namespace, name, reason, "{note}");
        let reason = reason.to_owned();
        let note = Some(note.to_owned());
        let event = Event { type_, reason, note, action: "Reconcile".to_owned(), secondary: None };
        self.writes.inc();
        if let Err(error) = self.recorder.publish(&event, &resource.object_ref(&())).await {
            tracing::debug!(%error, "could not record the Event");
        }
    }
}

/// Whether a write failed only because its object was changed, created or deleted after it was read.
pub fn is_stale_write(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if status.is_conflict() || status.is_already_exists() || status.is_not_found())
}

/// The API server's own error message, without the text that the client wraps around it.
pub fn api_message(error: kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message,
        error => error.to_string(),
    }
}
