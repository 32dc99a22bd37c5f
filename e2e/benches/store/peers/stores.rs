//! Starts each store on loopback in a folder of its own, with three copies of each object, and asks it to fsync.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use ozone_e2e::{LocalCluster, S3Client, content, eventually};
use serde_json::json;
use tempfile::TempDir;

use crate::driver::BUCKET;
use crate::processes::Processes;

/// Garage requires an access key to be `GK` followed by hexadecimal digits.
const ACCESS_KEY: &str = "GK000000000000000000000001";
/// For each of its ports, SeaweedFS also listens for gRPC on the port that is this much higher.
const GRPC_OFFSET: u16 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Ozone,
    OzoneWithTls,
    SeaweedFs,
    Garage,
}

/// A running store. Dropping it ends its processes and removes its data.
pub struct Store {
    pub s3: S3Client,
    pub processes: Processes,
    _running: Box<dyn Send>,
}

/// The processes and the folder of a store other than ozone-rs.
struct Peer {
    program: PathBuf,
    children: Vec<Child>,
    dir: TempDir,
    secret: String,
}

/// Installs SeaweedFS and Garage, and returns the folder that holds `weed` and `garage`.
fn install_peers() -> PathBuf {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/peers");
    let output = Command::new(script).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "the peers are not installed");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

/// Finds free ports below the range that the kernel uses for outgoing connections.
fn free_ports<const N: usize>() -> [u16; N] {
    let is_free = |port: u16| TcpListener::bind(("127.0.0.1", port)).is_ok();
    let mut free = (rand::random_range(12_000..20_000)..22_000).filter(|at| is_free(*at) && is_free(at + GRPC_OFFSET));
    std::array::from_fn(|_| free.next().unwrap())
}

impl Peer {
    fn new(program: PathBuf) -> Self {
        let secret = hex::encode(rand::random::<[u8; 32]>());
        Self { program, children: Vec::new(), dir: tempfile::tempdir().unwrap(), secret }
    }

    /// Builds a command that runs in the node's folder and sees none of the user's settings.
    fn command(&self, node: &str, words: &str) -> Command {
        let dir = self.dir.path().join(node);
        fs::create_dir_all(&dir).unwrap();
        let mut command = Command::new(&self.program);
        command.args(words.split_whitespace()).env_clear().envs([("HOME", &dir), ("TMPDIR", &dir)]).current_dir(&dir);
        command.envs([("GARAGE_CONFIG_FILE", "garage.toml"), ("RUST_LOG", "warn")]);
        command
    }

    fn spawn(&mut self, node: &str, words: &str) {
        let log = File::create(self.dir.path().join(format!("{node}.log"))).unwrap();
        self.children.push(self.command(node, words).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    }

    /// Repeats a command until it succeeds, and returns its output.
    async fn run(&self, node: &str, words: &str) -> String {
        eventually(words, async || {
            let output = self.command(node, words).output().unwrap();
            if output.status.success() { Ok(String::from_utf8(output.stdout).unwrap()) } else { Err(output) }
        })
        .await
    }

    fn s3(&self, port: u16) -> S3Client {
        S3Client::new(format!("http://127.0.0.1:{port}"), ACCESS_KEY, &self.secret)
    }

    fn into_store(self, port: u16) -> Store {
        let processes = Processes(self.children.iter().map(Child::id).collect());
        Store { s3: self.s3(port), processes, _running: Box::new(self) }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.children.iter_mut().for_each(|child| drop(child.kill().and_then(|()| child.wait())));
        self.dir.disable_cleanup(std::thread::panicking());
    }
}

async fn await_first_write(s3: &S3Client) {
    eventually("the bucket is made", async || s3.create_bucket(BUCKET).await).await;
    eventually("a write succeeds", async || s3.put(BUCKET, "first", content(0, 4096)).await).await;
}

/// Starts SeaweedFS with one master, three volume servers, and one filer that serves S3.
async fn seaweedfs(mut peer: Peer) -> Store {
    let [master, filer, s3, volumes @ ..] = free_ports::<6>();
    let credentials = json!([{"accessKey": ACCESS_KEY, "secretKey": peer.secret}]);
    let users = json!({"identities": [{"name": "bench", "actions": ["Admin"], "credentials": credentials}]});
    fs::write(peer.dir.path().join("users.json"), users.to_string()).unwrap();
    let local = "-ip=127.0.0.1 -ip.bind=127.0.0.1";
    let joined = format!("-master=127.0.0.1:{master}");
    let layout = "-defaultReplication=002 -volumeSizeLimitMB=4096";
    peer.spawn("master", &format!("master {local} -port={master} -telemetry=false -peers=none -mdir=. {layout}"));
    for port in volumes {
        peer.spawn(&port.to_string(), &format!("volume {local} {joined} -port={port} -dir=. -max=100"));
    }
    let serve_s3 = format!("-s3 -s3.port={s3} -s3.port.iceberg=0 -s3.config=../users.json -s3.localSocket=s3.sock");
    peer.spawn("filer", &format!("filer {local} {joined} -port={filer} -localSocket=filer.sock {serve_s3}"));
    await_first_write(&peer.s3(s3)).await;

    let mut shell = peer.command("shell", &format!("shell {joined}"));
    let mut shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    shell.stdin.take().unwrap().write_all(b"fs.configure -locationPrefix=/buckets/ -fsync -apply\n").unwrap();
    let answer = String::from_utf8(shell.wait_with_output().unwrap().stdout).unwrap();
    assert!(answer.replace(' ', "").contains("\"fsync\":true"), "{answer}");
    peer.into_store(s3)
}

/// Starts Garage with three nodes in three zones, without compression.
async fn garage(mut peer: Peer) -> Store {
    let ports = free_ports::<6>();
    let nodes = ["a", "b", "c"];
    for (node, [s3, rpc]) in nodes.into_iter().zip(ports.as_chunks().0) {
        let settings = [
            "replication_factor = 3",
            "metadata_dir = 'metadata'",
            "metadata_fsync = true",
            "data_dir = 'data'",
            "data_fsync = true",
            "compression_level = 'none'",
            &format!("rpc_secret = '{}'", peer.secret),
            &format!("rpc_bind_addr = '127.0.0.1:{rpc}'"),
            &format!("rpc_public_addr = '127.0.0.1:{rpc}'"),
            &format!("s3_api = {{ s3_region = 'us-east-1', api_bind_addr = '127.0.0.1:{s3}' }}"),
        ];
        fs::create_dir(peer.dir.path().join(node)).unwrap();
        fs::write(peer.dir.path().join(node).join("garage.toml"), settings.join("\n")).unwrap();
        peer.spawn(node, "server");
    }
    for node in nodes {
        let address = peer.run(node, "node id --quiet").await;
        if node != "a" {
            peer.run("a", &format!("node connect {address}")).await;
        }
        peer.run("a", &format!("layout assign --zone {node} --capacity 50G {}", &address[..16])).await;
    }
    peer.run("a", "layout apply --version 1").await;
    peer.run("a", &format!("key import --yes {ACCESS_KEY} {}", peer.secret)).await;
    peer.run("a", &format!("key allow --create-bucket {ACCESS_KEY}")).await;
    await_first_write(&peer.s3(ports[0])).await;
    peer.into_store(ports[0])
}

async fn ozone(flags: &[&str]) -> Store {
    let cluster = LocalCluster::start(flags).await;
    await_first_write(&cluster.s3()).await;
    Store { s3: cluster.s3(), processes: Processes::of(&cluster), _running: Box::new(cluster) }
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ozone => "ozone-rs",
            Self::OzoneWithTls => "ozone-rs with TLS",
            Self::SeaweedFs => "SeaweedFS",
            Self::Garage => "Garage",
        }
    }

    /// Starts the store, and returns once it has accepted a write.
    pub async fn start(self) -> Store {
        match self {
            Self::Ozone => ozone(&[]).await,
            Self::OzoneWithTls => ozone(&["--tls"]).await,
            Self::SeaweedFs => seaweedfs(Peer::new(install_peers().join("weed"))).await,
            Self::Garage => garage(Peer::new(install_peers().join("garage"))).await,
        }
    }
}
