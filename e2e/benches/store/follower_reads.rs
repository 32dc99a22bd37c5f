//! Measures what a read costs OM's leader, when followers serve the reads and when the leader does.

use ozone_e2e::{LocalCluster, S3Client, content};

use crate::driver::{BUCKET, Measure, Workload, get, list, scatter};
use crate::processes::Processes;
use crate::{median, ratio, rounds, verdict};

const OBJECT_BYTES: usize = 4096;
const OBJECTS: u64 = 1000;

/// The figures of one workload on one cluster, with a value for each round.
#[derive(Default)]
struct Figures {
    per_second: Vec<f64>,
    leader_cpu_us: Vec<f64>,
    cpu_us: Vec<f64>,
}

async fn start(follower_reads: bool) -> LocalCluster {
    let cluster = LocalCluster::start(&["--set", &format!("s3g.follower-reads={follower_reads}")]).await;
    let s3 = cluster.s3();
    s3.create_bucket(BUCKET).await.unwrap();
    for number in 0..OBJECTS {
        s3.put(BUCKET, &number.to_string(), content(number, OBJECT_BYTES)).await.unwrap();
    }
    // The first read makes the gateway look for the followers.
    s3.get(BUCKET, "0").await.unwrap();
    cluster
}

async fn add_round(cluster: &LocalCluster, workload: Workload<'_>, figures: &mut Figures) {
    let leader = Processes::of_node(&cluster.node(&cluster.leader("om").await));
    let all = Processes::of(cluster);
    let before = [&leader, &all].map(Processes::cpu_time);
    let Measure { per_second, cpu_us, .. } = workload.measure(&cluster.s3(), &all);
    let leaders_share = (leader.cpu_time() - before[0]).div_duration_f64(all.cpu_time() - before[1]);
    figures.per_second.push(per_second);
    figures.leader_cpu_us.push(cpu_us * leaders_share);
    figures.cpu_us.push(cpu_us);
}

fn print_row(what: &str, on_leader: &[f64], on_followers: &[f64], target: &str) {
    let [before, after] = [on_leader, on_followers].map(|values| median(values.iter().copied()));
    println!("| {what} | {before:.0} | {after:.0} | {} | {target} |", ratio(on_followers, on_leader));
}

pub async fn run() {
    let clusters = [start(false).await, start(true).await];
    let get_one = |s3: &S3Client, number| get(s3, &(scatter(number) % OBJECTS).to_string());
    let gets = Workload { connections: 32, sends: 0, receives: OBJECT_BYTES, request: &get_one };
    let listings = Workload { connections: 4, sends: 0, receives: OBJECTS as usize, request: &|s3, _| list(s3) };
    println!("| Median of {} | The leader reads | Followers read | Ratio | Target |\n|---|---|---|---|---|", rounds());
    for (name, workload) in [("GET 4 KiB, 32 connections", gets), ("List 1,000 keys, 4 connections", listings)] {
        let mut figures = [Figures::default(), Figures::default()];
        for round in 0..rounds() {
            // The order alternates, so that neither cluster always follows the other.
            for position in [round % 2, (round + 1) % 2] {
                add_round(&clusters[position], workload, &mut figures[position]).await;
            }
        }
        let [off, on] = &figures;
        let left = median(on.leader_cpu_us.iter().zip(&off.leader_cpu_us).map(|(on, off)| on / off));
        let target = verdict("0.5×", left <= 0.5);
        print_row(&format!("{name}: the leader's CPU a request, µs"), &off.leader_cpu_us, &on.leader_cpu_us, &target);
        print_row(&format!("{name}: all CPU a request, µs"), &off.cpu_us, &on.cpu_us, "");
        print_row(&format!("{name}: requests a second"), &off.per_second, &on.per_second, "");
    }
}
