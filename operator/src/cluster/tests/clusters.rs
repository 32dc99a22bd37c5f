//! Tests of creating a cluster, keeping it in line with its spec, and reporting its status.

use ozone_client::{Capacity, Problem};
use ozone_proto::TransferProgress;
use serde_json::json;

use super::NOTHING;
use super::world::World;
use crate::cluster::manifests::{self, Kind, Revision};
use crate::cluster::plan::Step;
use crate::cluster::status::is_alarming;
use crate::names::Role;
use crate::resources::DeletionPolicy;
use crate::runtime::conditions;
use crate::store::identity::RECON_TOKEN;

#[test]
fn a_new_cluster_gets_its_identity_before_anything_else_and_then_settles() {
    let mut world = World::new();
    assert_eq!(world.pass(), ["create identity"]);
    assert_eq!(world.pass().len(), 18);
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
fn a_warning_of_the_store_shows_in_the_status_and_hides_nothing_worse() {
    let mut world = World::settled();
    let text = "the disk of demo-om-0 is low on space";
    world.store().warnings.push(Problem { text: text.to_owned(), next_step: "" });
    assert_eq!([world.condition("Healthy"), world.condition("Ready")], ["True Warning", "True Serving"]);
    let status = world.status();
    let healthy = conditions::find(&status.conditions, "Healthy").unwrap();
    assert!(healthy.message == text && is_alarming(healthy), "{healthy:?}");
    assert_eq!(status.summary.as_deref(), Some("Warning"));
    world.cluster.spec.settings.insert("scm.auto-reconcile".to_owned(), "false".to_owned());
    assert_eq!(world.status().summary.as_deref(), Some("RollingOut"));
}

#[test]
fn a_checkpoint_on_its_way_shows_in_the_status() {
    let mut world = World::settled();
    world.pod("om-0").ready = false;
    let om = world.store().nodes.iter_mut().find(|node| node.name == "demo-om-0").unwrap();
    om.transfer = Some(TransferProgress { received_bytes: 3 << 20, total_bytes: 8 << 20 });
    let status = world.status();
    assert_eq!(
        json!(status.transfers),
        json!([{"node": "demo-om-0", "receivedBytes": 3 << 20, "totalBytes": 8 << 20}])
    );
    assert_eq!(status.conditions[0].message, "Waiting for pods of om (demo-om-0: has 3 of 8 MiB of a checkpoint)");
}

#[test]
fn a_cluster_of_an_operator_without_recon_gains_it_and_restarts_no_pod() {
    let mut world = World::settled();
    let token = world.observed.identity.as_mut().unwrap().data.as_mut().unwrap().remove(RECON_TOKEN);
    world.cluster.status.as_mut().unwrap().rollout = None;
    world.observed.objects.retain(|(_, name), _| name != "demo-recon");
    world.remove("recon-0");
    assert_eq!(world.condition("Ready"), "True Serving");
    assert_eq!([world.run(), world.condition("UpToDate")], ["", "True PodsMatchSpec"]);
    assert_eq!(world.observed.identity.unwrap().data.unwrap().remove(RECON_TOKEN), token);
}

#[test]
fn a_template_that_an_earlier_operator_rendered_is_kept() {
    let mut world = World::settled();
    let mut earlier = manifests::applied_template(world.workload(Role::Gateway)).unwrap();
    earlier["spec"]["terminationGracePeriodSeconds"] = json!(99);
    let manifest = manifests::workload(world.cluster.pod_set(Role::Gateway), earlier, Default::default());
    world.take(Step::Apply(manifest));
    assert_eq!(world.pass(), NOTHING);
}

#[test]
fn the_revision_of_a_spec_never_changes_between_versions() {
    let mut cluster = World::new().cluster;
    assert_eq!(Revision::wanted(cluster.pod_set(Role::Om), "ozone-rs:1").digest, "b8e402929b68922c");
    let om = json!({"resources": {"limits": {"cpu": 1}}, "nodeSelector": {"a": "b"}, "tolerations": [{"key": "c"}]});
    cluster.spec.om = serde_json::from_value(om).unwrap();
    assert_eq!(Revision::wanted(cluster.pod_set(Role::Om), "ozone-rs:1").digest, "9c87099b91fec365");
}

#[test]
fn the_gateway_and_recon_cannot_make_tokens() {
    let template = World::settled().workload(Role::Recon)["spec"]["template"].to_string();
    assert!(template.contains("recon-token") && !template.contains("token-key"), "{template}");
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
    let table: [(&str, Change); 11] = [
        ("InvalidSettings", |world| world.edit(json!({"settings": {"s3g.domains": ["a.example"]}}))),
        ("VolumesChanged", |world| world.observed.claims[0].name = "data-demo-datanode-old-0".into()),
        ("AwaitingRestore", |world| {
            world.observed.identity = None;
            world.observed.restore = Some("rescue".to_owned());
        }),
        ("InvalidSettings", |world| drop(world.cluster.spec.settings.insert("scm.typo".into(), "1".into()))),
        ("InvalidSettings", |world| drop(world.cluster.spec.settings.insert(",scm.dead-after".into(), "9s".into()))),
        ("NameTaken", |world| world.workload(Role::Om)["metadata"]["labels"] = json!({"app": "other"})),
        ("IdentityLost", |world| world.observed.identity = None),
        ("IdentityInvalid", |world| world.observed.identity.as_mut().unwrap().data = None),
        ("VolumesLost", |world| world.observed.claims.clear()),
        ("VolumesChanged", |world| world.observed.claims[0].name = "data1-demo-datanode-0".into()),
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

#[test]
fn a_bare_boolean_or_number_is_the_same_setting_as_its_text() {
    let mut world = World::settled_with(json!({"settings": {"scm.auto-reconcile": "false", "om.open-snapshots": "3"}}));
    world.edit(json!({"settings": {"scm.auto-reconcile": false, "om.open-snapshots": 3}}));
    assert_eq!(world.pass(), NOTHING);
}

#[test]
fn only_the_gateways_of_a_cluster_that_asks_for_webhdfs_get_its_port() {
    for (setting, expected) in [(json!({}), 0), (json!({"s3g.webhdfs": false}), 0), (json!({"S3G.WebHDFS": true}), 1)] {
        let mut world = World::settled_with(json!({"settings": setting}));
        let manifests = json!(world.observed.objects.values().collect::<Vec<_>>()).to_string();
        assert_eq!(manifests.matches(r#""port":9879"#).count(), expected);
        assert_eq!(manifests.matches(r#""containerPort":9879"#).count(), expected);
        assert_eq!(world.workload(Role::Gateway).to_string().contains("9879"), expected == 1);
    }
}

#[test]
fn no_pod_names_a_user_id_where_the_platform_assigns_them() {
    for assigns_user_ids in [false, true] {
        let mut world = World::new();
        world.observed.platform.assigns_user_ids = assigns_user_ids;
        world.pass();
        world.pass();
        let manifests = json!(world.observed.objects.values().collect::<Vec<_>>()).to_string();
        assert_eq!(manifests.contains("65532"), !assigns_user_ids);
    }
}

#[test]
fn an_autoscalers_count_is_kept_and_causes_no_write() {
    let mut world = World::settled_with(json!({"s3g": {"autoscaled": true}}));
    world.workload(Role::Gateway)["spec"]["replicas"] = json!(7);
    assert_eq!(world.pass(), NOTHING);
    assert_eq!(world.condition("Ready"), "True Serving");
    world.edit(json!({"s3g": {"autoscaled": true, "labels": {"a": "b"}}}));
    assert_eq!(world.pass(), ["apply Deployment demo-s3g"]);
    assert_eq!(world.workload(Role::Gateway)["spec"]["replicas"], 7);
}

#[test]
fn a_pod_that_kubernetes_would_refuse_halts_the_rollout_before_the_template_changes() {
    let mut world = World::settled();
    let before = world.workload(Role::Om).clone();
    world.edit(json!({"om": {"resources": {"limits": {"memory": "2Gi"}}}}));
    world.pod_refusal = Some("maximum memory usage per Container is 1Gi".to_owned());
    assert_eq!([world.run(), world.condition("UpToDate")], ["", "False Halted"]);
    assert_eq!(*world.workload(Role::Om), before);
    world.pod_refusal = None;
    assert_eq!(world.run(), "om-0 om-2 om-1");
}
