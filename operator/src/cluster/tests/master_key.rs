//! Tests of the master key and of the key service. The tests say by hand which key the store uses.

use k8s_openapi::ByteString;
use ozone_core::master_key::MasterKeys;
use ozone_proto::KeyringStatus;
use serde_json::json;

use super::NOTHING;
use super::world::World;
use crate::cluster::manifests::Kind;
use crate::cluster::plan::plan;
use crate::names::Role;
use crate::store::identity::{MASTER_KEY, secret_data};

fn ids(keys: &str) -> Vec<String> {
    MasterKeys::parse(keys).unwrap().iter().map(|key| key.id().to_owned()).collect()
}

impl World {
    fn master_keys(&self) -> String {
        secret_data(self.observed.identity.as_ref().unwrap()).remove(MASTER_KEY).unwrap()
    }

    fn put_master_keys(&mut self, text: Option<&str>) {
        let data = self.observed.identity.as_mut().unwrap().data.as_mut().unwrap();
        data.remove(MASTER_KEY);
        data.extend(text.map(|text| (MASTER_KEY.to_owned(), ByteString(text.into()))));
    }

    fn store_uses(&mut self, key_id: &str) {
        self.observed.keyring = Some(KeyringStatus { key_id: key_id.to_owned(), ..KeyringStatus::default() });
    }

    /// Runs passes until the Secret stays the same, and checks that they replace no pod.
    fn settle_secret(&mut self) {
        let steps: Vec<_> = (0..3).flat_map(|_| self.pass()).collect();
        assert!(steps.iter().all(|step| step == "amend identity" || step.contains("DisruptionBudget")), "{steps:?}");
        assert_eq!(self.pass(), NOTHING);
    }
}

#[test]
fn only_om_mounts_the_master_key() {
    let mut world = World::settled();
    assert_eq!(ids(&world.master_keys()).len(), 1);
    for role in Role::ALL {
        assert_eq!(world.workload(role).to_string().contains(MASTER_KEY), role == Role::Om, "{role}");
    }
}

#[test]
fn a_rotation_adds_one_key_and_lasts_until_the_store_uses_it() {
    let mut world = World::settled();
    let old = ids(&world.master_keys());
    world.store_uses(&old[0]);
    world.cluster.spec.rotation.master_key = 1;
    world.settle_secret();
    let new = ids(&world.master_keys());
    assert_eq!((new.len(), &new[0]), (2, &old[0]));
    assert_eq!(world.condition("UpToDate"), "False Rotating");
    world.store_uses(&new[1]);
    world.cluster.spec.rotation.master_key = 0;
    assert_eq!(world.pass(), NOTHING);
    assert_eq!(world.condition("UpToDate"), "True PodsMatchSpec");
    assert_eq!(world.cluster.status.unwrap().master_key_id.as_ref(), Some(&new[1]));
}

#[test]
fn a_cluster_without_a_key_gets_one_only_when_its_store_says_that_it_has_never_had_one() {
    let mut world = World::settled();
    world.put_master_keys(None);
    world.settle_secret();
    assert_eq!(world.master_keys(), "");
    world.store_uses("0123456789abcdef");
    world.settle_secret();
    assert_eq!([world.master_keys(), world.condition("UpToDate")], ["", "False MasterKeyLost"]);
    world.store_uses("");
    world.settle_secret();
    assert_eq!(ids(&world.master_keys()).len(), 1);
    assert_eq!(world.condition("UpToDate"), "True PodsMatchSpec");

    world.put_master_keys(Some("mistyped"));
    world.cluster.spec.rotation.master_key = 1;
    world.settle_secret();
    assert_eq!([world.master_keys(), world.condition("UpToDate")], ["mistyped", "False MasterKeyInvalid"]);
}

#[test]
fn a_damaged_or_removed_entry_is_left_alone_and_no_om_is_stopped_until_it_is_mended() {
    for (is_removed, reason) in [(false, "False MasterKeyInvalid"), (true, "False MasterKeyLost")] {
        let mut world = World::settled();
        let good = world.master_keys();
        world.store_uses(&ids(&good)[0]);
        world.pass();
        // The operator remembers the key's id while OM does not answer.
        world.observed.keyring = None;
        let damaged = (!is_removed).then(|| ByteString([good.as_bytes(), &[0xff]].concat()));
        world.put_master_keys(None);
        let data = world.observed.identity.as_mut().unwrap().data.as_mut().unwrap();
        data.extend(damaged.clone().map(|bytes| (MASTER_KEY.to_owned(), bytes)));
        world.settle_secret();
        let budget = &world.observed.objects[&(Kind::DisruptionBudget, "demo-om".to_owned())];
        assert_eq!(budget["spec"]["maxUnavailable"], 0);

        world.edit(json!({"om": {"annotations": {"a": "b"}}}));
        assert_eq!([world.run(), world.condition("UpToDate")], ["", reason]);
        assert_eq!(world.observed.identity.as_ref().unwrap().data.as_ref().unwrap().get(MASTER_KEY), damaged.as_ref());
        world.put_master_keys(Some(&good));
        assert_eq!(world.run().matches("om-").count(), 3);
    }
}

#[test]
fn the_users_keys_are_added_and_outlast_their_secret() {
    let mut world = World::settled();
    let mut expected = world.master_keys();
    world.edit(json!({"encryption": {"masterKeySecretName": "ours"}, "rotation": {"masterKey": 1}}));
    for _ in 0..2 {
        let given = MasterKeys::generate().to_text().to_string();
        expected += &given;
        world.observed.given_master_keys = Some(given);
        world.settle_secret();
        assert_eq!(world.master_keys(), expected);
    }
    for given in [None, Some(""), Some("mistyped")] {
        world.observed.given_master_keys = given.map(str::to_owned);
        world.settle_secret();
        assert_eq!([world.master_keys(), world.condition("UpToDate")], [&expected, "False MasterKeyInvalid"]);
    }
    world.edit(json!({"encryption": {}}));
    world.settle_secret();
    assert_eq!(world.master_keys(), expected);
    world.cluster.spec.rotation.master_key = 2;
    world.settle_secret();
    assert_eq!(ids(&world.master_keys()).len(), 4);
}

#[test]
fn a_new_cluster_starts_no_pod_before_the_users_key_is_there() {
    let mut world = World::new();
    world.edit(json!({"encryption": {"masterKeySecretName": "ours"}}));
    world.pass();
    let blocked = plan(&world.effective_cluster(), &world.observed, &world.decide(), &world.chores());
    assert_eq!(blocked.unwrap_err().reason, "MasterKeyInvalid");
    let given = MasterKeys::generate().to_text().to_string();
    world.observed.given_master_keys = Some(given.clone());
    world.run();
    assert_eq!(world.master_keys(), given);
}

#[test]
fn a_key_service_changes_only_the_gateways() {
    let mut world = World::settled();
    let before = Role::ALL.map(|role| world.workload(role)["spec"].clone());
    let service =
        json!({"address": "https://vault:8200", "tokenSecretName": "vault-token", "caSecretName": "vault-ca"});
    world.edit(json!({"encryption": {"keyService": service}}));
    world.run();
    for (role, before) in Role::ALL.into_iter().zip(before) {
        assert_eq!(world.workload(role)["spec"] != before, role == Role::Gateway, "{role}");
    }
    let gateway = world.workload(Role::Gateway).to_string();
    for part in ["https://vault:8200", "vault-token", "/etc/ozone-kms-token/token", "/etc/ozone-kms-ca/ca.crt"] {
        assert!(gateway.contains(part), "{part}");
    }
}
