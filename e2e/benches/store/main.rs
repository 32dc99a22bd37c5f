//! The figures in docs/performance.md. Arguments name the benchmarks to run; none runs them all.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod basics;
mod missing_keys;
mod repair;
mod snapshots;

use std::time::Duration;

const MIB: usize = 1 << 20;
const ROUNDS: usize = 3;

/// The median, then the range.
fn spread(mut times: Vec<Duration>) -> String {
    times.sort();
    let seconds = |at: usize| times[at].as_secs_f64();
    format!("{:.2} s ({:.2} to {:.2})", seconds(times.len() / 2), seconds(0), seconds(times.len() - 1))
}

#[tokio::main]
async fn main() {
    const NAMES: [&str; 7] = ["start", "sync", "memory", "repair", "bootstrap", "diff", "missing-keys"];
    let wanted: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with("--")).collect();
    assert!(wanted.iter().all(|name| NAMES.contains(&name.as_str())), "the benchmarks are {NAMES:?}");
    for name in NAMES.into_iter().filter(|name| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name)) {
        println!("\n## {name}\n");
        match name {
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
