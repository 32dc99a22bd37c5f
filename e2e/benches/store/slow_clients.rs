//! Measures the gateway's memory, and another client's latency, while 1,000 clients stall in the middle of large
//! objects.

use std::time::{Duration, Instant};

use ozone_e2e::{AtRest, LocalCluster, S3Client, content, until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::driver::{BUCKET, get, put};
use crate::processes::Processes;
use crate::{MIB, verdict};

const CLIENTS: usize = 1000;
const OBJECT_BYTES: usize = 16 * MIB;
const STRIPE_BYTES: usize = 3 * MIB / 2;
const TARGET_MIB: u64 = 400;
const SETTLING: Duration = Duration::from_secs(3);

async fn stall(s3: &S3Client, uploading: bool, almost_a_chunk: &[u8]) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(16 << 10).unwrap();
    let mut stream = socket.connect(s3.authority().parse().unwrap()).await.unwrap();
    if uploading {
        stream.write_all(&put(s3, "unfinished").header("content-length", OBJECT_BYTES).wire().0).await.unwrap();
        stream.write_all(almost_a_chunk).await.unwrap();
    } else {
        stream.write_all(&get(s3, "large").wire().0).await.unwrap();
        stream.read_exact(&mut [0; 1024]).await.unwrap();
    }
    stream
}

pub async fn run() {
    let stalls = format!("{CLIENTS} clients that stall | All have stalled after | Connections at the end");
    println!("| {stalls} | The gateway's peak | Target | Another's round trip of 16 MiB | The same before |");
    println!("|---|---|---|---|---|---|---|");
    for (what, replication, uploading) in [
        ("In an upload", "copies", true),
        ("In a download", "copies", false),
        ("In an upload to rs-3-2", "rs-3-2", true),
        ("In a download from rs-3-2", "rs-3-2", false),
    ] {
        let (datanodes, unit) = if replication == "copies" { ("3", MIB) } else { ("5", STRIPE_BYTES) };
        let cluster = LocalCluster::start(&["--datanodes", datanodes]).await;
        let s3 = cluster.s3();
        let object = content(0, OBJECT_BYTES);
        let round_trip = async || {
            let started = Instant::now();
            s3.put(BUCKET, "large", object.clone()).await.unwrap();
            assert!(s3.get(BUCKET, "large").await.unwrap() == object);
            started.elapsed().as_millis()
        };
        cluster.ozone(&["bucket", "create", BUCKET, "--replication", replication]).await;
        round_trip().await;
        let before = round_trip().await;
        let almost_a_chunk = &object[..AtRest::Encrypted.body_len(unit) - 1];
        let received = async || cluster.metric("s3g-0", "ozone_s3_received_bytes").await;
        let all_sent = received().await + if uploading { (CLIENTS * almost_a_chunk.len()) as u64 } else { 0 };
        let started = Instant::now();
        let mut stalled = Vec::new();
        for _ in 0..CLIENTS {
            stalled.push(stall(&s3, uploading, almost_a_chunk).await);
        }
        // Bytes that still wait in a socket cost the gateway nothing yet.
        until("the gateway has taken all that was sent", received, |bytes| *bytes >= all_sent).await;
        let stalling = started.elapsed();
        tokio::time::sleep(SETTLING).await;
        let meanwhile = round_trip().await;
        let peak = Processes::of_node(&cluster.node("s3g-0")).mebibytes("status", "VmHWM:");
        // The gateway cuts off a client that is silent for long, and then the peak may be that of fewer clients.
        let open = cluster.metric("s3g-0", "ozone_s3_connections").await;
        let judged = verdict(&format!("Under {TARGET_MIB} MiB"), peak < TARGET_MIB && open >= CLIENTS as u64);
        println!("| {what} | {stalling:.1?} | {open} | {peak} MiB | {judged} | {meanwhile} ms | {before} ms |");
    }
}
