//! The calls that write and read one chunk on one datanode. Small ones share messages.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ozone_core::limits::{MAX_MESSAGE_BYTES, SMALL_CHUNK_BYTES};
use ozone_core::token::{Credential, request_with};
use ozone_core::transport::{Channels, within};
use ozone_proto::chunks_client::ChunksClient;
use ozone_proto::small_chunks_client::SmallChunksClient;
use ozone_proto::{
    ChunkData, ChunkId, ReadChunkRequest, Refusal, SmallRead, SmallReads, SmallWrite, SmallWrites, WriteChunkRequest,
    WriteChunkResponse,
};
use parking_lot::Mutex;
use tonic::transport::Channel;

use super::batcher::Lane;

const WRITE_LIMIT: Duration = Duration::from_secs(20);
const READ_LIMIT: Duration = Duration::from_secs(10);
const MAX_LINKS: usize = 8192;

/// A client for the chunks of one datanode.
pub fn chunks_client(channels: &Channels, address: &str) -> Result<ChunksClient<Channel>, Refusal> {
    Ok(ChunksClient::new(channels.to(address)?).max_decoding_message_size(MAX_MESSAGE_BYTES))
}

pub(crate) struct Links {
    channels: Channels,
    credential: Credential,
    known: Mutex<HashMap<String, Arc<Link>>>,
}

pub(crate) struct Link {
    client: ChunksClient<Channel>,
    writes: Arc<Lane<SmallWrite>>,
    reads: Arc<Lane<SmallRead>>,
}

impl Links {
    pub fn new(credential: Credential) -> Self {
        Self { channels: credential.channels(), credential, known: Mutex::default() }
    }

    pub fn to(&self, address: &str) -> Result<Arc<Link>, Refusal> {
        let mut known = self.known.lock();
        if let Some(link) = known.get(address) {
            return Ok(link.clone());
        }
        if known.len() >= MAX_LINKS {
            known.clear();
        }
        let writer = (SmallChunksClient::new(self.channels.to(address)?), self.credential.clone());
        let reader = writer.clone();
        let link = Arc::new(Link {
            client: chunks_client(&self.channels, address)?,
            writes: Lane::new(move |writes| {
                let (mut client, request) = (writer.0.clone(), writer.1.request(SmallWrites { writes }));
                async move { within(WRITE_LIMIT, client.write_many(request)).await }
            }),
            reads: Lane::new(move |reads| {
                let (mut client, request) = (reader.0.clone(), reader.1.request(SmallReads { reads }));
                async move { within(READ_LIMIT, client.read_many(request)).await }
            }),
        });
        known.insert(address.to_owned(), link.clone());
        Ok(link)
    }
}

impl Link {
    pub async fn write(&self, token: &str, request: WriteChunkRequest) -> Result<WriteChunkResponse, Refusal> {
        let alone = |request| async move {
            within(WRITE_LIMIT, self.client.clone().write_chunk(request_with(token, request))).await
        };
        if request.content.as_ref().is_some_and(|content| content.data.len() > SMALL_CHUNK_BYTES) {
            return alone(request).await;
        }
        let write = SmallWrite { token: token.to_owned(), request: Some(request) };
        self.writes.call(write, |write| alone(write.request.unwrap_or_default())).await
    }

    pub async fn read(&self, token: &str, request: ReadChunkRequest) -> Result<ChunkData, Refusal> {
        let alone =
            || async move { within(READ_LIMIT, self.client.clone().read_chunk(request_with(token, request))).await };
        if request.end.saturating_sub(request.start) as usize > SMALL_CHUNK_BYTES {
            return alone().await;
        }
        self.reads.call(SmallRead { token: token.to_owned(), request: Some(request) }, |_| alone()).await
    }

    /// If this is lost, the background scanner finds the damage.
    pub fn report_damage(&self, token: &str, chunk: ChunkId) {
        let (mut client, request) = (self.client.clone(), request_with(token, chunk));
        tokio::spawn(async move { within(READ_LIMIT, client.request_scan(request)).await });
    }
}
