//! `local stop` and `local start`, and the socket through which they reach the supervisor.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixListener, UnixStream};

use super::layout::{Layout, LocalNode};
use crate::output::Output;

pub const STOP_LIMIT: Duration = Duration::from_secs(30);
/// A member whose group has no majority is started all the same, and gets ready when the others are back.
const READY_LIMIT: Duration = Duration::from_secs(8);
const POLL_PAUSE: Duration = Duration::from_millis(25);
const CALL_LIMIT: Duration = Duration::from_secs(5);
const MAX_MESSAGE_BYTES: u64 = 16 << 10;

#[derive(Serialize, Deserialize)]
pub enum Order {
    Start,
    StartWith(PathBuf),
    Stop,
    Kill,
    Describe,
}

/// The node's process id if it runs, or why the order failed.
pub type Answer = Result<Option<u32>, String>;

/// A socket's path may have 107 bytes, so it is reached through its open folder, however deep that is.
fn socket_path(layout: &Layout) -> std::io::Result<(File, PathBuf)> {
    let folder = File::open(layout.secrets_dir())?;
    let path = format!("/proc/self/fd/{}/control", folder.as_raw_fd()).into();
    Ok((folder, path))
}

pub fn listen(layout: &Layout) -> std::io::Result<UnixListener> {
    let (_folder, path) = socket_path(layout)?;
    if path.exists() {
        std::fs::remove_file(&path)?;
    }
    UnixListener::bind(path)
}

pub async fn send(stream: &mut UnixStream, message: &impl Serialize) -> anyhow::Result<()> {
    stream.write_all(&serde_json::to_vec(message)?).await?;
    Ok(stream.shutdown().await?)
}

pub async fn receive<T: serde::de::DeserializeOwned>(stream: &mut UnixStream) -> anyhow::Result<T> {
    let mut bytes = Vec::new();
    tokio::time::timeout(CALL_LIMIT, stream.take(MAX_MESSAGE_BYTES).read_to_end(&mut bytes)).await??;
    Ok(serde_json::from_slice(&bytes)?)
}

async fn order(layout: &Layout, order: Order, node: &LocalNode) -> anyhow::Result<Option<u32>> {
    let not_running =
        || format!("the cluster in {} is not running; start it with `ozone local up`", layout.dir.display());
    let (_folder, path) = socket_path(layout).with_context(not_running)?;
    let mut stream = UnixStream::connect(path).await.with_context(not_running)?;
    send(&mut stream, &(order, &node.name)).await?;
    receive::<Answer>(&mut stream).await?.map_err(anyhow::Error::msg)
}

pub async fn is_ready(node: &LocalNode) -> bool {
    let ask = async {
        let mut stream = TcpStream::connect(("127.0.0.1", node.ops_port)).await?;
        stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await?;
        let mut status = [0; 12];
        stream.read_exact(&mut status).await.map(|_| status.ends_with(b"200"))
    };
    matches!(tokio::time::timeout(CALL_LIMIT, ask).await, Ok(Ok(true)))
}

/// The end of a node's log, where it says why it stopped.
pub fn last_words(layout: &Layout, node: &LocalNode) -> String {
    let path = layout.log_file(node);
    let log = std::fs::read(&path).unwrap_or_default();
    let last_line =
        String::from_utf8_lossy(log.trim_ascii_end().rsplit(|byte| *byte == b'\n').next().unwrap_or_default());
    format!("{} (see {})", last_line.trim_start_matches("error: "), path.display())
}

pub async fn stop(layout: &Layout, name: &str, output: Output) -> anyhow::Result<()> {
    let (node, started) = (layout.node(name)?, Instant::now());
    order(layout, Order::Stop, node).await?;
    while order(layout, if started.elapsed() < STOP_LIMIT { Order::Describe } else { Order::Kill }, node)
        .await?
        .is_some()
    {
        tokio::time::sleep(POLL_PAUSE).await;
    }
    output.show(&json!({"name": node.name, "pid": null}), |_| format!("{} has stopped.", node.name))
}

/// Waits for the node to get ready or to end. Gives its process id if it runs, and whether it is ready.
async fn watch(layout: &Layout, node: &LocalNode) -> anyhow::Result<(Option<u32>, bool)> {
    let started = Instant::now();
    loop {
        let (ready, pid) = (is_ready(node).await, order(layout, Order::Describe, node).await?);
        if ready || pid.is_none() || started.elapsed() > READY_LIMIT {
            return Ok((pid, ready));
        }
        tokio::time::sleep(POLL_PAUSE).await;
    }
}

pub async fn start(layout: &Layout, name: &str, binary: Option<PathBuf>, output: Output) -> anyhow::Result<()> {
    let node = layout.node(name)?;
    let find = |path: PathBuf| path.canonicalize().with_context(|| format!("cannot find {}", path.display()));
    let binary = binary.map(find).transpose()?;
    // A process that was killed a moment ago may not be gone yet, so one that is there is watched first.
    let (mut pid, mut ready) = watch(layout, node).await?;
    if pid.is_none() {
        order(layout, binary.map_or(Order::Start, Order::StartWith), node).await?;
        (pid, ready) = watch(layout, node).await?;
    } else if binary.is_some() {
        bail!("{} is running; stop it first", node.name);
    }
    let Some(pid) = pid else { bail!("{} did not start: {}", node.name, last_words(layout, node)) };
    let state = if ready { "is ready" } else { "has started, and is not ready yet" };
    output.show(&json!({"name": node.name, "pid": pid, "ready": ready}), |_| format!("{} {state}.", node.name))
}
