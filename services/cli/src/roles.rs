//! Starts one node in one role.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use clap::builder::NonEmptyStringValueParser;
use clap::{Args, Subcommand};
use ozone_client::Cluster;
use ozone_core::addresses::reach_route;
use ozone_core::audit::Audit;
use ozone_core::background::Workers;
use ozone_core::limits::ADMIN_USER;
use ozone_core::live::Live;
use ozone_core::members::parse_address;
use ozone_core::node::{Node, blocking, stop_on_signal};
use ozone_core::settings::Settings;
use ozone_core::telemetry::{
    ExportOptions, Telemetry, start_export, start_logging, start_logging_every_call, stop_export,
};
use ozone_core::tls::Web;
use ozone_core::token::TokenKeys;
use ozone_core::transport::ListenAddress;
use ozone_proto::{AccessKey, Role};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, set_parent_process_death_signal, setrlimit};
use tokio::net::TcpListener;

use crate::connect::ClusterArgs;
use crate::exit::ExitError;
use crate::local::Layout;
use crate::secrets::Secrets;

#[derive(Subcommand)]
pub enum Command {
    /// Run a Storage Container Manager.
    Scm(MemberArgs),
    /// Run an Ozone Manager. It takes the first admin key from OZONE_ADMIN_ACCESS_KEY and OZONE_ADMIN_SECRET_KEY.
    Om(OmArgs),
    /// Run a datanode.
    Datanode(DatanodeArgs),
    /// Run an S3 gateway.
    S3g(GatewayArgs),
    /// Run Recon. Its console takes OZONE_ADMIN_ACCESS_KEY and OZONE_ADMIN_SECRET_KEY as the login.
    Recon(ReconArgs),
}

#[derive(Args)]
pub struct NodeArgs {
    /// This node's name, unique in its cluster.
    #[arg(long, env = "OZONE_NODE_NAME", value_parser = parse_identifier)]
    name: String,
    /// The cluster's id, which is the same on every node. A data folder of another cluster is refused.
    #[arg(long, env = "OZONE_CLUSTER_ID", value_parser = parse_identifier)]
    cluster_id: String,
    #[command(flatten)]
    cluster_args: ClusterArgs,
    /// Where to serve /livez, /readyz and /metrics.
    #[arg(long, env = "OZONE_OPS_LISTEN", default_value = ":9870")]
    ops_listen: ListenAddress,
    /// The certificate that this node serves, in PEM form: HTTPS on a gateway and Recon, and TLS on the others.
    #[arg(long, env = "OZONE_TLS_CERT_FILE", value_name = "FILE", requires = "tls_key_file")]
    tls_cert_file: Option<PathBuf>,
    /// The certificate's private key. Keys, tokens and certificates are read again when their files change.
    #[arg(long, env = "OZONE_TLS_KEY_FILE", value_name = "FILE", requires = "tls_cert_file")]
    tls_key_file: Option<PathBuf>,
    /// On a gateway and Recon: take plain HTTP beside HTTPS, on the same port.
    #[arg(long, env = "OZONE_ALLOW_HTTP", value_parser = clap::builder::BoolishValueParser::new())]
    allow_http: bool,
    /// A file with a number that goes up when the key, token or certificate files change. The number is exported as a
    /// metric once the new files are in use.
    #[arg(long, env = "OZONE_GENERATION_FILE", value_name = "FILE")]
    generation_file: Option<PathBuf>,
    /// A setting. These are applied after those in OZONE_SETTINGS.
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,
    /// Exit when the parent process exits.
    #[arg(long, hide = true)]
    supervised: bool,
}

/// The arguments of the roles that other nodes call.
#[derive(Args)]
pub struct ServerArgs {
    /// Where to serve the other nodes.
    #[arg(long, env = "OZONE_LISTEN", default_value = ":9860")]
    listen: ListenAddress,
    /// This node's IP address. The others learn it from SCM, and need not wait for DNS when it changes.
    #[arg(long, env = "OZONE_ADVERTISE_IP", value_name = "IP")]
    advertise_ip: Option<IpAddr>,
}

#[derive(Args)]
pub struct MemberArgs {
    #[command(flatten)]
    node: NodeArgs,
    #[command(flatten)]
    server: ServerArgs,
    /// The data folder.
    #[arg(long, env = "OZONE_DIR")]
    dir: PathBuf,
    /// Form a new group if every member is empty. Only for a cluster's first start.
    #[arg(long, env = "OZONE_BOOTSTRAP", value_parser = clap::builder::BoolishValueParser::new())]
    bootstrap: bool,
}

#[derive(Args)]
pub struct OmArgs {
    #[command(flatten)]
    member: MemberArgs,
    /// The master keys, which are the same on every OM. Keep the file off the data disks. Without it, nothing is
    /// encrypted.
    #[arg(long, env = "OZONE_MASTER_KEY_FILE", value_name = "FILE")]
    master_key_file: Option<PathBuf>,
}

#[derive(Args)]
pub struct DatanodeArgs {
    #[command(flatten)]
    node: NodeArgs,
    #[command(flatten)]
    server: ServerArgs,
    /// The HOST:PORT by which the other nodes reach this one.
    #[arg(long, env = "OZONE_ADVERTISE", value_parser = parse_address)]
    advertise: String,
    /// A folder on a disk of its own. Give one for each disk.
    #[arg(long = "volume", env = "OZONE_VOLUMES", value_name = "DIR", value_delimiter = ',', required = true)]
    volumes: Vec<PathBuf>,
    /// The zone that this node runs in. Replicas are spread over hosts, then zones, and then racks.
    #[arg(long, env = "OZONE_ZONE", default_value = "")]
    zone: String,
    /// Read the zone from this file instead, and again whenever the file changes.
    #[arg(long, env = "OZONE_ZONE_FILE", value_name = "FILE")]
    zone_file: Option<PathBuf>,
    /// The rack that this node runs in, within its zone.
    #[arg(long, env = "OZONE_RACK", default_value = "")]
    rack: String,
    /// Read the rack from this file instead, and again whenever the file changes.
    #[arg(long, env = "OZONE_RACK_FILE", value_name = "FILE")]
    rack_file: Option<PathBuf>,
    /// The machine that this node runs on. The default is the node's name.
    #[arg(long, env = "OZONE_HOST", value_parser = NonEmptyStringValueParser::new())]
    host: Option<String>,
}

#[derive(Args)]
pub struct GatewayArgs {
    #[command(flatten)]
    node: NodeArgs,
    /// Where to serve S3.
    #[arg(long, env = "OZONE_S3_LISTEN", default_value = ":9878")]
    s3_listen: ListenAddress,
    /// Where to serve WebHDFS, if the setting s3g.webhdfs is true.
    #[arg(long, env = "OZONE_WEBHDFS_LISTEN", default_value = ":9879")]
    webhdfs_listen: ListenAddress,
    #[command(flatten)]
    key_service: KeyServiceArgs,
}

/// The transit engine of Vault or OpenBao, which has the named keys of SSE-KMS.
#[derive(Args)]
pub struct KeyServiceArgs {
    /// The key service for SSE-KMS, as https://HOST[:PORT].
    #[arg(long, env = "OZONE_KMS_ADDRESS", value_name = "URL")]
    kms_address: Option<String>,
    /// The file with the token for the key service. It is read for each call.
    #[arg(long, env = "OZONE_KMS_TOKEN_FILE", value_name = "FILE")]
    kms_token_file: Option<PathBuf>,
    /// The CA certificates that sign the key service's certificate, in PEM form. The default is the system's.
    #[arg(long, env = "OZONE_KMS_CA_FILE", value_name = "FILE")]
    kms_ca_file: Option<PathBuf>,
    /// The path at which the transit engine is mounted.
    #[arg(long, env = "OZONE_KMS_MOUNT", value_name = "PATH", default_value = "transit")]
    kms_mount: String,
    /// The key service's namespace, if it has any.
    #[arg(long, env = "OZONE_KMS_NAMESPACE", value_name = "NAME")]
    kms_namespace: Option<String>,
    /// The key for requests that ask for SSE-KMS and name none.
    #[arg(long, env = "OZONE_KMS_DEFAULT_KEY", value_name = "NAME")]
    kms_default_key: Option<String>,
}

impl KeyServiceArgs {
    fn into_config(self) -> Result<Option<ozone_s3g::KeyServiceConfig>, ExitError> {
        let given = |text: Option<String>| text.filter(|text| !text.is_empty());
        let Some(address) = given(self.kms_address) else { return Ok(None) };
        let no_token = || ExitError::Usage("a key service needs --kms-token-file or OZONE_KMS_TOKEN_FILE".to_owned());
        Ok(Some(ozone_s3g::KeyServiceConfig {
            address,
            mount: self.kms_mount,
            namespace: given(self.kms_namespace),
            token_file: self.kms_token_file.ok_or_else(no_token)?,
            ca_file: self.kms_ca_file,
            default_key: given(self.kms_default_key),
        }))
    }
}

#[derive(Args)]
pub struct ReconArgs {
    #[command(flatten)]
    node: NodeArgs,
    /// Where to serve the console.
    #[arg(long, env = "OZONE_CONSOLE_LISTEN", default_value = ":9888")]
    console_listen: ListenAddress,
    /// The folder for the last scan's report and the trend of used space. Losing it is safe. The default is a temporary
    /// folder.
    #[arg(long, env = "OZONE_DIR")]
    dir: Option<PathBuf>,
}

fn parse_identifier(text: &str) -> Result<String, &'static str> {
    let plain = text.bytes().all(|byte| byte.is_ascii_graphic() && !b",=`".contains(&byte));
    if plain && (1..=253).contains(&text.len()) {
        Ok(text.to_owned())
    } else {
        Err("it takes 1 to 253 printable characters, without space, comma or =")
    }
}

const ADMIN_KEY_VARIABLES: [&str; 2] = ["OZONE_ADMIN_ACCESS_KEY", "OZONE_ADMIN_SECRET_KEY"];

fn admin_key(needed_by: &str) -> Result<AccessKey, ExitError> {
    let read = |name: &str| {
        let value = std::env::var(name)
            .ok()
            .map(|value| value.trim().to_owned())
            .filter(|value| (3..=128).contains(&value.len()));
        value.ok_or_else(|| {
            ExitError::Usage(format!("{needed_by} needs {name} in its environment, of 3 to 128 characters"))
        })
    };
    let [id, secret] = ADMIN_KEY_VARIABLES.map(read);
    Ok(AccessKey { id: id?, secret: secret?, user: ADMIN_USER.to_owned(), ..AccessKey::default() })
}

/// The master key of the local cluster in which `dir` is a node's folder. A supervisor of version 100 or 101 names no
/// such file, and may still be running when its OMs are upgraded.
fn local_master_key(dir: &Path) -> anyhow::Result<Option<PathBuf>> {
    let Some(cluster_dir) = dir.parent().filter(|parent| Layout::exists_in(parent)) else { return Ok(None) };
    let mut layout = Layout::load(cluster_dir)?;
    layout.provide_master_key()?;
    Ok(Some(layout.master_key_file()))
}

/// The console's login, from the environment. `None` if neither key is set, and Recon then serves only its metrics.
fn console_login() -> Result<Option<ozone_recon::Login>, ExitError> {
    if ADMIN_KEY_VARIABLES.iter().all(|name| std::env::var_os(name).is_none()) {
        return Ok(None);
    }
    let AccessKey { id, secret, .. } = admin_key("the console")?;
    Ok(Some(ozone_recon::Login { access_key: id, secret_key: secret }))
}

impl NodeArgs {
    /// Starts an SCM, an OM or a datanode, which are the roles that hold the token keys. `address` is the HOST:PORT by
    /// which the other nodes know this one.
    fn start_server(
        &self,
        role: Role,
        server: &ServerArgs,
        address: Option<&str>,
        mut secrets: Secrets,
    ) -> anyhow::Result<(Node, TokenKeys, TcpListener)> {
        let keys = self.cluster_args.keys(&mut secrets)?;
        abort_on_panic();
        let node = self.start(role, Some(keys.clone()), secrets)?;
        let cache_bytes = ozone_tables::size_cache(node.settings.metadata_cache_bytes);
        tracing::info!(cache_bytes, "sized the block cache");
        let listener = server.listen.bind()?;
        if role == Role::Datanode {
            node.credential.addresses().leave_own_to_heartbeats();
        }
        if let Some((address, ip)) = address.zip(server.advertise_ip) {
            node.credential.addresses().advertise(address, ip);
        }
        self.cluster_args.follow_addresses(&node.credential);
        Ok((node, keys, listener))
    }

    fn start_member(&self, role: Role, server: &ServerArgs) -> anyhow::Result<(Node, TokenKeys, TcpListener)> {
        let members = if role == Role::Scm { &self.cluster_args.scm } else { &self.cluster_args.om };
        let address = members.configured(&self.name).map(|peer| peer.address.as_str());
        self.start_server(role, server, address, Secrets::default())
    }

    /// Starts a gateway or Recon, which are the roles that serve HTTP and hold only a role token.
    async fn start_web(&self, role: Role) -> anyhow::Result<(Node, Web)> {
        let node = self.start(role, None, Secrets::default())?;
        self.cluster_args.await_addresses(&node.credential).await;
        let web = node.certificate.clone().map_or(Web::Http, if self.allow_http { Web::Both } else { Web::Https });
        Ok((node, web))
    }

    fn start(&self, role: Role, keys: Option<TokenKeys>, mut secrets: Secrets) -> anyhow::Result<Node> {
        if self.supervised {
            set_parent_process_death_signal(Some(Signal::KILL))?;
        }
        let given =
            std::iter::once(std::env::var("OZONE_SETTINGS").unwrap_or_default()).chain(self.set.iter().cloned());
        let settings = Settings::parse(&given.collect::<Vec<_>>().join(","))
            .map_err(|error| ExitError::Usage(error.to_string()))?;
        let credential = self.cluster_args.credential(keys.map(|keys| (keys, role)), &mut secrets)?;
        self.start_logs_and_traces(role, &settings)?;
        // A busy node has more connections and RocksDB files open than the usual soft limit of 1,024 allows.
        let maximum = getrlimit(Resource::Nofile).maximum;
        if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
            tracing::warn!(%error, "cannot raise the limit on open files");
        }
        let telemetry = Telemetry::default();
        let files = self.tls_cert_file.as_ref().zip(self.tls_key_file.as_ref());
        let certificate = files.map(|(chain, key)| secrets.certificate(chain, key, &telemetry)).transpose()?;
        secrets.keep_current(self.generation_file.clone(), &telemetry);
        credential.addresses().export_metrics(&telemetry);
        let workers = Workers::new(&telemetry);
        telemetry.serve(self.ops_listen.bind()?, Some(reach_route(credential.clone()).merge(workers.route())));
        tracing::info!(name = self.name, role = role.name(), version = env!("CARGO_PKG_VERSION"), "starting");
        let node = Node {
            name: self.name.clone(),
            cluster_id: self.cluster_id.clone(),
            scm: self.cluster_args.scm.clone(),
            om: self.cluster_args.om.clone(),
            credential,
            certificate,
            audit: Audit::start(settings.audit_coverage, &telemetry),
            settings,
            software: ozone_core::version::Software::RELEASE,
            telemetry,
            workers,
            stop: stop_on_signal()?,
        };
        let cluster = Cluster::of(&node);
        for group in [Role::Scm, Role::Om].into_iter().filter(|group| (role, *group) != (Role::Datanode, Role::Om)) {
            tokio::spawn(cluster.clone().follow_members(group));
        }
        Ok(node)
    }

    fn start_logs_and_traces(&self, role: Role, settings: &Settings) -> Result<(), ExitError> {
        if settings.log_calls {
            start_logging_every_call();
        } else {
            start_logging();
        }
        let options = ExportOptions {
            collector: settings.trace_collector.clone(),
            sample_one_in: settings.trace_one_in,
            role,
            node_name: &self.name,
            cluster_id: &self.cluster_id,
        };
        start_export(options).map_err(|error| ExitError::Usage(error.to_string()))
    }
}

/// Makes any panic end the process. A node with state is safe to kill at any point, but it is not safe to leave it
/// running after one of its tasks has died.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

/// Runs a role until it stops, and then flushes its audit log and its spans.
async fn serve<F, E>(node: Node, run: impl FnOnce(Node) -> F) -> anyhow::Result<()>
where
    F: Future<Output = Result<(), E>>,
    anyhow::Error: From<E>,
{
    let audit = node.audit.clone();
    let outcome = run(node).await;
    audit.flush();
    blocking(stop_export).await;
    Ok(outcome.inspect(|()| tracing::info!("stopped"))?)
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Scm(MemberArgs { node, server, dir, bootstrap }) => {
                let (node, keys, listener) = node.start_member(Role::Scm, &server)?;
                serve(node, |node| ozone_scm::run(node, ozone_scm::Options { dir, keys, bootstrap }, listener)).await
            }
            Self::Om(OmArgs { member: MemberArgs { node, server, dir, bootstrap }, master_key_file }) => {
                let admin_key = admin_key("OM")?;
                let master_key_file = match master_key_file {
                    None if node.supervised => local_master_key(&dir)?,
                    given => given,
                };
                let (node, keys, listener) = node.start_member(Role::Om, &server)?;
                let options = ozone_om::Options { dir, keys, bootstrap, admin_key, master_key_file };
                serve(node, |node| ozone_om::run(node, options, listener)).await
            }
            Self::Datanode(DatanodeArgs {
                node,
                server,
                advertise,
                volumes,
                zone,
                zone_file,
                rack,
                rack_file,
                host,
            }) => {
                let mut secrets = Secrets::default();
                let host = host.unwrap_or_else(|| node.name.clone());
                let zone = zone_file.map_or(Ok(Live::new(zone)), |path| secrets.text(&path))?;
                let rack = rack_file.map_or(Ok(Live::new(rack)), |path| secrets.text(&path))?;
                let (node, keys, listener) = node.start_server(Role::Datanode, &server, Some(&advertise), secrets)?;
                let options = ozone_datanode::Options { volumes, keys, advertise, zone, rack, host };
                serve(node, |node| ozone_datanode::run(node, options, listener)).await
            }
            Self::S3g(GatewayArgs { node, s3_listen, webhdfs_listen, key_service }) => {
                let key_service = key_service.into_config()?;
                let (node, web) = node.start_web(Role::Gateway).await?;
                let webhdfs = node.settings.s3g_webhdfs.then(|| webhdfs_listen.bind()).transpose()?;
                let listeners = ozone_s3g::Listeners { s3: s3_listen.bind()?, webhdfs };
                serve(node, |node| ozone_s3g::run(node, listeners, web, key_service)).await
            }
            Self::Recon(ReconArgs { node, console_listen, dir }) => {
                let console =
                    console_login()?.map(|login| console_listen.bind().map(|bound| (login, bound))).transpose()?;
                let (node, web) = node.start_web(Role::Recon).await?;
                serve(node, |node| ozone_recon::run(node, ozone_recon::Options { dir, console, web })).await
            }
        }
    }
}
