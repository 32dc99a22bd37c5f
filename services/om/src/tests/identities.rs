//! Users' policies, groups, trusts and sessions.

use ozone_core::clock::millis;
use ozone_core::version::Version;
use ozone_proto::create_session_request::{Origin, WebIdentity};
use ozone_proto::identity_command::{self, Change, SweepSessions};
use ozone_proto::om_command::{Command, CreateUser, NewAccessKey, RevokeKey, RotateKey};
use ozone_proto::{
    AccessKey, ChangeGroupMembersRequest, ChangeTrustsRequest, CreateSessionRequest, IdentityCommand, Issuer, Pair,
    Reason, Refusal, SetGroupPolicyRequest, SetUserPolicyRequest, Trust,
};
use ozone_tables::Source;
use prost::Message;

use super::Fixture;
use crate::identity::sessions::{self, KEPT_AFTER_EXPIRY, MAX_SESSIONS_PER_USER};
use crate::identity::{self, Identity, checks, groups, issuers, rights};
use crate::namespace::users::key_for_gateway;
use crate::tables::{SESSION_COUNTS, SESSIONS, USER_RIGHTS, USER_SESSIONS};

const POLICY: &str = r#"{"Version":"2012-10-17","Statement":[{"Effect":"Allow","Action":"s3:*","Resource":"*"}]}"#;
const ISSUER: &str = "https://issuer.test";
const DURATION_MS: u64 = 1000;

fn reason(refusal: impl Into<Refusal>) -> Reason {
    refusal.into().reason()
}

fn request(role: &str, origin: Origin) -> CreateSessionRequest {
    CreateSessionRequest {
        role: role.into(),
        duration_ms: DURATION_MS,
        token_sha256: vec![1; 32],
        origin: Some(origin),
        ..CreateSessionRequest::default()
    }
}

fn trust(subject: &str) -> Trust {
    Trust { issuer: ISSUER.into(), subject: subject.into() }
}

fn issuer(audience: &str) -> Issuer {
    Issuer { url: ISSUER.into(), audiences: vec![audience.into()], ..Issuer::default() }
}

/// A finalized OM with an issuer, and the users `alice` and `bob`, whose access keys are their names.
fn fixture() -> Fixture {
    let om = Fixture::new();
    om.finalize();
    om.add_user("alice");
    om.add_user("bob");
    om.change(checks::issuer(issuer("store")).unwrap()).unwrap();
    om
}

impl Fixture {
    fn change(&self, change: Change) -> Result<Vec<u8>, Reason> {
        self.run(Command::Identity(IdentityCommand { change: Some(change) }))
    }

    fn attach_policy(&self, user: &str, policy: Option<&str>) -> Result<(), Reason> {
        let request = SetUserPolicyRequest {
            user: user.into(),
            policy: policy.map(Into::into),
            only_tenant: "web".into(),
            ..Default::default()
        };
        self.change(checks::user_policy(request).map_err(reason)?).map(drop)
    }

    /// Makes the user a member of the group, which is created with a policy.
    fn join(&self, group: &str, user: &str) -> Result<(), Reason> {
        self.change(Change::CreateGroup(group.into()))?;
        let policy = SetGroupPolicyRequest { group: group.into(), policy: Some(POLICY.into()), ..Default::default() };
        self.change(checks::group_policy(policy).unwrap())?;
        let members = ChangeGroupMembersRequest { group: group.into(), add: vec![user.into()], ..Default::default() };
        self.change(checks::group_members(members).unwrap()).map(drop)
    }

    fn set_trusts(&self, user: &str, subjects: &[&str]) -> Result<(), Reason> {
        let add = subjects.iter().map(|subject| trust(subject)).collect();
        let request = ChangeTrustsRequest { user: user.into(), add, remove_others: true, ..Default::default() };
        self.change(checks::trusts(request).map_err(reason)?).map(drop)
    }

    fn start_session(&self, request: CreateSessionRequest) -> Result<AccessKey, Reason> {
        let change = checks::session(&self.database, request).map_err(reason)?;
        self.change(change).map(|reply| AccessKey::decode(&reply[..]).unwrap())
    }

    fn assume(&self, parent_key: &str) -> Result<AccessKey, Reason> {
        self.start_session(request("", Origin::ParentKey(parent_key.into())))
    }

    fn web_request(&self, role: &str, subject: &str) -> CreateSessionRequest {
        let identity = WebIdentity {
            issuer: ISSUER.into(),
            issuer_revision: issuers::find(&self.database, ISSUER).unwrap().revision,
            subject: subject.into(),
            facts: vec![Pair { name: "jwt:sub".into(), value: subject.into() }],
        };
        request(role, Origin::WebIdentity(identity))
    }

    fn identity(&self, user: &str, key: &str) -> Result<Identity, Reason> {
        identity::load(&self.database, user, key).map_err(reason)
    }

    fn works(&self, key: &AccessKey) -> bool {
        let for_gateway = key_for_gateway(&self.database, &key.id, self.now_ms, Version(102)).unwrap();
        assert_eq!(for_gateway.is_some(), self.identity(&key.user, &key.id).is_ok());
        for_gateway.is_some()
    }

    fn revoke(&self, user: &str, id: &str) -> Result<(), Reason> {
        self.run(Command::RevokeKey(RevokeKey { user: user.into(), id: id.into() })).map(drop)
    }

    fn rotate(&self, user: &str, id: &str, overlap_ms: u64) {
        let key =
            Some(NewAccessKey { id: id.into(), secret: "secret".into(), user: user.into(), wrapped_secret: None });
        self.run(Command::RotateKey(RotateKey { key, overlap_ms })).unwrap();
    }

    fn raises_epoch<T>(&self, change: impl FnOnce(&Self) -> Result<T, Reason>) -> bool {
        let before = identity::epoch(&self.database).unwrap();
        change(self).unwrap();
        identity::epoch(&self.database).unwrap() > before
    }

    /// How many sessions are stored. The index and the counts must agree with their table.
    fn stored_sessions(&self) -> usize {
        let counted: u64 = self.database.scan(&SESSION_COUNTS, []).unwrap().values().map(|it| it.unwrap().value).sum();
        let rows = self.database.scan(&SESSIONS, []).unwrap().count();
        assert_eq!([counted as usize, self.database.scan(&USER_SESSIONS, []).unwrap().count()], [rows; 2]);
        rows
    }
}

#[test]
fn an_identity_has_the_policies_of_its_user_its_groups_and_its_session() {
    let om = fixture();
    om.attach_policy("alice", Some(POLICY)).unwrap();
    om.join("ops", "alice").unwrap();
    om.join("dev", "alice").unwrap();
    let own = om.identity("alice", "alice").unwrap();
    let holders: Vec<_> = own.policies.iter().map(|it| (&it.holder[..], it.only_tenant.as_deref())).collect();
    assert_eq!(holders, [("user alice", Some("web")), ("group dev", None), ("group ops", None)]);
    assert!(own.groups == ["dev", "ops"] && own.session.is_none());

    om.set_trusts("alice", &["ci:*"]).unwrap();
    let limited = CreateSessionRequest { policy: Some(POLICY.into()), ..om.web_request("alice", "ci:main") };
    let key = om.start_session(limited).unwrap();
    let session = om.identity("alice", &key.id).unwrap().session.unwrap();
    let facts: Vec<_> = session.facts.iter().map(|(name, value)| format!("{name}={value}")).collect();
    assert!(session.policy.is_some());
    assert_eq!(facts, ["jwt:sub=ci:main", "aws:tokenissuetime=1970-01-01T00:00:00Z"]);
    for foreign in [&key.id, "alice", "unknown"] {
        assert_eq!(om.identity("bob", foreign).err(), Some(Reason::NoSuchAccessKey), "{foreign}");
    }

    om.change(Change::DeleteGroup("dev".into())).unwrap();
    om.change(Change::CreateGroup("dev".into())).unwrap();
    assert_eq!(om.identity("alice", "").unwrap().groups, ["ops"]);
    let sizes: Vec<_> = groups::list(&om.database).unwrap().into_iter().map(|it| (it.members, it.has_policy)).collect();
    assert_eq!(sizes, [(0, false), (1, true)]);
}

#[test]
fn a_bad_policy_is_refused_before_the_log_and_a_stored_one_denies_every_request() {
    let om = fixture();
    for text in ["", "{}", "{"] {
        assert_eq!(om.attach_policy("alice", Some(text)), Err(Reason::MalformedPolicy), "{text}");
        let asked =
            CreateSessionRequest { policy: Some(text.into()), ..request("", Origin::ParentKey("alice".into())) };
        assert_eq!(om.start_session(asked).err(), Some(Reason::MalformedPolicy), "{text}");
    }
    om.join("ops", "alice").unwrap();
    let from_later_software = identity_command::SetGroupPolicy { group: "ops".into(), policy: "{}".into() };
    om.change(Change::SetGroupPolicy(from_later_software)).unwrap();
    let refusal = Refusal::from(identity::load(&om.database, "alice", "alice").err().unwrap());
    assert!(refusal.reason() == Reason::AccessDenied && refusal.message.contains("group ops"), "{refusal}");
}

#[test]
fn the_epoch_rises_when_rights_change_and_not_for_new_keys_or_repeats() {
    let mut om = fixture();
    // At the time zero, a key that is rotated out would get the expiry zero, which means never.
    om.now_ms = 1;
    om.set_trusts("bob", &["ci"]).unwrap();
    let sessions = [om.assume("alice").unwrap(), om.assume("alice").unwrap()];
    assert!(!om.raises_epoch(|om| om.assume("alice")));
    assert!(!om.raises_epoch(|om| {
        om.add_user("carol");
        Ok(())
    }));
    for is_new in [true, false] {
        assert_eq!(om.raises_epoch(|om| om.attach_policy("alice", Some(POLICY))), is_new);
        assert_eq!(om.raises_epoch(|om| om.join("ops", "alice")), is_new);
    }
    assert!(om.raises_epoch(|om| om.attach_policy("alice", None)));
    let no_policy = SetGroupPolicyRequest { group: "ops".into(), ..Default::default() };
    assert!(om.raises_epoch(|om| om.change(checks::group_policy(no_policy).unwrap())));
    assert!(om.raises_epoch(|om| om.change(Change::DeleteGroup("ops".into()))));
    assert!(om.raises_epoch(|om| om.change(Change::RemoveIssuer(ISSUER.into()))));
    assert!(om.raises_epoch(|om| om.revoke("alice", &sessions[0].id)));
    assert!(om.raises_epoch(|om| om.change(Change::EndSessions("alice".into()))));
    assert!(om.raises_epoch(|om| {
        om.rotate("alice", "second", 0);
        Ok(())
    }));
    assert!(om.raises_epoch(|om| om.revoke("bob", "bob")));
    assert!(om.raises_epoch(|om| om.run(Command::DeleteUser("bob".into()))));

    let unfinalized = Fixture::new();
    unfinalized.add_user("alice");
    assert!(!unfinalized.raises_epoch(|om| om.revoke("alice", "alice")));
    assert!(!unfinalized.raises_epoch(|om| om.run(Command::DeleteUser("alice".into()))));
}

#[test]
fn a_session_gains_no_rights_and_no_old_gateway_gets_its_key() {
    let om = fixture();
    let key = om.assume("alice").unwrap();
    assert_eq!(om.assume(&key.id).err(), Some(Reason::AccessDenied));
    let for_old_gateway = |id: &str| key_for_gateway(&om.database, id, 0, Version(101)).map(drop).map_err(reason);
    assert_eq!([for_old_gateway(&key.id), for_old_gateway("alice")], [Err(Reason::Unsupported), Ok(())]);

    let user_for = |role| om.start_session(request(role, Origin::ParentKey("alice".into()))).map(|key| key.user);
    assert_eq!(user_for("nobody").as_deref(), Ok("alice"));
    assert_eq!([user_for("bob"), user_for("alice")], [Err(Reason::AccessDenied), Ok("alice".into())]);
    om.set_trusts("bob", &["ci"]).unwrap();
    om.set_trusts("alice", &["other"]).unwrap();
    for (role, subject) in [("alice", "ci"), ("bob", "ci2"), ("nobody", "ci")] {
        assert_eq!(om.start_session(om.web_request(role, subject)).err(), Some(Reason::AccessDenied));
    }

    let tokenless = CreateSessionRequest { token_sha256: Vec::new(), ..om.web_request("bob", "ci") };
    assert_eq!(om.start_session(tokenless).err(), Some(Reason::InvalidArgument));
    let same_id =
        Some(NewAccessKey { id: key.id, secret: "secret".into(), user: "carol".into(), wrapped_secret: None });
    let create = Command::CreateUser(CreateUser { key: same_id, ..CreateUser::default() });
    assert_eq!(om.run(create), Err(Reason::InvalidArgument));
}

#[test]
fn a_session_ends_with_its_parent_key() {
    let om = fixture();
    let of_first = om.assume("alice").unwrap();
    om.rotate("alice", "second", DURATION_MS / 2);
    let expiry = |id: &str| sessions::find(&om.database, id).unwrap().unwrap().key.expires_at_ms;
    let of_second = om.assume("second").unwrap();
    assert_eq!([expiry(&of_first.id), expiry(&of_second.id)], [DURATION_MS / 2, DURATION_MS]);
    assert_eq!(om.assume("alice").unwrap().expires_at_ms, DURATION_MS / 2);

    let in_flight = checks::session(&om.database, request("", Origin::ParentKey("alice".into()))).unwrap();
    assert_eq!(om.revoke("bob", &of_second.id), Err(Reason::NoSuchAccessKey));
    om.revoke("alice", "alice").unwrap();
    assert_eq!(om.change(in_flight), Err(Reason::AccessDenied));
    assert_eq!([om.works(&of_first), om.works(&of_second)], [false, true]);
    assert_eq!(om.stored_sessions(), 1);
}

#[test]
fn a_session_ends_with_its_trust_or_its_issuer_and_does_not_come_back() {
    let om = fixture();
    om.set_trusts("alice", &["a", "b"]).unwrap();
    let keys = ["a", "b"].map(|subject| om.start_session(om.web_request("alice", subject)).unwrap());
    let working = || keys.each_ref().map(|key| om.works(key));
    let in_flight = checks::session(&om.database, om.web_request("alice", "a")).unwrap();
    om.set_trusts("alice", &["b"]).unwrap();
    om.set_trusts("alice", &["a", "b"]).unwrap();
    assert_eq!((working(), om.stored_sessions()), ([false, true], 1));
    assert_eq!(om.change(in_flight), Err(Reason::AccessDenied));
    let mistyped = ChangeTrustsRequest { user: "alice".into(), remove: vec![trust("B")], ..Default::default() };
    assert_eq!(om.change(checks::trusts(mistyped).unwrap()), Err(Reason::InvalidArgument));

    for (audience, expected) in [("store", None), ("other", Some(Reason::StaleDecision))] {
        let checked_before = om.web_request("alice", "a");
        om.change(checks::issuer(issuer(audience)).unwrap()).unwrap();
        assert_eq!(om.start_session(checked_before).err(), expected);
    }
    assert_eq!(working(), [false, true]);

    om.change(Change::RemoveIssuer(ISSUER.into())).unwrap();
    assert_eq!(om.set_trusts("alice", &["b"]), Err(Reason::NoSuchIssuer));
    om.change(checks::issuer(issuer("store")).unwrap()).unwrap();
    assert_eq!(rights::of(&om.database, "alice").unwrap().trusts, []);
    om.set_trusts("alice", &["b"]).unwrap();
    assert_eq!(working(), [false, false]);
    assert_eq!(sessions::list(&om.database, "alice", &[], 0).unwrap().sessions, []);
}

#[test]
fn a_later_user_with_the_same_name_and_key_inherits_nothing() {
    let om = fixture();
    om.attach_policy("alice", Some(POLICY)).unwrap();
    om.join("ops", "alice").unwrap();
    om.set_trusts("alice", &["ci"]).unwrap();
    let keys = [om.assume("alice").unwrap(), om.start_session(om.web_request("alice", "ci")).unwrap()];
    om.add_user("alice2");
    let of_other = om.assume("alice2").unwrap();

    om.run(Command::DeleteUser("alice".into())).unwrap();
    om.add_user("alice");
    assert!(keys.iter().all(|key| !om.works(key)) && om.works(&of_other));
    assert_eq!(om.database.get(&USER_RIGHTS, "alice").unwrap(), None);
    assert_eq!(groups::describe(&om.database, "ops").unwrap().members, [""; 0]);
    assert_eq!(om.stored_sessions(), 1);
}

#[test]
fn an_expired_session_is_kept_for_a_while_and_then_swept() {
    let mut om = fixture();
    let first = om.assume("alice").unwrap();
    om.now_ms = 1;
    let second = om.assume("alice").unwrap();
    let swept_at_ms = DURATION_MS + millis(KEPT_AFTER_EXPIRY);
    let due = |clock_ms| sessions::due(&om.database, clock_ms, 10).unwrap().ids;
    assert_eq!([due(swept_at_ms - 1), due(swept_at_ms)], [vec![], vec![first.id.clone()]]);
    let listed = sessions::list(&om.database, "alice", &[], DURATION_MS).unwrap().sessions;
    assert!(listed.len() == 1 && listed[0].access_key == second.id);

    om.now_ms = swept_at_ms;
    let both = Change::SweepSessions(SweepSessions { ids: vec![first.id.clone(), second.id.clone()] });
    assert!(om.raises_epoch(|om| om.change(both)));
    assert_eq!([om.works(&first), om.works(&second)], [false, true]);
    assert_eq!(om.stored_sessions(), 1);
}

#[test]
fn a_user_at_its_limit_of_sessions_gets_a_new_one_only_when_one_has_expired() {
    let mut om = fixture();
    om.assume("alice").unwrap();
    om.now_ms = 1;
    (1..MAX_SESSIONS_PER_USER).for_each(|_| drop(om.assume("alice").unwrap()));
    assert_eq!(om.assume("alice").err(), Some(Reason::QuotaExceeded));
    om.assume("bob").unwrap();
    om.now_ms = DURATION_MS;
    assert!(!om.raises_epoch(|om| om.assume("alice")));
    assert_eq!(om.assume("alice").err(), Some(Reason::QuotaExceeded));

    let mut listed = std::collections::BTreeSet::new();
    let mut cursor = Some(Vec::new());
    while let Some(start) = cursor {
        let page = sessions::list(&om.database, "alice", &start, om.now_ms).unwrap();
        assert!(page.sessions.into_iter().all(|session| listed.insert(session.access_key)));
        cursor = Some(page.next).filter(|next| !next.is_empty());
    }
    assert_eq!(listed.len() as u64, MAX_SESSIONS_PER_USER);
    om.change(Change::EndSessions("alice".into())).unwrap();
    assert_eq!(om.stored_sessions(), 1);
}

#[test]
fn keys_of_minio_and_aws_are_taken_and_those_that_cannot_sign_are_refused() {
    for (id, secret, is_taken) in [
        ("minioadmin", "minioadmin", true),
        ("app", "a pass phrase, with ü", true),
        ("ci-bot@example.org", "12345678", true),
        ("AKIAIOSFODNN7EXAMPLE", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY", true),
        ("ab", "12345678", false),
        ("a/b", "12345678", false),
        ("a,b", "12345678", false),
        ("a b", "12345678", false),
        ("äpp", "12345678", false),
        ("app", "1234567", false),
        ("app", "12345678\nsecond line", false),
    ] {
        let key = AccessKey { id: id.into(), secret: secret.into(), ..AccessKey::default() };
        assert_eq!(checks::imported_key(&key).is_ok(), is_taken, "{id} {secret}");
    }
}

#[test]
fn an_issuer_that_could_never_work_is_refused_with_the_reason() {
    let jwks = r#"{"keys":[{"kty":"OKP","crv":"Ed25519","x":"AAAA"}]}"#.to_owned();
    let base = || issuer("store");
    assert!(checks::issuer(Issuer { url: "kubernetes/serviceaccount".into(), jwks: jwks.clone(), ..base() }).is_ok());
    for (issuer, words) in [
        (Issuer { url: "http://issuer.test".into(), ..base() }, "must use HTTPS"),
        (Issuer { url: "issuer.test".into(), ..base() }, "is not a URL"),
        (Issuer { url: format!("{ISSUER} "), ..base() }, "no space at its ends"),
        (Issuer { audiences: Vec::new(), ..base() }, "1 to 100 audiences"),
        (Issuer { jwks_url: "http://keys.test".into(), ..base() }, "must use HTTPS"),
        (Issuer { jwks: "{}".into(), ..base() }, "a list named \"keys\""),
        (Issuer { jwks, jwks_url: ISSUER.into(), ..base() }, "never contacted"),
        (Issuer { ca_pem: "text".into(), ..base() }, "no certificate"),
    ] {
        let refusal = checks::issuer(issuer).unwrap_err();
        assert!(refusal.message.contains(words), "{refusal}");
    }
}
