//! Tests of the keyring's commands on a real database.

use ozone_core::master_key::MasterKey;
use ozone_proto::keyring_command::{Change, UseMasterKey, WrapSecrets};
use ozone_proto::om_command::{Command, CreateUser, NewAccessKey};
use ozone_proto::write_request::{AppendKey, Operation};
use ozone_proto::{
    AccessKeyRow, Attributes, Block, Content, EncryptedRun, Encryption, EncryptionKind, KeyringCommand, Reason, Rename,
    SessionRow,
};
use ozone_tables::Source;

use super::secrets;
use crate::key_store::cluster_keys::ClusterKeys;
use crate::key_store::rows;
use crate::tables::{ACCESS_KEYS, SESSIONS};
use crate::tests::Fixture;

fn change(om: &Fixture, change: Change) -> Result<(), Reason> {
    om.run(Command::Keyring(KeyringCommand { change: Some(change) })).map(drop)
}

fn move_to(om: &Fixture, known: &ClusterKeys, master_key: &MasterKey) -> Result<(), Reason> {
    let wrapped_keys = known.wrap_all_and_one_more(master_key).unwrap();
    change(om, Change::UseMasterKey(UseMasterKey { key_id: master_key.id().to_owned(), wrapped_keys }))
}

fn unwrap_with(om: &Fixture, master_key: &MasterKey) -> Option<ClusterKeys> {
    let keyring = rows::keyring(&om.database).unwrap().unwrap();
    ClusterKeys::unwrap_all(master_key, &rows::cluster_keys(&om.database, &keyring).unwrap()).ok()
}

fn first_keys(om: &Fixture) -> ClusterKeys {
    let master_key = MasterKey::generate();
    move_to(om, &ClusterKeys::default(), &master_key).unwrap();
    unwrap_with(om, &master_key).unwrap()
}

fn add_user(om: &Fixture, name: &str) -> Result<(), Reason> {
    let key = NewAccessKey { id: name.into(), secret: format!("of {name}"), user: name.into(), wrapped_secret: None };
    om.run(Command::CreateUser(CreateUser { key: Some(key), ..CreateUser::default() })).map(drop)
}

#[test]
fn a_rotation_keeps_every_cluster_key_and_one_that_was_overtaken_changes_nothing() {
    let om = Fixture::new();
    let [first, second, late] = [(); 3].map(|()| MasterKey::generate());
    move_to(&om, &ClusterKeys::default(), &first).unwrap();
    let before = unwrap_with(&om, &first).unwrap();
    let plain = EncryptedRun { key: vec![7; 32], length: 5, ..EncryptedRun::default() };
    let mut run = plain.clone();
    before.wrap_run(&mut run).unwrap();

    move_to(&om, &before, &second).unwrap();
    for outdated in [&before, &ClusterKeys::default()] {
        assert_eq!(move_to(&om, outdated, &late), Err(Reason::StaleDecision));
    }
    assert!(unwrap_with(&om, &first).is_none());
    let after = unwrap_with(&om, &second).unwrap();
    assert!(after.unwrap_run(&mut EncryptedRun { length: 6, ..run.clone() }).is_err());
    after.unwrap_run(&mut run).unwrap();
    assert_eq!(run, plain);
    // Whoever has the old master key and an old copy of the tables cannot read what is new.
    after.wrap_run(&mut run).unwrap();
    assert!(run.wrapped_by == 2 && before.unwrap_run(&mut run).is_err());
}

#[test]
fn the_data_keys_of_an_object_that_is_appended_to_and_renamed_between_rotations_can_all_be_unwrapped() {
    let mut om = Fixture::finalized();
    let mut keys = first_keys(&om);
    let encryption = Some(Encryption { kind: EncryptionKind::Store.into(), ..Encryption::default() });
    let attributes = Some(Attributes { encryption, ..Attributes::default() });
    let run_of = |byte| EncryptedRun { key: vec![byte; 32], length: 5, used_length: 5, ..EncryptedRun::default() };
    for (round, [name, next_name]) in (0..).zip([["c", "b"], ["b", "a"]]) {
        let mut run = run_of(round);
        keys.wrap_run(&mut run).unwrap();
        let length = run.stored_range().unwrap().end;
        let block = Block { container: 1, local_id: om.next_id, length, chunk_size: 1, ..Block::default() };
        om.next_id += 1;
        let content = Some(Content { size: 5, blocks: vec![block], runs: vec![run], ..Content::default() });
        let offset = 5 * u64::from(round);
        let append = AppendKey { offset, content, attributes: attributes.clone(), ..AppendKey::default() };
        om.write(name, Operation::AppendKey(append)).unwrap();
        om.write(next_name, Operation::Rename(Rename { source: name.into(), ..Rename::default() })).unwrap();
        let master_key = MasterKey::generate();
        move_to(&om, &keys, &master_key).unwrap();
        keys = unwrap_with(&om, &master_key).unwrap();
    }
    let mut runs = om.key("a").content.unwrap().runs;
    assert_eq!(runs.iter().map(|run| run.wrapped_by).collect::<Vec<_>>(), [1, 2]);
    runs.iter_mut().for_each(|run| keys.unwrap_run(run).unwrap());
    assert_eq!(runs, [0, 1].map(run_of));
}

#[test]
fn only_a_cluster_that_has_its_keyring_before_its_admin_encrypts_by_default() {
    for has_admin in [false, true] {
        let om = Fixture::new();
        if has_admin {
            add_user(&om, "admin").unwrap();
        }
        let keys = first_keys(&om);
        move_to(&om, &keys, &MasterKey::generate()).unwrap();
        assert_eq!(rows::keyring(&om.database).unwrap().unwrap().encrypts_by_default, !has_admin);
    }
}

#[test]
fn one_pass_wraps_every_older_secret_and_no_plain_one_comes_after_it() {
    let om = Fixture::new();
    ["a", "c", "e", "gone"].into_iter().for_each(|name| add_user(&om, name).unwrap());
    let mut tables = om.database.transaction();
    tables.put(&ozone_consensus::COUNTERS, "apparent-version", &ozone_proto::Counter { value: 102 });
    for id in ["b", "d", "z"] {
        let key = AccessKeyRow { id: id.into(), secret: format!("of {id}"), ..AccessKeyRow::default() };
        tables.put(&SESSIONS, id, &SessionRow { key: Some(key), ..SessionRow::default() });
    }
    tables.commit().unwrap();
    let keys = first_keys(&om);
    assert_eq!(add_user(&om, "late"), Err(Reason::StaleDecision));

    let next = |after: &str| -> (WrapSecrets, String) { secrets::wrap_next(&om.database, &keys, after, 2).unwrap() };
    let (outdated, _) = next("e");
    om.run(Command::DeleteUser("gone".into())).unwrap();
    assert_eq!(change(&om, Change::WrapSecrets(outdated)), Err(Reason::StaleDecision));
    let mut after = String::new();
    for _ in 0..4 {
        assert!(rows::keyring(&om.database).unwrap().unwrap().has_plain_secrets);
        let (batch, last_id) = next(&after);
        change(&om, Change::WrapSecrets(batch)).unwrap();
        after = last_id;
    }
    assert!(!rows::keyring(&om.database).unwrap().unwrap().has_plain_secrets);
    for id in ["a", "b", "c", "d", "e", "z"] {
        let session = || om.database.get(&SESSIONS, id).unwrap()?.key;
        let row = om.database.get(&ACCESS_KEYS, id).unwrap().or_else(session).unwrap();
        let wrapped = row.wrapped_secret.unwrap();
        assert_eq!([row.secret, keys.unwrap_secret(id, &wrapped).unwrap()], [String::new(), format!("of {id}")]);
        assert!(keys.unwrap_secret("owner", &wrapped).is_err());
    }
}
