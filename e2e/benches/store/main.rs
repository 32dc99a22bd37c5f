//! The benchmarks behind docs/performance.md. Arguments name the ones to run; without arguments, all of them run.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod basics;
mod copies;
mod directories;
mod driver;
mod encryption;
mod erasure_coding;
mod fill;
mod fleet;
mod follower_reads;
mod growth;
mod limits;
mod missing_keys;
mod parts;
mod peers;
mod policies;
mod processes;
mod repair;
mod slow_clients;
mod slow_datanode;
mod snapshot_readers;
mod snapshots;
mod space;
mod turns;
mod versions;

use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const MIB: usize = 1 << 20;

/// The number of rounds that `OZONE_BENCH_ROUNDS` asks for, or else `usual`.
fn rounds_or(usual: usize) -> usize {
    std::env::var("OZONE_BENCH_ROUNDS").map_or(usual, |rounds| rounds.parse::<usize>().unwrap()).max(1)
}

fn rounds() -> usize {
    rounds_or(3)
}

/// Formats the median of the times, followed by their range.
fn median_and_range(mut times: Vec<Duration>) -> String {
    times.sort();
    let seconds = |at: usize| times[at].as_secs_f64();
    format!("{:.2} s ({:.2} to {:.2})", seconds(times.len() / 2), seconds(0), seconds(times.len() - 1))
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Divides `of` by `to` round by round, and formats the median ratio followed by the range.
fn ratio(of: &[f64], to: &[f64]) -> String {
    let ratios = || of.iter().zip(to).map(|(of, to)| of / to);
    let least = ratios().fold(f64::MAX, f64::min);
    let most = ratios().fold(0.0, f64::max);
    format!("{:.2}× ({least:.2} to {most:.2})", median(ratios()))
}

/// Formats a target, followed by whether it is met.
fn verdict(target: &str, is_met: bool) -> String {
    format!("{target}, {}", if is_met { "met" } else { "missed" })
}

/// Formats a target that the median ratio of `of` to `to` must reach, followed by whether it does.
fn at_least(target: f64, of: &[f64], to: &[f64]) -> String {
    verdict(&format!("{target}×"), median(of.iter().zip(to).map(|(of, to)| of / to)) >= target)
}

/// Returns a percentile of the times, in milliseconds.
fn percentile(mut times: Vec<Duration>, percent: usize) -> f64 {
    times.sort();
    times[(times.len() - 1) * percent / 100].as_secs_f64() * 1000.0
}

#[tokio::main]
async fn main() {
    const NAMES: &[&str] = &[
        "peers",
        "rates",
        "tls",
        "erasure-coding",
        "copy",
        "policy",
        "versions",
        "directories",
        "encryption",
        "growth",
        "parts",
        "snapshot-readers",
        "space",
        "follower-reads",
        "slow-clients",
        "slow-datanode",
        "limits",
        "fleet",
        "start",
        "sync",
        "memory",
        "repair",
        "bootstrap",
        "diff",
        "missing-keys",
    ];
    let wanted: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with("--")).collect();
    assert!(wanted.iter().all(|name| NAMES.contains(&name.as_str())), "the benchmarks are {NAMES:?}");
    // Raise the limit on open files, because some benchmarks open a thousand connections.
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    for name in NAMES.iter().copied().filter(|name| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name)) {
        // Inside the namespace of `peers`, the process outside has printed the heading.
        if !peers::network::is_inside() {
            println!("\n## {name}\n");
        }
        match name {
            "peers" => peers::compare().await,
            "rates" => peers::rates().await,
            "tls" => peers::tls().await,
            "erasure-coding" => erasure_coding::run().await,
            "copy" => copies::run().await,
            "policy" => policies::run().await,
            "versions" => versions::run().await,
            "directories" => directories::run().await,
            "encryption" => encryption::run().await,
            "growth" => growth::run().await,
            "parts" => parts::run().await,
            "snapshot-readers" => snapshot_readers::run().await,
            "space" => space::run().await,
            "follower-reads" => follower_reads::run().await,
            "slow-clients" => slow_clients::run().await,
            "slow-datanode" => slow_datanode::run().await,
            "limits" => limits::run().await,
            "fleet" => fleet::run().await,
            "start" => basics::start().await,
            "sync" => basics::sync().await,
            "memory" => basics::memory().await,
            "bootstrap" => snapshots::bootstrap().await,
            "diff" => snapshots::diff().await,
            "missing-keys" => missing_keys::run().await,
            _ => repair::run().await,
        }
    }
}
