//! Starts each store on loopback in a folder of its own, so that it survives the loss of a disk, and asks it to fsync.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use ozone_e2e::{AtRest, LocalCluster, S3Client, content, eventually, until};
use serde_json::json;
use tempfile::TempDir;

use super::network;
use crate::driver::BUCKET;
use crate::processes::Processes;

const ACCESS_KEY: &str = "bench";
const MINIO_PORTS: Range<u16> = 19_100..19_104;
const SEAWEEDFS_MASTER_PORT: u16 = 19_333;
const SEAWEEDFS_VOLUME_PORTS: Range<u16> = 18_080..18_083;
const SEAWEEDFS_FILER_PORT: u16 = 18_888;
const SEAWEEDFS_S3_PORT: u16 = 18_333;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Ozone(AtRest),
    OzoneWithTls,
    SeaweedFs,
    Minio,
}

/// A running store. Dropping it ends its processes and removes its data.
pub struct Store {
    pub s3: S3Client,
    /// The processes of each role for ozone-rs, and all processes as one part for a peer.
    pub parts: Vec<Processes>,
    _running: Box<dyn Send>,
}

impl Store {
    pub fn processes(&self) -> Processes {
        Processes(self.parts.iter().flat_map(|part| part.0.clone()).collect())
    }
}

/// The processes and the folder of a store other than ozone-rs.
struct Peer {
    program: PathBuf,
    variables: Vec<(&'static str, String)>,
    children: Vec<Child>,
    dir: TempDir,
    secret: String,
}

impl Peer {
    fn new(program: &str) -> Self {
        Self {
            program: network::program(program),
            variables: Vec::new(),
            children: Vec::new(),
            dir: tempfile::tempdir().unwrap(),
            secret: hex::encode(rand::random::<[u8; 32]>()),
        }
    }

    /// Builds a command that runs in the node's folder and sees none of the user's settings.
    fn command(&self, node: &str, words: &str) -> Command {
        let dir = self.dir.path().join(node);
        fs::create_dir_all(&dir).unwrap();
        let mut command = Command::new(&self.program);
        command.args(words.split_whitespace()).env_clear().envs([("HOME", &dir), ("TMPDIR", &dir)]).current_dir(&dir);
        command.envs(self.variables.clone());
        command
    }

    fn spawn(&mut self, node: &str, words: &str) {
        let log = File::create(self.dir.path().join(format!("{node}.log"))).unwrap();
        self.children.push(self.command(node, words).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    }

    fn s3(&self, port: u16) -> S3Client {
        S3Client::new(format!("http://127.0.0.1:{port}"), ACCESS_KEY, &self.secret)
    }

    fn into_store(self, port: u16) -> Store {
        let processes = Processes(self.children.iter().map(Child::id).collect());
        Store { s3: self.s3(port), parts: vec![processes], _running: Box::new(self) }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.children.iter_mut().for_each(|child| drop(child.kill().and_then(|()| child.wait())));
        if std::thread::panicking() {
            self.dir.disable_cleanup(true);
            eprintln!("the peer's logs are in {}", self.dir.path().display());
        }
    }
}

async fn await_first_write(s3: &S3Client) {
    let create = async || match s3.create_bucket(BUCKET).await {
        // An attempt that failed while the store was starting may still have made the bucket.
        Err(error) if error.code == "BucketAlreadyOwnedByYou" => Ok(()),
        outcome => outcome,
    };
    eventually("the bucket is made", create).await;
    eventually("a write succeeds", async || s3.put(BUCKET, "first", content(0, 4096)).await).await;
}

/// Starts SeaweedFS with one master, three volume servers that each hold a copy, and one filer that serves S3.
async fn seaweedfs() -> Store {
    let mut peer = Peer::new("weed");
    let credentials = json!([{"accessKey": ACCESS_KEY, "secretKey": peer.secret}]);
    let users = json!({"identities": [{"name": "bench", "actions": ["Admin"], "credentials": credentials}]});
    fs::write(peer.dir.path().join("users.json"), users.to_string()).unwrap();
    let local = "-ip=127.0.0.1 -ip.bind=127.0.0.1";
    let joined = format!("-master=127.0.0.1:{SEAWEEDFS_MASTER_PORT}");
    let master = format!("-port={SEAWEEDFS_MASTER_PORT} -telemetry=false -peers=none -mdir=.");
    peer.spawn("master", &format!("master {local} {master} -defaultReplication=002 -volumeSizeLimitMB=4096"));
    for port in SEAWEEDFS_VOLUME_PORTS {
        peer.spawn(&port.to_string(), &format!("volume {local} {joined} -port={port} -dir=. -max=100"));
    }
    let filer = format!("-port={SEAWEEDFS_FILER_PORT} -localSocket=filer.sock");
    let s3 =
        format!("-s3.port={SEAWEEDFS_S3_PORT} -s3.port.iceberg=0 -s3.config=../users.json -s3.localSocket=s3.sock");
    peer.spawn("filer", &format!("filer {local} {joined} {filer} -s3 {s3}"));
    await_first_write(&peer.s3(SEAWEEDFS_S3_PORT)).await;

    let mut shell = peer.command("shell", &format!("shell {joined}"));
    let mut shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    shell.stdin.take().unwrap().write_all(b"fs.configure -locationPrefix=/buckets/ -fsync -apply\n").unwrap();
    let answer = String::from_utf8(shell.wait_with_output().unwrap().stdout).unwrap();
    assert!(answer.replace(' ', "").contains("\"fsync\":true"), "{answer}");
    peer.into_store(SEAWEEDFS_S3_PORT)
}

/// Starts four servers of MinIO with one drive each, which hold two data and two parity shards of each object.
async fn minio() -> Store {
    let mut peer = Peer::new("minio");
    let variables = [
        ("MINIO_ROOT_USER", ACCESS_KEY),
        ("MINIO_ROOT_PASSWORD", &peer.secret),
        // This lets the drives be folders of the root filesystem.
        ("MINIO_CI_CD", "on"),
        ("MINIO_UPDATE", "off"),
        ("MINIO_CALLHOME_ENABLE", "off"),
        ("MINIO_BROWSER", "off"),
    ];
    peer.variables = variables.map(|(name, value)| (name, value.to_owned())).into();
    let root = peer.dir.path().to_owned();
    let drive = |port: u16| root.join(format!("{port}/drive"));
    let url = |port| format!("http://{}:{port}{}", network::ADDRESS, drive(port).display());
    let urls = MINIO_PORTS.map(url).collect::<Vec<_>>().join(" ");
    for port in MINIO_PORTS {
        peer.spawn(&port.to_string(), &format!("server --quiet --address :{port} --certs-dir certs {urls}"));
    }
    let s3 = peer.s3(MINIO_PORTS.start);
    await_first_write(&s3).await;

    // Three drives are enough for a write, and MinIO would do less work while the fourth is still away.
    let drives_written = async || {
        let key = format!("probe-{}", rand::random::<u64>());
        s3.put(BUCKET, &key, content(0, 4096)).await.unwrap();
        MINIO_PORTS.filter(|port| drive(*port).join(BUCKET).join(&key).exists()).count()
    };
    until("a write reaches every drive", drives_written, |drives| *drives == MINIO_PORTS.len()).await;
    peer.into_store(MINIO_PORTS.start)
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ozone(AtRest::Encrypted) => "ozone-rs",
            Self::Ozone(AtRest::Plain) => "ozone-rs, unencrypted",
            Self::OzoneWithTls => "ozone-rs with TLS",
            Self::SeaweedFs => "SeaweedFS",
            Self::Minio => "MinIO",
        }
    }

    /// Starts this kind of ozone-rs. `OZONE_BENCH_SETTINGS` adds settings, to try what they change.
    async fn ozone(self, datanodes: &str, replication: &str) -> Store {
        let at_rest = if let Self::Ozone(at_rest) = self { at_rest } else { AtRest::Encrypted };
        let added = std::env::var("OZONE_BENCH_SETTINGS").unwrap_or_default();
        let settings = format!("om.default-replication={replication},{},{added}", at_rest.setting());
        let mut arguments = vec!["--datanodes", datanodes, "--set", &settings];
        arguments.extend((self == Self::OzoneWithTls).then_some("--tls"));
        let cluster = LocalCluster::start(&arguments).await;
        await_first_write(&cluster.s3()).await;
        Store { s3: cluster.s3(), parts: Processes::by_role(&cluster).await.into(), _running: Box::new(cluster) }
    }

    /// Starts the store, and returns once it has accepted a write.
    pub async fn start(self) -> Store {
        match self {
            Self::Ozone(_) | Self::OzoneWithTls => self.ozone("3", "copies").await,
            Self::SeaweedFs => seaweedfs().await,
            Self::Minio => minio().await,
        }
    }

    /// Starts ozone-rs with five datanodes and a bucket of `rs-3-2`. A peer has no such form.
    pub async fn start_coded(self) -> Option<Store> {
        match self {
            Self::Ozone(_) | Self::OzoneWithTls => Some(self.ozone("5", "rs-3-2").await),
            Self::SeaweedFs | Self::Minio => None,
        }
    }
}
