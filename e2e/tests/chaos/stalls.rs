//! A client that stalls in the middle of an upload, and then goes on. Its requests are part of the history.
//!
//! Meanwhile other uploads of the same key use up the gateway's buffers, so that the stalled one must change to small
//! chunks. Those others are broken off, and must store nothing.

use std::ops::Range;
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use http::Method;
use ozone_e2e::s3::Request;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::clients::{Client, REQUEST_TIMEOUT};
use crate::history::Outcome;
use crate::values::ABSENT;

/// The setting of this client's gateway.
pub const SCARCE_MEMORY: &str = "s3g.buffer-memory=16MiB";
/// Each of these uploads asks for a buffer of at least 1 MiB.
const CROWD: usize = 18;
/// An upload asks for its buffer only once it has sent more than a small chunk.
const CROWD_SENDS_BYTES: usize = 150_000;
/// The crowd comes once the stalled upload has its buffer, and stays for longer than an upload may be silent.
const CROWD_DELAY: Duration = Duration::from_millis(200);
const CROWD_STAY: Duration = Duration::from_millis(800);
/// An upload has more than one chunk or stripe.
const UPLOAD_BYTES: usize = 1_700_000;
/// The longest stall outlasts a block lease, which the gateway must renew meanwhile.
const STALL_MS: Range<u64> = 1000..10_000;
const PAUSE: Duration = Duration::from_secs(2);

/// Begins many uploads, and breaks them off. A connection that fails only makes the crowd smaller.
async fn crowd(authority: &str, put: &Request) {
    sleep(CROWD_DELAY).await;
    let start = [put.clone().header("content-length", UPLOAD_BYTES).wire().0, vec![0; CROWD_SENDS_BYTES]].concat();
    let upload = async || {
        let mut socket = TcpStream::connect(authority).await?;
        socket.write_all(&start).await?;
        std::future::pending::<std::io::Result<()>>().await
    };
    drop(timeout(CROWD_STAY, join_all((0..CROWD).map(|_| upload()))).await);
}

async fn upload(client: &Client, path: &str, stalls_at: usize, stall: Duration) {
    let (bucket, key) = path.split_once('/').unwrap();
    let put = client.s3.request(Method::PUT, bucket, key);
    let value = client.values.fresh_of_size(UPLOAD_BYTES);
    let mut rest = client.values.body(value).bytes();
    let body = stream::iter([rest.split_to(stalls_at)]).chain(stream::once(async move {
        sleep(stall).await;
        rest
    }));
    let called = client.history.now();
    let sent = timeout(stall + REQUEST_TIMEOUT, put.clone().send_stream(UPLOAD_BYTES as u64, body));
    let (answer, ()) = tokio::join!(sent, crowd(client.s3.authority(), &put));
    if let Ok(Err(error)) = &answer {
        assert!(error.status == 0 || error.status >= 500, "an upload that stalled for {stall:?}: {error}");
    }
    let is_done = matches!(answer, Ok(Ok(_)));
    client.history.count(format!("PUT that stalled {}", if is_done { "answered" } else { "failed" }));
    client.history.record(path, called, None, Some(value), if is_done { Outcome::Done } else { Outcome::Unknown });
}

pub async fn work(client: Client, buckets: &[&str], mut random: SmallRng, end: u64) {
    for number in (0..).take_while(|_| client.history.now() < end) {
        let path = format!("{}/stalled-{number}/0", buckets.choose(&mut random).unwrap());
        let left = Duration::from_micros(end.saturating_sub(client.history.now()));
        let stall = Duration::from_millis(random.random_range(STALL_MS)).min(left);
        upload(&client, &path, random.random_range(1..UPLOAD_BYTES), stall).await;
        drop(client.get(&path).await);
        // The other half stay, and are read again after the faults.
        if random.random() {
            client.write(&path, None, ABSENT).await;
        }
        sleep(PAUSE.min(left.saturating_sub(stall))).await;
    }
}
