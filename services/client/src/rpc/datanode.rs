//! The calls that write and read one chunk on one datanode. Calls for small chunks are batched.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::TryFutureExt;
use ozone_core::limits::{MAX_MESSAGE_BYTES, SMALL_CHUNK_BYTES};
use ozone_core::telemetry::{with_batch_origins, with_current_origin};
use ozone_core::token::{Credential, request_with};
use ozone_core::transport::{Attachment, Channels, DirectChannel, with_timeout};
use ozone_proto::chunks_client::ChunksClient;
use ozone_proto::small_chunks_client::SmallChunksClient;
use ozone_proto::{
    ChunkData, ChunkId, ReadChunkRequest, Refusal, SmallRead, SmallReads, SmallWrite, SmallWrites, WriteChunkRequest,
    WriteChunkResponse,
};
use parking_lot::Mutex;
use tonic::transport::Channel;
use tonic::{Request, Response};

use super::batcher::Batcher;

const WRITE_TIMEOUT: Duration = Duration::from_secs(20);
const READ_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_CLIENTS: usize = 8192;

/// A client for the chunks of one datanode.
pub fn chunks_client(channels: &Channels, address: &str) -> Result<ChunksClient<Channel>, Refusal> {
    Ok(ChunksClient::new(channels.to(address)?).max_decoding_message_size(MAX_MESSAGE_BYTES))
}

/// Wraps `message` in a request that carries a block token, and the id of the S3 request that it is for.
fn chunk_call<T>(token: &str, message: T) -> Request<T> {
    with_current_origin(request_with(token, message))
}

/// A cache of datanode clients, by address.
pub(crate) struct DatanodeClients {
    channels: Channels,
    credential: Credential,
    known: Mutex<HashMap<String, Arc<DatanodeClient>>>,
}

/// The client of one datanode.
pub(crate) struct DatanodeClient {
    channel: DirectChannel,
    http2: ChunksClient<Channel>,
    writes: Arc<Batcher<SmallWrite>>,
    reads: Arc<Batcher<SmallRead>>,
}

impl DatanodeClients {
    pub fn new(credential: Credential) -> Self {
        Self { channels: credential.channels(), credential, known: Mutex::default() }
    }

    pub fn to(&self, address: &str) -> Result<Arc<DatanodeClient>, Refusal> {
        let mut known = self.known.lock();
        if let Some(datanode) = known.get(address) {
            return Ok(datanode.clone());
        }
        if known.len() >= MAX_CLIENTS {
            known.clear();
        }
        let channel = self.channels.direct(address)?;
        let write_client = SmallChunksClient::new(channel.clone());
        let write_credential = self.credential.clone();
        let read_client = write_client.clone();
        let read_credential = write_credential.clone();
        let datanode = Arc::new(DatanodeClient {
            channel,
            http2: chunks_client(&self.channels, address)?,
            writes: Batcher::new(move |writes, origins| {
                let mut client = write_client.clone();
                let request = with_batch_origins(write_credential.request(SmallWrites { writes }), &origins);
                async move { with_timeout(WRITE_TIMEOUT, client.write_many(request)).await }
            }),
            reads: Batcher::new(move |reads, origins| {
                let mut client = read_client.clone();
                let request = with_batch_origins(read_credential.request(SmallReads { reads }), &origins);
                async move { with_timeout(READ_TIMEOUT, client.read_many(request)).await }
            }),
        });
        known.insert(address.to_owned(), datanode.clone());
        Ok(datanode)
    }
}

impl DatanodeClient {
    pub async fn write(&self, token: &str, request: WriteChunkRequest) -> Result<WriteChunkResponse, Refusal> {
        if request.content.as_ref().is_some_and(|content| content.data.len() > SMALL_CHUNK_BYTES) {
            return self.write_alone(token, request).await;
        }
        let write = SmallWrite { token: token.to_owned(), request: Some(request) };
        self.writes.call(write, |write| self.write_alone(token, write.request.unwrap_or_default())).await
    }

    async fn write_alone(&self, token: &str, request: WriteChunkRequest) -> Result<WriteChunkResponse, Refusal> {
        let mut call = chunk_call(token, request);
        let Some(connection) = self.channel.reserve() else {
            return with_timeout(WRITE_TIMEOUT, self.http2.clone().write_chunk(call)).await;
        };
        let data = call.get_mut().content.as_mut().map(|content| std::mem::take(&mut content.data));
        call.extensions_mut().insert(Attachment(data.unwrap_or_default()));
        with_timeout(WRITE_TIMEOUT, ChunksClient::new(connection).write_chunk(call)).await
    }

    pub async fn read(&self, token: &str, request: ReadChunkRequest) -> Result<ChunkData, Refusal> {
        if request.end.saturating_sub(request.start) as usize > SMALL_CHUNK_BYTES {
            return self.read_alone(token, request).await;
        }
        let read = SmallRead { token: token.to_owned(), request: Some(request) };
        self.reads.call(read, |_| self.read_alone(token, request)).await
    }

    async fn read_alone(&self, token: &str, request: ReadChunkRequest) -> Result<ChunkData, Refusal> {
        let call = chunk_call(token, request);
        let Some(connection) = self.channel.reserve() else {
            return with_timeout(READ_TIMEOUT, self.http2.clone().read_chunk(call)).await;
        };
        let with_data = |mut response: Response<ChunkData>| {
            if let Some(Attachment(data)) = response.extensions_mut().remove() {
                response.get_mut().data = data;
            }
            response
        };
        with_timeout(READ_TIMEOUT, ChunksClient::new(connection).read_chunk(call).map_ok(with_data)).await
    }

    /// Asks the datanode to scan a chunk that failed its checksum. If the request is lost, the datanode's background
    /// scanner still finds the damage.
    pub fn report_damage(&self, token: &str, chunk: ChunkId) {
        let mut client = self.http2.clone();
        let request = chunk_call(token, chunk);
        tokio::spawn(async move { with_timeout(READ_TIMEOUT, client.request_scan(request)).await });
    }
}
