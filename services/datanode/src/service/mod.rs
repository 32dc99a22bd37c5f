//! The datanode's gRPC services.

mod reads;

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use futures::stream::{self, BoxStream, StreamExt};
use ozone_core::ids::ContainerId;
use ozone_core::limits::{MAX_BLOCK_BYTES, MAX_CHUNK_BYTES, SMALL_CHUNK_BYTES, check_batch};
use ozone_core::telemetry::BatchHops;
use ozone_core::transport::DirectCall;
use ozone_core::version::Version;
use ozone_erasure::{ReplicaIndex, STRIPE_BYTES, cell_bytes};
use ozone_proto::chunks_server::Chunks;
use ozone_proto::claims::Grant;
use ozone_proto::replicas_server::Replicas;
use ozone_proto::small_chunks_server::SmallChunks;
use ozone_proto::{
    ChunkData, ChunkId, ContainerHashesRequest, CreateReplicaRequest, Empty, HeadBlocksRequest, HeadBlocksResponse,
    ListBlocksRequest, ListBlocksResponse, ReadChunkRequest, Reason, Refusal, ReplicaReport, ReplicaState, Replies,
    SmallReads, SmallWrite, SmallWrites, TreePiece, UsedIds, WriteChunkRequest, WriteChunkResponse, required,
};
use tonic::{Request, Response, Status};
use tracing::Span;

use crate::datanode::Datanode;
use crate::replica::{Replica, io_refusal};

const TREE_PIECE_BYTES: usize = 1 << 20;

/// What a call wants to do with a container. `Write` and `Read` carry the local id of the block.
#[derive(Clone, Copy)]
enum Access {
    Write(u64),
    Read(u64),
    /// Ask which chunks exist, for any of the container's blocks.
    Head,
    Tree,
}

impl Datanode {
    /// Returns the container's replica if the token's grant allows the access. Every call that names a container's data
    /// must get its replica through this check.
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
        // A request without a chunk names container 0, and is refused like any other that its token does not cover.
        let chunk = request.chunk.unwrap_or_default();
        let replica = self.replica_for(grant, chunk.container, Access::Write(chunk.local_id))?;
        let content = required(request.content, "content")?;
        let version = Version::or_first(request.write_version);
        let apparent = self.0.store.version.get();
        if version > apparent {
            return Err(Reason::Unsupported
                .because(format!("the write is of version {version}, and this node is at {apparent}")));
        }
        check_chunk(replica.replica_index, chunk, &content)?;
        let length = content.data.len() as u64;
        let closing = replica.append(chunk, content).await?;
        self.0.metrics.written_bytes.inc_by(length);
        Ok(WriteChunkResponse { closing })
    }

    /// Runs a query of a replica. If the replica was erased meanwhile, as at the end of a move, the answer could show
    /// chunks as missing. The query is then repeated on the replica that has taken its place, if there is one.
    fn query<T>(&self, replica: &Replica, query: impl Fn(&Replica) -> Result<T, Refusal>) -> Result<T, Refusal> {
        let answer = query(replica);
        if !replica.removed.is_cancelled() || replica.volume.out_of_service.is_cancelled() {
            return answer;
        }
        let successor = self.0.store.get(replica.id)?;
        if successor.removed.is_cancelled() || successor.replica_index != replica.replica_index {
            return Err(Reason::NoSuchContainer.because(format!("container {} is no longer here", replica.id)));
        }
        query(&successor)
    }
}

/// Returns the grant in the token of a call to `Chunks`. The service's interceptor has already verified the token.
fn grant_of<T>(request: &Request<T>) -> Result<Grant, Refusal> {
    request.extensions().get().copied().ok_or_else(|| Reason::BadToken.because("the call carries no token"))
}

fn check_small(bytes: usize) -> Result<(), Refusal> {
    match bytes {
        0..=SMALL_CHUNK_BYTES => Ok(()),
        _ => {
            Err(Reason::InvalidArgument.because(format!("a small read or write has at most {SMALL_CHUNK_BYTES} bytes")))
        }
    }
}

fn check_chunk(replica_index: ReplicaIndex, chunk: ChunkId, content: &ChunkData) -> Result<(), Refusal> {
    let most =
        if replica_index.code().is_coded() { cell_bytes(replica_index.code(), STRIPE_BYTES) } else { MAX_CHUNK_BYTES };
    if !(1..=most).contains(&content.data.len()) || chunk.offset >= MAX_BLOCK_BYTES {
        let limits = format!("a chunk has 1 to {most} bytes, and starts within {MAX_BLOCK_BYTES} of its block's start");
        Err(Reason::InvalidArgument.because(limits))
    } else if replica_index.matches(&content.data, &content.checksums) {
        Ok(())
    } else {
        Err(Reason::ChecksumMismatch.because("the chunk was damaged on its way"))
    }
}

#[tonic::async_trait]
impl Chunks for Datanode {
    type GetContainerHashesStream = BoxStream<'static, Result<TreePiece, Status>>;

    async fn write_chunk(&self, mut call: Request<WriteChunkRequest>) -> Result<Response<WriteChunkResponse>, Status> {
        let grant = grant_of(&call)?;
        if let Some(direct) = call.extensions_mut().remove::<DirectCall>()
            && let Some(data) = direct.attachment().await?
        {
            call.get_mut().content.get_or_insert_default().data = data;
        }
        Ok(Response::new(self.write(grant, call.into_inner()).await?))
    }

    async fn read_chunk(&self, call: Request<ReadChunkRequest>) -> Result<Response<ChunkData>, Status> {
        Ok(self.read_one(grant_of(&call)?, *call.get_ref(), call.extensions().get()).await?)
    }

    async fn request_scan(&self, request: Request<ChunkId>) -> Result<Response<Empty>, Status> {
        let chunk = *request.get_ref();
        let replica = self.replica_for(grant_of(&request)?, chunk.container, Access::Read(chunk.local_id))?;
        let span = Span::current();
        let recheck = replica.run_blocking(move |replica| span.in_scope(|| replica.recheck(chunk)));
        replica.volume.threads.unless_stalled(recheck).await?.map_err(io_refusal)?;
        Ok(Response::new(Empty {}))
    }

    async fn head_blocks(&self, request: Request<HeadBlocksRequest>) -> Result<Response<HeadBlocksResponse>, Status> {
        let grant = grant_of(&request)?;
        let HeadBlocksRequest { container, blocks } = request.into_inner();
        let replica = self.replica_for(grant, container, Access::Head).map_err(|refusal| match refusal.reason() {
            Reason::NoSuchContainer if self.0.store.has_lost_a_volume() => {
                Reason::Unavailable.because(format!("container {container} may be on a volume that has failed"))
            }
            _ => refusal,
        })?;
        let volume = replica.volume.clone();
        let datanode = self.clone();
        let head = move || datanode.query(&replica, |replica| replica.head(&blocks));
        Ok(Response::new(HeadBlocksResponse { blocks: volume.threads.read(head).await?? }))
    }

    async fn list_blocks(&self, request: Request<ListBlocksRequest>) -> Result<Response<ListBlocksResponse>, Status> {
        let replica = self.replica_for(grant_of(&request)?, request.get_ref().container, Access::Head)?;
        let volume = replica.volume.clone();
        let datanode = self.clone();
        let list = move || datanode.query(&replica, Replica::live_blocks);
        Ok(Response::new(ListBlocksResponse { blocks: volume.threads.read(list).await?? }))
    }

    async fn get_container_hashes(
        &self,
        request: Request<ContainerHashesRequest>,
    ) -> Result<Response<Self::GetContainerHashesStream>, Status> {
        let replica = self.replica_for(grant_of(&request)?, request.get_ref().container, Access::Tree)?;
        self.finalize(Version(request.get_ref().version)).await?;
        let mut file =
            Bytes::from(replica.volume.threads.unless_stalled(replica.run_blocking(Replica::tree_file)).await??);
        let pieces =
            std::iter::from_fn(move || (!file.is_empty()).then(|| file.split_to(file.len().min(TREE_PIECE_BYTES))));
        Ok(Response::new(stream::iter(pieces.map(|bytes| Ok(TreePiece { bytes }))).boxed()))
    }
}

#[tonic::async_trait]
impl SmallChunks for Datanode {
    async fn write_many(&self, mut request: Request<SmallWrites>) -> Result<Response<Replies>, Status> {
        let hops = BatchHops::take(&mut request);
        let SmallWrites { writes } = request.into_inner();
        check_batch(&writes)?;
        let writes = writes.into_iter().map(|SmallWrite { token, request }| async move {
            let request = required(request, "request")?;
            check_small(request.content.as_ref().map_or(0, |content| content.data.len()))?;
            self.write(self.0.keys.verify(&token)?, request).await
        });
        let writes = writes.enumerate().map(|(position, write)| hops.run(position, write));
        Ok(Response::new(join_all(writes).await.into_iter().collect()))
    }

    async fn read_many(&self, mut request: Request<SmallReads>) -> Result<Response<Replies>, Status> {
        let hops = BatchHops::take(&mut request);
        let SmallReads { reads } = request.into_inner();
        check_batch(&reads)?;
        Ok(Response::new(self.read_batch(reads, &hops).await))
    }
}

#[tonic::async_trait]
impl Replicas for Datanode {
    async fn create_replica(&self, request: Request<CreateReplicaRequest>) -> Result<Response<ReplicaReport>, Status> {
        if self.0.node.stop.is_cancelled() {
            return Err(Reason::Unavailable.because("the datanode is stopping").into());
        }
        let CreateReplicaRequest { container, size_limit, code, index } = request.into_inner();
        let replica_index = self.allowed_replica_index(code, index)?;
        let volume = self.0.store.volume_for(ReplicaState::Open, size_limit)?;
        let creating = self.create_on(&volume, ContainerId(container), replica_index, ReplicaState::Open, size_limit);
        Ok(Response::new(volume.threads.unless_stalled(creating).await??.report()))
    }

    async fn get_used_ids(&self, _: Request<Empty>) -> Result<Response<UsedIds>, Status> {
        let mut used = UsedIds::default();
        for replica in self.0.store.served_replicas() {
            let own = replica.volume.threads.unless_stalled(replica.run_blocking(Replica::used_ids)).await?;
            used = used.highest(own.map_err(io_refusal)?);
        }
        Ok(Response::new(used))
    }
}
