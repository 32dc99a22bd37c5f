//! The fault campaign: clients use a cluster while a seed picks what goes wrong, and a checker judges what they saw.
//!
//! Each seed runs as root in network, mount and process namespaces of its own, so nothing reaches or outlives it.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod access;
mod clients;
mod cluster;
mod damage;
mod faults;
mod history;
mod locks;
mod many_parts;
mod network;
mod paths;
mod rules;
mod run;
mod sparse;
mod stalls;
mod trees;
mod values;
mod versions;
mod webhdfs;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use futures::{StreamExt, stream};
use ozone_e2e::{ozone_binary, root_launcher};
use serde::{Deserialize, Serialize};

use crate::history::Counts;

/// The environment variable that carries the plan into the namespaces.
const PLAN_VARIABLE: &str = "OZONE_CHAOS_PLAN";
/// How much longer than its faults a seed may take, for starting the cluster, healing it and checking it.
const OVERTIME: Duration = Duration::from_secs(600);

/// What one seed is to do, and where it keeps its files.
#[derive(Deserialize, Serialize)]
struct Plan {
    seed: u64,
    seconds: u64,
    binary: PathBuf,
    checker: PathBuf,
    dir: PathBuf,
}

fn setting(name: &str) -> Option<String> {
    std::env::var(format!("OZONE_CHAOS_{name}")).ok().filter(|value| !value.is_empty())
}

/// Prints a line at once. The test harness would hold back the output of `eprintln!` unless the test fails.
fn report(text: impl std::fmt::Display) {
    std::io::stderr().write_all(format!("{text}\n").as_bytes()).unwrap();
}

fn build_checker() -> PathBuf {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("checker/build");
    let output = std::process::Command::new(script).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "the checker does not build");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

/// Runs one seed in namespaces of its own. Returns its counts, or the seed if it failed.
async fn run_seed(plan: Plan) -> Result<Counts, u64> {
    let log = File::create(plan.dir.join("run.log")).unwrap();
    let mut command = tokio::process::Command::from(root_launcher());
    command.arg(format!("{PLAN_VARIABLE}={}", serde_json::to_string(&plan).unwrap()));
    command.arg("RUST_BACKTRACE=0");
    command.args(["timeout", "--signal=KILL", &(plan.seconds + OVERTIME.as_secs()).to_string()]);
    command.args(["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    command.arg(std::env::current_exe().unwrap()).args(["--exact", "one_seed", "--ignored", "--nocapture"]);
    let status = command.stdout(log.try_clone().unwrap()).stderr(log).status().await.unwrap();
    let counts = fs::read(plan.dir.join("counts.json")).ok().filter(|_| status.success());
    let Some(counts) = counts else {
        let log = fs::read_to_string(plan.dir.join("run.log")).unwrap();
        let cause: String = log
            .split_once("panicked at")
            .and_then(|(_, rest)| rest.split("\nnote: ").next())
            .unwrap_or("it took too long")
            .chars()
            .take(600)
            .collect();
        report(format!("seed {} FAILED, and its logs are in {}: {cause}", plan.seed, plan.dir.display()));
        return Err(plan.seed);
    };
    report(format!("seed {} passed", plan.seed));
    assert!(root_launcher().args(["rm", "-r"]).arg(&plan.dir).status().unwrap().success());
    Ok(serde_json::from_slice(&counts).unwrap())
}

/// `make chaos` sets the `OZONE_CHAOS_` variables. Without them, this test runs one short seed.
#[tokio::test]
async fn no_fault_costs_an_acknowledged_write_or_shows_a_stale_one() {
    let seeds = setting("SEEDS").unwrap_or_else(|| "4".to_owned());
    let (first, last) = seeds.split_once('-').unwrap_or((&seeds, &seeds));
    let [first, last] = [first, last].map(|seed| seed.parse::<u64>().expect("SEEDS is a number, or FIRST-LAST"));
    let number = |name, default| setting(name).map_or(default, |text| text.parse::<u64>().expect(name));
    let binary = setting("BINARY").map_or_else(ozone_binary, PathBuf::from);
    let checker = build_checker();
    let plan = |seed| Plan {
        seed,
        seconds: number("SECONDS", 20),
        binary: binary.clone(),
        checker: checker.clone(),
        dir: tempfile::Builder::new().prefix(&format!("ozone-chaos-{seed}-")).tempdir().unwrap().keep(),
    };
    let runs = stream::iter(first..=last).map(plan).map(run_seed).buffer_unordered(number("JOBS", 1).max(1) as usize);
    let mut total = Counts::new();
    let mut failed = Vec::new();
    for outcome in runs.collect::<Vec<_>>().await {
        match outcome {
            Ok(counts) => counts.into_iter().for_each(|(name, count)| *total.entry(name).or_default() += count),
            Err(seed) => failed.push(seed),
        }
    }
    total.iter().for_each(|(name, count)| report(format!("{count:>9} {name}")));
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    // The faults of one seed may fail every copy. A campaign with a seed of each scenario must have made some.
    if last >= first + 3 {
        for name in [
            "CopyObject succeeded",
            "UploadPartCopy succeeded",
            "blocks shared after the faults",
            "PUT under a new policy allowed",
            "PUT under an ended policy denied",
            "bucket setting refused before finalization",
            "versioned DELETE by id answered",
            "versions that moved to the cold class",
            "versions that expired",
            "attempt on a locked version refused",
            "master keys taken into use",
            "replicas compacted during the faults",
            "tombstone logs after the faults",
            "GET across many parts answered",
            "append succeeded",
            "race of two appends with one winner",
            "rename of a file succeeded",
            "rename of a directory succeeded",
            "removal of a directory succeeded",
            "WebHDFS RENAME succeeded",
            "rename, append or layout refused before finalization",
            "PUT that stalled answered",
            "uploads that changed to small chunks",
            "reads that a follower served",
            "calls on direct connections",
            "bytes written past the page cache",
        ] {
            assert!(total.get(name).is_some_and(|count| *count > 0), "the campaign counted none of: {name}");
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "the campaign runs this, in namespaces of its own"]
async fn one_seed() {
    let plan: Plan = serde_json::from_str(&std::env::var(PLAN_VARIABLE).expect("only the campaign runs this")).unwrap();
    assert_eq!(std::process::id(), 1, "this would change the machine's own network");
    fs::write(plan.dir.join("counts.json"), serde_json::to_vec(&run::run(&plan).await).unwrap()).unwrap();
}
