//! Tests that a rename, an append or a recursive removal achieves nothing that requests on single objects could not.

use ozone_policy::Action;
use ozone_proto::config_change::{Block, Config};
use ozone_proto::create_session_request::Origin;
use ozone_proto::identity_command::Change;
use ozone_proto::om_command::Command;
use ozone_proto::write_request::{AppendKey, Operation, SetTags};
use ozone_proto::{
    AccessKey, ChangeGroupMembersRequest, ConfigChange, CreateSessionRequest, IdentityCommand, Layout,
    PublicAccessBlock, Reason, Remove, SetGroupPolicyRequest, SetUserPolicyRequest,
};
use prost::Message;

use super::appends::piece;
use super::authorization::{Leader, pair, policy, public_read, put, statement, target};
use super::renames::{from, with_layout};
use crate::authorization::RuleCache;
use crate::identity::checks;

const MOVE: &str = "PutObject DeleteObject";
const IS_OPEN: &str = r#"{"StringEquals":{"s3:ExistingObjectTag/open":"yes"}}"#;
const IS_PUBLIC: &str = r#"{"StringEquals":{"s3:x-amz-acl":"public-read"}}"#;
const IS_NOT_KMS: &str = r#"{"StringNotEquals":{"s3:x-amz-server-side-encryption":"aws:kms"}}"#;
const MAY_OVERWRITE: &str = r#"{"Null":{"s3:if-none-match":"true"}}"#;

fn allow(actions: &str, path: &str) -> String {
    statement("Allow", "guest", actions, path, "")
}

fn deny(actions: &str, path: &str, condition: &str) -> String {
    statement("Deny", "*", actions, path, condition)
}

/// Lets a user list the bucket, if the request meets these `StringLike` tests.
fn allow_listing(user: &str, tests: &str) -> String {
    statement("Allow", user, "ListBucket", "", &format!(r#"{{"StringLike":{{{tests}}}}}"#))
}

fn tag(value: &str) -> Operation {
    Operation::SetTags(SetTags { tags: vec![pair("open", value)] })
}

/// A leader whose directory bucket has the empty objects `in/plain`, `in/tagged` and `in/public`.
fn leader() -> Leader {
    let leader = Leader { om: with_layout(Layout::Directory), cache: RuleCache::default() };
    leader.om.add_user("guest");
    leader.write("owner", "in/plain", put(None)).unwrap();
    leader.write("owner", "in/tagged", put(None)).unwrap();
    leader.write("owner", "in/tagged", tag("yes")).unwrap();
    leader.write("owner", "in/public", put(Some(public_read()))).unwrap();
    leader
}

/// Whether the guest is allowed a write, whose request claims to ask for SSE-KMS.
fn may(leader: &Leader, key: &str, operation: Operation) -> bool {
    let target = target("guest", Action::PutObject, key, &[("s3:x-amz-server-side-encryption", "aws:kms")]);
    let outcome = leader.decide(target, operation).map(drop);
    assert!(matches!(outcome, Ok(()) | Err(Reason::AccessDenied)), "{outcome:?}");
    outcome.is_ok()
}

#[test]
fn a_rename_gains_no_right_and_a_directory_moves_only_if_all_that_it_could_hold_may() {
    let leader = leader();
    leader.om.add_user("reader");
    let all = || allow("*", "/*");
    let moving = || allow(MOVE, "/*");
    // Each case names those of `in/plain`, `in/tagged`, `in/public` and `in/` itself that may move to `out/`.
    for (statements, expected) in [
        (vec![all()], "plain tagged public directory"),
        (vec![moving()], "plain tagged public directory"),
        (vec![allow("DeleteObject", "/in/*"), allow("PutObject", "/out/*")], "plain tagged public directory"),
        (vec![allow("PutObject", "/*")], ""),
        (vec![allow("DeleteObject", "/*")], ""),
        (vec![allow("DeleteObject", "/in/p*"), allow("PutObject", "/*")], "plain public"),
        (vec![all(), deny("DeleteObject", "/in/tagged", "")], "plain public"),
        (vec![all(), deny("PutObject", "/out/plain", "")], "tagged public"),
        (vec![all(), deny(MOVE, "/elsewhere/*", "")], "plain tagged public directory"),
        (vec![moving(), allow("GetObject", "/out/*")], "public"),
        (vec![moving(), statement("Allow", "*", "GetObject", "/out/*", "")], "public"),
        (vec![moving(), allow("PutObjectAcl", "/out/*")], "public"),
        (vec![all(), deny("GetObject", "/in/*", "")], ""),
        (vec![all(), deny("GetObject", "/in/*", IS_OPEN)], "plain public"),
        (vec![all(), deny("GetObject", "/*", IS_OPEN)], "plain tagged public directory"),
        (vec![all(), deny("GetObjectTagging", "/in/*", "")], "plain public"),
        (vec![all(), deny("PutObjectTagging", "/out/*", "")], "plain public"),
        (vec![all(), deny("PutObjectAcl", "/out/*", "")], "plain tagged"),
        (vec![all(), deny("PutObject", "/out/*", IS_PUBLIC)], "plain tagged"),
        (vec![all(), deny("PutObject", "/out/*", IS_NOT_KMS)], ""),
        (vec![all(), deny("PutObject", "/out/*", MAY_OVERWRITE)], "directory"),
        (vec![moving(), statement("Allow", "reader", "GetObject", "/out/*", "")], "public"),
        (vec![moving(), statement("Deny", "reader", "GetObject", "/in/*", "")], "public"),
        (vec![all(), statement("Allow", "reader", "GetObject", "/out/*", "")], "plain tagged public directory"),
        (vec![all(), allow_listing("guest", r#""s3:prefix":"out/*""#)], "plain tagged public"),
        (vec![all(), allow_listing("guest", r#""s3:prefix":"out/*","s3:delimiter":"/""#)], "plain tagged public"),
        (vec![all(), allow_listing("guest", r#""s3:prefix":"out/deeper/*""#)], "plain tagged public"),
        (vec![all(), allow_listing("guest", r#""s3:prefix":"o""#)], "plain tagged public"),
        (vec![all(), allow_listing("reader", r#""s3:prefix":"out/*""#)], "plain tagged public"),
        (vec![all(), allow_listing("guest", r#""s3:prefix":["in/*","out/*"]"#)], "plain tagged public directory"),
        (vec![all(), allow_listing("guest", r#""s3:delimiter":"/""#)], "plain tagged public directory"),
    ] {
        leader.set(policy(&statements));
        let may_move = |name: &&str| {
            let name = if *name == "directory" { "" } else { name };
            may(&leader, &format!("out/{name}"), Operation::Rename(from(&format!("in/{name}"))))
        };
        let moved: Vec<_> = ["plain", "tagged", "public", "directory"].into_iter().filter(may_move).collect();
        assert_eq!(moved.join(" "), expected, "{statements:?}");
    }
}

/// Attaches a policy to the guest, to its group or to a session of it. Returns the access key that the policy binds.
fn attach(leader: &Leader, holder: &str, statements: &[String]) -> String {
    let change = |change| leader.om.run(Command::Identity(IdentityCommand { change: Some(change) })).unwrap();
    let policy = Some(format!(r#"{{"Version":"2012-10-17","Statement":[{}]}}"#, statements.join(",")).into_bytes());
    let (user, group) = ("guest".to_owned(), "movers".to_owned());
    match holder {
        "user" => {
            change(checks::user_policy(SetUserPolicyRequest { user, policy, ..Default::default() }).unwrap());
        }
        "group" => {
            change(Change::CreateGroup(group.clone()));
            let request = SetGroupPolicyRequest { group: group.clone(), policy, ..Default::default() };
            change(checks::group_policy(request).unwrap());
            let request = ChangeGroupMembersRequest { group, add: vec![user], ..Default::default() };
            change(checks::group_members(request).unwrap());
        }
        _ => {
            // A session's policy only takes rights away, so the user needs them first.
            attach(leader, "user", &[statement("Allow", "*", "*", "*", "")]);
            let request = CreateSessionRequest {
                duration_ms: 3_600_000,
                policy,
                token_sha256: vec![1; 32],
                origin: Some(Origin::ParentKey(user)),
                ..Default::default()
            };
            let reply = change(checks::session(&leader.om.database, request).unwrap());
            return AccessKey::decode(&reply[..]).unwrap().id;
        }
    }
    "guest".to_owned()
}

#[test]
fn the_policy_of_a_user_a_group_or_a_session_binds_as_that_of_the_bucket_does() {
    let allow = |actions, path| statement("Allow", "*", actions, path, "");
    // Each case says whether a file may move, whether its directory may, and whether that may be removed.
    let cases = [
        (vec![allow(MOVE, "/*")], [true, true, true]),
        (vec![allow(MOVE, "/out/*")], [false, false, false]),
        (vec![allow(MOVE, "/*"), deny("DeleteObject", "/*.keep", "")], [true, false, false]),
        (vec![allow(MOVE, "/*"), allow("GetObject", "/out/*")], [false, false, true]),
        (vec![allow(MOVE, "/*"), allow_listing("*", r#""s3:prefix":"out/deeper/*""#)], [true, false, true]),
    ];
    for holder in ["user", "group", "session"] {
        for (statements, expected) in &cases {
            let leader = leader();
            let access_key = attach(&leader, holder, statements);
            let writes = [
                ("out/plain", Operation::Rename(from("in/plain"))),
                ("out/", Operation::Rename(from("in/"))),
                ("in/", Operation::Remove(Remove { recursive: true })),
            ];
            let answers = writes.map(|(key, operation)| {
                let mut target = target("guest", Action::PutObject, key, &[]);
                target.caller.as_mut().unwrap().access_key = access_key.clone();
                leader.decide(target, operation).map(drop)
            });
            let expected = expected.map(|is_allowed| if is_allowed { Ok(()) } else { Err(Reason::AccessDenied) });
            assert_eq!(answers, expected, "{holder} {statements:?}");
        }
    }
}

#[test]
fn an_append_publishes_no_bytes_while_public_acls_are_blocked() {
    let mut leader = leader();
    let append = AppendKey { generation: 1, ..piece(&mut leader.om, 0) };
    leader.grant(false, true);
    let block = Some(PublicAccessBlock { block_public_acls: true, ..Default::default() });
    leader.set(Operation::SetConfig(ConfigChange { config: Some(Config::PublicAccess(Block { block })) }));
    let answers =
        || ["in/plain", "in/tagged", "in/public"].map(|key| may(&leader, key, Operation::AppendKey(append.clone())));
    assert_eq!(answers(), [true, true, false]);
    leader.set(policy(&[allow("*", "/*")]));
    assert_eq!(answers(), [true, true, false]);
}

#[test]
fn without_a_policy_the_grant_to_write_decides_alone() {
    let mut leader = leader();
    let append = piece(&mut leader.om, 0);
    for write in [false, true] {
        leader.grant(!write, write);
        let answers = [
            may(&leader, "out/", Operation::Rename(from("in/"))),
            may(&leader, "in/public", Operation::AppendKey(append.clone())),
            may(&leader, "in/", Operation::Remove(Remove { recursive: true })),
        ];
        assert_eq!(answers, [write; 3]);
    }
}

#[test]
fn a_recursive_removal_needs_the_right_to_delete_any_key_under_the_directory() {
    let leader = leader();
    for (statements, expected) in [
        (vec![allow("DeleteObject", "/in/*")], [true, true]),
        (vec![allow("DeleteObject", "/in/")], [true, false]),
        (vec![allow("DeleteObject", "/*"), deny("DeleteObject", "/*.keep", "")], [true, false]),
        (vec![allow("PutObject", "/*")], [false, false]),
    ] {
        leader.set(policy(&statements));
        let answers = [false, true].map(|recursive| may(&leader, "in/", Operation::Remove(Remove { recursive })));
        assert_eq!(answers, expected, "{statements:?}");
    }
}

#[test]
fn an_append_needs_what_a_put_of_the_longer_object_would() {
    let mut leader = leader();
    let append = AppendKey { generation: 1, ..piece(&mut leader.om, 0) };
    for (statements, expected) in [
        (vec![allow("GetObject DeleteObject", "/*")], ""),
        (vec![allow("PutObject", "/*")], "plain"),
        (vec![allow("PutObject PutObjectTagging", "/*")], "plain tagged"),
        (vec![allow("PutObject PutObjectAcl", "/*")], "plain public"),
        (vec![allow("*", "/*"), deny("PutObject", "/*", IS_PUBLIC)], "plain tagged"),
        (vec![allow("*", "/*"), deny("PutObject", "/*", IS_NOT_KMS)], ""),
        (vec![allow("*", "/*"), deny("PutObject", "/*", MAY_OVERWRITE)], ""),
    ] {
        leader.set(policy(&statements));
        let may_extend = |name: &&str| may(&leader, &format!("in/{name}"), Operation::AppendKey(append.clone()));
        let extended: Vec<_> = ["plain", "tagged", "public"].into_iter().filter(may_extend).collect();
        assert_eq!(extended.join(" "), expected, "{statements:?}");
    }
}

#[test]
fn a_decision_is_stale_once_the_source_or_the_extended_object_has_changed() {
    let mut leader = leader();
    let append = piece(&mut leader.om, 0);
    leader.set(policy(&[allow("*", "/*")]));
    let decide = |key, operation| leader.decide(target("guest", Action::PutObject, key, &[]), operation).unwrap();
    let decided = [
        decide("out/plain", Operation::Rename(from("in/plain"))),
        decide("out/late", Operation::Rename(from("in/late"))),
        decide("in/plain", Operation::AppendKey(append.clone())),
        decide("in/late", Operation::AppendKey(append)),
    ];
    let unaffected = decide("out/public", Operation::Rename(from("in/public")));
    leader.write("owner", "in/plain", tag("no")).unwrap();
    leader.write("owner", "in/late", put(None)).unwrap();
    assert_eq!(decided.map(|write| leader.apply(write).map(drop)), [Err(Reason::StaleDecision); 4]);
    leader.apply(unaffected).unwrap();
    assert!(leader.can("", Action::GetObject, "out/public") && !leader.can("", Action::GetObject, "in/public"));
}
