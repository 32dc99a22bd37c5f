//! The datanode's gRPC services.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use futures::stream::{self, BoxStream, StreamExt};
use ozone_core::ids::ContainerId;
use ozone_core::limits::{MAX_BLOCK_BYTES, MAX_CHUNK_BYTES, SMALL_CHUNK_BYTES, check_batch};
use ozone_core::node::blocking;
use ozone_core::version::Version;
use ozone_erasure::{STRIPE_BYTES, Share, cell_bytes};
use ozone_proto::chunks_server::Chunks;
use ozone_proto::claims::Grant;
use ozone_proto::replicas_server::Replicas;
use ozone_proto::small_chunks_server::SmallChunks;
use ozone_proto::{
    ChunkData, ChunkId, ContainerHashesRequest, CreateReplicaRequest, Empty, HeadBlocksRequest, HeadBlocksResponse,
    ListBlocksRequest, ListBlocksResponse, ReadChunkRequest, Reason, Refusal, ReplicaReport, ReplicaState, Replies,
    SmallRead, SmallReads, SmallWrite, SmallWrites, TreePiece, UsedIds, WriteChunkRequest, WriteChunkResponse,
    required,
};
use tonic::{Request, Response, Status};

use crate::Datanode;
use crate::replica::{Replica, refusal};

const TREE_PIECE_BYTES: usize = 1 << 20;
/// More would save changes of thread, but would keep a disk from seeking in parallel.
const READS_PER_THREAD: usize = 8;

#[derive(Clone, Copy)]
enum Access {
    Write(u64),
    Read(u64),
    /// Of any of the container's blocks.
    Head,
    Tree,
}

impl Datanode {
    /// The only way from a call to a replica.
    fn replica_for(&self, grant: Grant, container: u64, access: Access) -> Result<Arc<Replica>, Refusal> {
        let allowed = match (grant, access) {
            (Grant::Container(granted), Access::Read(_) | Access::Tree) => granted == container,
            (Grant::Blocks(grant), Access::Read(local_id) | Access::Write(local_id)) => {
                let covered =
                    grant.container == container && (grant.first_local_id..=grant.last_local_id).contains(&local_id);
                covered && (grant.write || matches!(access, Access::Read(_)))
            }
            (Grant::Blocks(grant), Access::Head) => {
                (grant.container, grant.first_local_id, grant.last_local_id) == (container, 0, u64::MAX)
            }
            _ => false,
        };
        if allowed {
            self.0.store.get(ContainerId(container))
        } else {
            Err(Reason::AccessDenied.because("the token does not cover this"))
        }
    }

    async fn write(&self, grant: Grant, request: WriteChunkRequest) -> Result<WriteChunkResponse, Refusal> {
        let chunk = request.chunk.unwrap_or_default();
        let replica = self.replica_for(grant, chunk.container, Access::Write(chunk.local_id))?;
        let content = required(request.content, "content")?;
        let (version, apparent) = (Version::or_first(request.write_version), self.0.store.version.get());
        if version > apparent {
            return Err(Reason::Unsupported
                .because(format!("the write is of version {version}, and this node is at {apparent}")));
        }
        check_chunk(replica.share, chunk, &content)?;
        let length = content.data.len() as u64;
        let closing = replica.append(chunk, content).await?;
        self.0.metrics.written_bytes.inc_by(length);
        Ok(WriteChunkResponse { closing })
    }

    fn read(&self, grant: Grant, request: ReadChunkRequest) -> Result<ChunkData, Refusal> {
        let chunk = request.chunk.unwrap_or_default();
        let replica = self.replica_for(grant, chunk.container, Access::Read(chunk.local_id))?;
        if request.index != replica.share.index() {
            // A reader that predates erasure coding names no index.
            let reason = if request.index == 0 { Reason::Unsupported } else { Reason::NoSuchChunk };
            let (index, code) = (replica.share.index(), replica.share.code().name());
            return Err(reason.because(format!("the replica here is index {index} of {code}")));
        }
        let content = replica.read(chunk, request.start as usize..request.end as usize)?;
        self.0.metrics.read_bytes.inc_by(content.data.len() as u64);
        Ok(content)
    }

    fn read_small(&self, SmallRead { token, request }: SmallRead) -> Result<ChunkData, Refusal> {
        let request = required(request, "request")?;
        check_small(request.end.saturating_sub(request.start) as usize)?;
        self.read(self.0.keys.verify(&token)?, request)
    }
}

fn check_small(bytes: usize) -> Result<(), Refusal> {
    match bytes {
        0..=SMALL_CHUNK_BYTES => Ok(()),
        _ => {
            Err(Reason::InvalidArgument.because(format!("a small read or write has at most {SMALL_CHUNK_BYTES} bytes")))
        }
    }
}

fn check_chunk(share: Share, chunk: ChunkId, content: &ChunkData) -> Result<(), Refusal> {
    let most = if share.code().is_coded() { cell_bytes(share.code(), STRIPE_BYTES) } else { MAX_CHUNK_BYTES };
    if !(1..=most).contains(&content.data.len()) || chunk.offset >= MAX_BLOCK_BYTES {
        let limits = format!("a chunk has 1 to {most} bytes, and starts within {MAX_BLOCK_BYTES} of its block's start");
        Err(Reason::InvalidArgument.because(limits))
    } else if share.matches(&content.data, &content.checksums) {
        Ok(())
    } else {
        Err(Reason::ChecksumMismatch.because("the chunk was damaged on its way"))
    }
}

#[tonic::async_trait]
impl Chunks for Datanode {
    type GetContainerHashesStream = BoxStream<'static, Result<TreePiece, Status>>;

    async fn write_chunk(&self, request: Request<WriteChunkRequest>) -> Result<Response<WriteChunkResponse>, Status> {
        let (call, _, request) = request.into_parts();
        Ok(Response::new(self.write(self.0.keys.grant_of(&call)?, request).await?))
    }

    async fn read_chunk(&self, request: Request<ReadChunkRequest>) -> Result<Response<ChunkData>, Status> {
        let (grant, datanode) = (self.0.keys.grant_of(request.metadata())?, self.clone());
        Ok(Response::new(blocking(move || datanode.read(grant, request.into_inner())).await?))
    }

    async fn request_scan(&self, request: Request<ChunkId>) -> Result<Response<Empty>, Status> {
        let chunk = *request.get_ref();
        let replica =
            self.replica_for(self.0.keys.grant_of(request.metadata())?, chunk.container, Access::Read(chunk.local_id))?;
        blocking(move || replica.recheck(chunk)).await.map_err(refusal)?;
        Ok(Response::new(Empty {}))
    }

    async fn head_blocks(&self, request: Request<HeadBlocksRequest>) -> Result<Response<HeadBlocksResponse>, Status> {
        let (call, _, HeadBlocksRequest { container, blocks }) = request.into_parts();
        let replica =
            self.replica_for(self.0.keys.grant_of(&call)?, container, Access::Head).map_err(|refusal| match refusal
                .reason()
            {
                Reason::NoSuchContainer if self.0.store.has_lost_a_volume() => {
                    Reason::Unavailable.because(format!("container {container} may be on a volume that has failed"))
                }
                _ => refusal,
            })?;
        Ok(Response::new(HeadBlocksResponse { blocks: blocking(move || replica.head(&blocks)).await? }))
    }

    async fn list_blocks(&self, request: Request<ListBlocksRequest>) -> Result<Response<ListBlocksResponse>, Status> {
        let replica =
            self.replica_for(self.0.keys.grant_of(request.metadata())?, request.get_ref().container, Access::Head)?;
        Ok(Response::new(ListBlocksResponse { blocks: blocking(move || replica.live_blocks()).await? }))
    }

    async fn get_container_hashes(
        &self,
        request: Request<ContainerHashesRequest>,
    ) -> Result<Response<Self::GetContainerHashesStream>, Status> {
        let replica =
            self.replica_for(self.0.keys.grant_of(request.metadata())?, request.get_ref().container, Access::Tree)?;
        self.finalize(Version(request.get_ref().version)).await?;
        let mut file = Bytes::from(blocking(move || replica.tree_file()).await?);
        let pieces =
            std::iter::from_fn(move || (!file.is_empty()).then(|| file.split_to(file.len().min(TREE_PIECE_BYTES))));
        Ok(Response::new(stream::iter(pieces.map(|bytes| Ok(TreePiece { bytes }))).boxed()))
    }
}

#[tonic::async_trait]
impl SmallChunks for Datanode {
    async fn write_many(&self, request: Request<SmallWrites>) -> Result<Response<Replies>, Status> {
        let SmallWrites { writes } = request.into_inner();
        check_batch(&writes)?;
        let writes = writes.into_iter().map(|SmallWrite { token, request }| async move {
            let request = required(request, "request")?;
            check_small(request.content.as_ref().map_or(0, |content| content.data.len()))?;
            self.write(self.0.keys.verify(&token)?, request).await
        });
        Ok(Response::new(join_all(writes).await.into_iter().collect()))
    }

    async fn read_many(&self, request: Request<SmallReads>) -> Result<Response<Replies>, Status> {
        let SmallReads { reads } = request.into_inner();
        check_batch(&reads)?;
        let groups = reads.chunks(READS_PER_THREAD).map(|group| {
            let (group, datanode) = (group.to_vec(), self.clone());
            blocking(move || group.into_iter().map(|read| datanode.read_small(read)).collect::<Vec<_>>())
        });
        Ok(Response::new(join_all(groups).await.into_iter().flatten().collect()))
    }
}

#[tonic::async_trait]
impl Replicas for Datanode {
    async fn create_replica(&self, request: Request<CreateReplicaRequest>) -> Result<Response<ReplicaReport>, Status> {
        if self.0.node.stop.is_cancelled() {
            return Err(Reason::Unavailable.because("the datanode is stopping").into());
        }
        let (CreateReplicaRequest { container, size_limit, code, index }, datanode) =
            (request.into_inner(), self.clone());
        let share = self.allowed_share(code, index)?;
        let replica =
            blocking(move || datanode.0.store.create(ContainerId(container), share, ReplicaState::Open, size_limit))
                .await?;
        Ok(Response::new(replica.report()))
    }

    async fn get_used_ids(&self, _: Request<Empty>) -> Result<Response<UsedIds>, Status> {
        let replicas = self.0.store.all();
        let highest =
            move || replicas.iter().try_fold(UsedIds::default(), |used, replica| Ok(used.highest(replica.used_ids()?)));
        Ok(Response::new(blocking(highest).await.map_err(refusal)?))
    }
}
