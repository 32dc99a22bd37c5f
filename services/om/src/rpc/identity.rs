//! OM's gRPC services for identities: one for admins, whose changes leave a record in the audit log, and one with which
//! gateways start sessions.

use ozone_consensus::apparent_version;
use ozone_core::clock::now_ms;
use ozone_core::limits::ADMIN_USER;
use ozone_core::version::{Feature, client_version};
use ozone_proto::identity_command::Change;
use ozone_proto::om_command::{Command, CreateUser};
use ozone_proto::om_identities_server::OmIdentities;
use ozone_proto::om_sessions_server::OmSessions;
use ozone_proto::{
    AccessKey, ChangeGroupMembersRequest, ChangeTrustsRequest, CreateSessionRequest, Empty, IdentityCommand,
    ImportUserRequest, Issuer, ListGroupsResponse, ListIssuersResponse, ListSessionsRequest, ListSessionsResponse,
    NamedRequest, PutIssuerRequest, Reason, Refusal, SetGroupPolicyRequest, SetUserPolicyRequest, Trust, UserGroup,
    UserRights, UserRightsRow, required,
};
use ozone_tables::Source;
use tonic::{Request, Response};

use super::RpcResult;
use crate::handle::Om;
use crate::identity::{checks, find_user, groups, issuers, rights, sessions};
use crate::keyring::issue_access_key;
use crate::tables::ISSUERS;

fn describe_policy(policy: Option<&[u8]>) -> String {
    policy.map_or("none".to_owned(), |text| format!("{} bytes", text.len()))
}

impl Om {
    async fn propose_change(&self, request_id: Vec<u8>, change: Result<Change, Refusal>) -> Result<Empty, Refusal> {
        self.propose(request_id, Command::Identity(IdentityCommand { change: Some(change?) })).await
    }

    /// Answers a call whose command is no more than a name.
    async fn change_named(
        &self,
        request: Request<NamedRequest>,
        operation: &'static str,
        change: fn(String) -> Change,
    ) -> RpcResult<Empty> {
        let entry = self.0.audit.admin(&request, operation, &[&request.get_ref().name]);
        let NamedRequest { request_id, name } = request.into_inner();
        entry.answer(self.propose_change(request_id, Ok(change(name))).await)
    }

    async fn add_imported_user(&self, request: ImportUserRequest) -> Result<AccessKey, Refusal> {
        let ImportUserRequest { request_id, key, confined } = request;
        let key = required(key, "access key")?;
        if key.user == ADMIN_USER {
            return Err(Reason::UserExists.because("the user admin exists already"));
        }
        checks::imported_key(&key)?;
        let create = CreateUser { key: Some(key.into()), admin: false, confined };
        issue_access_key(self, request_id, Command::CreateUser(create)).await
    }
}

#[tonic::async_trait]
impl OmIdentities for Om {
    async fn import_user(&self, request: Request<ImportUserRequest>) -> RpcResult<AccessKey> {
        let name = request.get_ref().key.as_ref().map_or("", |key| &key.user);
        let entry = self.0.audit.admin(&request, "ImportUser", &[&name]);
        entry.answer(self.add_imported_user(request.into_inner()).await)
    }

    async fn get_user_rights(&self, request: Request<NamedRequest>) -> RpcResult<UserRights> {
        self.point_read(|view| {
            let user = find_user(view, &request.get_ref().name)?;
            let UserRightsRow { user: _, policy, only_tenant, groups, trusts } = rights::of(view, &user.name)?;
            let trusts = trusts.into_iter().map(|trust| Trust { issuer: trust.issuer, subject: trust.subject });
            Ok(UserRights { policy, only_tenant, groups, trusts: trusts.collect() })
        })
        .await
    }

    async fn set_user_policy(&self, request: Request<SetUserPolicyRequest>) -> RpcResult<Empty> {
        let SetUserPolicyRequest { request_id, user, policy, .. } = request.get_ref();
        let entry = self.0.audit.admin(&request, "SetUserPolicy", &[user, &describe_policy(policy.as_deref())]);
        let request_id = request_id.clone();
        entry.answer(self.propose_change(request_id, checks::user_policy(request.into_inner())).await)
    }

    async fn change_trusts(&self, request: Request<ChangeTrustsRequest>) -> RpcResult<Empty> {
        let ChangeTrustsRequest { request_id, user, add, remove, remove_others } = request.get_ref();
        let line = |verb, trust: &Trust| format!("{verb} {} of {}", trust.subject, trust.issuer);
        let lines = add.iter().map(|trust| line("add", trust)).chain(remove.iter().map(|trust| line("remove", trust)));
        let lines: Vec<_> = lines.chain(remove_others.then(|| "remove all others".to_owned())).collect();
        let entry = self.0.audit.admin(&request, "ChangeTrusts", &[user, &lines.join(", ")]);
        let request_id = request_id.clone();
        entry.answer(self.propose_change(request_id, checks::trusts(request.into_inner())).await)
    }

    async fn list_sessions(&self, request: Request<ListSessionsRequest>) -> RpcResult<ListSessionsResponse> {
        let ListSessionsRequest { user, cursor } = request.into_inner();
        self.scan_read(move |view| sessions::list(view, &user, &cursor, now_ms())).await
    }

    async fn end_sessions(&self, request: Request<NamedRequest>) -> RpcResult<Empty> {
        self.change_named(request, "EndSessions", Change::EndSessions).await
    }

    async fn create_group(&self, request: Request<NamedRequest>) -> RpcResult<Empty> {
        self.change_named(request, "CreateGroup", Change::CreateGroup).await
    }

    async fn delete_group(&self, request: Request<NamedRequest>) -> RpcResult<Empty> {
        self.change_named(request, "DeleteGroup", Change::DeleteGroup).await
    }

    async fn change_group_members(&self, request: Request<ChangeGroupMembersRequest>) -> RpcResult<Empty> {
        let ChangeGroupMembersRequest { request_id, group, add, remove } = request.get_ref();
        let added = add.iter().map(|user| format!("add {user}"));
        let lines: Vec<_> = added.chain(remove.iter().map(|user| format!("remove {user}"))).collect();
        let entry = self.0.audit.admin(&request, "ChangeGroupMembers", &[group, &lines.join(", ")]);
        let request_id = request_id.clone();
        entry.answer(self.propose_change(request_id, checks::group_members(request.into_inner())).await)
    }

    async fn set_group_policy(&self, request: Request<SetGroupPolicyRequest>) -> RpcResult<Empty> {
        let SetGroupPolicyRequest { request_id, group, policy } = request.get_ref();
        let entry = self.0.audit.admin(&request, "SetGroupPolicy", &[group, &describe_policy(policy.as_deref())]);
        let request_id = request_id.clone();
        entry.answer(self.propose_change(request_id, checks::group_policy(request.into_inner())).await)
    }

    async fn get_group(&self, request: Request<NamedRequest>) -> RpcResult<UserGroup> {
        self.scan_read(move |view| groups::describe(view, &request.get_ref().name)).await
    }

    async fn list_groups(&self, _: Request<Empty>) -> RpcResult<ListGroupsResponse> {
        self.scan_read(|view| Ok(ListGroupsResponse { groups: groups::list(view)? })).await
    }

    async fn put_issuer(&self, request: Request<PutIssuerRequest>) -> RpcResult<Empty> {
        let issuer = request.get_ref().issuer.as_ref();
        let url = issuer.map_or("", |issuer| &issuer.url);
        let audiences = issuer.map_or(String::new(), |issuer| issuer.audiences.join(", "));
        let entry = self.0.audit.admin(&request, "PutIssuer", &[&url, &audiences]);
        let PutIssuerRequest { request_id, issuer } = request.into_inner();
        entry.answer(self.propose_change(request_id, required(issuer, "issuer").and_then(checks::issuer)).await)
    }

    async fn remove_issuer(&self, request: Request<NamedRequest>) -> RpcResult<Empty> {
        self.change_named(request, "RemoveIssuer", Change::RemoveIssuer).await
    }

    async fn list_issuers(&self, _: Request<Empty>) -> RpcResult<ListIssuersResponse> {
        self.scan_read(|view| {
            let issuers = view.scan(&ISSUERS, [])?.values().map(|row| row.map(issuers::describe));
            Ok(ListIssuersResponse { issuers: issuers.collect::<Result<_, _>>()? })
        })
        .await
    }
}

#[tonic::async_trait]
impl OmSessions for Om {
    async fn get_issuer(&self, request: Request<NamedRequest>) -> RpcResult<Issuer> {
        self.point_read(|view| {
            Feature::IDENTITIES.require(apparent_version(view)?)?;
            issuers::find(view, &request.get_ref().name).map(issuers::describe)
        })
        .await
    }

    async fn create_session(&self, request: Request<CreateSessionRequest>) -> RpcResult<AccessKey> {
        Feature::IDENTITIES.require_client(client_version(request.metadata()))?;
        let request = request.into_inner();
        let request_id = request.request_id.clone();
        let change = self.point_read(|view| checks::session(view, request)).await?.into_inner();
        // Changes of access are allowed while the metadata disks are full. New sessions are not, since any user can
        // make many.
        self.0.group.check_room().await?;
        let command = Command::Identity(IdentityCommand { change: Some(change) });
        Ok(Response::new(issue_access_key(self, request_id, command).await?))
    }
}
