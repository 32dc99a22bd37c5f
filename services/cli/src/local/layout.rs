//! What a local cluster's folder holds, and the command line of each of its nodes.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use ozone_client::Cluster;
use ozone_core::authority::CertifiedKey;
use ozone_core::disk::{Folder, write_atomically};
use ozone_core::ids::access_key_pair;
use ozone_core::master_key::{self, MasterKeys};
use ozone_core::settings::Settings;
use ozone_core::token::{Credential, TokenKeys};
use ozone_proto::Role;
use serde::{Deserialize, Serialize};
use tokio::process::Command;

use super::UpArgs;
use super::ports::Ports;
use crate::exit::ExitError;
use crate::master_key_file::LockedFile;
use crate::secrets::Secrets;

const LAYOUT_FILE: &str = "local.json";
const CA_FILE: &str = "ca.crt";
const CERT_FILE: &str = "tls.crt";
const KEY_FILE: &str = "tls.key";
const S3_PORT: u16 = 9878;
const WEBHDFS_PORT: u16 = 9879;
const RECON_PORT: u16 = 9888;
/// Tokio starts a worker thread for each core, unless this variable gives a number.
const WORKER_THREADS: &str = "TOKIO_WORKER_THREADS";
/// Each write keeps three OMs or three datanodes busy at once, and here they share the cores. With more threads than its
/// share, a node would only wake threads that find no core free. A gateway keeps them all, as it encrypts every byte.
const NODES_AT_WORK: usize = 3;
/// The roles, in the order in which their nodes are listed and started. They are stopped from the end of the list.
pub const ROLES: [Role; 5] = [Role::Scm, Role::Om, Role::Datanode, Role::Gateway, Role::Recon];

/// One node of a local cluster.
#[derive(Serialize, Deserialize)]
pub struct LocalNode {
    pub name: String,
    pub role: String,
    /// The node's main port. A gateway serves S3 on it, Recon the console, and the other roles gRPC.
    pub port: u16,
    pub ops_port: u16,
    /// Only a gateway has this port, and only while the setting `s3g.webhdfs` is true.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub webhdfs_port: Option<u16>,
}

impl LocalNode {
    pub fn is(&self, role: Role) -> bool {
        self.role == role.name()
    }
}

/// A local cluster's nodes, admin keys and settings, as stored in `local.json`.
#[derive(Serialize, Deserialize)]
pub struct Layout {
    #[serde(skip)]
    pub dir: PathBuf,
    pub cluster_id: String,
    pub access_key: String,
    pub secret_key: String,
    /// Whether the cluster has been up before. From then on, no node may bootstrap a new Raft group.
    pub formed: bool,
    #[serde(default)]
    pub tls: bool,
    /// Whether a master key has been made. From then on, a missing one is never made again.
    #[serde(default)]
    has_master_key: bool,
    volumes: u8,
    settings: Vec<String>,
    pub nodes: Vec<LocalNode>,
}

impl Layout {
    pub fn exists_in(dir: &Path) -> bool {
        dir.join(LAYOUT_FILE).exists()
    }

    pub fn load(dir: &Path) -> anyhow::Result<Self> {
        let path = dir.join(LAYOUT_FILE);
        let text = fs::read_to_string(&path).with_context(|| format!("{} holds no local cluster", dir.display()))?;
        let layout = serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { dir: std::path::absolute(dir)?, ..layout })
    }

    pub fn save(&self) -> anyhow::Result<()> {
        let path = self.dir.join(LAYOUT_FILE);
        write_atomically(&path, &serde_json::to_vec_pretty(self)?)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    /// Makes or resumes the cluster in `folder`, and writes everything that its nodes need to start.
    pub fn prepare(folder: &Folder, args: &UpArgs, ports: &mut Ports) -> anyhow::Result<Self> {
        let mut layout = if Self::exists_in(folder.path()) {
            Self::load(folder.path())?
        } else {
            folder.require_empty()?;
            let (access_key, secret_key) = access_key_pair();
            let cluster_id = hex::encode(rand::random::<[u8; 16]>());
            let settings = Vec::new();
            Self {
                dir: folder.path().to_owned(),
                cluster_id,
                access_key,
                secret_key,
                formed: false,
                tls: false,
                has_master_key: false,
                volumes: 1,
                settings,
                nodes: Vec::new(),
            }
        };
        layout.apply_args(args)?;
        let has_webhdfs = Settings::parse(&layout.settings.join(","))?.s3g_webhdfs;
        for node in &mut layout.nodes {
            let default = |name, port| (node.name == name).then_some(port);
            let port = default("s3g-0", S3_PORT).or(default("recon-0", RECON_PORT)).unwrap_or(node.port);
            node.port = ports.claim(port)?;
            node.ops_port = ports.claim(node.ops_port)?;
            let preferred = default("s3g-0", WEBHDFS_PORT).or(node.webhdfs_port).unwrap_or(0);
            node.webhdfs_port = (has_webhdfs && node.is(Role::Gateway)).then(|| ports.claim(preferred)).transpose()?;
        }
        layout.save()?;
        layout.write_secrets().with_context(|| format!("cannot write the secrets in {}", layout.dir.display()))?;
        layout.provide_master_key()?;
        Ok(layout)
    }

    /// Makes the cluster's first master key, if it has never had one, and checks that the file can be used.
    pub fn provide_master_key(&mut self) -> anyhow::Result<()> {
        let path = self.master_key_file();
        let file = LockedFile::open(&path)?;
        if file.is_absent() {
            ensure!(
                !self.has_master_key,
                "the master key {} is missing; put it back, as a new one could not read this cluster's data",
                path.display()
            );
            file.write(&MasterKeys::generate())?;
        }
        ensure!(file.read()?.last().is_some(), "{} holds no master key", path.display());
        if !self.has_master_key {
            self.has_master_key = true;
            self.save()?;
        }
        Ok(())
    }

    /// Applies the flags of `local up`. A cluster can gain nodes and volumes, but cannot lose any.
    fn apply_args(&mut self, args: &UpArgs) -> anyhow::Result<()> {
        self.settings.retain(|setting| !args.set.contains(setting));
        self.settings.extend(args.set.iter().cloned());
        Settings::parse(&self.settings.join(",")).map_err(|error| ExitError::Usage(error.to_string()))?;
        if args.volumes.is_some_and(|volumes| volumes < self.volumes) {
            bail!("this cluster has {} volumes a datanode, and cannot have fewer", self.volumes);
        }
        self.tls |= args.tls;
        self.volumes = args.volumes.unwrap_or(self.volumes);

        let members = args.metadata_nodes.as_deref().map(str::parse).transpose()?;
        let shape = [
            ("scm", members, 3),
            ("om", members, 3),
            ("dn", args.datanodes, 3),
            ("s3g", args.gateways, 1),
            ("recon", None, 1),
        ];
        for (role, (prefix, asked, default)) in ROLES.into_iter().zip(shape) {
            let present = self.of(role).count();
            let wanted = asked.map_or(if present == 0 { default } else { present }, usize::from);
            if wanted < present {
                bail!(
                    "the cluster in {} has {present} {} nodes, and cannot change to {wanted}",
                    self.dir.display(),
                    role.name()
                );
            }
            let node = |number| LocalNode {
                name: format!("{prefix}-{number}"),
                role: role.name().to_owned(),
                port: 0,
                ops_port: 0,
                webhdfs_port: None,
            };
            self.nodes.extend((present..wanted).map(node));
        }
        self.nodes.sort_by_key(|node| ROLES.iter().position(|role| node.is(*role)));
        Ok(())
    }

    fn write_secrets(&self) -> anyhow::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(self.secrets_dir())?;
        if !self.key_file().exists() {
            write_atomically(&self.key_file(), TokenKeys::generate().to_text().as_bytes())?;
        }
        if self.tls {
            // The certificates are issued anew at each start, so a resumed cluster never has expired ones.
            let authority = CertifiedKey::new_authority()?;
            let server = authority.issue(["127.0.0.1", "localhost"].map(String::from).into())?;
            for (name, text) in
                [(CA_FILE, authority.certificate), (CERT_FILE, server.certificate), (KEY_FILE, server.key)]
            {
                write_atomically(&self.secrets_dir().join(name), text.as_bytes())?;
            }
        }
        let keys = Secrets::default().keys(&self.key_file())?;
        for role in [Role::Gateway, Role::Recon] {
            write_atomically(&self.token_file(role.name()), keys.standing_token(role).as_bytes())?;
        }
        Ok(())
    }

    pub fn secrets_dir(&self) -> PathBuf {
        self.dir.join("secrets")
    }

    pub fn ca_file(&self) -> Option<PathBuf> {
        self.tls.then(|| self.secrets_dir().join(CA_FILE))
    }

    fn key_file(&self) -> PathBuf {
        self.secrets_dir().join("token-key")
    }

    pub fn master_key_file(&self) -> PathBuf {
        self.secrets_dir().join(master_key::FILE_NAME)
    }

    fn token_file(&self, role: &str) -> PathBuf {
        self.secrets_dir().join(format!("{role}-token"))
    }

    pub fn summary_file(&self) -> PathBuf {
        self.dir.join("cluster.json")
    }

    pub fn log_file(&self, node: &LocalNode) -> PathBuf {
        self.dir.join("logs").join(format!("{}.log", node.name))
    }

    pub fn audit_file(&self, node: &LocalNode) -> PathBuf {
        self.log_file(node).with_extension("audit")
    }

    pub fn of(&self, role: Role) -> impl Iterator<Item = &LocalNode> {
        self.nodes.iter().filter(move |node| node.is(role))
    }

    pub fn node(&self, name: &str) -> Result<&LocalNode, ExitError> {
        let names = || self.nodes.iter().map(|node| node.name.as_str()).collect::<Vec<_>>().join(", ");
        let found = self.nodes.iter().find(|node| node.name.eq_ignore_ascii_case(name));
        found.ok_or_else(|| ExitError::Usage(format!("there is no node {name:?}; the nodes are {}", names())))
    }

    /// The settings for every node. The defaults for a local cluster come first, so that the user's own override them.
    fn all_settings(&self) -> String {
        let copies = self.of(Role::Datanode).count().min(3);
        // A local gateway needs no drain time, because no load balancer has to notice that it is stopping.
        format!("s3g.drain-time=0s,scm.replication-factor={copies},{}", self.settings.join(","))
    }

    fn members(&self, role: Role) -> String {
        self.of(role).map(|node| format!("{}=127.0.0.1:{}", node.name, node.port)).collect::<Vec<_>>().join(",")
    }

    pub fn connect(&self) -> anyhow::Result<Cluster> {
        let mut secrets = Secrets::default();
        let trust = self.ca_file().map(|path| secrets.trust(&path)).transpose()?;
        let credential = Credential::minted(secrets.keys(&self.key_file())?, Role::Admin).trusting(trust);
        Ok(Cluster::new(self.members(Role::Scm).parse()?, self.members(Role::Om).parse()?, credential))
    }

    /// Builds the command that runs `node`. It runs in the node's folder, so that volume paths can be relative and need
    /// no quoting.
    pub fn command(&self, program: &Path, node: &LocalNode) -> anyhow::Result<Command> {
        let dir = self.dir.join(&node.name);
        let address = format!("127.0.0.1:{}", node.port);
        fs::create_dir_all(&dir).with_context(|| format!("cannot make {}", dir.display()))?;
        let mut command = Command::new(program);
        // The caller's own OZONE_ variables may name another cluster.
        let is_inherited = |name: &str| {
            !name.starts_with("OZONE_")
                || name == "OZONE_LOG"
                || (name.starts_with("OZONE_KMS_") && node.is(Role::Gateway))
        };
        for (name, value) in std::env::vars_os() {
            let text = name.to_string_lossy();
            if !is_inherited(&text) {
                command.env_remove(&name);
            } else if text.starts_with("OZONE_KMS_") && text.ends_with("_FILE") && !value.is_empty() {
                // The node runs in another folder than the caller.
                command.env(&name, std::path::absolute(value)?);
            }
        }
        command.current_dir(&dir).args([&node.role, "--supervised", "--name", &node.name]).envs([
            ("OZONE_CLUSTER_ID", self.cluster_id.clone()),
            ("OZONE_SCM", self.members(Role::Scm)),
            ("OZONE_OM", self.members(Role::Om)),
            ("OZONE_OPS_LISTEN", format!("127.0.0.1:{}", node.ops_port)),
            ("OZONE_SETTINGS", self.all_settings()),
            // A gateway must give up on its requests before the supervisor kills it.
            ("OZONE_STOP_SECONDS", "20".to_owned()),
        ]);
        if !node.is(Role::Gateway) && std::env::var_os(WORKER_THREADS).is_none() {
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            command.env(WORKER_THREADS, cores.div_ceil(NODES_AT_WORK).to_string());
        }
        if self.tls {
            let files =
                [("OZONE_TLS_CA_FILE", CA_FILE), ("OZONE_TLS_CERT_FILE", CERT_FILE), ("OZONE_TLS_KEY_FILE", KEY_FILE)];
            command
                .envs(files.map(|(variable, name)| (variable, self.secrets_dir().join(name))))
                .env("OZONE_ALLOW_HTTP", "true");
        }
        if node.is(Role::Gateway) || node.is(Role::Recon) {
            let listen = if node.is(Role::Recon) { "OZONE_CONSOLE_LISTEN" } else { "OZONE_S3_LISTEN" };
            command.env("OZONE_TOKEN_FILE", self.token_file(&node.role)).env(listen, &address);
        } else {
            command.env("OZONE_TOKEN_KEY_FILE", self.key_file()).env("OZONE_LISTEN", &address);
        }
        command.envs(node.webhdfs_port.map(|port| ("OZONE_WEBHDFS_LISTEN", format!("127.0.0.1:{port}"))));
        if node.is(Role::Scm) || node.is(Role::Om) {
            command.arg("--dir").arg(&dir).env("OZONE_BOOTSTRAP", (!self.formed).to_string());
        }
        if node.is(Role::Om) {
            command.env("OZONE_MASTER_KEY_FILE", self.master_key_file());
        }
        if node.is(Role::Recon) {
            command.arg("--dir").arg(&dir);
        }
        if node.is(Role::Om) || node.is(Role::Recon) {
            command.env("OZONE_ADMIN_ACCESS_KEY", &self.access_key).env("OZONE_ADMIN_SECRET_KEY", &self.secret_key);
        }
        if node.is(Role::Datanode) {
            command
                .args(["--advertise", &address])
                .args((0..self.volumes).map(|number| format!("--volume=volume-{number}")));
        }
        Ok(command)
    }
}
