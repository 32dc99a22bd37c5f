//! Stops the kubelet of one of the test bed's nodes. The node's containers run on, as when only the kubelet fails.

use std::process::Command;

use super::kubectl;

/// A kubelet that is frozen. Dropping this value lets it go on.
pub struct StoppedKubelet {
    node: String,
    pid: String,
}

impl StoppedKubelet {
    pub fn on(node: &str) -> Self {
        let state = std::env::var("OZONE_TESTBED").expect("only the test bed's kubelets may be stopped");
        // The test runs in the test bed's own process namespace, and no other process has this path in its arguments.
        let command = format!("kubelet\0--config\0{state}/{node}/kubelet.yaml\0");
        let mut processes = std::fs::read_dir("/proc").unwrap().flatten();
        let is_kubelet = |process: &std::fs::DirEntry| {
            std::fs::read_to_string(process.path().join("cmdline")).is_ok_and(|line| line.starts_with(&command))
        };
        let pid = processes.find(is_kubelet).unwrap().file_name().into_string().unwrap();
        let kubelet = Self { node: node.to_owned(), pid };
        kubelet.signal("STOP");
        kubelet
    }

    fn signal(&self, name: &str) {
        assert!(Command::new("bash").arg("-c").arg(format!("kill -{name} {}", self.pid)).status().unwrap().success());
    }
}

impl Drop for StoppedKubelet {
    fn drop(&mut self) {
        self.signal("CONT");
        let ready = kubectl(&format!("wait --for=condition=Ready --timeout=120s node/{}", self.node)).attempt();
        assert!(ready.is_ok() || std::thread::panicking());
    }
}
