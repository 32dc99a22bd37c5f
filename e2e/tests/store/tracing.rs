//! A request's id follows it through the logs of every role, and its trace reaches a collector.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use futures::future::join_all;
use http::Method;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{TraceService, TraceServiceServer};
use opentelemetry_proto::tonic::collector::trace::v1::{ExportTraceServiceRequest, ExportTraceServiceResponse};
use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::Span;
use ozone_e2e::s3::Request;
use ozone_e2e::{AtRest, LocalCluster, content, ozone_binary, until};
use rustix::process::Signal;
use tokio::net::TcpListener;
use tokio::process::Command;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use crate::{DATANODES, MIB, assert_refused};

const BUCKET: &str = "holiday-photos";

async fn cluster_with_bucket(settings: &str) -> LocalCluster {
    let cluster = LocalCluster::quick(3, settings).await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    cluster
}

/// Sends a request that must get this status, and returns its `x-amz-request-id`.
async fn id_of(request: Request, status: u16) -> String {
    let response = request.exchange().await.unwrap();
    assert_eq!(response.status, status);
    response.header("x-amz-request-id").unwrap().to_owned()
}

async fn put(cluster: &LocalCluster, key: &str, bytes: usize) -> String {
    id_of(cluster.s3().request(Method::PUT, BUCKET, key).body(content(1, bytes)), 200).await
}

async fn get(cluster: &LocalCluster, key: &str, status: u16) -> String {
    id_of(cluster.s3().request(Method::GET, BUCKET, key), status).await
}

/// The lines in the logs of these nodes that have all of these words.
fn search(cluster: &LocalCluster, nodes: &[&str], words: &[&str]) -> Vec<String> {
    let logs: String = nodes.iter().map(|node| cluster.log(node)).collect();
    logs.lines().filter(|line| words.iter().all(|word| line.contains(word))).map(str::to_owned).collect()
}

async fn await_lines(cluster: &LocalCluster, nodes: &[&str], words: &[&str], count: usize) {
    let what = format!("{nodes:?} have logged {count} lines with {words:?}");
    until(&what, async || search(cluster, nodes, words), |lines| lines.len() >= count).await;
}

#[tokio::test]
async fn one_search_finds_a_put_and_a_get_in_the_logs_of_the_gateway_om_and_the_datanodes() {
    let cluster = cluster_with_bucket("tracing.log-calls=true").await;
    let id = put(&cluster, "key", AtRest::Encrypted.body_len(8 * MIB)).await;
    await_lines(&cluster, &["s3g-0"], &[&id, r#"operation="PutObject" outcome="200""#], 1).await;
    await_lines(&cluster, &["om-0"], &[&id, r#"operation="OmObjects/Write" outcome="ok""#], 1).await;
    // Each of the 8 chunks reaches at least its quorum of 2.
    await_lines(&cluster, &DATANODES, &[&id, r#"operation="Chunks/WriteChunk" outcome="ok""#], 16).await;

    let id = get(&cluster, "key", 200).await;
    await_lines(&cluster, &["s3g-0"], &[&id, r#"operation="GetObject" outcome="200""#], 1).await;
    await_lines(&cluster, &["om-0"], &[&id, r#"operation="OmObjects/GetKey" outcome="ok""#], 1).await;
    // All chunks but the first are read ahead, and the last ones after the response's head has been sent.
    await_lines(&cluster, &DATANODES, &[&id, r#"operation="Chunks/ReadChunk" outcome="ok""#], 8).await;
}

#[tokio::test]
async fn each_call_of_a_batch_is_logged_with_the_id_and_the_outcome_of_its_own_request() {
    let cluster = &cluster_with_bucket("tracing.log-calls=true").await;
    let put_and_get = async |number: usize| {
        let key = format!("key-{number}");
        [put(cluster, &key, 100).await, get(cluster, &key, 200).await, get(cluster, "absent", 404).await]
    };
    let round = async || {
        for [stored, found, absent] in join_all((0..32).map(put_and_get)).await {
            await_lines(cluster, &["om-0"], &[&stored, "OmObjects/Write", r#"outcome="ok""#], 1).await;
            await_lines(cluster, &DATANODES, &[&stored, "Chunks/Write", r#"outcome="ok""#], 2).await;
            await_lines(cluster, &["om-0"], &[&found, "OmObjects/GetKey", r#"outcome="ok""#], 1).await;
            await_lines(cluster, &DATANODES, &[&found, "Chunks/Read", r#"outcome="ok""#], 1).await;
            await_lines(cluster, &["om-0"], &[&absent, "OmObjects/GetKey", r#"outcome="NO_SUCH_KEY""#], 1).await;
        }
        let batches = ["OmObjects/WriteMany", "OmObjects/GetKeys", "SmallChunks/WriteMany", "SmallChunks/ReadMany"];
        batches.map(|batch| search(cluster, &["om-0", "dn-0", "dn-1", "dn-2"], &[batch]).len())
    };
    until("calls of each kind have been batched", round, |calls| !calls.contains(&0)).await;
}

#[tokio::test]
async fn by_default_a_refusal_is_logged_with_its_id_and_an_everyday_answer_is_not() {
    let cluster = cluster_with_bucket("").await;
    let stored = put(&cluster, "key", 100).await;
    let absent = get(&cluster, "absent", 404).await;
    let denied = id_of(cluster.s3().request(Method::GET, BUCKET, "key").anonymous(), 403).await;
    await_lines(&cluster, &["om-0"], &[&denied, "INFO", r#"outcome="ACCESS_DENIED""#], 1).await;
    let is_audited = |records: &Vec<serde_json::Value>| records.iter().any(|record| record["request_id"] == denied);
    until("the audit log has the id", async || cluster.audit("s3g-0"), is_audited).await;
    for id in [stored, absent] {
        assert_eq!(search(&cluster, &["s3g-0", "om-0", "dn-0", "dn-1", "dn-2"], &[&id]), [""; 0]);
    }
}

/// An OTLP/gRPC server that keeps each span with the name of the service that sent it.
#[derive(Clone, Default)]
struct Collector {
    spans: Arc<Mutex<Vec<(String, Span)>>>,
    never_answers: bool,
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: tonic::Request<ExportTraceServiceRequest>,
    ) -> Result<tonic::Response<ExportTraceServiceResponse>, tonic::Status> {
        for of_node in request.into_inner().resource_spans {
            let service = attribute(&of_node.resource.unwrap().attributes, "service.name");
            let spans = of_node.scope_spans.into_iter().flat_map(|scope| scope.spans);
            self.spans.lock().unwrap().extend(spans.map(|span| (service.clone(), span)));
        }
        if self.never_answers {
            std::future::pending::<()>().await;
        }
        Ok(tonic::Response::new(ExportTraceServiceResponse::default()))
    }
}

impl Collector {
    /// Serves on loopback, and returns the setting that sends a cluster's traces here.
    async fn start(&self) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let setting = format!("tracing.endpoint=http://{}", listener.local_addr().unwrap());
        let server = Server::builder().add_service(TraceServiceServer::new(self.clone()));
        tokio::spawn(server.serve_with_incoming(TcpIncoming::from(listener)));
        setting
    }

    fn spans(&self) -> Vec<(String, Span)> {
        self.spans.lock().unwrap().clone()
    }
}

fn attribute(attributes: &[KeyValue], key: &str) -> String {
    let found = attributes.iter().find(|attribute| attribute.key == key);
    match found.and_then(|attribute| attribute.value.clone()?.value) {
        Some(Value::StringValue(text)) => text,
        other => panic!("the attribute {key} is {other:?}"),
    }
}

fn has_every_role(spans: &[(String, Span)]) -> bool {
    ["ozone-s3g", "ozone-om", "ozone-datanode"].iter().all(|role| spans.iter().any(|(service, _)| service == role))
}

// The tests with a collector have worker threads, so that it answers while the test waits for a cluster to stop.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_collector_gets_one_trace_for_each_request_with_spans_of_every_role_and_nothing_of_the_users() {
    let collector = Collector::default();
    let cluster = cluster_with_bucket(&collector.start().await).await;
    // The requests are concurrent, so that some of their calls are batched.
    let ids = join_all([100, 100, 100, 100, 2 * MIB].map(|bytes| put(&cluster, "private-name", bytes))).await;
    let mut traces = BTreeSet::new();
    for id in &ids {
        let is_of_request = |(_, span): &(String, Span)| attribute(&span.attributes, "ozone.request_id") == *id;
        let of_request = async || collector.spans().into_iter().filter(is_of_request).collect::<Vec<_>>();
        let spans = until("every role has sent its spans", of_request, |spans| has_every_role(spans)).await;
        let (_, root) = spans.iter().find(|(service, _)| service == "ozone-s3g").unwrap();
        assert_eq!((&*root.name, &*attribute(&root.attributes, "ozone.outcome")), ("PutObject", "200"));
        assert!(root.parent_span_id.is_empty() && traces.insert(root.trace_id.clone()));
        assert!(spans.iter().all(|(_, span)| span.trace_id == root.trace_id));
        for (_, span) in spans.iter().filter(|(_, span)| span != root) {
            // A request that finds the gateway without a lease also causes calls to SCM, and from there to datanodes.
            let (caller, parent) = until(
                "the span's parent has arrived",
                async || collector.spans().into_iter().find(|(_, other)| other.span_id == span.parent_span_id),
                Option::is_some,
            )
            .await
            .unwrap();
            let expected = match &*span.name {
                "ScmBlocks/AllocateLease" => "ozone-om",
                "Replicas/CreateReplica" => "ozone-scm",
                _ => "ozone-s3g",
            };
            assert_eq!((&*caller, &parent.trace_id), (expected, &root.trace_id), "{}", span.name);
        }
    }
    let exported = format!("{:?}", collector.spans());
    let summary = cluster.summary();
    let keys = ["access_key", "secret_key"].map(|field| summary[field].as_str().unwrap());
    for private in [BUCKET, "private-name"].iter().chain(&keys) {
        assert!(!exported.contains(private), "{private}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_stopping_cluster_sends_its_last_spans_and_a_request_that_is_not_sampled_has_none() {
    let collector = Collector::default();
    let mut cluster = cluster_with_bucket(&collector.start().await).await;
    put(&cluster, "key", 100).await;
    assert!(cluster.stop(Signal::INT).success());
    let sampled = collector.spans();
    assert!(has_every_role(&sampled), "{sampled:?}");

    cluster.resume(&["--set", "tracing.sample-one-in=1000000000"]);
    put(&cluster, "key", 100).await;
    assert!(cluster.stop(Signal::INT).success());
    assert_eq!(search(&cluster, &["s3g-0"], &["exporting traces"]).len(), 2);
    assert_eq!(collector.spans(), sampled);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_collector_that_never_answers_holds_up_no_request_and_no_stop() {
    let collector = Collector { never_answers: true, ..Collector::default() };
    let mut cluster = cluster_with_bucket(&collector.start().await).await;
    put(&cluster, "key", 100).await;
    until("every role waits for the collector", async || collector.spans(), |spans| has_every_role(spans)).await;
    get(&cluster, "key", 200).await;
    await_lines(&cluster, &["s3g-0"], &["WARN", "cannot export traces"], 1).await;
    put(&cluster, "key", 100).await;

    assert!(cluster.stop(Signal::INT).success());
    for node in ["s3g-0", "om-0"] {
        let log = cluster.log(node);
        assert!(log.contains("stopping without the last spans") && log.trim_end().ends_with("stopped"), "{log}");
    }
}

#[tokio::test]
async fn a_bad_endpoint_stops_the_start_with_a_message_that_names_it() {
    let dir = tempfile::tempdir().unwrap();
    let up = || {
        let mut command = Command::new(ozone_binary());
        command.args(["local", "up", "--metadata-nodes", "1", "--dir"]).arg(dir.path()).kill_on_drop(true);
        command
    };
    let output = up().args(["--set", "tracing.endpoint=127.0.0.1:4317"]).output().await.unwrap();
    assert_refused(&output, 2, "tracing.endpoint cannot be `127.0.0.1:4317`: it takes the URL of a collector");

    let output = up().env("OTEL_EXPORTER_OTLP_ENDPOINT", "http://me:hunter2@127.0.0.1:4317").output().await.unwrap();
    assert_refused(&output, 1, "OTEL_EXPORTER_OTLP_ENDPOINT must be the URL of a collector");
    assert!(!String::from_utf8_lossy(&output.stderr).contains("hunter2"));
}
