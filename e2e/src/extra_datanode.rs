//! A datanode that is started by hand beside a running local cluster, with flags that `local up` does not offer.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use serde_json::Value;

use crate::cluster::http_get;
use crate::{LocalCluster, ozone_binary};

/// Each of these datanodes has a loopback address of its own, so all can use the same ports. The ports lie between
/// those of local clusters and Linux's ephemeral range.
const PORT: u16 = 31_860;
const OPS_PORT: u16 = 31_870;

/// A running datanode. Dropping it kills it.
pub struct ExtraDatanode {
    pub ip: Ipv4Addr,
    process: Child,
    log: PathBuf,
}

impl LocalCluster {
    /// Starts a datanode with the cluster's settings on one volume. `advertise` is its `HOST:PORT`, if that is not to
    /// be the one where it listens.
    pub fn add_datanode(&self, name: &str, volume: &Path, advertise: Option<&str>, flags: &[&str]) -> ExtraDatanode {
        let layout: Value = serde_json::from_slice(&fs::read(self.dir().join("local.json")).unwrap()).unwrap();
        let settings = layout["settings"].as_array().unwrap().iter().map(|setting| setting.as_str().unwrap());
        let ip = Ipv4Addr::new(127, rand::random_range(1..255), rand::random(), rand::random_range(1..255));
        let listen = format!("{ip}:{PORT}");
        let log = self.dir().join(format!("logs/{name}-{ip}.log"));
        let output = File::create(&log).unwrap();
        let mut command = Command::new(ozone_binary());
        command.args(["datanode", "--supervised", "--name", name, "--volume"]).arg(volume).args(flags);
        command.env_clear().env("OZONE_TOKEN_KEY_FILE", self.dir().join("secrets/token-key")).envs([
            ("OZONE_CLUSTER_ID", layout["cluster_id"].as_str().unwrap()),
            ("OZONE_SCM", &self.members("scm")),
            ("OZONE_OM", &self.members("om")),
            ("OZONE_SETTINGS", &settings.collect::<Vec<_>>().join(",")),
            ("OZONE_LISTEN", &listen),
            ("OZONE_OPS_LISTEN", &format!("{ip}:{OPS_PORT}")),
            ("OZONE_ADVERTISE", advertise.unwrap_or(&listen)),
            ("OZONE_ADVERTISE_IP", &ip.to_string()),
        ]);
        let process = command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
        ExtraDatanode { ip, process, log }
    }

    fn members(&self, role: &str) -> String {
        let summary = self.summary();
        let nodes = summary["nodes"].as_array().unwrap().iter().filter(|node| node["role"] == role);
        let pairs = nodes.map(|node| ["name", "address"].map(|field| node[field].as_str().unwrap()).join("="));
        pairs.collect::<Vec<_>>().join(",")
    }
}

impl ExtraDatanode {
    pub fn listen_address(&self) -> SocketAddr {
        (self.ip, PORT).into()
    }

    /// The whole HTTP response of `/readyz`, or the error if the process does not listen yet.
    pub async fn readiness(&self) -> String {
        http_get(&format!("{}:{OPS_PORT}", self.ip), "/readyz").await.unwrap_or_else(|error| error.to_string())
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }
}

impl Drop for ExtraDatanode {
    fn drop(&mut self) {
        // The process may have ended already.
        let _ = self.process.kill().and_then(|()| self.process.wait());
        assert!(std::thread::panicking() || !self.log().contains("panicked at"), "{}", self.log());
    }
}
