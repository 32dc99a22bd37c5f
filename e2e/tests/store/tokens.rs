//! Every internal service refuses a call without the right token.

use std::collections::BTreeSet;
use std::time::Duration;

use ozone_client::Cluster;
use ozone_core::checksum::with_checksums;
use ozone_core::token::{Credential, TokenKeys, request_with};
use ozone_e2e::LocalCluster;
use ozone_proto::claims::Grant;
use ozone_proto::small_chunks_client::SmallChunksClient;
use ozone_proto::{
    ChunkData, ChunkId, ContainerHashesRequest, Empty, LeaseRequest, ReadChunkRequest, Reason, Refusal, Role,
    SmallRead, SmallReads, SmallWrite, SmallWrites, WriteChunkRequest,
};
use tonic::Status;
use tonic::client::Grpc;
use tonic::transport::Channel;
use tonic_prost::ProstCodec;

pub fn address(cluster: &LocalCluster, node: &str) -> String {
    cluster.node(node)["address"].as_str().unwrap().to_owned()
}

pub fn connect(cluster: &LocalCluster, node: &str) -> Channel {
    cluster.credential(Role::Admin).channels().to(&address(cluster, node)).unwrap()
}

pub fn secret(cluster: &LocalCluster, name: &str) -> String {
    std::fs::read_to_string(cluster.dir().join("secrets").join(name)).unwrap()
}

pub fn reason<T>(answer: Result<T, Status>) -> Option<Reason> {
    answer.err().map(|status| Refusal::from(status).reason())
}

const ROLES: [Role; 6] = [Role::Scm, Role::Om, Role::Datanode, Role::Gateway, Role::Recon, Role::Admin];

/// Each row has a node, one of its services, the roles that the service admits, and its calls.
const CALLS: &[(&str, &str, &[Role], &str)] = {
    use Role::{Admin, Datanode, Gateway, Om, Recon, Scm};
    const RAFT: &str = "Append Vote PreVote TransferLeader OfferCheckpoint SendCheckpoint Join ReadIndex ConfirmLead";
    const GROUP: &str = "AddMember RemoveMember Backup Restore FormForRecovery";
    &[
        ("scm-0", "Raft", &[Scm], RAFT),
        ("om-0", "Raft", &[Om], RAFT),
        ("scm-0", "Members", &ROLES, "Describe"),
        ("om-0", "Members", &ROLES, "Describe"),
        ("scm-0", "GroupAdmin", &[Admin], GROUP),
        ("om-0", "GroupAdmin", &[Admin], GROUP),
        ("scm-0", "Addresses", &ROLES, "Exchange"),
        ("scm-0", "ScmNodes", &[Datanode], "Heartbeat"),
        ("scm-0", "ScmBlocks", &[Om], "AllocateLease DeleteBlocks PollFinalization CompareIds"),
        ("scm-0", "ScmClients", &[Gateway, Recon, Om, Admin], "LocateContainer LocateContainers ReportFailedWrite"),
        ("scm-0", "ScmClients", &[Gateway, Recon, Om, Admin], "Announce Overview ListContainers DescribeContainer"),
        ("scm-0", "ScmAdmin", &[Admin], "CloseContainer ScanContainer ReconcileContainer OkToStop Finalize"),
        ("scm-0", "ScmAdmin", &[Admin], "SetDuty RemoveDatanode PauseMoves GetBalance Recover"),
        ("om-0", "OmObjects", &[Gateway, Admin], "Write ListBuckets GetBucket GetKey ListKeys ListUploads ListParts"),
        ("om-0", "OmObjects", &[Gateway, Admin], "GetAccessKey AcquireLease RenewLease ReleaseLease HoldObjects"),
        (
            "om-0",
            "OmObjects",
            &[Gateway, Admin],
            "GetVersions CheckRight GetBucketAccess GetCors GetBucketConfigs WriteMany GetKeys",
        ),
        ("om-0", "OmInspect", &[Recon, Admin], "ListAllBuckets ListSnapshots ListKeyBlocks GetGenerations"),
        ("om-0", "OmAdmin", &[Admin], "CreateUser DeleteUser ListUsers RotateKey RevokeKey ListAccessKeys"),
        ("om-0", "OmAdmin", &[Admin], "CreateSnapshot DeleteSnapshot DiffSnapshots FindOrphans GatherKnowledge"),
        ("om-0", "OmAdmin", &[Admin], "HoldDeletions ReleaseDeletions ListDeletionHolds"),
        (
            "om-0",
            "OmAdmin",
            &[Admin],
            "SetSnapshotSchedule GetSnapshotSchedule SetTenantLimits GetTenant ListTenants ExplainAccess",
        ),
        ("om-0", "OmIdentities", &[Admin], "ImportUser GetUserRights SetUserPolicy ChangeTrusts ListSessions"),
        ("om-0", "OmIdentities", &[Admin], "EndSessions CreateGroup DeleteGroup ChangeGroupMembers SetGroupPolicy"),
        ("om-0", "OmIdentities", &[Admin], "GetGroup ListGroups PutIssuer RemoveIssuer ListIssuers"),
        ("om-0", "OmObjects", &[Gateway, Admin], "ListVersions GetPath GetAppendBase"),
        ("om-0", "OmHistory", &[Admin], "Rewind"),
        ("om-0", "OmLifecycle", &[Recon, Admin], "ListProgress"),
        ("om-0", "OmRewrites", &[Gateway], "ClaimRewrites FinishRewrite"),
        ("om-0", "OmKeyring", &[Om, Admin], "GetKeyring ListMasterKeys ReplaceLostMasterKey"),
        ("om-0", "OmSessions", &[Gateway, Admin], "GetIssuer CreateSession"),
        ("dn-0", "Replicas", &[Scm], "CreateReplica GetUsedIds"),
        ("dn-0", "SmallChunks", &[Gateway, Admin], "WriteMany ReadMany"),
        ("dn-0", "Chunks", &[], "WriteChunk ReadChunk RequestScan GetContainerHashes HeadBlocks ListBlocks"),
    ]
};

/// The one call that needs no token. It reveals only the address of the node that is asked.
const OPEN_CALL: &str = "Identity Identify";

#[test]
fn every_internal_call_has_a_row() {
    let listed =
        CALLS.iter().flat_map(|(_, service, _, calls)| calls.split(' ').map(move |call| format!("{service} {call}")));
    // In wire.txt, only the lines that define calls have four words.
    let lines = include_str!("../../../proto/wire.txt").lines().map(|line| line.split(' ').collect::<Vec<_>>());
    let defined = lines.filter(|words| words.len() == 4).map(|words| words[..2].join(" ").replace("ozone.v1.", ""));
    assert_eq!(listed.chain([OPEN_CALL.to_owned()]).collect::<BTreeSet<_>>(), defined.collect());
}

#[tokio::test]
async fn every_internal_call_refuses_no_token_an_expired_one_a_foreign_one_and_each_wrong_role() {
    let cluster = LocalCluster::quick(1, "").await;
    let keys = TokenKeys::parse(&secret(&cluster, "token-key")).unwrap();
    for (node, service, admitted, calls) in CALLS {
        let right = admitted.first().map_or(Grant::Container(0), |role| Grant::Role((*role).into()));
        let mut tokens = vec![
            (None, Some(Reason::BadToken)),
            (Some(keys.mint_until(right, 1)), Some(Reason::BadToken)),
            (Some(TokenKeys::generate().mint(right, Duration::ZERO)), Some(Reason::BadToken)),
            (Some(keys.write_token(99, 0, 1, Duration::ZERO)), Some(Reason::AccessDenied)),
        ];
        let denial = |role| (!admitted.contains(&role)).then_some(Reason::AccessDenied);
        tokens.extend(ROLES.map(|role| (Some(keys.standing_token(role)), denial(role))));
        let mut client = Grpc::new(connect(&cluster, node));
        for (call, (token, expected)) in calls.split(' ').flat_map(|call| tokens.iter().map(move |token| (call, token)))
        {
            let request = token.as_ref().map_or(tonic::Request::new(Empty {}), |token| request_with(token, Empty {}));
            let path = format!("/ozone.v1.{service}/{call}").parse().unwrap();
            client.ready().await.unwrap();
            let answer = client.server_streaming(request, path, ProstCodec::<Empty, Empty>::default()).await;
            let refusal = reason(answer).filter(|reason| matches!(reason, Reason::BadToken | Reason::AccessDenied));
            assert_eq!(
                refusal,
                *expected,
                "{node} {service} {call} {:?}",
                token.as_ref().map(|token| keys.verify(token))
            );
        }
    }
}

#[tokio::test]
async fn a_block_token_covers_its_own_blocks_and_a_chunk_is_taken_once_and_only_whole() {
    let cluster = LocalCluster::quick(1, "").await;
    let members = |node| format!("{node}={}", address(&cluster, node)).parse().unwrap();
    let gateway = Cluster::new(members("scm-0"), members("om-0"), Credential::given(&secret(&cluster, "s3g-token")));
    let lease = gateway.om().acquire_lease(LeaseRequest::default()).await.unwrap();
    let chunk = ChunkId { container: lease.container, local_id: lease.first_local_id, offset: 0 };
    let datanode = || ozone_proto::chunks_client::ChunksClient::new(connect(&cluster, "dn-0"));
    let good = WriteChunkRequest { chunk: Some(chunk), content: Some(with_checksums("data".into())), write_version: 0 };
    let write = async |token: &str, request: &WriteChunkRequest| {
        reason(datanode().write_chunk(request_with(token, request.clone())).await)
    };

    let keys = TokenKeys::parse(&secret(&cluster, "token-key")).unwrap();
    let container_token = keys.mint(Grant::Container(lease.container), Duration::ZERO);
    let read_token =
        gateway.scm().locate_container(ozone_core::ids::ContainerId(lease.container)).await.unwrap().read_token;
    assert_eq!(write("", &good).await, Some(Reason::BadToken));
    for token in [&container_token, &read_token, &keys.standing_token(Role::Admin)] {
        assert_eq!(write(token, &good).await, Some(Reason::AccessDenied));
    }
    let outside = ChunkId { local_id: lease.first_local_id + u64::from(lease.count), ..chunk };
    let mut damaged = good.clone();
    damaged.content.as_mut().unwrap().data = "date".into();
    for (request, expected) in [
        (WriteChunkRequest { chunk: Some(outside), ..good.clone() }, Some(Reason::AccessDenied)),
        (WriteChunkRequest { write_version: 999, ..good.clone() }, Some(Reason::Unsupported)),
        (WriteChunkRequest { content: None, ..good.clone() }, Some(Reason::InvalidArgument)),
        (damaged, Some(Reason::ChecksumMismatch)),
        (good.clone(), None),
        (good.clone(), Some(Reason::InvalidArgument)),
    ] {
        assert_eq!(write(&lease.token, &request).await, expected, "{request:?}");
    }

    let read = async |token: &str, start, end| {
        datanode().read_chunk(request_with(token, ReadChunkRequest { chunk: Some(chunk), start, end, index: 0 })).await
    };
    assert_eq!(read(&read_token, 0, 4).await.unwrap().into_inner().data, "data");
    assert_eq!(reason(read(&keys.mint(Grant::Container(99), Duration::ZERO), 0, 4).await), Some(Reason::AccessDenied));
    for (start, end) in [(1, 4), (0, 5), (0, u32::MAX), (1 << 20, 4)] {
        assert_eq!(reason(read(&read_token, start, end).await), Some(Reason::InvalidArgument));
    }
    let hashes = async |token| {
        reason(
            datanode()
                .get_container_hashes(request_with(
                    token,
                    ContainerHashesRequest { container: lease.container, version: 0 },
                ))
                .await,
        )
    };
    assert_eq!(hashes(&read_token).await, Some(Reason::AccessDenied));
    assert_eq!(hashes(&container_token).await, Some(Reason::ContainerOpen));
}

#[tokio::test]
async fn each_call_in_a_shared_message_needs_its_own_block_token() {
    let cluster = LocalCluster::quick(1, "").await;
    let members = |node| format!("{node}={}", address(&cluster, node)).parse().unwrap();
    let role = Credential::given(&secret(&cluster, "s3g-token"));
    let gateway = Cluster::new(members("scm-0"), members("om-0"), role.clone());
    let lease = gateway.om().acquire_lease(LeaseRequest::default()).await.unwrap();
    let chunk = Some(ChunkId { container: lease.container, local_id: lease.first_local_id, offset: 0 });
    let keys = TokenKeys::parse(&secret(&cluster, "token-key")).unwrap();
    let elsewhere = keys.write_token(lease.container + 1, lease.first_local_id, 1, Duration::ZERO);
    let tokens = [String::new(), keys.standing_token(Role::Gateway), elsewhere, lease.token.clone()];
    let expected = [Some(Reason::BadToken), Some(Reason::AccessDenied), Some(Reason::AccessDenied), None];
    let reasons = |replies: &[ozone_proto::Reply]| -> Vec<_> {
        replies.iter().map(|reply| reply.clone().open::<Empty>().err().map(|refusal| refusal.reason())).collect()
    };
    let mut datanode = SmallChunksClient::new(connect(&cluster, "dn-0"));

    let request = Some(WriteChunkRequest { chunk, content: Some(with_checksums("data".into())), write_version: 0 });
    let writes = tokens.iter().map(|token| SmallWrite { token: token.clone(), request: request.clone() }).collect();
    let written = datanode.write_many(role.request(SmallWrites { writes })).await.unwrap().into_inner();
    assert_eq!(reasons(&written.replies), expected);

    let request = Some(ReadChunkRequest { chunk, start: 0, end: 4, index: 0 });
    let reads: Vec<_> = tokens.into_iter().map(|token| SmallRead { token, request }).collect();
    let too_many = SmallReads { reads: vec![reads[3].clone(); 65] };
    let mut read = datanode.read_many(role.request(SmallReads { reads })).await.unwrap().into_inner();
    assert_eq!(reasons(&read.replies), expected);
    assert_eq!(read.replies.remove(3).open::<ChunkData>().unwrap().data, "data");
    assert_eq!(reason(datanode.read_many(role.request(too_many)).await), Some(Reason::InvalidArgument));
}
