//! Sends HTTP requests to the pods' ops port, which serves their metrics and probes.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::cluster::observed::pods::PodView;

const POD_TIMEOUT: Duration = Duration::from_secs(5);
const TOTAL_TIMEOUT: Duration = Duration::from_secs(12);
const PODS_ASKED_AT_ONCE: usize = 32;
const MAX_ANSWER_BYTES: u64 = 8 << 20;

pub enum Answer {
    Found(String),
    /// The pod's release has no such route.
    NotFound,
}

/// Sends `GET path` to each pod, and returns the answers by pod name. Pods that do not answer in time are left out.
pub async fn ask_each(pods: impl Iterator<Item = &PodView>, path: &str) -> BTreeMap<String, Answer> {
    let asked: Vec<_> =
        pods.filter_map(|pod| Some((pod.name.clone(), SocketAddr::new(pod.address?, pod.ops_port)))).collect();
    stream::iter(asked)
        .map(|(name, address)| async move { Some((name, timeout(POD_TIMEOUT, ask(address, path)).await.ok()??)) })
        .buffer_unordered(PODS_ASKED_AT_ONCE)
        .take_until(sleep(TOTAL_TIMEOUT))
        .filter_map(std::future::ready)
        .collect()
        .await
}

async fn ask(address: SocketAddr, path: &str) -> Option<Answer> {
    let mut stream = TcpStream::connect(address).await.ok()?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.ok()?;
    let mut response = String::new();
    stream.take(MAX_ANSWER_BYTES).read_to_string(&mut response).await.ok()?;
    let (head, body) = response.split_once("\r\n\r\n")?;
    match head.split(' ').nth(1)? {
        "200" => Some(Answer::Found(body.to_owned())),
        "404" => Some(Answer::NotFound),
        _ => None,
    }
}
