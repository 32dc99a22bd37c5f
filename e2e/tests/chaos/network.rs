//! A network namespace for each node, on one bridge, and the rules that drop their packets.

use std::io::Write;
use std::process::{Command, Stdio};

pub const NODE_PORT: u16 = 9860;

/// The clients are at the bridge itself.
const BRIDGE: &str = "192.0.2.254/24";

pub fn address(node: usize) -> String {
    format!("192.0.2.{}", node + 1)
}

/// A node listens on this or on its first address in turn, as a pod has a new one after each restart.
pub fn second_address(node: usize) -> String {
    format!("192.0.2.{}", node + 101)
}

/// The command's arguments run in the node's namespace.
pub fn enter(node: usize) -> Command {
    let mut command = Command::new("nsenter");
    command.arg(format!("--net=/run/netns/{node}"));
    command
}

fn feed(command: &mut Command, script: &str) {
    let mut child = command.stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
    assert!(child.wait().unwrap().success(), "{command:?}: {script}");
}

pub fn build(nodes: usize) {
    assert!(Command::new("mount").args(["-t", "tmpfs", "tmpfs", "/run"]).status().unwrap().success());
    let mut script = format!("link set lo up\nlink add hub up type bridge\naddress add {BRIDGE} dev hub\n");
    for node in 0..nodes {
        script += &format!("netns add {node}\nlink add to{node} up master hub type veth peer eth0 netns {node}\n");
    }
    feed(Command::new("ip").args(["-batch", "-"]), &script);
    for node in 0..nodes {
        let additions = [address(node), second_address(node)].map(|ip| format!("address add {ip}/24 dev eth0\n"));
        let script = format!("link set lo up\nlink set eth0 up\n{}", additions.concat());
        feed(enter(node).args(["ip", "-batch", "-"]), &script);
    }
}

/// Drops the packets that reach `node` from `sources` and match the nftables `condition`, until [`mend`].
pub fn drop_at(node: usize, sources: &[usize], condition: &str) {
    let sources =
        sources.iter().flat_map(|source| [address(*source), second_address(*source)]).collect::<Vec<_>>().join(", ");
    let rule = format!("ip saddr {{ {sources} }} {condition} drop");
    let script = format!("table ip faults {{\n chain input {{\n type filter hook input priority 0\n {rule}\n }}\n}}\n");
    feed(enter(node).args(["nft", "--file", "-"]), &script);
}

pub fn mend(node: usize) {
    feed(enter(node).args(["nft", "--file", "-"]), "flush ruleset\n");
}
