//! The Raft groups: compaction, catching up by checkpoint, emptied disks, fencing, and safe mode.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use ozone_client::{Cluster, follow_addresses};
use ozone_core::members::{Members, Peer};
use ozone_e2e::{Load, LocalCluster, eventually, ozone_binary, until};
use ozone_proto::{MemberStatus, Role};
use tokio::process::{Child, Command};

const SHORT_LOGS: [&str; 2] = ["--set", "om.log-retain-entries=20,scm.log-retain-entries=0"];

/// The highest applied index among the OMs. It asks them directly, because their metric lags.
pub async fn om_applied_index(cluster: &LocalCluster) -> u64 {
    let answers = cluster.client(Role::Admin).om().members().await;
    answers.into_iter().filter_map(|(_, status)| Some(status.ok()?.applied_index)).max().unwrap()
}

#[tokio::test]
async fn a_member_that_fell_behind_the_log_catches_up_by_checkpoint_and_serves_as_leader() {
    let cluster = LocalCluster::start(&SHORT_LOGS).await;
    let load = Load::start(cluster.s3()).await;
    cluster.kill("om-2").await;
    let leader = cluster.leader("om").await;
    let purged = async || cluster.metric(&leader, "ozone_raft_purged_index").await;
    let killed_by = om_applied_index(&cluster).await + 500;
    until("the log is compacted past the member", purged, |purged| *purged > killed_by).await;

    cluster.start_node("om-2").await;
    until(
        "it has a checkpoint",
        async || cluster.metric("om-2", "ozone_raft_checkpoints_received").await,
        |count| *count > 0,
    )
    .await;
    let outcome = load.finish_without_failure().await;
    cluster.make_om_leader("om-2").await;
    outcome.verify(&cluster.s3()).await;
}

#[tokio::test]
async fn every_member_in_turn_loses_its_disk_and_rejoins_with_nothing_lost() {
    let cluster = LocalCluster::start(&SHORT_LOGS).await;
    let load = Load::start(cluster.s3()).await;
    for ordinal in 0..3 {
        for member in [format!("scm-{ordinal}"), format!("om-{ordinal}")] {
            cluster.kill(&member).await;
            cluster.empty_folder(&member);
            cluster.start_node(&member).await;
        }
        cluster.wait_until_healthy().await;
        load.advance().await;
    }
    load.finish_without_failure().await.verify(&cluster.s3()).await;
    cluster.settle_all().await;
}

#[tokio::test]
async fn an_emptied_member_never_starts_a_new_group() {
    let cluster = LocalCluster::quick(1, "").await;
    cluster.kill("om-0").await;
    cluster.empty_folder("om-0");
    assert_eq!(cluster.ozone(&["local", "start", "om-0"]).await["ready"], false);
    assert!(cluster.ops("om-0", "/readyz").await.contains("only with --bootstrap"));
    assert!(cluster.ops("om-0", "/livez").await.starts_with("HTTP/1.0 200"));
    assert_eq!(cluster.status().await["writable"], false);
}

#[tokio::test]
async fn a_restarted_scm_stays_in_safe_mode_until_it_knows_where_the_data_is() {
    let cluster = LocalCluster::quick(3, "scm.stale-after=2s").await;
    cluster.s3().create_bucket("safe").await.unwrap();
    cluster.s3().put("safe", "key", "value".into()).await.unwrap();
    for node in ["scm-0", "dn-0", "dn-1", "dn-2"] {
        cluster.kill(node).await;
    }
    cluster.start_node("scm-0").await;
    let explained = |status: &serde_json::Value| status["problems"].to_string().contains("has no known replica");
    assert_eq!(until("safe mode is explained", async || cluster.status().await, explained).await["safe_mode"], true);
    cluster.start_node("dn-1").await;
    until("safe mode ends", async || cluster.status().await, |status| status["safe_mode"] == false).await;
    assert_eq!(cluster.s3().get("safe", "key").await.unwrap(), "value");
}

#[tokio::test]
async fn a_member_whose_old_disk_returns_after_it_was_replaced_rejoins_and_so_does_one_without_its_log() {
    let cluster = LocalCluster::start(&[]).await;
    cluster.save_node_folder("om-2").await;
    cluster.kill("om-2").await;
    cluster.empty_folder("om-2");
    cluster.start_node("om-2").await;
    cluster.wait_until_healthy().await;

    cluster.kill("om-2").await;
    std::fs::remove_dir_all(cluster.dir().join("om-2/log")).unwrap();
    cluster.start_node("om-2").await;
    cluster.wait_until_healthy().await;
    assert!(cluster.log("om-2").contains("om-2/log is gone"), "{}", cluster.log("om-2"));

    cluster.kill("om-2").await;
    cluster.restore_node_folder("om-2");
    cluster.start_node("om-2").await;
    cluster.make_om_leader("om-2").await;
}

/// Starts a member as Kubernetes would: always under the same address, and each time on an IP address of its own.
struct MovingMember<'a> {
    cluster: &'a LocalCluster,
    role: Role,
    peer: Peer,
    environment: Vec<u8>,
    admin: Cluster,
}

impl<'a> MovingMember<'a> {
    /// Takes the member over from the supervisor, and stops it.
    async fn take_over(cluster: &'a LocalCluster, role: Role, name: &str) -> Self {
        let environment = fs::read(format!("/proc/{}/environ", cluster.node(name)["pid"])).unwrap();
        let peer = |name: &str| format!("{name}={}", cluster.node(name)["address"].as_str().unwrap());
        let members = |role: &str| [0, 1, 2].map(|at| peer(&format!("{role}-{at}"))).join(",").parse::<Members>();
        let credential = cluster.credential(Role::Admin);
        tokio::spawn(follow_addresses(credential.clone(), members("scm").unwrap(), None));
        let admin = Cluster::new(members("scm").unwrap(), members("om").unwrap(), credential);
        cluster.ozone(&["local", "stop", name]).await;
        Self { cluster, role, peer: peer(name).parse().unwrap(), environment, admin }
    }

    fn start(&self, ip: &str, folder: &str) -> Child {
        let variables = self.environment.split(|byte| *byte == 0).filter_map(|entry| {
            let (name, value) = entry.split_at(entry.iter().position(|byte| *byte == b'=')?);
            Some((OsStr::from_bytes(name), OsStr::from_bytes(&value[1..])))
        });
        let log = File::create(self.cluster.dir().join(format!("logs/{}-at-{ip}.log", self.peer.name))).unwrap();
        let listen = self.peer.address.replace("127.0.0.1", ip);
        let mut command = Command::new(ozone_binary());
        command.envs(variables).env("OZONE_BOOTSTRAP", "false").args([self.role.name(), "--name", &self.peer.name]);
        command.args(["--listen", &listen, "--advertise-ip", ip, "--ops-listen", "127.0.0.1:0", "--dir"]);
        command.arg(self.cluster.dir().join(folder)).stdout(Stdio::null()).stderr(log);
        command.kill_on_drop(true).spawn().unwrap()
    }

    /// Waits until all three members are caught up, with nobody else in the group. Returns this one's status.
    async fn await_whole_group(&self) -> MemberStatus {
        eventually("the group is whole", async || {
            let nodes = self.admin.status().await.nodes.into_iter().filter(|node| node.role == self.role);
            let whole =
                |status: &MemberStatus| status.caught_up && status.voters.len() == 3 && status.learners.is_empty();
            let statuses: Vec<_> = nodes.filter_map(|node| node.member).collect();
            let own = statuses.iter().find(|status| status.member.as_ref().unwrap().name == self.peer.name).cloned();
            own.filter(|_| statuses.len() == 3 && statuses.iter().all(whole)).ok_or(statuses)
        })
        .await
    }

    /// Restarts the leaders until the lead is with this member.
    async fn make_leader(&self) {
        eventually("it leads", async || {
            self.await_whole_group().await;
            let mut nodes = self.admin.status().await.nodes.into_iter();
            let leader = nodes.find(|node| node.role == self.role && node.leader).ok_or("nobody leads")?.name;
            if leader == self.peer.name {
                return Ok(());
            }
            // With the third member stopped as well, this one is the only successor.
            let others = self.cluster.names().into_iter().filter(|name| name.starts_with(self.role.name()));
            let third = others.into_iter().find(|name| ![&leader, &self.peer.name].contains(&name)).unwrap();
            for name in [&third, &leader] {
                self.cluster.ozone(&["local", "stop", name]).await;
            }
            tokio::join!(self.cluster.start_node(&third), self.cluster.start_node(&leader));
            Err("another member leads")
        })
        .await;
    }

    async fn assert_ends(&self, mut process: Child, ip: &str, words: &str) {
        let status = until("the old process ends", async || process.try_wait().unwrap(), Option::is_some).await;
        let log = self.cluster.log(&format!("{}-at-{ip}", self.peer.name));
        assert!(status.unwrap().code() == Some(1) && log.contains(words), "{log}");
    }
}

async fn replace_a_running_leader(role: Role, name: &str) {
    let cluster = LocalCluster::start(&[]).await;
    let member = MovingMember::take_over(&cluster, role, name).await;
    let old = member.start("127.0.0.2", name);
    member.make_leader().await;
    let old_id = member.await_whole_group().await.member.unwrap().id;

    let load = Load::start(cluster.s3()).await;
    member.admin.remove_member(role, name).await.unwrap();
    // An operator may ask for this before the new process runs. That must not bring the old one back.
    member.admin.add_member(role, member.peer.clone()).await.unwrap_err();
    let _new = member.start("127.0.0.3", "successor");
    eventually("the successor is added", async || member.admin.add_member(role, member.peer.clone()).await).await;
    member.assert_ends(old, "127.0.0.2", "this member").await;
    assert_ne!(member.await_whole_group().await.member.unwrap().id, old_id);
    load.advance().await;
    load.finish_without_failure().await.verify(&cluster.s3()).await;
}

#[tokio::test]
async fn a_removed_om_that_still_runs_is_fenced_and_its_successor_joins() {
    replace_a_running_leader(Role::Om, "om-1").await;
}

#[tokio::test]
async fn a_removed_scm_that_still_runs_is_fenced_and_its_successor_joins() {
    replace_a_running_leader(Role::Scm, "scm-1").await;
}

/// This takes over a minute, because a process insists on its IP address for that long after its start.
#[tokio::test]
async fn a_leader_whose_address_is_taken_without_a_removal_is_fenced_too() {
    let cluster = LocalCluster::start(&[]).await;
    let member = MovingMember::take_over(&cluster, Role::Om, "om-1").await;
    let old = member.start("127.0.0.2", "om-1");
    member.make_leader().await;
    let old_id = member.await_whole_group().await.member.unwrap().id;
    let _new = member.start("127.0.0.3", "successor");
    member.assert_ends(old, "127.0.0.2", "another process has taken this member's name").await;
    assert_ne!(member.await_whole_group().await.member.unwrap().id, old_id);
}
