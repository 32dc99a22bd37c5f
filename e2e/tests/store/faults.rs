//! Processes die, freeze and restart under clients that never retry.

use futures::channel::mpsc;
use futures::{SinkExt, StreamExt};
use ozone_e2e::{Load, LocalCluster, content, until};
use rustix::process::{Signal, kill_process};

use crate::MIB;

#[tokio::test]
async fn killing_each_leader_and_a_datanode_fails_no_request_and_loses_nothing() {
    let cluster = LocalCluster::start(&[]).await;
    let load = Load::start(cluster.s3()).await;
    let victims = [cluster.leader("scm").await, cluster.leader("om").await, "dn-1".to_owned()];
    for victim in &victims {
        cluster.kill(victim).await;
        load.advance().await;
    }
    for victim in &victims {
        cluster.start_node(victim).await;
    }
    load.advance().await;
    let outcome = load.finish_without_failure().await;
    cluster.settle_all().await;

    // dn-1 missed writes while it was down. It has been repaired since, so it can serve every object alone.
    cluster.kill("dn-0").await;
    cluster.kill("dn-2").await;
    outcome.verify(&cluster.s3()).await;
}

#[tokio::test]
async fn after_every_process_is_killed_at_once_every_acknowledged_object_reads_back() {
    let mut cluster = LocalCluster::start(&[]).await;
    let load = Load::start(cluster.s3()).await;
    let pids: Vec<_> = cluster.names().iter().map(|name| cluster.pid(name)).collect();
    pids.into_iter().for_each(|pid| kill_process(pid, Signal::KILL).unwrap());
    let outcome = load.finish().await;
    cluster.stop(Signal::TERM);
    cluster.resume(&[]);
    outcome.verify(&cluster.s3()).await;
    cluster.settle_all().await;
}

#[tokio::test]
async fn a_frozen_leader_or_datanode_fails_no_request() {
    let cluster = LocalCluster::start(&[]).await;
    let load = Load::start(cluster.s3()).await;
    for victim in [cluster.leader("om").await, "dn-2".to_owned()] {
        cluster.signal(&victim, Signal::STOP);
        let is_down = |status: &serde_json::Value| status["problems"].to_string().contains(&format!("{victim} is "));
        until("the node is seen to be down", async || cluster.status().await, is_down).await;
        load.advance().await;
        cluster.signal(&victim, Signal::CONT);
        load.advance().await;
    }
    load.finish_without_failure().await.verify(&cluster.s3()).await;
    cluster.settle_all().await;
}

#[tokio::test]
async fn a_graceful_restart_of_each_storage_node_fails_no_request() {
    let cluster = LocalCluster::start(&[]).await;
    let load = Load::start(cluster.s3()).await;
    for role in ["scm", "om"] {
        let leader = cluster.leader(role).await;
        cluster.ozone(&["local", "stop", &leader]).await;
        assert!(cluster.log(&leader).contains("handed the lead over"), "{}", cluster.log(&leader));
        cluster.start_node(&leader).await;
    }
    for datanode in crate::DATANODES {
        cluster.ozone(&["local", "stop", datanode]).await;
        load.advance().await;
        cluster.start_node(datanode).await;
    }
    load.finish_without_failure().await.verify(&cluster.s3()).await;
}

#[tokio::test]
async fn a_large_upload_outlives_one_datanode_after_another() {
    let cluster = LocalCluster::quick(3, "").await;
    let s3 = cluster.s3();
    let body = content(1, 96 * MIB);
    s3.create_bucket("large").await.unwrap();
    let (mut sender, pieces) = mpsc::channel(0);
    let send = async {
        for piece in 0..96 {
            sender.send(body.slice(piece * MIB..(piece + 1) * MIB)).await.unwrap();
            if piece == 32 {
                cluster.kill("dn-0").await;
            } else if piece == 64 {
                // By now the upload is in a container of two nodes, which cannot lose one and keep its quorum.
                cluster.start_node("dn-0").await;
                cluster.kill("dn-1").await;
            }
        }
        sender.close_channel();
    };
    tokio::join!(s3.put_stream("large", "key", body.len() as u64, pieces.boxed()), send).0.unwrap();
    assert!(s3.get("large", "key").await.unwrap() == body);
    assert!(cluster.ozone(&["key", "info", "large/key"]).await["blocks"].as_array().unwrap().len() >= 3);
}

#[tokio::test]
async fn below_the_write_quorum_writes_get_503_and_reads_go_on() {
    let cluster = LocalCluster::quick(3, "scm.stale-after=2s").await;
    let s3 = cluster.s3();
    s3.create_bucket("quorum").await.unwrap();
    s3.put("quorum", "early", "kept".into()).await.unwrap();
    cluster.settle_all().await;
    cluster.kill("dn-0").await;
    cluster.kill("dn-1").await;
    let error = s3.put("quorum", "late", "refused".into()).await.unwrap_err();
    assert_eq!(error.status, 503, "{error:?}");
    assert_eq!(s3.get("quorum", "early").await.unwrap(), "kept");
    assert_eq!(s3.list("quorum").await.unwrap(), ["early"]);
    assert_eq!(cluster.status().await["writable"], false);

    cluster.start_node("dn-1").await;
    s3.put("quorum", "late", "taken".into()).await.unwrap();
}
