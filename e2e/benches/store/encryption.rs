//! Measures what SSE-S3 costs small and large requests, and how much the datanodes read for a range of one byte.

use std::time::Duration;

use futures::{StreamExt, stream};
use http::Method;
use ozone_e2e::{AtRest, LocalCluster, content};
use ozone_proto::{SEGMENT_BYTES, SEGMENT_TAG_BYTES};

use crate::MIB;
use crate::driver::scatter;
use crate::turns::{Turn, Turns, close_rounds};

const BUCKETS: [&str; 2] = ["plain", "encrypted"];
const SMALL_BYTES: usize = 4096;
const SMALL_OBJECTS: u64 = 1000;
const LARGE_BYTES: usize = 16 * MIB;
const LARGE_OBJECTS: u64 = 4;
const RANGES: u64 = 100;

/// Returns the most bytes that the datanodes read for one byte of a large encrypted object.
async fn most_read_for_one_byte(cluster: &LocalCluster) -> u64 {
    let datanodes: Vec<_> = cluster.names().into_iter().filter(|name| name.starts_with("dn-")).collect();
    let read_bytes = async || {
        let of_each = stream::iter(&datanodes).then(|node| cluster.metric(node, "ozone_datanode_read_bytes"));
        of_each.fold(0, async |sum, bytes| sum + bytes).await
    };
    let body = content(0, LARGE_BYTES);
    let edges = [0, SEGMENT_BYTES - 1, SEGMENT_BYTES, 64 * SEGMENT_BYTES - 1, LARGE_BYTES as u64 - 1];
    let mut most = 0;
    for at in (0..RANGES).map(|number| scatter(number) % LARGE_BYTES as u64).chain(edges) {
        let before = read_bytes().await;
        let request =
            cluster.s3().request(Method::GET, BUCKETS[1], "large/0").header("range", format!("bytes={at}-{at}"));
        assert_eq!(request.send().await.unwrap().body[..], [body[at as usize]]);
        most = most.max(read_bytes().await - before);
    }
    most
}

pub async fn run() {
    // Replaced objects are freed at once, or the large PUTs would fill the disk.
    let cluster = LocalCluster::start(&["--set", &format!("om.delete-after=1s,{}", AtRest::Plain.setting())]).await;
    let s3 = cluster.s3();
    for bucket in BUCKETS {
        s3.create_bucket(bucket).await.unwrap();
    }
    s3.encrypt_by_default(BUCKETS[1]).await.unwrap();
    for bucket in BUCKETS {
        for (folder, objects, bytes) in [("small", SMALL_OBJECTS, SMALL_BYTES), ("large", LARGE_OBJECTS, LARGE_BYTES)] {
            let put =
                async |number| s3.put(bucket, &format!("{folder}/{number}"), content(number, bytes)).await.unwrap();
            stream::iter(0..objects).for_each_concurrent(32, put).await;
        }
        let head = s3.request(Method::HEAD, bucket, "large/0").send().await.unwrap();
        assert_eq!(head.header("x-amz-server-side-encryption").is_some(), bucket == BUCKETS[1]);
    }
    let most_read = most_read_for_one_byte(&cluster).await;

    let get = |turn: Turn, folder, objects| {
        turn.s3.request(Method::GET, turn.bucket, &format!("{folder}/{}", scatter(turn.number) % objects))
    };
    let put = |turn: Turn, key: String| turn.s3.request(Method::PUT, turn.bucket, &key);
    let turns =
        Turns { cluster: &cluster, buckets: BUCKETS, rounds: close_rounds(), length: Duration::from_millis(1500) };
    turns.print_head(["Unencrypted", "SSE-S3"]);
    turns.compare("GET 4 KiB, 32 connections", [32, 0, SMALL_BYTES], |turn| get(turn, "small", SMALL_OBJECTS));
    turns.compare("GET 16 MiB, 4 connections", [4, 0, LARGE_BYTES], |turn| get(turn, "large", LARGE_OBJECTS));
    turns.compare("PUT 4 KiB, 32 connections", [32, SMALL_BYTES, 0], |turn| {
        put(turn, format!("new/{}-{}", scatter(turn.number), turn.round))
    });
    turns.compare("PUT 16 MiB, 4 connections", [4, LARGE_BYTES, 0], |turn| {
        put(turn, format!("replaced/{}", turn.number % LARGE_OBJECTS))
    });
    let segments = most_read as f64 / (SEGMENT_BYTES + SEGMENT_TAG_BYTES) as f64;
    println!("\nFor a range of one byte, the datanodes read at most {most_read} bytes, or {segments:.1} segments.");
}
