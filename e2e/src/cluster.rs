//! A cluster under `ozone local up`, driven as a user would drive it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, ExitStatus, Output, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;

use crate::{DEADLINE, S3Client, until};

/// The `ozone` that was built beside this test.
pub fn ozone_binary() -> PathBuf {
    let path = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("ozone");
    assert!(path.exists(), "{} is not built; `make test` builds it", path.display());
    path
}

/// The `ozone` binary of the previous format version.
pub fn previous_binary() -> PathBuf {
    let path = ozone_binary().with_file_name("previous/ozone");
    assert!(path.exists(), "{} is not built; `make test` builds it", path.display());
    path
}

/// Returns the whole HTTP response.
pub(crate) async fn http_get(address: &str, path: &str) -> std::io::Result<String> {
    let mut stream = tokio::net::TcpStream::connect(address).await?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
    let mut response = String::new();
    stream.read_to_string(&mut response).await.map(|_| response)
}

/// A running local cluster. Dropping it kills every node. If the test failed, its folder and logs are kept.
pub struct LocalCluster {
    root: TempDir,
    supervisor: Child,
    /// `cluster.json` as it was when the cluster last started.
    summary: Value,
}

fn launch(binary: &Path, root: &Path, arguments: &[&str], variables: &[(&str, &str)]) -> (Child, Value) {
    let log = root.join("supervisor.log");
    let summary = root.join("cluster/cluster.json");
    // A supervisor that was killed leaves its `cluster.json` behind.
    let _ = fs::remove_file(&summary);
    let mut command = std::process::Command::new(binary);
    command.args(["local", "up", "--dir"]).arg(root.join("cluster")).args(arguments).envs(variables.iter().copied());
    let output = File::options().create(true).append(true).open(&log).unwrap();
    let mut supervisor = command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
    let started = Instant::now();
    while started.elapsed() < DEADLINE && supervisor.try_wait().unwrap().is_none() {
        if let Ok(text) = fs::read(&summary) {
            return (supervisor, serde_json::from_slice(&text).unwrap());
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    supervisor.kill().and_then(|()| supervisor.wait()).unwrap();
    panic!("the cluster in {} did not start: {}", root.display(), fs::read_to_string(log).unwrap());
}

impl LocalCluster {
    fn start_now(binary: &Path, arguments: &[&str], variables: &[(&str, &str)], prepare: impl FnOnce(&Path)) -> Self {
        let mut root = tempfile::Builder::new().prefix("ozone-test-").disable_cleanup(true).tempdir().unwrap();
        prepare(root.path());
        let (supervisor, summary) = launch(binary, root.path(), arguments, variables);
        root.disable_cleanup(false);
        Self { root, supervisor, summary }
    }

    /// Starts a cluster with these arguments to `ozone local up`.
    pub async fn start(arguments: &[&str]) -> Self {
        Self::start_with_binary(&ozone_binary(), arguments).await
    }

    /// Starts a cluster whose nodes run `binary`, until they are restarted with another.
    pub async fn start_with_binary(binary: &Path, arguments: &[&str]) -> Self {
        std::future::ready(Self::start_now(binary, arguments, &[], |_| {})).await
    }

    /// Starts a cluster with these variables in the environment of `ozone local up`.
    pub async fn start_with_variables(variables: &[(&str, &str)], arguments: &[&str]) -> Self {
        std::future::ready(Self::start_now(&ozone_binary(), arguments, variables, |_| {})).await
    }

    /// Starts a cluster from the folder `cluster` in a compressed tar file.
    pub fn unpack(archive: &Path) -> Self {
        Self::start_now(&ozone_binary(), &[], &[], |root| {
            let unpacked = std::process::Command::new("tar").arg("-xzf").arg(archive).current_dir(root).status();
            assert!(unpacked.unwrap().success());
        })
    }

    /// Starts a cluster with one SCM, one OM, frequent heartbeats, prompt deletion, and these settings.
    pub async fn quick(datanodes: u8, settings: &str) -> Self {
        Self::quick_with_binary(&ozone_binary(), datanodes, settings).await
    }

    pub async fn quick_with_binary(binary: &Path, datanodes: u8, settings: &str) -> Self {
        let settings = format!("datanode.heartbeat-interval=100ms,om.delete-after=1s,{settings}");
        let arguments = ["--metadata-nodes", "1", "--datanodes", &datanodes.to_string(), "--set", &settings];
        Self::start_with_binary(binary, &arguments).await
    }

    /// A cluster with two gateways, shared by the tests that touch only their own buckets.
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<(LocalCluster, Child)> = OnceLock::new();
        let start = || {
            let cluster = Self::start_now(&ozone_binary(), &["--gateways", "2"], &[], |_| {});
            // A static is never dropped. So a shell waits for its input to close when this process ends, and then
            // cleans up.
            let mut janitor = std::process::Command::new("sh");
            janitor.args(["-c", r#"cat; kill -9 "$0"; sleep 1; rm -rf "$1""#, &cluster.supervisor.id().to_string()]);
            let janitor = janitor
                .arg(cluster.root.path())
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn();
            (cluster, janitor.unwrap())
        };
        &SHARED.get_or_init(start).0
    }

    /// Sends a signal to the supervisor, and waits for it to end.
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        kill_process(Pid::from_child(&self.supervisor), signal).unwrap();
        self.supervisor.wait().unwrap()
    }

    pub fn resume(&mut self, arguments: &[&str]) {
        (self.supervisor, self.summary) = launch(&ozone_binary(), self.root.path(), arguments, &[]);
    }

    pub fn dir(&self) -> PathBuf {
        self.root.path().join("cluster")
    }

    /// A folder for the test's own files.
    pub fn scratch(&self) -> &Path {
        self.root.path()
    }

    /// `cluster.json` as it is now.
    pub fn summary(&self) -> Value {
        serde_json::from_slice(&fs::read(self.dir().join("cluster.json")).unwrap()).unwrap()
    }

    pub fn node(&self, name: &str) -> Value {
        self.summary()["nodes"].as_array().unwrap().iter().find(|node| node["name"] == name).unwrap().clone()
    }

    pub fn names(&self) -> Vec<String> {
        self.summary["nodes"].as_array().unwrap().iter().map(|node| node["name"].as_str().unwrap().to_owned()).collect()
    }

    fn field(&self, name: &str) -> &str {
        self.summary[name].as_str().unwrap()
    }

    pub fn endpoint(&self) -> &str {
        self.field("s3_endpoint")
    }

    pub fn s3(&self) -> S3Client {
        self.s3_via(0)
    }

    pub fn s3_via(&self, gateway: usize) -> S3Client {
        S3Client::new(
            self.summary["s3_endpoints"][gateway].as_str().unwrap(),
            self.field("access_key"),
            self.field("secret_key"),
        )
    }

    /// A command for the real AWS CLI, which sees only this cluster's configuration and credentials.
    pub fn aws(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new("aws");
        for (name, _) in
            std::env::vars().filter(|(name, _)| name.starts_with("AWS_") || name.to_lowercase().ends_with("_proxy"))
        {
            command.env_remove(name);
        }
        command.args(arguments).stdin(Stdio::null()).kill_on_drop(true).envs([
            ("AWS_ACCESS_KEY_ID", self.field("access_key")),
            ("AWS_SECRET_ACCESS_KEY", self.field("secret_key")),
            ("AWS_ENDPOINT_URL", self.endpoint()),
            ("AWS_DEFAULT_REGION", "us-east-1"),
            ("AWS_CONFIG_FILE", "/dev/null"),
            ("AWS_SHARED_CREDENTIALS_FILE", "/dev/null"),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ]);
        command
    }

    pub async fn try_ozone(&self, arguments: &[&str]) -> Output {
        self.try_with(&ozone_binary(), arguments).await
    }

    pub async fn try_with(&self, binary: &Path, arguments: &[&str]) -> Output {
        Command::new(binary).arg("--cluster").arg(self.dir()).args(arguments).kill_on_drop(true).output().await.unwrap()
    }

    /// Runs an `ozone` command that must succeed, and returns its `--json` output.
    pub async fn ozone(&self, arguments: &[&str]) -> Value {
        let output = self.try_ozone(&[arguments, &["--json"]].concat()).await;
        assert!(output.status.success(), "ozone {arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    pub async fn status(&self) -> Value {
        self.ozone(&["admin", "status"]).await
    }

    pub async fn wait_until_healthy(&self) -> Value {
        until("the cluster is healthy", async || self.status().await, |status| status["healthy"] == true).await
    }

    pub async fn leader(&self, role: &str) -> String {
        let leader = |status: &Value| {
            let leader =
                status["nodes"].as_array()?.iter().find(|node| node["role"] == role && node["leader"] == true)?;
            Some(leader["name"].as_str()?.to_owned())
        };
        leader(&until("there is a leader", async || self.status().await, |status| leader(status).is_some()).await)
            .unwrap()
    }

    pub fn pid(&self, name: &str) -> Pid {
        Pid::from_raw(self.node(name)["pid"].as_i64().expect("the node is not running") as i32).unwrap()
    }

    pub fn signal(&self, name: &str, signal: Signal) {
        kill_process(self.pid(name), signal).unwrap();
    }

    /// Kills a node with SIGKILL, and waits until its process is gone.
    pub async fn kill(&self, name: &str) {
        self.signal(name, Signal::KILL);
        until("the node is gone", async || self.node(name), |node| node["pid"].is_null()).await;
    }

    pub async fn start_node(&self, name: &str) {
        self.ozone(&["local", "start", name]).await;
    }

    pub fn empty_folder(&self, name: &str) {
        fs::remove_dir_all(self.dir().join(name)).unwrap();
    }

    pub fn log(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.dir().join(format!("logs/{name}.log"))).unwrap_or_default()).into_owned()
    }

    pub fn audit(&self, name: &str) -> Vec<Value> {
        let text = fs::read_to_string(self.dir().join(format!("logs/{name}.audit"))).unwrap();
        let whole = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole.map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// An S3 client with the access key and secret key that a `user` command printed.
    pub fn s3_as(&self, keys: &Value, gateway: usize) -> S3Client {
        let [access_key, secret_key] = ["access_key", "secret_key"].map(|field| keys[field].as_str().unwrap());
        S3Client::new(self.summary["s3_endpoints"][gateway].as_str().unwrap(), access_key, secret_key)
    }

    /// Fetches one of a node's health or metrics endpoints, and returns the whole HTTP response.
    pub async fn ops(&self, name: &str, path: &str) -> String {
        let node = self.node(name);
        http_get(node["ops_url"].as_str().unwrap().trim_start_matches("http://"), path).await.unwrap()
    }

    pub async fn metric(&self, node: &str, name: &str) -> u64 {
        let metrics = self.ops(node, "/metrics").await;
        let line =
            metrics.lines().find(|line| line.starts_with(name)).unwrap_or_else(|| panic!("{node} has no {name}"));
        line.rsplit(' ').next().unwrap().parse().unwrap()
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        // The nodes end with their supervisor, which may have ended already.
        let _ = self.supervisor.kill().and_then(|()| self.supervisor.wait());
        let panicked: Vec<_> = self.names().into_iter().filter(|name| self.log(name).contains("panicked at")).collect();
        if std::thread::panicking() || !panicked.is_empty() {
            self.root.disable_cleanup(true);
            eprintln!("the cluster's logs are in {}", self.dir().join("logs").display());
        }
        assert!(std::thread::panicking() || panicked.is_empty(), "these nodes panicked: {panicked:?}");
    }
}
