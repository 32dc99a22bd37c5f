//! Measures rebuilding an OM under writes, and a diff between snapshots, each at two sizes.

use std::time::{Duration, Instant};

use futures::future::join_all;
use ozone_e2e::{LocalCluster, content, until};
use ozone_proto::{DiffRequest, Role};

use crate::{MIB, percentile};

const BUCKET: &str = "bench";
const SNAPSHOTS: u64 = 20;
const WRITERS: u64 = 4;
const USUAL_TIME: Duration = Duration::from_secs(10);
const DIFF_ROUNDS: usize = 101;

/// Sends small PUTs while `work` runs, and returns their latencies.
async fn write_during(cluster: &LocalCluster, work: impl Future<Output = ()>) -> Vec<Duration> {
    let s3 = cluster.s3();
    let times = std::cell::RefCell::new(Vec::new());
    let writer = async |writer: u64| {
        for number in 0..1_000_000 {
            let started = Instant::now();
            s3.put(BUCKET, &format!("{writer}-{}", number % 100), content(number, 4096)).await.unwrap();
            times.borrow_mut().push(started.elapsed());
        }
    };
    tokio::select! {
        () = work => {}
        _ = join_all((0..WRITERS).map(writer)) => panic!("the work did not end"),
    }
    times.into_inner()
}

pub async fn bootstrap() {
    println!("| Keys | Leader's state | Sent | Time | Under the lock | Usual p99 | p99 meanwhile | Ratio |");
    println!("|---|---|---|---|---|---|---|---|");
    for keys in [20_000, 200_000] {
        let cluster = LocalCluster::start(&["--set", "om.log-retain-entries=5000"]).await;
        cluster.s3().create_bucket(BUCKET).await.unwrap();
        for part in 0..SNAPSHOTS {
            cluster.add_metadata(BUCKET, part * keys / SNAPSHOTS..(part + 1) * keys / SNAPSHOTS, 1000).await;
            cluster.ozone(&["snapshot", "create", BUCKET, &part.to_string()]).await;
        }
        let leader = cluster.leader("om").await;
        let member = cluster.followers("om").await.remove(0);
        let usual = percentile(write_during(&cluster, tokio::time::sleep(USUAL_TIME)).await, 99);
        cluster.kill(&member).await;
        cluster.empty_folder(&member);

        let started = Instant::now();
        let state_mib = cluster.state_bytes(&leader) / MIB as u64;
        let rejoin = async {
            cluster.start_node(&member).await;
            until("it has rejoined", async || cluster.ops(&member, "/readyz").await, |answer| answer.contains(" 200 "))
                .await;
        };
        let meanwhile = percentile(write_during(&cluster, rejoin).await, 99);
        let seconds = started.elapsed().as_secs_f64();
        let ratio = meanwhile / usual;
        let sent_mib = cluster.metric(&leader, "ozone_raft_checkpoint_sent_bytes").await / MIB as u64;
        let lock_ms = cluster.metric(&leader, "ozone_raft_checkpoint_lock_microseconds").await / 1000;
        println!(
            "| {keys} | {state_mib} MiB | {sent_mib} MiB | {seconds:.1} s | {lock_ms} ms | {usual:.1} ms | {meanwhile:.1} ms | {ratio:.2} |"
        );
    }
}

pub async fn diff() {
    let cluster = LocalCluster::start(&["--metadata-nodes", "1", "--datanodes", "1"]).await;
    let s3 = cluster.s3();
    let om = cluster.client(Role::Admin).om().clone();
    println!("| Keys in the bucket | A diff of 100 changes | With the command's start |\n|---|---|---|");
    for keys in [100_000, 1_000_000] {
        let bucket = format!("keys-{keys}");
        s3.create_bucket(&bucket).await.unwrap();
        cluster.add_metadata(&bucket, 0..keys, 0).await;
        let from = om.create_snapshot(&bucket, "from").await.unwrap().id;
        for number in (0..keys).step_by(keys as usize / 100) {
            cluster.add_metadata(&bucket, number..number + 1, 2).await;
        }
        let to = om.create_snapshot(&bucket, "to").await.unwrap().id;
        let mut calls = Vec::new();
        let mut commands = Vec::new();
        for _ in 0..DIFF_ROUNDS {
            let request = DiffRequest { bucket: bucket.clone(), from, to, after: String::new() };
            let started = Instant::now();
            assert_eq!(om.diff_snapshots(request).await.unwrap().entries.len(), 100);
            calls.push(started.elapsed());
            let started = Instant::now();
            assert!(cluster.try_ozone(&["snapshot", "diff", &bucket, "from", "to"]).await.status.success());
            commands.push(started.elapsed());
        }
        println!("| {keys} | {:.2} ms | {:.1} ms |", percentile(calls, 50), percentile(commands, 50));
    }
}
