//! Runs the comparison in a network namespace of its own. MinIO's servers must find each other at an address outside
//! 127.0.0.0/8, and only there can loopback have one. Every store and the load run in it alike, on fixed ports.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// The second address of the namespace's loopback interface.
pub const ADDRESS: &str = "10.77.0.1";
/// This variable is set only inside the namespace. It names the folder that holds `weed` and `minio`.
const PROGRAMS: &str = "OZONE_BENCH_PEERS_INSIDE";

fn script(name: &str) -> Command {
    Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts").join(name))
}

pub fn is_inside() -> bool {
    std::env::var_os(PROGRAMS).is_some()
}

pub fn program(name: &str) -> PathBuf {
    Path::new(&std::env::var_os(PROGRAMS).expect("a peer runs only inside the namespace")).join(name)
}

/// Installs the peers while there is still a network, and then runs the benchmark `peers` again in a new namespace.
pub fn run_inside() {
    let installed = script("peers").stderr(Stdio::inherit()).output().unwrap();
    assert!(installed.status.success(), "the peers are not installed");
    let programs = String::from_utf8(installed.stdout).unwrap();
    let mut command = script("own-network");
    command.arg(ADDRESS).arg(std::env::current_exe().unwrap()).arg("peers").env(PROGRAMS, programs.trim());
    assert!(command.status().unwrap().success(), "the comparison with the peers failed, for the reason above");
}
