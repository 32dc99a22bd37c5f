//! `local up`: starts a process for each node, keeps `cluster.json` current, and stops them in order.

use std::collections::HashMap;
use std::fs::{self, OpenOptions};
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use ozone_client::{Cluster, ClusterStatus};
use ozone_core::disk::{Folder, write_atomically};
use ozone_core::limits::ADMIN_USER;
use ozone_core::members::Peer;
use ozone_core::node::stop_on_signal;
use ozone_core::settings::Settings;
use ozone_proto::Role;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::net::UnixStream;
use tokio::process::Child;
use tokio::signal::unix::{SignalKind, signal};

use super::UpArgs;
use super::control::{self, Order, Reply, STOP_TIMEOUT};
use super::layout::{Layout, LocalNode, ROLES};
use super::ports::Ports;
use crate::exit::ExitError;
use crate::output::print;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How long a resumed cluster waits for all of its nodes before it counts as up without some of them.
const STRAGGLER_WAIT: Duration = Duration::from_secs(10);
const REPORT_INTERVAL: Duration = Duration::from_secs(15);

/// The parent of all node processes of a local cluster.
struct Supervisor {
    layout: Layout,
    /// The path of this binary. It is read at the start, because the system no longer reports it after a rebuild.
    program: PathBuf,
    /// The binary of each node that was started with `--binary`, by the node's name.
    program_overrides: HashMap<String, PathBuf>,
    running: HashMap<String, Child>,
}

pub async fn run(args: UpArgs) -> anyhow::Result<()> {
    // Reject bad settings before anything is written to the folder.
    Settings::parse(&args.set.join(",")).map_err(|error| ExitError::Usage(error.to_string()))?;
    let stop = stop_on_signal()?;
    let folder = Folder::lock(&args.dir)?;
    let mut ports = Ports::default();
    let mut supervisor = Supervisor {
        layout: Layout::prepare(&folder, &args, &mut ports)?,
        program: std::env::current_exe()?,
        program_overrides: HashMap::new(),
        running: HashMap::new(),
    };
    supervisor.remove_summary()?;
    let outcome = stop.run_until_cancelled(supervisor.supervise()).await.unwrap_or(Ok(()));
    supervisor.stop_all().await;
    outcome.and(supervisor.remove_summary())
}

impl Supervisor {
    async fn supervise(&mut self) -> anyhow::Result<()> {
        let mut exits = signal(SignalKind::child())?;
        let orders = control::listen(&self.layout)?;
        for name in self.layout.nodes.iter().map(|node| node.name.clone()).collect::<Vec<_>>() {
            self.start(&name)?;
        }
        self.wait_until_up().await?;
        self.layout.formed = true;
        self.layout.save()?;
        self.write_summary()?;
        print(&self.instructions())?;
        loop {
            tokio::select! {
                _ = exits.recv() => self.report_exits(),
                accepted = orders.accept() => {
                    if let Err(error) = async { self.handle_order(accepted?.0).await }.await {
                        eprintln!("cannot take an order: {error:#}");
                    }
                }
            }
        }
    }

    fn start(&mut self, name: &str) -> anyhow::Result<()> {
        let node = self.layout.node(name)?;
        let open = |path: PathBuf| {
            let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
            let file = folder.and_then(|()| OpenOptions::new().create(true).append(true).open(&path));
            file.with_context(|| format!("cannot write {}", path.display()))
        };
        // Each node gets its own process group, so that Ctrl-C reaches only the supervisor, which stops them in order.
        let child = self
            .layout
            .command(self.program_overrides.get(name).unwrap_or(&self.program), node)?
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(open(self.layout.audit_file(node))?)
            .stderr(open(self.layout.log_file(node))?)
            .spawn();
        self.running.insert(node.name.clone(), child.with_context(|| format!("cannot start {name}"))?);
        Ok(())
    }

    fn reap(&mut self) -> Vec<(String, ExitStatus)> {
        let ended = self.running.iter_mut().filter_map(|(name, child)| Some((name.clone(), child.try_wait().ok()??)));
        let ended: Vec<_> = ended.collect();
        self.running.retain(|name, _| ended.iter().all(|(gone, _)| gone != name));
        ended
    }

    async fn wait_until_up(&mut self) -> anyhow::Result<()> {
        let cluster = self.layout.connect()?;
        let started = Instant::now();
        let mut reported = Instant::now();
        loop {
            if let Some((name, _)) = self.reap().first() {
                bail!("{name} did not start: {}", control::last_log_line(&self.layout, self.layout.node(name)?));
            }
            let status = cluster.status().await;
            self.add_new_members(&cluster, &status).await;
            let mut up = status.nodes.iter().filter(|node| node.caught_up).count() == self.layout.nodes.len()
                && !status.safe_mode;
            for node in &self.layout.nodes {
                up = up && control::is_ready(node).await;
            }
            // One stuck node must not lock the user out of a cluster that already has data.
            let serves = status.writable && status.nodes.iter().any(|node| node.role == Role::Gateway && node.up);
            up |= self.layout.formed && serves && started.elapsed() > STRAGGLER_WAIT;
            // A full cluster is not writable but counts as up, because its user needs the endpoint to delete data.
            if up && cluster.om().access_key(&self.layout.access_key).await.is_ok() {
                status.problems.iter().for_each(|problem| eprintln!("warning: {}", problem.text));
                return Ok(());
            }
            if reported.elapsed() > REPORT_INTERVAL {
                eprintln!("still starting: {}", status.problems_text());
                reported = Instant::now();
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    async fn add_new_members(&self, cluster: &Cluster, status: &ClusterStatus) {
        for role in [Role::Scm, Role::Om] {
            for node in self.layout.of(role).filter(|node| status.nodes.iter().all(|known| known.name != node.name)) {
                let peer = Peer { name: node.name.clone(), address: format!("127.0.0.1:{}", node.port) };
                // The node may not be listening yet. The caller's next poll tries again.
                let _ = cluster.with_retry_timeout(Duration::ZERO).add_member(role, peer).await;
            }
        }
    }

    fn report_exits(&mut self) {
        let ended = self.reap();
        for (name, status) in &ended {
            eprintln!(
                "{name} has ended ({status}); `ozone --cluster {} local start {name}` starts it again",
                self.quoted_dir()
            );
        }
        if !ended.is_empty()
            && let Err(error) = self.write_summary()
        {
            eprintln!("{error:#}");
        }
    }

    async fn handle_order(&mut self, mut stream: UnixStream) -> anyhow::Result<()> {
        let (order, name): (Order, String) = control::receive(&mut stream).await?;
        self.report_exits();
        let done = match order {
            Order::Start | Order::StartWith(_) if self.running.contains_key(&name) => Ok(()),
            Order::Start => self.start(&name).and_then(|()| self.write_summary()),
            Order::StartWith(program) => {
                self.program_overrides.insert(name.clone(), program);
                self.start(&name).and_then(|()| self.write_summary())
            }
            Order::Stop => self.signal(&name, &[Signal::TERM, Signal::CONT]),
            Order::Kill => self.signal(&name, &[Signal::KILL]),
            Order::Describe => Ok(()),
        };
        let reply: Reply = done.map(|()| self.pid(&name)).map_err(|error| format!("{error:#}"));
        control::send(&mut stream, &reply).await
    }

    fn pid(&self, name: &str) -> Option<u32> {
        self.running.get(name)?.id()
    }

    fn signal(&self, name: &str, signals: &[Signal]) -> anyhow::Result<()> {
        let Some(pid) = self.pid(name).and_then(|pid| Pid::from_raw(pid.try_into().ok()?)) else { return Ok(()) };
        Ok(signals.iter().try_for_each(|signal| kill_process(pid, *signal))?)
    }

    /// Stops the gateways and Recon, then the datanodes, then SCM and OM. In that order, the gateways' last requests
    /// still find the nodes that they need.
    async fn stop_all(&mut self) {
        let (metadata, rest) = ROLES.split_at(2);
        for roles in [&rest[1..], &rest[..1], metadata] {
            let names: Vec<_> =
                roles.iter().flat_map(|role| self.layout.of(*role)).map(|node| node.name.clone()).collect();
            for name in &names {
                // If the signal fails, the node is killed below when the wait times out.
                let _ = self.signal(name, &[Signal::TERM, Signal::CONT]);
            }
            for name in names {
                let Some(mut child) = self.running.remove(&name) else { continue };
                match tokio::time::timeout(STOP_TIMEOUT, child.wait()).await {
                    Ok(Ok(status)) if status.success() => {}
                    Ok(Ok(status)) => eprintln!("{name} has ended ({status})"),
                    _ => eprintln!("{name} did not stop, and is killed: {:?}", child.kill().await),
                }
            }
        }
    }

    fn url(&self, role: Role) -> Vec<String> {
        self.layout.of(role).map(|node| format!("http://127.0.0.1:{}", node.port)).collect()
    }

    fn webhdfs_urls(&self) -> Vec<String> {
        self.layout.nodes.iter().filter_map(|node| Some(format!("http://127.0.0.1:{}", node.webhdfs_port?))).collect()
    }

    fn write_summary(&self) -> anyhow::Result<()> {
        let layout = &self.layout;
        let describe = |node: &LocalNode| {
            json!({
                "name": node.name,
                "role": node.role,
                "pid": self.pid(&node.name),
                "dir": layout.dir.join(&node.name).to_string_lossy(),
                "log": layout.log_file(node).to_string_lossy(),
                "address": format!("127.0.0.1:{}", node.port),
                "ops_url": format!("http://127.0.0.1:{}", node.ops_port),
            })
        };
        let endpoints = self.url(Role::Gateway);
        let webhdfs_endpoints = self.webhdfs_urls();
        let summary = json!({
            "s3_endpoint": endpoints.first(),
            "s3_endpoints": endpoints,
            "webhdfs_endpoint": webhdfs_endpoints.first(),
            "webhdfs_endpoints": webhdfs_endpoints,
            "recon_url": self.url(Role::Recon).first(),
            "ca_file": layout.ca_file().map(|path| path.to_string_lossy().into_owned()),
            "master_key_file": layout.master_key_file().to_string_lossy(),
            "name": ADMIN_USER,
            "access_key": layout.access_key,
            "secret_key": layout.secret_key,
            "nodes": layout.nodes.iter().map(describe).collect::<Value>(),
        });
        write_atomically(&layout.summary_file(), &serde_json::to_vec_pretty(&summary)?)
            .context("cannot write cluster.json")
    }

    /// Removes `cluster.json`, because scripts take its presence to mean that the cluster is up.
    fn remove_summary(&self) -> anyhow::Result<()> {
        match fs::remove_file(self.layout.summary_file()) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                Err(error).context("cannot remove cluster.json")
            }
            _ => Ok(()),
        }
    }

    fn quoted_dir(&self) -> String {
        quoted(&self.layout.dir.to_string_lossy())
    }

    fn instructions(&self) -> String {
        let Layout { access_key, secret_key, .. } = &self.layout;
        let [endpoint, console] =
            [Role::Gateway, Role::Recon].map(|role| self.url(role).into_iter().next().unwrap_or_default());
        let ozone = quoted(&self.program.to_string_lossy());
        let webhdfs = self.webhdfs_urls().first().map(|url| format!("WebHDFS is at {url}/webhdfs/v1/.\n"));
        let webhdfs = webhdfs.unwrap_or_default();
        format!(
            "The cluster is up. In another terminal:\n\n  \
             export AWS_ENDPOINT_URL={endpoint} AWS_REGION=us-east-1\n  \
             export AWS_ACCESS_KEY_ID={access_key} AWS_SECRET_ACCESS_KEY={secret_key}\n  \
             aws s3 mb s3://demo\n  \
             echo hello | aws s3 cp - s3://demo/hello.txt\n  \
             {ozone} --cluster {} admin status\n\n\
             The console is at {console}, and takes the same keys.\n\
             {webhdfs}Ctrl-C stops the cluster. The same command resumes it.",
            self.quoted_dir()
        )
    }
}

/// Quotes `text`, if necessary, so that it can be pasted into a shell.
fn quoted(text: &str) -> String {
    let plain = text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    if plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
