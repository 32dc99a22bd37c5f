//! Decisions of the leader, and what applying does with them.

use ozone_consensus::Fault;
use ozone_policy::Action;
use ozone_proto::config_change::{Block, Config};
use ozone_proto::om_command::{Command, SetTenantLimits, Write};
use ozone_proto::write_request::{CreateUpload, Operation, PutKey, PutPart, SetGrant, SetTags};
use ozone_proto::{
    Acl, Attributes, BucketAccess, Caller, ConfigChange, Content, Empty, Grant, Grantee, Ownership, Pair, Permission,
    PublicAccessBlock, Reason, Target, TenantLimits, WriteRequest, WriteResponse,
};
use prost::Message;

use super::Fixture;
use crate::authorization::{Check, RuleCache, decide_write, explain};
use crate::command::needed_feature;

/// A finalized OM with the users `owner` and `guest`, and the cache that its leader would have.
pub struct Leader {
    pub om: Fixture,
    pub cache: RuleCache,
}

pub fn target(actor: &str, action: Action, key: &str, facts: &[(&str, &str)]) -> Target {
    let facts = facts.iter().map(|(name, value)| pair(name, value)).collect();
    let caller = Caller { access_key: actor.into(), action: action.name().into(), facts, ..Caller::default() };
    Target { caller: Some(caller), ..Target::new(actor, "bucket", key) }
}

pub fn pair(name: &str, value: &str) -> Pair {
    Pair { name: name.into(), value: value.into() }
}

fn config(config: Config) -> Operation {
    Operation::SetConfig(ConfigChange { config: Some(config) })
}

pub fn put(acl: Option<Acl>) -> Operation {
    let content = Some(Content { etag: "etag".into(), ..Content::default() });
    Operation::PutKey(PutKey {
        content,
        attributes: Some(Attributes { acl, ..Attributes::default() }),
        condition: None,
    })
}

fn readable_by(grantee: Grant) -> Acl {
    Acl { grants: [Acl::private().grants, vec![grantee]].concat(), ..Acl::default() }
}

pub fn public_read() -> Acl {
    readable_by(Grant::to(Grantee::Everyone, Permission::Read))
}

pub fn statement(effect: &str, who: &str, actions: &str, path: &str, condition: &str) -> String {
    let principal = if who == "*" { "*".to_owned() } else { format!("arn:aws:iam:::user/{who}") };
    let condition = if condition.is_empty() { String::new() } else { format!(r#","Condition":{condition}"#) };
    let actions = actions.replace(' ', r#"","s3:"#);
    format!(
        r#"{{"Effect":"{effect}","Principal":{{"AWS":"{principal}"}},"Action":["s3:{actions}"],"Resource":"arn:aws:s3:::bucket{path}"{condition}}}"#
    )
}

pub fn policy(statements: &[String]) -> Operation {
    config(Config::Policy(format!(r#"{{"Version":"2012-10-17","Statement":[{}]}}"#, statements.join(",")).into_bytes()))
}

fn reason(fault: Fault) -> Reason {
    ozone_proto::Refusal::from(fault).reason()
}

impl Leader {
    fn unfinalized() -> Self {
        let om = Fixture::new();
        om.add_user("guest");
        Self { om, cache: RuleCache::default() }
    }

    fn new() -> Self {
        let leader = Self::unfinalized();
        leader.om.finalize();
        leader
    }

    pub fn decide(&self, target: Target, operation: Operation) -> Result<Write, Reason> {
        let request = WriteRequest { target: Some(target.clone()), operation: Some(operation), ..Default::default() };
        let mut write = Write::try_from(request).unwrap();
        decide_write(&self.om.database.view(), &self.cache, &target, &mut write).map_err(reason)?;
        Ok(write)
    }

    pub fn apply(&self, write: Write) -> Result<WriteResponse, Reason> {
        self.om.run(Command::Write(write)).map(|reply| WriteResponse::decode(&reply[..]).unwrap())
    }

    pub fn write(&self, actor: &str, key: &str, operation: Operation) -> Result<(), Reason> {
        self.apply(self.decide(target(actor, Action::PutObject, key, &[]), operation)?).map(drop)
    }

    pub fn set(&self, operation: Operation) {
        self.write("owner", "", operation).unwrap();
    }

    pub fn can(&self, actor: &str, action: Action, key: &str) -> bool {
        explain(&self.om.database.view(), &self.cache, &target(actor, action, key, &[])).unwrap().allowed
    }

    pub fn grant(&self, read: bool, write: bool) {
        self.set(Operation::SetGrant(SetGrant { user: "guest".into(), read, write }));
    }
}

#[test]
fn a_write_is_refused_if_what_allowed_it_has_changed_before_it_is_applied() {
    let is_open = r#"{"StringEquals":{"s3:ExistingObjectTag/open":"yes"}}"#;
    let tag = |value| Operation::SetTags(SetTags { tags: vec![pair("open", value)] });
    type Change<'a> = &'a dyn Fn(&Leader);
    let changes: [(&str, Change<'_>); 4] = [
        ("the policy", &|leader| leader.set(config(Config::Policy(Vec::new())))),
        ("the tags", &|leader| leader.write("owner", "key", tag("no")).unwrap()),
        ("the object", &|leader| leader.write("owner", "key", put(None)).unwrap()),
        ("the user", &|leader| drop(leader.om.run(Command::DeleteUser("guest".into())).unwrap())),
    ];
    for (what, change) in changes {
        let leader = Leader::new();
        leader.set(policy(&[statement("Allow", "guest", "PutObjectTagging", "/*", is_open)]));
        leader.write("owner", "key", put(None)).unwrap();
        leader.write("owner", "key", tag("yes")).unwrap();
        let decide = || leader.decide(target("guest", Action::PutObjectTagging, "key", &[]), tag("yes"));
        leader.apply(decide().unwrap()).unwrap();
        let decided = decide().unwrap();
        change(&leader);
        assert_eq!(leader.apply(decided), Err(Reason::StaleDecision), "{what}");
        assert!(decide().is_err(), "{what}");
    }
}

#[test]
fn a_decision_does_not_pass_to_another_bucket_of_the_same_name() {
    let leader = Leader::new();
    let decided = leader.decide(target("owner", Action::PutObject, "key", &[]), put(None)).unwrap();
    leader.set(Operation::DeleteBucket(Empty {}));
    leader.write("guest", "", Operation::CreateBucket(Empty {})).unwrap();
    assert_eq!(leader.apply(decided), Err(Reason::StaleDecision));
}

#[test]
fn before_finalization_an_entry_has_nothing_new_and_no_grant_is_cached() {
    let leader = Leader::unfinalized();
    let needs = |operation| {
        let write = leader.decide(target("owner", Action::PutObject, "key", &[("s3:x-amz-acl", "private")]), operation);
        needed_feature(&Command::Write(write.unwrap())).map(|feature| feature.name)
    };
    let hands_over = readable_by(Grant::to(Grantee::BucketOwner, Permission::FullControl));
    assert_eq!([needs(put(Some(Acl::private()))), needs(put(Some(hands_over)))], [None, None]);
    assert_eq!(needs(put(Some(public_read()))), Some("policies"));
    let upload = Operation::CreateUpload(CreateUpload::default());
    let upload =
        leader.decide(target("owner", Action::PutObject, "key", &[("s3:x-amz-acl", "private")]), upload).unwrap();
    assert!(!upload.encode_to_vec().windows(7).any(|bytes| bytes == b"private"));
    for reads in [true, false] {
        leader.grant(reads, false);
        assert_eq!(leader.can("guest", Action::GetObject, "key"), reads);
    }
}

#[test]
fn a_deny_binds_the_owner_but_cannot_lock_it_out_of_the_policy() {
    let leader = Leader::new();
    leader.grant(true, true);
    leader.set(policy(&[statement("Deny", "*", "*", "", ""), statement("Deny", "*", "*", "/secret/*", "")]));
    for actor in ["owner", "guest"] {
        let reads = ["open", "secret/a", ".snapshot/old/open", ".snapshot/old/secret/a"];
        assert_eq!(reads.map(|key| leader.can(actor, Action::GetObject, key)), [true, false, true, false], "{actor}");
        assert!(!leader.can(actor, Action::ListBucket, ""));
        assert_eq!(leader.can(actor, Action::DeleteBucketPolicy, ""), actor == "owner");
    }
}

#[test]
fn a_snapshot_is_never_public_and_needs_the_right_to_old_versions() {
    let leader = Leader::new();
    let reads = |actor| leader.can(actor, Action::GetObject, ".snapshot/old/mine/a");
    let lists = |actor| leader.can(actor, Action::ListBucket, ".snapshot/old/mine/");
    leader.set(policy(&[statement("Allow", "*", "*", "/*", ""), statement("Allow", "*", "*", "", "")]));
    assert_eq!([reads(""), reads("guest"), lists(""), lists("guest")], [false; 4]);

    let in_mine = r#"{"StringLike":{"s3:prefix":"mine/*"}}"#;
    for (read, list, expected) in
        [("GetObject", "ListBucket", false), ("GetObject*", "ListBucket ListBucketVersions", true)]
    {
        leader.set(policy(&[
            statement("Allow", "guest", read, "/mine/*", ""),
            statement("Allow", "guest", list, "", in_mine),
        ]));
        assert_eq!([reads("guest"), lists("guest")], [expected; 2]);
    }
    assert!(!leader.can("guest", Action::GetObject, ".snapshot/old/other/a"));
    assert!(!leader.can("guest", Action::ListBucket, ".snapshot/"));
}

#[test]
fn an_older_gateway_is_refused_wherever_a_policy_applies() {
    let leader = Leader::new();
    let old = Target::new("owner", "bucket", "key");
    let is_served = || Check::new(&leader.om.database.view(), &leader.cache, &old).map(drop).map_err(reason);
    assert_eq!(is_served(), Ok(()));
    leader.set(policy(&[statement("Deny", "*", "*", "/*", r#"{"Bool":{"aws:SecureTransport":"false"}}"#)]));
    assert_eq!(is_served(), Err(Reason::Unsupported));
}

#[test]
fn the_parts_of_an_upload_are_judged_by_the_request_that_created_it() {
    let leader = Leader::new();
    let is_private = r#"{"StringEquals":{"s3:x-amz-acl":"private"}}"#;
    leader.set(policy(&[statement("Allow", "guest", "PutObject", "/*", is_private)]));
    let create = |actor, facts| {
        let create = Operation::CreateUpload(CreateUpload::default());
        leader.apply(leader.decide(target(actor, Action::PutObject, "key", facts), create)?)
    };
    let add_part = |upload_id| {
        leader.write(
            "guest",
            "key",
            Operation::PutPart(PutPart { upload_id, number: 1, content: Some(Content::default()) }),
        )
    };
    assert_eq!(create("guest", &[]), Err(Reason::AccessDenied));
    assert_eq!(add_part(create("guest", &[("s3:x-amz-acl", "private")]).unwrap().upload_id), Ok(()));
    assert_eq!(add_part(create("owner", &[]).unwrap().upload_id), Err(Reason::AccessDenied));
}

#[test]
fn a_policy_must_allow_a_writer_to_share_what_it_writes() {
    let leader = Leader::new();
    for (actions, expected) in [("PutObject", Err(Reason::AccessDenied)), ("PutObject PutObjectAcl", Ok(()))] {
        leader.set(policy(&[statement("Allow", "guest", actions, "/*", "")]));
        assert_eq!(leader.write("guest", "key", put(Some(Acl::private()))), Ok(()));
        assert_eq!(leader.write("guest", "key", put(Some(public_read()))), expected);
        assert_eq!(leader.can("", Action::GetObject, "key"), expected.is_ok());
    }
}

#[test]
fn who_reads_an_object_depends_on_the_buckets_ownership() {
    let hands_over = || Some(readable_by(Grant::to(Grantee::BucketOwner, Permission::FullControl)));
    for (ownership, acl, writer_reads, public_reads) in [
        (Ownership::Unset, None, false, true),
        (Ownership::Unset, hands_over(), false, true),
        (Ownership::ObjectWriter, None, true, false),
        (Ownership::ObjectWriter, Some(public_read()), true, true),
        (Ownership::BucketOwnerPreferred, None, true, false),
        (Ownership::BucketOwnerPreferred, hands_over(), false, false),
    ] {
        let leader = Leader::new();
        leader.set(config(Config::Ownership(ownership.into())));
        leader.grant(false, true);
        leader.write("guest", "key", put(acl.clone())).unwrap();
        assert_eq!(leader.can("guest", Action::GetObject, "key"), writer_reads, "{ownership:?} {acl:?}");
        leader.set(Operation::SetPublicRead(true));
        assert_eq!(leader.can("", Action::GetObject, "key"), public_reads, "{ownership:?} {acl:?}");
    }
}

#[test]
fn a_grant_on_an_object_does_not_pass_to_a_later_user_of_the_same_name() {
    let mut leader = Leader::new();
    leader.write("owner", "key", put(Some(readable_by(Grant::to_user("guest", Permission::Read))))).unwrap();
    assert!(leader.can("guest", Action::GetObject, "key"));
    leader.om.run(Command::DeleteUser("guest".into())).unwrap();
    leader.om.now_ms += 1;
    leader.om.add_user("guest");
    assert!(!leader.can("guest", Action::GetObject, "key"));
}

#[test]
fn the_public_access_block_refuses_new_openings_and_closes_the_old_ones() {
    let leader = Leader::new();
    let open_policy = || policy(&[statement("Allow", "*", "GetObject", "/by-policy", "")]);
    let open_acl = || Operation::SetAccess(BucketAccess { public_read: true, ..BucketAccess::default() });
    leader.set(open_policy());
    leader.write("owner", "by-acl", put(Some(public_read()))).unwrap();
    let block = |block| leader.set(config(Config::PublicAccess(Block { block: Some(block) })));
    let reads = || ["by-policy", "by-acl"].map(|key| leader.can("", Action::GetObject, key));

    block(PublicAccessBlock { block_public_acls: true, block_public_policy: true, ..Default::default() });
    for operation in [open_policy(), open_acl(), Operation::SetPublicRead(true), put(Some(public_read()))] {
        assert_eq!(leader.write("owner", "key", operation), Err(Reason::AccessDenied));
    }
    assert_eq!(reads(), [true, true]);
    block(PublicAccessBlock { ignore_public_acls: true, ..Default::default() });
    assert_eq!(reads(), [true, false]);
    block(PublicAccessBlock { restrict_public_buckets: true, ..Default::default() });
    assert_eq!(reads(), [false, true]);
}

#[test]
fn a_private_tenant_opens_nothing_by_policy_or_by_an_objects_acl() {
    let leader = Leader::new();
    leader.set(Operation::DeleteBucket(Empty {}));
    leader.om.add_user("app@team");
    let write = |key, operation| leader.write("app@team", key, operation);
    let open_policy = || policy(&[statement("Allow", "*", "GetObject", "/by-policy", "")]);
    let reads = || ["by-policy", "by-acl"].map(|key| leader.can("", Action::GetObject, key));
    write("", Operation::CreateBucket(Empty {})).unwrap();
    write("", open_policy()).unwrap();
    write("by-acl", put(Some(public_read()))).unwrap();
    assert_eq!(reads(), [true, true]);

    let limits = Some(TenantLimits { private: true, ..TenantLimits::default() });
    leader.om.run(Command::SetTenantLimits(SetTenantLimits { tenant: "team".into(), limits })).unwrap();
    assert_eq!(reads(), [false, false]);
    assert_eq!([write("", open_policy()), write("key", put(Some(public_read())))], [Err(Reason::AccessDenied); 2]);
}
