//! Measures the gateway's memory, and another client's latency, while 1,000 clients stall in the middle of large
//! objects.

use std::time::{Duration, Instant};

use ozone_e2e::{AtRest, LocalCluster, S3Client, content};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::MIB;
use crate::driver::{BUCKET, get, put};
use crate::processes::Processes;

const CLIENTS: usize = 1000;
const OBJECT_BYTES: usize = 16 * MIB;
const STRIPE_BYTES: usize = 3 * MIB / 2;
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
    println!(
        "| {CLIENTS} clients that stall | The gateway's peak | Another's round trip of 16 MiB | The same before |"
    );
    println!("|---|---|---|---|");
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
        let mut stalled = Vec::new();
        for _ in 0..CLIENTS {
            stalled.push(stall(&s3, uploading, &object[..AtRest::Encrypted.body_len(unit) - 1]).await);
        }
        tokio::time::sleep(SETTLING).await;
        let meanwhile = round_trip().await;
        let gateway = Processes::of_node(&cluster.node("s3g-0"));
        println!("| {what} | {} MiB | {meanwhile} ms | {before} ms |", gateway.mebibytes("status", "VmHWM:"));
    }
}
