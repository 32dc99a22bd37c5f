//! How users share a gateway's connections and buffers, and how slow a client may be.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use ozone_e2e::s3::Request;
use ozone_e2e::{AtRest, LocalCluster, content, until};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::fixture::{Bucket, ok, outcome};
use crate::MIB;

/// The gateway under test. The tests do their setup through the other one.
const GATEWAY: &str = "s3g-1";

async fn cluster_with(settings: &str) -> LocalCluster {
    LocalCluster::start(&["--metadata-nodes", "1", "--gateways", "2", "--set", settings]).await
}

/// The bucket of a new user, with a client that has no connection yet.
async fn tenant(cluster: &LocalCluster, user: &str) -> Bucket {
    let keys = cluster.ozone(&["user", "create", user]).await;
    Bucket { s3: cluster.s3_as(&keys, 1), ..Bucket::owned_by(cluster.s3_as(&keys, 0)).await }
}

/// Sends a request's headers on a new connection. Returns the connection and the first status code that comes back.
async fn begin(bucket: &Bucket, request: Request) -> (TcpStream, String) {
    let mut socket = TcpStream::connect(bucket.s3.authority()).await.unwrap();
    socket.write_all(&request.wire().0).await.unwrap();
    let mut start = [0; "HTTP/1.1 200".len()];
    socket.read_exact(&mut start).await.unwrap();
    (socket, String::from_utf8_lossy(&start[9..]).into_owned())
}

/// Sends a byte every two seconds for up to two minutes, and returns what the gateway sent before it closed.
async fn trickle(mut socket: TcpStream) -> String {
    let mut answer = Vec::new();
    for _ in 0..60 {
        let is_closed = timeout(Duration::from_secs(2), socket.read_to_end(&mut answer)).await.is_ok();
        if is_closed || socket.write_all(b"x").await.is_err() {
            break;
        }
    }
    String::from_utf8_lossy(&answer).into_owned()
}

#[tokio::test]
async fn uploads_that_trickle_lock_nobody_out_and_time_out_while_a_slow_one_goes_on() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let cluster = cluster_with("s3g.max-connections=1024").await;
    let greedy = tenant(&cluster, "greedy").await;
    let modest = tenant(&cluster, "modest").await;
    let upload = || greedy.put("key").header("expect", "100-continue").header("content-length", MIB);
    let mut uploads = JoinSet::new();
    let mut begun = stream::iter(0..1030).map(|_| begin(&greedy, upload())).buffered(16);
    while let Some((socket, status)) = begun.next().await {
        if status == "100" {
            uploads.spawn(trickle(socket));
        }
    }
    assert!(uploads.len() >= 1024, "one user alone got {} connections", uploads.len());

    // This slow but steady upload lasts longer than the gateway tolerates a trickling one.
    let pieces = stream::iter(0..32).then(async |number| {
        sleep(Duration::from_secs(1)).await;
        content(number, 1000)
    });
    modest.s3.put_stream(&modest.name, "slow", 32_000, pieces).await.unwrap();
    let answers = uploads.join_all().await;
    let count = |code: &str| answers.iter().filter(|answer| answer.contains(code)).count();
    assert!(count("<Code>RequestTimeout</Code>") >= 1023, "{:?}", answers.first());
    assert!(cluster.metric(GATEWAY, "ozone_s3_slow_clients").await >= 1023);
    greedy.assert_empty().await;
}

#[tokio::test]
async fn no_kind_of_connection_keeps_another_user_from_a_full_gateway() {
    const SLOTS: usize = 8;
    let cluster = cluster_with(&format!("s3g.max-connections={SLOTS}")).await;
    let greedy = tenant(&cluster, "greedy").await;
    let modest = tenant(&cluster, "modest").await;
    cluster.s3().put(&greedy.name, "large", content(1, 16 * MIB)).await.unwrap();
    cluster.ozone(&["bucket", "public", &greedy.name, "on"]).await;
    let put = async || outcome(modest.put("key").header("connection", "close").body("bytes")).await;
    let all_closed = async || {
        let open = async || cluster.metric(GATEWAY, "ozone_s3_connections").await;
        until("every connection has closed", open, |count| *count == 0).await;
    };
    let upload = greedy.put("key").header("expect", "100-continue").header("content-length", 5);
    for (what, request, status, displaces) in [
        ("stalled uploads", upload, "100", 1),
        ("stalled downloads", greedy.get("large"), "200", 1),
        ("anonymous downloads", greedy.get("large").anonymous(), "200", 1),
        ("idle connections", greedy.head("large"), "200", 1),
        ("refused requests", greedy.get("large").anonymous().header("authorization", "none"), "400", 0),
    ] {
        let displaced = async || cluster.metric(GATEWAY, "ozone_s3_displaced_connections").await;
        let before = displaced().await;
        let held = join_all((0..SLOTS).map(|_| begin(&greedy, request.clone()))).await;
        assert!(held.iter().all(|(_, answered)| answered == status), "{what}: {held:?}");
        assert_eq!(put().await, "200", "{what}");
        assert_eq!(displaced().await, before + displaces, "{what}");
        drop(held);
        all_closed().await;
    }

    // Open more silent connections than the gateway holds, counting those that wait to be admitted.
    let silent = join_all((0..400).map(|_| TcpStream::connect(greedy.s3.authority()))).await;
    assert!(silent.iter().all(Result::is_ok));
    assert_eq!(put().await, "200");
}

#[tokio::test]
async fn a_small_write_passes_the_queue_of_another_users_burst() {
    // The gateway can gather 128 of these objects beside those in flight, so none of the burst waits to be read.
    const BURST: usize = 180;
    let cluster = cluster_with("s3g.buffer-memory=16MiB").await;
    let greedy = tenant(&cluster, "greedy").await;
    let modest = tenant(&cluster, "modest").await;
    ok(greedy.put("first").body("bytes")).await;
    let used = async || cluster.metric(GATEWAY, "ozone_s3_write_buffer_bytes").await;
    until("the buffers are free", used, |bytes| *bytes == 0).await;
    let done = AtomicUsize::new(0);
    let body = content(1, AtRest::Encrypted.body_len(MIB / 8));
    let burst = join_all((0..BURST).map(async |number| {
        ok(greedy.put(&number.to_string()).body(body.clone())).await;
        done.fetch_add(1, Ordering::Relaxed);
    }));
    let queued = async |count: usize| {
        let waits = async || cluster.metric(GATEWAY, "ozone_s3_write_buffer_waits").await;
        until("the writes wait for buffers", waits, |waits| *waits >= count as u64).await;
    };
    // The buffers hold 64 of these objects. While no chunk reaches a quorum, the others have to wait.
    let small = async {
        queued(BURST - 64).await;
        ok(modest.put("small").body("bytes")).await;
        done.load(Ordering::Relaxed)
    };
    let signal = |signal| ["dn-0", "dn-1"].map(|node| cluster.signal(node, signal));
    let resume = async {
        queued(BURST - 64 + 1).await;
        signal(Signal::CONT);
    };
    signal(Signal::STOP);
    let (_, done_before_small, ()) = tokio::join!(burst, small, resume);
    // If writes were served in order of arrival, the small write would have waited for `BURST - 64` others to finish.
    assert!(done_before_small < BURST - 64, "{done_before_small}");
}
