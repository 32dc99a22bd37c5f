//! How long a gateway that is told to stop waits for its requests. These gateways run outside `ozone local`, which
//! shortens that wait.

use std::process::Stdio;
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt, stream};
use ozone_e2e::{LocalCluster, S3Client, content, eventually, ozone_binary, until};
use rustix::process::{Pid, Signal, kill_process};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

use crate::MIB;
use crate::tokens::address;

const BUCKET: &str = "slow";
/// Far less than the default wait, and more than a busy machine needs to end a process.
const PROMPTLY: Duration = Duration::from_secs(20);

/// Starts a cluster, and takes its gateway away so that another can use the ports.
async fn cluster_without_gateway() -> LocalCluster {
    let cluster = LocalCluster::quick(1, "").await;
    cluster.s3().create_bucket(BUCKET).await.unwrap();
    cluster.kill("s3g-0").await;
    cluster
}

fn gateway_command(cluster: &LocalCluster) -> Command {
    let mut command = Command::new(ozone_binary());
    command.args(["s3g", "--name", "s3g-0", "--cluster-id", "unchecked"]);
    command.args(["scm", "om"].map(|role| format!("--{role}={role}-0={}", address(cluster, &format!("{role}-0")))));
    command.args([
        "--s3-listen",
        cluster.s3().authority(),
        "--ops-listen",
        "127.0.0.1:0",
        "--set",
        "s3g.drain-time=0s",
    ]);
    command.arg("--token-file").arg(cluster.dir().join("secrets/s3g-token"));
    command.env_remove("OZONE_STOP_SECONDS").stdout(Stdio::null()).stderr(Stdio::null()).kill_on_drop(true);
    command
}

async fn start(command: &mut Command, s3: &S3Client) -> Child {
    let gateway = command.spawn().unwrap();
    eventually("the gateway serves", async || s3.list(BUCKET).await).await;
    gateway
}

/// Sends SIGTERM, and waits until the gateway has closed its port.
async fn terminate(gateway: &Child, s3: &S3Client) {
    kill_process(Pid::from_raw(gateway.id().unwrap() as i32).unwrap(), Signal::TERM).unwrap();
    until("the port is closed", async || TcpStream::connect(s3.authority()).await.is_err(), |closed| *closed).await;
}

async fn assert_exits_promptly(mut gateway: Child) {
    assert!(tokio::time::timeout(PROMPTLY, gateway.wait()).await.unwrap().unwrap().success());
}

#[tokio::test]
async fn a_stopping_gateway_finishes_a_long_upload_and_a_long_download_and_then_exits() {
    const PIECES: usize = 140;
    const PAUSE: Duration = Duration::from_millis(250);
    let cluster = cluster_without_gateway().await;
    let s3 = cluster.s3();
    let gateway = start(&mut gateway_command(&cluster), &s3).await;
    // The download is far larger than the sockets' buffers, so the gateway is still sending near its end.
    let body = content(1, PIECES * MIB / 2);
    s3.put(BUCKET, "down", body.clone()).await.unwrap();
    let mut download = std::pin::pin!(s3.get_stream(BUCKET, "down").await.unwrap());
    let piece = content(2, 16 << 10);
    let pieces = stream::repeat(piece.clone()).take(PIECES).then(async |piece| {
        tokio::time::sleep(PAUSE).await;
        piece
    });
    let upload = s3.put_stream(BUCKET, "up", (PIECES * piece.len()) as u64, pieces.boxed());
    let read_slowly = async {
        let mut read = Vec::new();
        let mut stopped_at = None;
        while let Some(bytes) = download.try_next().await.unwrap() {
            read.extend(&bytes[..]);
            tokio::time::sleep(PAUSE.mul_f64(bytes.len() as f64 / (MIB / 2) as f64)).await;
            if stopped_at.is_none() && read.len() > 4 * MIB {
                terminate(&gateway, &s3).await;
                stopped_at = Some(Instant::now());
            }
        }
        assert!(read == body && stopped_at.unwrap().elapsed() > Duration::from_secs(25));
    };
    tokio::join!(upload, read_slowly).0.unwrap();
    assert_exits_promptly(gateway).await;
    cluster.start_node("s3g-0").await;
    assert!(cluster.s3().get(BUCKET, "up").await.unwrap() == piece.repeat(PIECES));
}

#[tokio::test]
async fn a_stopping_gateway_exits_when_it_is_idle_when_its_time_is_over_and_at_a_second_signal() {
    let cluster = cluster_without_gateway().await;
    let s3 = cluster.s3();
    let gateway = start(&mut gateway_command(&cluster), &s3).await;
    s3.put(BUCKET, "down", content(1, 32 * MIB)).await.unwrap();
    let _silent = TcpStream::connect(s3.authority()).await.unwrap();
    terminate(&gateway, &s3).await;
    assert_exits_promptly(gateway).await;

    for (seconds, signals) in [("1", 1), ("600", 2)] {
        let gateway = start(gateway_command(&cluster).env("OZONE_STOP_SECONDS", seconds), &s3).await;
        let unread = s3.get_stream(BUCKET, "down").await.unwrap();
        for _ in 0..signals {
            terminate(&gateway, &s3).await;
        }
        assert_exits_promptly(gateway).await;
        assert!(unread.try_collect::<Vec<_>>().await.is_err());
    }

    let refused = gateway_command(&cluster).env("OZONE_STOP_SECONDS", "10m").output().await.unwrap();
    crate::assert_refused(&refused, 1, "OZONE_STOP_SECONDS must be a whole number");
}
