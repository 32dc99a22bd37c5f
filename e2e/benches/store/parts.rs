//! Measures whether a HEAD or a one-byte GET costs more for an object of many parts.

use std::time::Duration;

use futures::{StreamExt, stream};
use http::Method;
use ozone_core::limits::ADMIN_USER;
use ozone_e2e::s3::completion;
use ozone_e2e::{LocalCluster, S3Client, content};
use ozone_proto::{Role, Target, Wanted};
use tonic_prost::prost::Message;

use crate::driver::{BUCKET, Workload, scatter};
use crate::processes::Processes;
use crate::{MIB, at_least, median, ratio, rounds};

const PART_BYTES: usize = 5 * MIB;
/// The others are compared with the first. Each object is named by its number of parts.
const PART_COUNTS: [u32; 3] = [1, 300, 10_000];
const MEASURED: Duration = Duration::from_secs(2);
const TARGET: f64 = 0.9;

/// Makes an object whose parts all share the blocks of one source, so that it takes no disk.
async fn assemble(s3: &S3Client, parts: u32) {
    let request = |method| s3.request(method, BUCKET, &parts.to_string());
    let id = request(Method::POST).query("uploads", "").send().await.unwrap().first("UploadId").unwrap();
    let copy = async |number: u32| {
        let copy = request(Method::PUT).query("uploadId", &id).query("partNumber", number);
        (number, copy.copy_of(BUCKET, "source").send_copy().await.unwrap())
    };
    let copied: Vec<_> = stream::iter(1..=parts).map(copy).buffered(32).collect().await;
    request(Method::POST).query("uploadId", &id).body(completion(&copied)).send().await.unwrap();
}

fn size_of(parts: u32) -> u64 {
    u64::from(parts) * PART_BYTES as u64
}

/// The size of OM's reply to the lookup that a gateway makes for this request, in the middle of the object.
async fn reply_bytes(cluster: &LocalCluster, method: &Method, parts: u32) -> usize {
    let middle = size_of(parts) / 2;
    let wanted = if method == Method::HEAD { Wanted::default() } else { Wanted::range(middle, middle + 1) };
    let target = Target { wanted: Some(wanted), ..Target::new(ADMIN_USER, BUCKET, &parts.to_string()) };
    cluster.client(Role::Gateway).om().key(target).await.unwrap().encoded_len()
}

fn rate(cluster: &LocalCluster, method: &Method, parts: u32) -> f64 {
    let is_get = method == Method::GET;
    let request = |s3: &S3Client, number| {
        let request = s3.request(method.clone(), BUCKET, &parts.to_string());
        let position = scatter(number) % size_of(parts);
        if is_get { request.header("range", format!("bytes={position}-{position}")) } else { request }
    };
    let workload = Workload { connections: 32, sends: 0, receives: usize::from(is_get), request: &request };
    workload.measure_for(MEASURED, &cluster.s3(), &Processes(Vec::new())).per_second
}

pub async fn run() {
    let cluster = LocalCluster::start(&[]).await;
    let s3 = cluster.s3();
    s3.create_bucket(BUCKET).await.unwrap();
    s3.put(BUCKET, "source", content(1, PART_BYTES)).await.unwrap();
    for parts in PART_COUNTS {
        assemble(&s3, parts).await;
    }

    println!("| Request | Parts | Bytes from OM | A second | To 1 part | Target |\n|---|---|---|---|---|---|");
    for (description, method) in [("HEAD", Method::HEAD), ("GET of one byte", Method::GET)] {
        let mut rates = PART_COUNTS.map(|_| Vec::new());
        for round in 0..rounds() {
            // Each round starts with another object, so that none always follows the same one.
            for position in (round..round + PART_COUNTS.len()).map(|turn| turn % PART_COUNTS.len()) {
                rates[position].push(rate(&cluster, &method, PART_COUNTS[position]));
            }
        }
        for (parts, of_object) in PART_COUNTS.into_iter().zip(&rates) {
            println!(
                "| {description} | {parts} | {} | {:.0} | {} | {} |",
                reply_bytes(&cluster, &method, parts).await,
                median(of_object.iter().copied()),
                ratio(of_object, &rates[0]),
                at_least(TARGET, of_object, &rates[0]),
            );
        }
    }
}
