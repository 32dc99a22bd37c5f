//! Measures what versioning costs requests, what a long history costs reads and listings, and the expiry of many keys.

mod expiry;

use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use http::Method;
use ozone_e2e::{LocalCluster, content};

use crate::driver::scatter;
use crate::fill::{KEY_BYTES, delete_keys, fill, fill_keys, most_keys};
use crate::turns::{Turn, Turns, close_rounds};
use crate::{percentile, rounds};

const OBJECT_BYTES: usize = 4096;
const OBJECTS: u64 = 1000;
const LISTINGS: usize = 11;

/// One OM takes a million keys in a fraction of the time that three take on the same cores.
const ONE_OM: [&str; 2] = ["--metadata-nodes", "1"];

async fn create_versioned(cluster: &LocalCluster, bucket: &str) {
    cluster.s3().create_bucket(bucket).await.unwrap();
    cluster.s3().set_versioning(bucket, "Enabled").await.unwrap();
}

/// Writes the objects that [`any_key`] names.
async fn put_objects(cluster: &LocalCluster, bucket: &str) {
    let s3 = cluster.s3();
    let put = async |number| s3.put(bucket, &format!("data/{number}"), content(number, OBJECT_BYTES)).await.unwrap();
    stream::iter(0..OBJECTS).for_each_concurrent(32, put).await;
}

fn any_key(number: u64) -> String {
    format!("data/{}", scatter(number) % OBJECTS)
}

async fn cost_of_versioning() {
    let buckets = ["plain", "versioned"];
    let cluster = LocalCluster::start(&[]).await;
    cluster.s3().create_bucket(buckets[0]).await.unwrap();
    create_versioned(&cluster, buckets[1]).await;
    for bucket in buckets {
        put_objects(&cluster, bucket).await;
    }
    let turns = Turns { cluster: &cluster, buckets, rounds: close_rounds(), length: Duration::from_millis(1200) };
    turns.print_head(["Without versions", "With versions"]);
    turns.compare("GET 4 KiB", [32, 0, OBJECT_BYTES], |turn| {
        turn.s3.request(Method::GET, turn.bucket, &any_key(turn.number))
    });
    turns.compare("PUT 4 KiB of a new key", [32, OBJECT_BYTES, 0], |turn| {
        turn.s3.request(Method::PUT, turn.bucket, &format!("new/{}-{}", scatter(turn.number), turn.round))
    });
    turns.compare("PUT 4 KiB over a key", [32, OBJECT_BYTES, 0], |turn| {
        turn.s3.request(Method::PUT, turn.bucket, &any_key(turn.number))
    });
}

/// Compares two buckets that differ only in how many versions their first key has.
async fn long_history(cluster: &LocalCluster, versions: u64) {
    const KEY: &str = "a/key";
    let buckets = ["single", "many"];
    let mut oldest = Vec::new();
    for bucket in buckets {
        create_versioned(cluster, bucket).await;
        oldest.push(cluster.s3().put_version(bucket, KEY, content(0, KEY_BYTES)).await.unwrap());
        fill_keys(cluster, bucket, 0..1000, |number| format!("b/{number}")).await;
    }
    fill_keys(cluster, buckets[1], 1..versions, |_| KEY.to_owned()).await;

    let get = |turn: Turn, key| turn.s3.request(Method::GET, turn.bucket, key);
    let list_versions = |turn: Turn| get(turn, "").query("versions", "");
    let turns = Turns { cluster, buckets, rounds: rounds(), length: Duration::from_millis(700) };
    turns.print_head(["One version", &format!("{versions} versions")]);
    turns.compare("GET of the latest version", [32, 0, KEY_BYTES], |turn| get(turn, KEY));
    turns.compare("GET of the oldest, by id", [32, 0, KEY_BYTES], |turn| {
        get(turn, KEY).query("versionId", &oldest[usize::from(turn.bucket == buckets[1])])
    });
    turns.compare("Listing the key and the next", [4, 0, 500], |turn| {
        get(turn, "").query("list-type", 2).query("max-keys", 2)
    });
    turns.compare("Listing its latest version", [4, 0, 500], |turn| list_versions(turn).query("max-keys", 1));
    turns.compare("Listing 1,000 versions", [4, 0, 200_000], list_versions);
    turns.compare("Listing versions by delimiter", [4, 0, 300], |turn| list_versions(turn).query("delimiter", "/"));
}

/// Times listings that must pass every deleted key to reach the one that is left.
async fn deleted_keys(cluster: &LocalCluster, keys: u64) {
    const BUCKET: &str = "deleted";
    let s3 = cluster.s3();
    create_versioned(cluster, BUCKET).await;
    fill(cluster, BUCKET, 0..keys).await;
    s3.put(BUCKET, "last/key", content(0, KEY_BYTES)).await.unwrap();
    delete_keys(&s3, BUCKET, 0..keys).await;

    println!("| Past {keys} delete markers | Median of {LISTINGS} | Slowest |\n|---|---|---|");
    let list = s3.request(Method::GET, BUCKET, "").query("list-type", 2);
    for (what, request) in [("A listing", list.clone()), ("A listing by delimiter", list.query("delimiter", "/"))] {
        let mut times = Vec::new();
        for _ in 0..LISTINGS {
            let started = Instant::now();
            let page = request.clone().send().await.unwrap();
            times.push(started.elapsed());
            assert!(page.all("KeyCount") == ["1"] && page.text().contains(">last/"), "{}", page.text());
        }
        println!("| {what} | {:.1} ms | {:.1} ms |", percentile(times.clone(), 50), percentile(times, 100));
    }
}

pub async fn run() {
    cost_of_versioning().await;
    println!();
    let cluster = LocalCluster::start(&ONE_OM).await;
    long_history(&cluster, most_keys() / 10).await;
    println!();
    deleted_keys(&cluster, most_keys() / 10).await;
    drop(cluster);
    println!();
    expiry::run().await;
}
