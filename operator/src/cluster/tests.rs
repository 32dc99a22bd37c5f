//! The plan and the status, as tables over made-up observations.

use k8s_openapi::jiff::Timestamp;
use ozone_client::{Capacity, ClusterStatus};
use serde_json::{Value, json};

use super::manifests::{self, Kind, REVISION};
use super::observe::Observed;
use super::plan::{Step, plan};
use super::pods::PodView;
use super::status::status;
use crate::conditions;
use crate::names::Role;
use crate::resources::{DeletionPolicy, OzoneCluster};

struct World {
    cluster: OzoneCluster,
    observed: Observed,
}

impl World {
    fn new() -> Self {
        let metadata = json!({"name": "demo", "namespace": "apps", "uid": "first", "generation": 1});
        let cluster = serde_json::from_value(json!({"metadata": metadata, "spec": {"image": "ozone-rs:1"}})).unwrap();
        let store = Err("no scm pod is ready".to_owned());
        Self { cluster, observed: Observed { identity: None, objects: [].into(), pods: vec![], claims: vec![], store } }
    }

    /// Every pod is up, and the operator has not yet noticed.
    fn just_started() -> Self {
        let mut world = Self::new();
        world.pass();
        world.pass();
        for role in Role::ALL {
            world.restart(role);
        }
        let capacity = Capacity { total_bytes: 1000, used_bytes: 100, free_bytes: 800, low_space: false };
        world.observed.store =
            Ok(ClusterStatus { healthy: true, writable: true, capacity, ..ClusterStatus::default() });
        world
    }

    fn settled() -> Self {
        let mut world = Self::just_started();
        world.pass();
        world
    }

    fn workload(&mut self, role: Role) -> &mut Value {
        self.observed.objects.get_mut(&(Kind::workload(role), self.cluster.names().of(role))).unwrap()
    }

    /// Makes the role's pods anew from its workload's template.
    fn restart(&mut self, role: Role) {
        let template = &self.workload(role)["spec"]["template"];
        let revision = template["metadata"]["annotations"][REVISION].as_str().unwrap().to_owned();
        self.observed.pods.retain(|pod| pod.role != role);
        for ordinal in 0..self.cluster.spec.replicas(role) {
            let (name, revision, resource_version) = (format!("demo-{role}-{ordinal}"), revision.clone(), "1".into());
            self.observed.claims.push(format!("data-{name}"));
            let pod = PodView { name, resource_version, role, revision, ready: true, stopping: false, stuck: None };
            self.observed.pods.push(pod);
        }
    }

    /// Takes the planned steps, and returns a line for each.
    fn pass(&mut self) -> Vec<String> {
        let steps = plan(&self.cluster, &self.observed).unwrap();
        let lines = steps.into_iter().map(|step| self.take(step)).collect();
        self.cluster.status = Some(status(&self.cluster, &self.observed, None, Timestamp::UNIX_EPOCH));
        lines
    }

    fn take(&mut self, step: Step) -> String {
        match step {
            Step::CreateIdentity => {
                self.observed.identity = serde_json::from_value(manifests::new_identity(&self.cluster)).unwrap();
                "create identity".to_owned()
            }
            Step::AmendIdentity(patch) => {
                let mut secret = json!(self.observed.identity);
                secret["metadata"]["ownerReferences"] = patch["metadata"]["ownerReferences"].clone();
                for (key, value) in patch["data"].as_object().into_iter().flatten() {
                    secret["data"][key] = value.clone();
                }
                self.observed.identity = serde_json::from_value(secret).unwrap();
                "amend identity".to_owned()
            }
            Step::Apply(mut manifest) => {
                let line = format!("apply {manifest:?}");
                manifest.body["status"] = json!({"readyReplicas": manifest.body["spec"]["replicas"]});
                self.observed.objects.insert((manifest.kind, manifest.name), manifest.body);
                line
            }
            Step::Replace(pod) => format!("replace {}", pod.name),
        }
    }

    fn refusal(&self) -> &'static str {
        plan(&self.cluster, &self.observed).unwrap_err().reason
    }

    fn condition(&self, kind: &str) -> String {
        let status = status(&self.cluster, &self.observed, None, Timestamp::UNIX_EPOCH);
        let condition = conditions::find(&status.conditions, kind).unwrap();
        format!("{} {}", condition.status, condition.reason)
    }

    fn bootstrap(&self) -> bool {
        crate::identity::Identity::read(self.observed.identity.as_ref().unwrap()).unwrap().bootstrap
    }

    fn store(&mut self) -> &mut ClusterStatus {
        self.observed.store.as_mut().unwrap()
    }
}

const NOTHING: [&str; 0] = [];

#[test]
fn a_new_cluster_gets_its_identity_before_anything_else_and_then_settles() {
    let mut world = World::new();
    assert_eq!(world.pass(), ["create identity"]);
    assert_eq!(world.pass().len(), 13);
    assert_eq!(world.pass(), NOTHING);
    assert_eq!(world.condition("Ready"), "False Starting");
}

#[test]
fn bootstrap_ends_once_with_the_first_write_and_touches_no_workload() {
    let mut world = World::just_started();
    world.store().writable = false;
    assert_eq!(world.pass(), NOTHING);
    assert!(world.bootstrap());
    world.store().writable = true;
    assert_eq!(world.pass(), ["amend identity"]);
    world.observed.store = Err("down".to_owned());
    assert_eq!(world.pass(), NOTHING);
    assert!(!world.bootstrap());
}

#[test]
fn ready_needs_both_every_pod_and_a_store_that_takes_writes() {
    let mut world = World::settled();
    assert_eq!(world.condition("Ready"), "True Serving");
    world.store().writable = false;
    assert_eq!(world.condition("Ready"), "False NotWritable");
    world.store().writable = true;
    world.observed.pods[0].ready = false;
    assert_eq!(world.condition("Ready"), "False PodsNotReady");
}

#[test]
fn low_space_is_a_warning_beside_ready() {
    let mut world = World::settled();
    assert_eq!(world.condition("LowSpace"), "False EnoughSpace");
    world.store().capacity = Capacity { total_bytes: 1000, used_bytes: 800, free_bytes: 100, low_space: true };
    world.pass();
    assert_eq!([world.condition("LowSpace"), world.condition("Ready")], ["True NearlyFull", "True Serving"]);
    let status = world.cluster.status.unwrap();
    assert_eq!((status.summary.as_deref(), status.full_percent), (Some("NearlyFull"), Some(90)));
}

#[test]
fn a_new_image_stops_no_running_pod_and_reaches_the_gateways_last() {
    let mut world = World::settled();
    world.cluster.spec.image = "ozone-rs:2".to_owned();
    let servers = ["apply StatefulSet demo-scm", "apply StatefulSet demo-datanode", "apply StatefulSet demo-om"];
    assert_eq!(world.pass(), servers);
    for role in Role::STATEFUL {
        assert_eq!(world.pass(), NOTHING);
        assert_eq!(world.condition("UpToDate"), "False RestartNeeded");
        world.restart(role);
    }
    assert_eq!(world.pass(), ["apply Deployment demo-s3g"]);
    assert_eq!(world.cluster.status.as_ref().unwrap().image.as_deref(), Some("ozone-rs:1"));
    world.restart(Role::Gateway);
    world.pass();
    assert_eq!(world.cluster.status.unwrap().image.as_deref(), Some("ozone-rs:2"));
}

#[test]
fn only_an_outdated_pod_that_runs_no_process_is_replaced() {
    let mut world = World::settled();
    world.observed.pods[0].ready = false;
    world.observed.pods[1].stuck = Some("cannot pull".to_owned());
    world.observed.pods[2].stuck = Some("cannot pull".to_owned());
    assert_eq!(world.pass(), NOTHING);
    world.cluster.spec.scm.pods.node_selector.insert("disk".to_owned(), "ssd".to_owned());
    assert_eq!(world.pass(), ["apply StatefulSet demo-scm"]);
    assert_eq!(world.pass(), ["replace demo-scm-1"]);
}

#[test]
fn a_template_that_an_earlier_operator_rendered_is_kept() {
    let mut world = World::settled();
    let mut earlier = manifests::applied_template(world.workload(Role::Gateway)).unwrap();
    earlier["spec"]["terminationGracePeriodSeconds"] = json!(99);
    let manifest = manifests::workload(&world.cluster, Role::Gateway, earlier);
    world.take(Step::Apply(manifest));
    assert_eq!(world.pass(), NOTHING);
}

#[test]
fn the_revision_of_a_spec_never_changes_between_versions() {
    let mut cluster = World::new().cluster;
    assert_eq!(manifests::revision(&cluster, Role::Om), "b8e402929b68922c");
    let om = json!({"resources": {"limits": {"cpu": 1}}, "nodeSelector": {"a": "b"}, "tolerations": [{"key": "c"}]});
    cluster.spec.om = serde_json::from_value(om).unwrap();
    assert_eq!(manifests::revision(&cluster, Role::Om), "9c87099b91fec365");
}

#[test]
fn the_gateway_is_given_no_key() {
    let template = World::settled().workload(Role::Gateway)["spec"]["template"].to_string();
    assert!(template.contains("gateway-token") && !template.contains("-key"), "{template}");
}

#[test]
fn the_secrets_have_an_owner_only_while_the_policy_is_delete() {
    let mut world = World::settled();
    for (policy, owners) in [(DeletionPolicy::Delete, 1), (DeletionPolicy::Retain, 0)] {
        world.cluster.spec.deletion_policy = policy;
        world.pass();
        let admin = &world.observed.objects[&(Kind::Secret, "demo-admin".to_owned())];
        for secret in [admin, &json!(world.observed.identity)] {
            assert_eq!(secret["metadata"]["ownerReferences"].as_array().unwrap().len(), owners);
        }
    }
}

#[test]
fn nothing_is_written_where_data_or_foreign_objects_could_suffer() {
    type Change = fn(&mut World);
    let table: [(&str, Change); 9] = [
        ("InvalidSettings", |world| drop(world.cluster.spec.settings.insert("scm.typo".into(), "1".into()))),
        ("InvalidSettings", |world| drop(world.cluster.spec.settings.insert(",scm.dead-after".into(), "9s".into()))),
        ("NameTaken", |world| world.workload(Role::Om)["metadata"]["labels"] = json!({"app": "other"})),
        ("IdentityLost", |world| world.observed.identity = None),
        ("IdentityInvalid", |world| world.observed.identity.as_mut().unwrap().data = None),
        ("VolumesLost", |world| world.observed.claims.clear()),
        ("ReplicasChanged", |world| world.cluster.spec.om.replicas = 5),
        ("ReplicasChanged", |world| world.observed.claims.push("data-demo-datanode-3".into())),
        ("AwaitingDeletion", |world| {
            world.cluster.spec.deletion_policy = DeletionPolicy::Delete;
            world.pass();
            world.cluster.metadata.uid = Some("second".into());
        }),
    ];
    for (reason, change) in table {
        let mut world = World::settled();
        change(&mut world);
        assert_eq!(world.refusal(), reason);
    }
}
