//! Tests that nothing a tenant can do gets round its limits.

use ozone_core::limits::MIN_PART_BYTES as OBJECT;
use ozone_proto::config_change::Config;
use ozone_proto::om_command::{Command, NamedSnapshot, SetTenantLimits, Write, write};
use ozone_proto::write_request::{CreateUpload, DeleteKey, DeleteKeys, Operation, PutKey, PutPart, SetGrant};
use ozone_proto::{
    Block, BlockSlice, BucketAccess, BucketRow, ConfigChange, Empty, EncryptionKind, EncryptionRule, ErasureCode,
    KeyRow, Moment, Reason, Right, TenantLimits,
};
use ozone_tables::Source;

use super::Fixture;
use super::sharing::{blocks_of, content_of, copy_of};
use crate::lifecycle::pass;
use crate::lifecycle::rewrites::{Claims, Context};
use crate::namespace::access::authorize;
use crate::tables::TENANTS;

const OVER: Result<(), Reason> = Err(Reason::QuotaExceeded);
const DENIED: Result<(), Reason> = Err(Reason::AccessDenied);

impl Fixture {
    /// Adds the buckets `one` and `two`, each with an owner of its own in the tenant `team`.
    pub fn with_tenant() -> Self {
        let om = Self::finalized();
        for bucket in ["one", "two"] {
            om.add_user(&format!("{bucket}@team"));
            om.as_owner(bucket, "", Operation::CreateBucket(Empty {})).unwrap();
        }
        om
    }

    pub fn limit(&self, limits: TenantLimits) {
        self.run(Command::SetTenantLimits(SetTenantLimits { tenant: "team".into(), limits: Some(limits) })).unwrap();
    }

    fn as_owner(&self, bucket: &str, key: &str, operation: Operation) -> Result<(), Reason> {
        self.write_as(&format!("{bucket}@team"), bucket, key, operation).map(drop)
    }

    fn put_in(&mut self, bucket: &str, key: &str) -> Result<(), Reason> {
        let content = self.fresh_content();
        self.as_owner(bucket, key, Operation::PutKey(PutKey { content, ..PutKey::default() }))
    }

    fn delete_in(&self, bucket: &str, key: &str) {
        let keys = vec![DeleteKey { key: key.into(), ..DeleteKey::default() }];
        self.as_owner(bucket, "", Operation::DeleteKeys(DeleteKeys { keys, bypass_governance: false })).unwrap();
    }

    /// The tenant's bytes, counted in objects, and its keys and buckets.
    fn usage(&self) -> [u64; 3] {
        let usage = self.database.get(&TENANTS, "team").unwrap().unwrap().usage.unwrap();
        [usage.bytes / OBJECT, usage.keys, usage.buckets]
    }
}

#[test]
fn bytes_are_limited_across_buckets_with_what_was_there_before_and_with_uploads_copies_and_guests() {
    let mut om = Fixture::with_tenant();
    om.put("public").unwrap();
    om.write("", Operation::SetPublicRead(true)).unwrap();
    om.put_in("one", "before").unwrap();
    om.limit(TenantLimits { bytes: Some(3 * OBJECT), ..TenantLimits::default() });
    assert_eq!(om.usage(), [1, 1, 2]);

    let source = om.key("public");
    let slice = Block { slice: Some(BlockSlice { offset: 0, length: 1 }), ..blocks_of(&source)[0] };
    let sliced = KeyRow { content: content_of(vec![slice]), ..source.clone() };
    assert_eq!(om.as_owner("two", "slice", copy_of("public", &sliced)), Err(Reason::NotShareable));
    om.as_owner("two", "copy", copy_of("public", &source)).unwrap();
    let create = Operation::CreateUpload(CreateUpload::default());
    let upload_id = om.write_as("two@team", "two", "parts", create).unwrap().upload_id;
    let part = PutPart { upload_id, number: 1, content: om.fresh_content() };
    om.as_owner("two", "parts", Operation::PutPart(part)).unwrap();
    assert_eq!([om.put_in("one", "more"), om.as_owner("one", "copy", copy_of("public", &source))], [OVER; 2]);
    om.as_owner("one", "", Operation::SetGrant(SetGrant { user: "owner".into(), read: false, write: true })).unwrap();
    assert_eq!(om.write_as("owner", "one", "guest", copy_of("public", &source)).map(drop), OVER);

    om.limit(TenantLimits { bytes: Some(0), ..TenantLimits::default() });
    om.put_in("one", "before").unwrap();
    om.delete_in("two", "copy");
    om.as_owner("two", "", Operation::DeleteBucket(Empty {})).unwrap();
    om.as_owner("two", "", Operation::CreateBucket(Empty {})).unwrap();
    assert_eq!((om.usage(), om.put_in("two", "again")), ([1, 1, 2], OVER));
    om.run(Command::SetTenantLimits(SetTenantLimits { tenant: "team".into(), limits: None })).unwrap();
    om.put_in("two", "again").unwrap();
}

#[test]
fn what_only_snapshots_hold_counts_until_they_are_purged_or_their_bucket_goes() {
    let mut om = Fixture::with_tenant();
    om.limit(TenantLimits { bytes: Some(3 * OBJECT), ..TenantLimits::default() });
    let snapshot = |name: &str| NamedSnapshot { bucket: "one".into(), name: name.into() };
    for name in ["first", "second", "third"] {
        // The second version of each round is in no snapshot, and takes no room once it is replaced.
        assert_eq!([om.put_in("one", "key"), om.put_in("one", "key")], [Ok(()); 2]);
        om.run(Command::CreateSnapshot(snapshot(name))).unwrap();
    }
    assert_eq!(om.put_in("one", "key"), OVER);
    om.delete_in("one", "key");
    assert_eq!(om.usage(), [3, 0, 2]);

    om.run(Command::DeleteSnapshot(snapshot("second"))).unwrap();
    while om.purge(0) {}
    assert_eq!(om.usage(), [2, 0, 2]);
    ["first", "third"].into_iter().for_each(|name| drop(om.run(Command::DeleteSnapshot(snapshot(name))).unwrap()));
    om.as_owner("one", "", Operation::DeleteBucket(Empty {})).unwrap();
    om.as_owner("one", "", Operation::CreateBucket(Empty {})).unwrap();
    om.put_in("one", "key").unwrap();
    while om.purge(0) {}
    assert_eq!(om.usage(), [1, 1, 2]);
}

#[test]
fn keys_buckets_and_kinds_of_replication_are_limited_even_when_an_admin_asks() {
    let mut om = Fixture::with_tenant();
    let codes = vec![ErasureCode::Rs32.into()];
    om.limit(TenantLimits { keys: Some(1), buckets: Some(3), codes, ..TenantLimits::default() });
    assert_eq!([om.put_in("one", "key"), om.put_in("two", "key")], [Ok(()), OVER]);
    let create = |actor: &str, bucket: &str, code: ErasureCode| {
        let target = Some(write::Target { actor: actor.into(), bucket: bucket.into(), ..Default::default() });
        let operation = Some(write::Operation::CreateBucket(Empty {}));
        om.run(Command::Write(Write { target, operation, by_admin: true, code: Some(code.into()), ..Write::default() }))
            .map(drop)
    };
    assert_eq!([ErasureCode::None, ErasureCode::Rs63].map(|code| create("one@team", "three", code)), [DENIED; 2]);
    assert_eq!(["three", "four"].map(|name| create("one@team", name, ErasureCode::Rs32)), [Ok(()), OVER]);
    om.add_user("one@other-team");
    create("one@other-team", "four", ErasureCode::Rs63).unwrap();
}

#[test]
fn a_private_tenant_cannot_make_a_bucket_public_and_one_that_was_public_is_closed() {
    let om = Fixture::with_tenant();
    let anonymous_may_read = || authorize(&om.database, "", "one", Right::Read).is_ok();
    om.as_owner("one", "", Operation::SetPublicRead(true)).unwrap();
    assert!(anonymous_may_read());
    om.limit(TenantLimits { private: true, ..TenantLimits::default() });
    assert!(!anonymous_may_read());
    let acl = Operation::SetAccess(BucketAccess { public_read: true, ..BucketAccess::default() });
    assert_eq!([acl, Operation::SetPublicRead(true)].map(|operation| om.as_owner("two", "", operation)), [DENIED; 2]);
    om.as_owner("one", "", Operation::SetGrant(SetGrant { user: "owner".into(), read: true, write: false })).unwrap();
    assert!(authorize(&om.database, "owner", "one", Right::Read).is_ok());
}

#[test]
fn a_tenants_objects_are_not_rewritten_under_a_key_of_another_tenant() {
    let mut om = Fixture::with_tenant();
    om.put_in("one", "plain").unwrap();
    let encrypt = ConfigChange { config: Some(Config::EncryptExisting(Empty {})) };
    om.as_owner("one", "", Operation::SetConfig(encrypt)).unwrap();
    let now = Moment { wall_ms: om.now_ms, clock_ms: om.now_ms };
    om.run(Command::LifecycleStep(pass::next_step(&om.database, 0, 1, now).unwrap().unwrap())).unwrap();

    for (kms_key, is_allowed) in
        [("team.logs", true), ("", true), ("rivals.logs", false), ("team.b.logs", false), ("team", false)]
    {
        let rule = EncryptionRule { kind: EncryptionKind::Kms.into(), kms_key: kms_key.into(), ..Default::default() };
        assert!(crate::tenants::check_kms_key("no-tenant", &rule).is_ok());
        let encryption_of = &|_: &BucketRow| Ok(rule.clone());
        let context = Context { day_ms: 1, now, default_code: ErasureCode::None, encryption_of };
        let found = Claims::default().claim(&om.database, &context, 1).unwrap();
        let failures = found.withdrawals.iter().filter(|finish| finish.failure.contains("the tenant team")).count();
        assert_eq!((found.tasks.len(), failures), if is_allowed { (1, 0) } else { (0, 1) }, "{kms_key}");
    }
}
