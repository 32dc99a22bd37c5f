//! Every internal service refuses a call without the right token.

use std::time::Duration;

use ozone_client::Cluster;
use ozone_core::checksum::with_checksums;
use ozone_core::token::{Credential, TokenKeys, request_with};
use ozone_core::transport::channel;
use ozone_e2e::LocalCluster;
use ozone_proto::claims::Grant;
use ozone_proto::{
    ChunkId, ContainerHashesRequest, LeaseRequest, ReadChunkRequest, Reason, Refusal, Role, WriteChunkRequest,
};
use tonic::Status;
use tonic::transport::Channel;

pub fn address(cluster: &LocalCluster, node: &str) -> String {
    cluster.node(node)["address"].as_str().unwrap().to_owned()
}

pub fn connect(cluster: &LocalCluster, node: &str) -> Channel {
    channel(&address(cluster, node)).unwrap()
}

pub fn secret(cluster: &LocalCluster, name: &str) -> String {
    std::fs::read_to_string(cluster.dir().join("secrets").join(name)).unwrap()
}

pub fn reason<T>(answer: Result<T, Status>) -> Option<Reason> {
    answer.err().map(|status| Refusal::from(status).reason())
}

#[tokio::test]
async fn each_service_refuses_no_token_a_foreign_token_and_a_gateway_that_oversteps() {
    use ozone_proto::*;
    let cluster = LocalCluster::shared();
    let (gateway, foreign) = (secret(cluster, "s3g-token"), TokenKeys::generate().standing_token(Role::Admin));
    macro_rules! check {
        ($node:literal, $module:ident::$client:ident::$method:ident, gateway_may: $may:literal) => {
            let mut client = $module::$client::new(connect(cluster, $node));
            let bare = client.$method(tonic::Request::new(Default::default())).await;
            assert_eq!(reason(bare), Some(Reason::BadToken), stringify!($client));
            assert_eq!(
                reason(client.$method(request_with(&foreign, Default::default())).await),
                Some(Reason::BadToken)
            );
            let denied =
                reason(client.$method(request_with(&gateway, Default::default())).await) == Some(Reason::AccessDenied);
            assert_eq!(denied, !$may, stringify!($client));
        };
    }
    check!("scm-0", raft_client::RaftClient::append, gateway_may: false);
    check!("om-0", raft_client::RaftClient::join, gateway_may: false);
    check!("om-0", members_client::MembersClient::describe, gateway_may: false);
    check!("om-0", om_admin_client::OmAdminClient::list_users, gateway_may: false);
    check!("om-0", om_inspect_client::OmInspectClient::list_key_blocks, gateway_may: false);
    check!("om-0", om_objects_client::OmObjectsClient::get_bucket, gateway_may: true);
    check!("scm-0", scm_nodes_client::ScmNodesClient::heartbeat, gateway_may: false);
    check!("scm-0", scm_blocks_client::ScmBlocksClient::delete_blocks, gateway_may: false);
    check!("scm-0", scm_admin_client::ScmAdminClient::close_container, gateway_may: false);
    check!("scm-0", scm_clients_client::ScmClientsClient::locate_container, gateway_may: true);
    check!("dn-0", replicas_client::ReplicasClient::create_replica, gateway_may: false);
    check!("dn-0", chunks_client::ChunksClient::head_blocks, gateway_may: false);
    check!("dn-0", chunks_client::ChunksClient::get_container_hashes, gateway_may: false);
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
        datanode().read_chunk(request_with(token, ReadChunkRequest { chunk: Some(chunk), start, end })).await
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
