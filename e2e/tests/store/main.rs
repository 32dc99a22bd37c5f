//! Tests of real processes, started by `ozone local up`.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod addresses;
mod backups;
mod balancing;
mod bootstrap;
mod commands;
mod console;
mod deletion;
mod directories;
mod disks;
mod encryption;
mod erasure_coding;
mod faults;
mod fixtures;
mod fs;
mod identities;
mod import;
mod local;
mod manual;
mod master_key;
mod metadata;
mod metadata_faults;
mod missing_keys;
mod monitoring;
mod package;
mod reconciliation;
mod replication;
mod rewind;
mod s3;
mod scaling;
mod scm_loss;
mod security;
mod slowness;
mod snapshots;
mod space;
mod tokens;
mod tracing;
mod upgrades;
mod versions;
mod volume_faults;
mod webhdfs;

const MIB: usize = 1 << 20;
const DATANODES: [&str; 3] = ["dn-0", "dn-1", "dn-2"];

/// Checks a failed command's exit code, and that its message has these words.
#[track_caller]
fn assert_refused(output: &std::process::Output, code: i32, words: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(code) && message.contains(words), "{}: {message}", output.status);
}
