//! A real server on loopback, with a service whose calls the tests steer by their chunk ids.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::stream::BoxStream;
use ozone_proto::chunks_client::ChunksClient;
use ozone_proto::chunks_server::{Chunks, ChunksServer};
use ozone_proto::claims::Grant;
use ozone_proto::{
    ChunkData, ChunkId, ContainerHashesRequest, Empty, HeadBlocksRequest, HeadBlocksResponse, ListBlocksRequest,
    ListBlocksResponse, ReadChunkRequest, Reason, Refusal, TreePiece, WriteChunkRequest, WriteChunkResponse,
};
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};

use super::wire::{MAX_REQUEST_BYTES, SILENCE_LIMIT, Wire, decode_head, encode_head};
use super::*;
use crate::net::credential::Credential;
use crate::net::server::serve;
use crate::security::token::{TokenKeys, request_with};
use crate::version::{Software, client_version};

const LARGE: usize = 4 << 20;

fn pattern(length: usize) -> Bytes {
    (0..length).map(|at| (at % 251) as u8).collect()
}

#[derive(Clone, Default)]
struct Service {
    hanging: Arc<Notify>,
    abandoned: CancellationToken,
}

#[tonic::async_trait]
impl Chunks for Service {
    type GetContainerHashesStream = BoxStream<'static, Result<TreePiece, Status>>;

    /// Sends the attachment back, and says whether the call was direct.
    async fn write_chunk(&self, mut call: Request<WriteChunkRequest>) -> Result<Response<WriteChunkResponse>, Status> {
        assert_eq!(client_version(call.metadata()), Software::RELEASE.client);
        assert!(call.remote_addr().is_some());
        let direct = call.extensions_mut().remove::<DirectCall>();
        let mut response = Response::new(WriteChunkResponse { closing: direct.is_some() });
        if let Some(direct) = direct {
            response.extensions_mut().insert(Attachment(direct.attachment().await?.unwrap_or_default()));
        }
        Ok(response)
    }

    /// Sends the range from a file, and names its start in the checksums.
    async fn read_chunk(&self, call: Request<ReadChunkRequest>) -> Result<Response<ChunkData>, Status> {
        let ReadChunkRequest { start, end, .. } = *call.get_ref();
        let mut response = Response::new(ChunkData { checksums: vec![start], ..ChunkData::default() });
        if end > start {
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(&pattern(LARGE)).unwrap();
            let range = FileRange { file: file.into(), start: start.into(), length: (end - start) as usize };
            response.extensions_mut().insert(range);
        }
        Ok(response)
    }

    /// Answers after as many seconds as the chunk's offset.
    async fn request_scan(&self, call: Request<ChunkId>) -> Result<Response<Empty>, Status> {
        let unfinished = self.abandoned.clone().drop_guard();
        self.hanging.notify_one();
        tokio::time::sleep(Duration::from_secs(call.get_ref().offset)).await;
        unfinished.disarm();
        Ok(Response::new(Empty {}))
    }

    async fn get_container_hashes(
        &self,
        _: Request<ContainerHashesRequest>,
    ) -> Result<Response<Self::GetContainerHashesStream>, Status> {
        Ok(Response::new(Box::pin(futures::stream::pending())))
    }

    async fn head_blocks(&self, _: Request<HeadBlocksRequest>) -> Result<Response<HeadBlocksResponse>, Status> {
        Err(Reason::NoSuchContainer.because("it is gone").into())
    }

    async fn list_blocks(&self, _: Request<ListBlocksRequest>) -> Result<Response<ListBlocksResponse>, Status> {
        Ok(Response::new(ListBlocksResponse::default()))
    }
}

struct Fixture {
    address: SocketAddr,
    channel: DirectChannel,
    token: String,
    service: Service,
    stop: CancellationToken,
}

impl Fixture {
    async fn with(start: impl FnOnce(TcpListener, Routes, CancellationToken)) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let keys = TokenKeys::generate();
        let service = Service::default();
        let routes = Routes::new(InterceptedService::new(ChunksServer::new(service.clone()), keys.admit_to_data()));
        let stop = CancellationToken::new();
        start(listener, routes, stop.clone());
        let channel = Credential::given("").channels().direct(&address.to_string()).unwrap();
        Self { address, channel, token: keys.mint(Grant::Container(1), Duration::ZERO), service, stop }
    }

    async fn new() -> Self {
        Self::with(|listener, routes, stop| drop(tokio::spawn(serve(listener, None, routes, stop)))).await
    }

    async fn connection(&self) -> ChunksClient<DirectConnection> {
        for _ in 0..6000 {
            if let Some(connection) = self.channel.reserve() {
                return ChunksClient::new(connection);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        panic!("no direct connection was opened");
    }

    fn signed<T>(&self, message: T) -> Request<T> {
        request_with(&self.token, message)
    }

    async fn echo(&self, token: &str, bytes: &Bytes) -> Result<Bytes, Refusal> {
        let mut request = request_with(token, WriteChunkRequest::default());
        request.extensions_mut().insert(Attachment(bytes.clone()));
        Ok(attachment_of(self.connection().await.write_chunk(request).await?))
    }

    /// Makes a call with a message of about this size, and says whether it was direct.
    async fn is_direct(&self, bytes: usize) -> bool {
        let content = Some(ChunkData { data: pattern(bytes), checksums: Vec::new() });
        let request = self.signed(WriteChunkRequest { content, ..Default::default() });
        ChunksClient::new(self.channel.clone()).write_chunk(request).await.unwrap().get_ref().closing
    }
}

fn attachment_of<T>(mut response: Response<T>) -> Bytes {
    response.extensions_mut().remove().map_or_else(Bytes::new, |Attachment(bytes)| bytes)
}

#[tokio::test]
async fn the_first_call_and_a_large_one_go_by_http2_and_the_others_are_direct() {
    let fixture = Fixture::new().await;
    assert!(!fixture.is_direct(1).await);
    fixture.echo(&fixture.token, &Bytes::new()).await.unwrap();
    assert!(fixture.is_direct(MAX_REQUEST_BYTES - 100).await);
    assert!(!fixture.is_direct(MAX_REQUEST_BYTES).await);
    assert!(fixture.is_direct(1).await);
}

#[tokio::test]
async fn attachments_arrive_whole_and_in_a_buffer_of_their_own() {
    let fixture = Fixture::new().await;
    for length in [1, 8191, 8192, 8193, 100_000, LARGE] {
        let echoed = fixture.echo(&fixture.token, &pattern(length)).await.unwrap();
        assert!(echoed == pattern(length) && echoed.is_unique(), "{length}");
    }
}

#[tokio::test]
async fn a_range_of_a_file_arrives_and_one_past_its_end_fails() {
    let fixture = Fixture::new().await;
    let read = async |start, end| {
        let request = fixture.signed(ReadChunkRequest { start, end, ..Default::default() });
        fixture.connection().await.read_chunk(request).await.map(attachment_of).map_err(Refusal::from)
    };
    assert!(read(7, LARGE as u32).await.unwrap() == pattern(LARGE)[7..]);
    assert_eq!(read(7, LARGE as u32 + 1).await.unwrap_err().reason(), Reason::Unavailable);
}

#[tokio::test]
async fn a_caller_that_reads_late_gets_the_whole_range_of_a_file() {
    let fixture = Fixture::new().await;
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(64 << 10).unwrap();
    let mut wire = Wire::new(socket.connect(fixture.address).await.unwrap());
    wire.greet().await.unwrap();
    let message = ReadChunkRequest { end: LARGE as u32, ..Default::default() }.encode_to_vec();
    let body = [&[0, 0, 0, 0, message.len() as u8][..], &message].concat();
    let headers = fixture.signed(()).into_parts().0.into_headers();
    let head = encode_head("/ozone.v1.Chunks/ReadChunk", &headers, body.len(), 0).unwrap();
    wire.write(&[&head[..], &body].concat()[..]).await.unwrap();
    assert_eq!(wire.read_response().await.unwrap().attachment_bytes, LARGE);
    tokio::time::sleep(Duration::from_millis(300)).await;
    assert!(wire.read_attachment(LARGE).await.unwrap() == pattern(LARGE));
}

#[tokio::test]
async fn a_refusal_keeps_its_reason_and_its_connection_even_if_the_attachment_was_not_read() {
    let fixture = Fixture::new().await;
    assert_eq!(fixture.echo("forged", &pattern(LARGE)).await.unwrap_err().reason(), Reason::BadToken);
    let refused = fixture.connection().await.head_blocks(fixture.signed(HeadBlocksRequest::default())).await;
    assert_eq!(Refusal::from(refused.unwrap_err()), Reason::NoSuchContainer.because("it is gone"));
    assert!(fixture.is_direct(1).await);
}

#[tokio::test]
async fn each_of_many_calls_gets_its_own_answer() {
    let fixture = Fixture::new().await;
    let call = async |start| {
        tokio::time::sleep(Duration::from_micros(u64::from(start) * 200)).await;
        let request = fixture.signed(ReadChunkRequest { start, ..Default::default() });
        let answer = ChunksClient::new(fixture.channel.clone()).read_chunk(request).await.unwrap();
        assert_eq!(answer.get_ref().checksums, [start]);
    };
    join_all((0..1000).map(call)).await;
}

#[tokio::test]
async fn a_cancelled_call_is_dropped_by_the_server_and_its_answer_reaches_no_other() {
    let fixture = Fixture::new().await;
    let mut connection = fixture.connection().await;
    tokio::select! {
        _ = connection.request_scan(fixture.signed(ChunkId { offset: 3600, ..ChunkId::default() })) => unreachable!(),
        () = fixture.service.hanging.notified() => {}
    }
    tokio::time::timeout(Duration::from_secs(60), fixture.service.abandoned.cancelled()).await.unwrap();
    assert_eq!(fixture.echo(&fixture.token, &pattern(9)).await.unwrap(), pattern(9));
}

#[tokio::test]
async fn a_slow_call_outlasts_the_silence_limit_and_a_silent_server_does_not() {
    let slow = async {
        let fixture = Fixture::new().await;
        let request = fixture.signed(ChunkId { offset: SILENCE_LIMIT.as_secs() + 1, ..ChunkId::default() });
        fixture.connection().await.request_scan(request).await.unwrap();
    };
    let greet_and_hang = async |listener: TcpListener| {
        let mut wire = Wire::new(listener.accept().await.unwrap().0);
        wire.greet().await.unwrap();
        std::future::pending::<()>().await;
    };
    let silent = async {
        let fixture = Fixture::with(|listener, _, _| drop(tokio::spawn(greet_and_hang(listener)))).await;
        let refusal = fixture.echo(&fixture.token, &Bytes::new()).await.unwrap_err();
        assert!(refusal.is_transient() && refusal.message.contains("silent"), "{refusal}");
    };
    tokio::join!(slow, silent);
}

#[tokio::test]
async fn a_stopping_server_finishes_its_call_and_then_closes_the_connection() {
    let fixture = Fixture::new().await;
    let mut connection = fixture.connection().await;
    let call = connection.request_scan(fixture.signed(ChunkId { offset: 1, ..ChunkId::default() }));
    let stop = async {
        fixture.service.hanging.notified().await;
        fixture.stop.cancel();
    };
    tokio::join!(call, stop).0.unwrap();
    let closed = async {
        while let Some(connection) = fixture.channel.reserve() {
            let request = fixture.signed(ListBlocksRequest::default());
            assert!(ChunksClient::new(connection).list_blocks(request).await.is_err());
        }
    };
    tokio::time::timeout(Duration::from_secs(60), closed).await.unwrap();
}

#[tokio::test]
async fn a_server_without_direct_calls_answers_every_call_by_http2() {
    let fixture = Fixture::with(|listener, routes, _| {
        let server = tonic::transport::Server::builder().add_routes(routes);
        tokio::spawn(server.serve_with_incoming(TcpIncoming::from(listener)));
    });
    let fixture = fixture.await;
    for _ in 0..20 {
        assert!(!fixture.is_direct(1).await);
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::test]
async fn a_streaming_method_a_ping_or_an_oversized_frame_ends_only_its_connection() {
    let fixture = Fixture::new().await;
    let request = fixture.signed(ContainerHashesRequest::default());
    assert!(fixture.connection().await.get_container_hashes(request).await.is_err());
    for lengths in [[0, 0, 0], [u32::MAX, 0, 0], [2, MAX_REQUEST_BYTES as u32 + 1, 0], [2, 0, u32::MAX]] {
        let mut stream = TcpStream::connect(fixture.address).await.unwrap();
        stream.write_all(&[&GREETING[..], lengths.map(u32::to_le_bytes).as_flattened()].concat()).await.unwrap();
        let mut answer = Vec::new();
        tokio::time::timeout(SILENCE_LIMIT / 2, stream.read_to_end(&mut answer)).await.unwrap().unwrap();
        assert_eq!(answer, GREETING);
    }
    fixture.echo(&fixture.token, &pattern(9)).await.unwrap();
}

#[test]
fn a_fuzzed_head_is_refused_or_reads_back_as_it_is_written() {
    let headers = request_with("token", ()).into_parts().0.into_headers();
    let encode = |path: &str, headers| encode_head(path, &headers, 0, 0).unwrap().slice(12..);
    ozone_fuzz::fuzz(50_000, &[&encode("/ozone.v1.Chunks/ReadChunk", headers)], |input| {
        let Ok((path, headers)) = decode_head(Bytes::copy_from_slice(input)) else { return false };
        let path = String::from_utf8_lossy(&path).into_owned();
        assert_eq!(decode_head(encode(&path, headers.clone())).unwrap(), (path.into(), headers));
        true
    });
}
