//! OM's gRPC service for admins. Each change leaves a record in the audit log.

use ozone_core::audit::AdminEntry;
use ozone_core::clock::now_ms;
use ozone_core::ids::access_key_pair;
use ozone_core::limits::{ADMIN_USER, MAX_PAGE_ENTRIES};
use ozone_core::node::blocking;
use ozone_core::version::{Feature, client_version};
use ozone_proto::config_change::Config;
use ozone_proto::om_admin_server::OmAdmin;
use ozone_proto::om_command::{
    Command, CreateUser, HoldDeletions, NamedSnapshot, NewAccessKey, RevokeKey, RotateKey, SetSnapshotSchedule,
    SetTenantLimits,
};
use ozone_proto::write_request::{CopyKey, Operation};
use ozone_proto::{
    AccessExplanation, AccessKey, AccessKeys, Change, ConfigChange, DeletionHoldRequest, DeletionHolds, DiffPage,
    DiffRequest, Empty, GetSnapshotScheduleResponse, GetTenantResponse, ListTenantsRequest, ListTenantsResponse,
    ListUsersRequest, ListUsersResponse, OmKnowledge, Orphans, OrphansRequest, Reason, Refusal, RevokeKeyRequest,
    RotateKeyRequest, SetSnapshotScheduleRequest, Snapshot, SnapshotRequest, StoredAccessKey, Target, Tenant,
    TenantRequest, User, UserRequest, Versioning, WriteRequest,
};
use ozone_tables::Source;
use tonic::{Request, Response};

use super::RpcResult;
use crate::blocks::deletion_holds;
use crate::handle::Om;
use crate::keyring::issue_access_key;
use crate::namespace::users;
use crate::schedules::timetable::{Now, Timetable};
use crate::tables::{DELETION_HOLDS, TENANTS, USERS, find_bucket};
use crate::{authorization, schedules};

fn new_access_key(user: String) -> Option<NewAccessKey> {
    let (id, secret) = access_key_pair();
    Some(NewAccessKey { id, secret, user, wrapped_secret: None })
}

impl Om {
    /// Starts the audit log's entry for a write that an admin sent to the gateways' service.
    pub(crate) fn audit_write(&self, request: &Request<WriteRequest>) -> AdminEntry {
        let WriteRequest { target, operation, .. } = request.get_ref();
        let target = target.clone().unwrap_or_default();
        let (name, detail) = match operation {
            Some(Operation::CreateBucket(_)) => ("CreateBucket", format!("owner {}", target.actor)),
            Some(Operation::DeleteBucket(_)) => ("DeleteBucket", String::new()),
            Some(Operation::SetGrant(grant)) => {
                ("SetGrant", format!("{}: read {}, write {}", grant.user, grant.read, grant.write))
            }
            Some(Operation::SetPublicRead(public)) => ("SetPublicRead", public.to_string()),
            Some(Operation::SetQuota(quota)) => ("SetQuota", format!("{} bytes, {} keys", quota.bytes, quota.keys)),
            Some(Operation::SetConfig(ConfigChange { config: Some(Config::PlainSnapshotKeys(plain)) })) => {
                ("SetPlainSnapshotKeys", plain.to_string())
            }
            Some(Operation::SetConfig(ConfigChange { config: Some(config) })) => match config {
                Config::Versioning(state) => {
                    ("SetVersioning", Versioning::try_from(*state).unwrap_or_default().name().to_owned())
                }
                Config::ObjectLock(_) => ("SetObjectLock", String::new()),
                Config::Lifecycle(lifecycle) => ("SetLifecycle", format!("{} rules", lifecycle.rules.len())),
                Config::Encryption(_) => ("SetEncryption", String::new()),
                Config::EncryptExisting(_) => ("EncryptExisting", String::new()),
                _ => ("Write", String::new()),
            },
            Some(Operation::DeleteKeys(delete)) => ("DeleteKeys", format!("{} keys", delete.keys.len())),
            Some(Operation::CopyKey(CopyKey { source: Some(source), .. })) => {
                ("CopyKey", format!("{} from {}/{}", target.key, source.bucket, source.key))
            }
            _ => ("Write", target.key),
        };
        self.0.audit.admin(request, name, &[&target.bucket, &detail])
    }

    async fn add_user(&self, UserRequest { request_id, name, confined }: UserRequest) -> Result<AccessKey, Refusal> {
        if name == ADMIN_USER {
            return Err(Reason::UserExists.because("the user admin exists already"));
        }
        let create = CreateUser { key: new_access_key(name), admin: false, confined };
        issue_access_key(self, request_id, Command::CreateUser(create)).await
    }

    async fn set_schedule(&self, request: SetSnapshotScheduleRequest) -> Result<Empty, Refusal> {
        let SetSnapshotScheduleRequest { request_id, bucket, schedule } = request;
        if let Some(cron) = schedule.as_ref().map(|schedule| schedule.cron.clone()) {
            let timetable = Timetable::parse(&cron)?;
            if !blocking(move || timetable.ever_comes()).await {
                return Err(
                    Reason::InvalidArgument.because(format!("the schedule \"{cron}\" names a day that never comes"))
                );
            }
        }
        self.propose(request_id, Command::SetSnapshotSchedule(SetSnapshotSchedule { bucket, schedule })).await
    }

    async fn take_snapshot(
        &self,
        SnapshotRequest { request_id, bucket, name }: SnapshotRequest,
    ) -> Result<Snapshot, Refusal> {
        self.read_linearizable().await?;
        self.0.group.check_room_to_retain().await?;
        self.propose(request_id, Command::CreateSnapshot(NamedSnapshot { bucket, name })).await
    }
}

#[tonic::async_trait]
impl OmAdmin for Om {
    async fn create_user(&self, request: Request<UserRequest>) -> RpcResult<AccessKey> {
        let entry = self.0.audit.admin(&request, "CreateUser", &[&request.get_ref().name]);
        entry.answer(self.add_user(request.into_inner()).await)
    }

    async fn delete_user(&self, request: Request<UserRequest>) -> RpcResult<Empty> {
        let entry = self.0.audit.admin(&request, "DeleteUser", &[&request.get_ref().name]);
        let UserRequest { request_id, name, .. } = request.into_inner();
        entry.answer(self.propose(request_id, Command::DeleteUser(name)).await)
    }

    async fn rotate_key(&self, request: Request<RotateKeyRequest>) -> RpcResult<AccessKey> {
        let entry = self.0.audit.admin(&request, "RotateKey", &[&request.get_ref().user]);
        let RotateKeyRequest { request_id, user, overlap_ms } = request.into_inner();
        let rotation = RotateKey { key: new_access_key(user), overlap_ms };
        entry.answer(issue_access_key(self, request_id, Command::RotateKey(rotation)).await)
    }

    async fn revoke_key(&self, request: Request<RevokeKeyRequest>) -> RpcResult<Empty> {
        let entry = self.0.audit.admin(&request, "RevokeKey", &[&request.get_ref().user]);
        let RevokeKeyRequest { request_id, user, id } = request.into_inner();
        entry.answer(self.propose(request_id, Command::RevokeKey(RevokeKey { user, id })).await)
    }

    async fn list_access_keys(&self, request: Request<UserRequest>) -> RpcResult<AccessKeys> {
        self.point_read(|view| {
            let keys = users::valid_access_keys(view, &request.get_ref().name, now_ms())?;
            Ok(AccessKeys {
                keys: keys.into_iter().map(|key| StoredAccessKey::from(key).with_secret(String::new())).collect(),
            })
        })
        .await
    }

    async fn list_users(&self, request: Request<ListUsersRequest>) -> RpcResult<ListUsersResponse> {
        self.scan_read(move |view| {
            let rows = view.scan(&USERS, [])?.starting_at(format!("{}\0", request.get_ref().after)).values();
            let mut users = Vec::new();
            for row in rows.take(MAX_PAGE_ENTRIES as usize) {
                let row = row?;
                let keys = users::valid_access_keys(view, &row.name, now_ms())?;
                users.push(User { access_keys: keys.into_iter().map(|key| key.id).collect(), ..row.into() });
            }
            Ok(ListUsersResponse { users })
        })
        .await
    }

    async fn create_snapshot(&self, request: Request<SnapshotRequest>) -> RpcResult<Snapshot> {
        let entry =
            self.0.audit.admin(&request, "CreateSnapshot", &[&request.get_ref().bucket, &request.get_ref().name]);
        entry.answer(self.take_snapshot(request.into_inner()).await)
    }

    async fn delete_snapshot(&self, request: Request<SnapshotRequest>) -> RpcResult<Empty> {
        let entry =
            self.0.audit.admin(&request, "DeleteSnapshot", &[&request.get_ref().bucket, &request.get_ref().name]);
        let SnapshotRequest { request_id, bucket, name } = request.into_inner();
        entry.answer(self.propose(request_id, Command::DeleteSnapshot(NamedSnapshot { bucket, name })).await)
    }

    async fn set_snapshot_schedule(&self, request: Request<SetSnapshotScheduleRequest>) -> RpcResult<Empty> {
        let SetSnapshotScheduleRequest { bucket, schedule, .. } = request.get_ref();
        let detail = schedule.as_ref().map_or("none".to_owned(), |it| format!("{}, keep {}", it.cron, it.keep));
        let entry = self.0.audit.admin(&request, "SetSnapshotSchedule", &[bucket, &detail]);
        entry.answer(self.set_schedule(request.into_inner()).await)
    }

    async fn get_snapshot_schedule(&self, request: Request<Target>) -> RpcResult<GetSnapshotScheduleResponse> {
        let om = self.clone();
        self.scan_read(move |view| {
            let row = schedules::row_of(view, &find_bucket(view, &request.get_ref().bucket)?)?;
            let now = Now { wall_ms: now_ms(), clock_ms: om.0.group.clock_ms()? };
            let next_at_ms = schedules::next_due_ms(&row, now)?.unwrap_or(0);
            Ok(GetSnapshotScheduleResponse { schedule: row.schedule, next_at_ms })
        })
        .await
    }

    async fn set_tenant_limits(&self, request: Request<TenantRequest>) -> RpcResult<Empty> {
        let TenantRequest { name, limits, .. } = request.get_ref();
        let detail = limits.as_ref().map_or("none".to_owned(), ToString::to_string);
        let entry = self.0.audit.admin(&request, "SetTenantLimits", &[name, &detail]);
        let TenantRequest { request_id, name: tenant, limits } = request.into_inner();
        entry.answer(self.propose(request_id, Command::SetTenantLimits(SetTenantLimits { tenant, limits })).await)
    }

    async fn get_tenant(&self, request: Request<TenantRequest>) -> RpcResult<GetTenantResponse> {
        let name = request.into_inner().name;
        self.point_read(|view| Ok(GetTenantResponse { tenant: view.get(&TENANTS, &name)?.map(Tenant::from) })).await
    }

    async fn list_tenants(&self, request: Request<ListTenantsRequest>) -> RpcResult<ListTenantsResponse> {
        self.scan_read(move |view| {
            let rows = view.scan(&TENANTS, [])?.starting_at(format!("{}\0", request.get_ref().after)).values();
            let page = rows.take(MAX_PAGE_ENTRIES as usize).map(|row| row.map(Tenant::from));
            Ok(ListTenantsResponse { tenants: page.collect::<Result<_, _>>()? })
        })
        .await
    }

    async fn explain_access(&self, request: Request<Target>) -> RpcResult<AccessExplanation> {
        self.point_read(|view| authorization::explain(view, &self.0.rules, request.get_ref())).await
    }

    async fn diff_snapshots(&self, request: Request<DiffRequest>) -> RpcResult<DiffPage> {
        let client = client_version(request.metadata());
        let page = self.diff_page(request.into_inner()).await?;
        if page.entries.iter().any(|entry| entry.change() == Change::Renamed) {
            Feature::DIRECTORIES.require_client(client)?;
        }
        Ok(Response::new(page))
    }

    async fn hold_deletions(&self, request: Request<DeletionHoldRequest>) -> RpcResult<Empty> {
        let entry = self.0.audit.admin(&request, "HoldDeletions", &[&request.get_ref().name]);
        let DeletionHoldRequest { request_id, name, duration_ms } = request.into_inner();
        entry.answer(self.propose(request_id, Command::HoldDeletions(HoldDeletions { name, duration_ms })).await)
    }

    async fn release_deletions(&self, request: Request<DeletionHoldRequest>) -> RpcResult<Empty> {
        let entry = self.0.audit.admin(&request, "ReleaseDeletions", &[&request.get_ref().name]);
        let DeletionHoldRequest { request_id, name, .. } = request.into_inner();
        let release = async {
            match self.read_linearizable().await?.get(&DELETION_HOLDS, &name)? {
                Some(_) => self.propose(request_id, Command::ReleaseDeletions(name)).await,
                None => Ok(Empty {}),
            }
        };
        entry.answer(release.await)
    }

    async fn list_deletion_holds(&self, _: Request<Empty>) -> RpcResult<DeletionHolds> {
        let om = self.clone();
        self.scan_read(move |view| Ok(DeletionHolds { holds: deletion_holds::list(view, om.0.group.clock_ms()?)? }))
            .await
    }

    async fn gather_knowledge(&self, _: Request<Empty>) -> RpcResult<OmKnowledge> {
        Ok(Response::new(self.knowledge().await?))
    }

    async fn find_orphans(&self, request: Request<OrphansRequest>) -> RpcResult<Orphans> {
        let delete = request.get_ref().delete;
        let entry = self.0.audit.admin(&request, if delete { "DeleteOrphans" } else { "FindOrphans" }, &[]);
        entry.answer(self.orphans(delete).await)
    }
}
