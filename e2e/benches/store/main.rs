//! The benchmarks behind docs/performance.md. Arguments name the ones to run; without arguments, all of them run.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod basics;
mod copies;
mod driver;
mod encryption;
mod erasure_coding;
mod fill;
mod fleet;
mod growth;
mod limits;
mod missing_keys;
mod peers;
mod policies;
mod processes;
mod repair;
mod slow_clients;
mod slow_datanode;
mod snapshots;
mod turns;
mod versions;

use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const MIB: usize = 1 << 20;
const ROUNDS: usize = 3;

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

/// Returns a percentile of the times, in milliseconds.
fn percentile(mut times: Vec<Duration>, percent: usize) -> f64 {
    times.sort();
    times[(times.len() - 1) * percent / 100].as_secs_f64() * 1000.0
}

#[tokio::main]
async fn main() {
    const NAMES: [&str; 19] = [
        "peers",
        "rates",
        "erasure-coding",
        "copy",
        "policy",
        "versions",
        "encryption",
        "growth",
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
    for name in NAMES.into_iter().filter(|name| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name)) {
        println!("\n## {name}\n");
        match name {
            "peers" => peers::compare().await,
            "rates" => peers::rates().await,
            "erasure-coding" => erasure_coding::run().await,
            "copy" => copies::run().await,
            "policy" => policies::run().await,
            "versions" => versions::run().await,
            "encryption" => encryption::run().await,
            "growth" => growth::run().await,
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
