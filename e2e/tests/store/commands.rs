//! The admin commands: their JSON fields, their tables and their exit codes.

use ozone_e2e::{LocalCluster, S3Client, content};
use serde_json::json;

use crate::{DATANODES, assert_refused};

#[tokio::test]
async fn status_lists_every_node_with_its_versions_and_one_leader_a_group() {
    let cluster = LocalCluster::shared();
    let status = cluster.wait_until_healthy().await;
    let nodes = status["nodes"].as_array().unwrap();
    assert_eq!(nodes.len(), cluster.names().len());
    for node in nodes {
        assert_eq!(node["role"], cluster.node(node["name"].as_str().unwrap())["role"]);
        let shown = ["up", "caught_up", "software_version", "apparent_version"].map(|field| &node[field]);
        assert_eq!(json!(shown), json!([true, true, 102, 102]));
    }
    let leaders: Vec<_> = nodes.iter().filter(|node| node["leader"] == true).map(|node| &node["role"]).collect();
    assert_eq!(leaders, ["scm", "om"]);
    let table = String::from_utf8(cluster.try_ozone(&["admin", "status"]).await.stdout).unwrap();
    assert!(
        table.starts_with("NAME ")
            && table.lines().any(|line| line.starts_with("dn-2 ") && line.contains(" datanode ")),
        "{table}"
    );
}

#[tokio::test]
async fn a_user_gets_a_bucket_and_key_info_leads_to_its_container() {
    let cluster = LocalCluster::quick(3, "").await;
    let user = cluster.ozone(&["user", "create", "team-a"]).await;
    assert_eq!(user["name"], "team-a");
    assert_eq!(
        cluster.ozone(&["bucket", "create", "photos", "--owner", "team-a", "--replication", "3"]).await["owner"],
        "team-a"
    );
    let s3 =
        S3Client::new(cluster.endpoint(), user["access_key"].as_str().unwrap(), user["secret_key"].as_str().unwrap());
    s3.put("photos", "a/b", content(1, 5000)).await.unwrap();
    let listed = &cluster.ozone(&["bucket", "list"]).await[0];
    assert_eq!(json!([listed["name"], listed["keys"], listed["bytes"]]), json!(["photos", 1, 5000]));

    let key = cluster.ozone(&["key", "info", "photos/a/b"]).await;
    assert_eq!(
        json!([key["size"], key["blocks"][0]["length"], key["blocks"][0]["nodes"]]),
        json!([5000, 5000, DATANODES])
    );
    let id = key["blocks"][0]["container"].to_string();
    assert_eq!(cluster.containers().await[0]["state"], "OPEN");
    assert_refused(&cluster.try_ozone(&["admin", "container", "reconcile", &id]).await, 1, "is open");
    assert_eq!(cluster.container_job("close", &id).await["state"], "CLOSED");
    assert_eq!(cluster.settled(&id).await["replicas"][0]["checksum"].as_str().unwrap().len(), 64);

    for (arguments, code, words) in [
        (&["user", "create", "team-a"][..], 1, "exists already"),
        (&["user", "create", "a b"], 1, "a user name has"),
        (&["user", "delete", "team-a"], 1, "still owns the bucket photos"),
        (&["bucket", "create", "Photos"], 1, "a bucket name has"),
        (&["bucket", "create", "other", "--owner", "nobody"], 1, "no user \"nobody\""),
        (&["bucket", "create", "other", "--replication", "rs-3-2"], 1, "needs 5 datanodes"),
        (&["bucket", "delete", "photos"], 1, "still has keys"),
        (&["key", "info", "photos/absent"], 1, "no key \"absent\""),
        (&["key", "info", "photos"], 2, "BUCKET/KEY"),
        (&["admin", "container", "info", "999"], 1, "no container 999"),
        (&["admin", "container", "close", "one"], 2, "invalid value"),
    ] {
        assert_refused(&cluster.try_ozone(arguments).await, code, words);
    }
}

#[test]
fn bash_completes_a_command_with_the_script_for_it() {
    let script = r#"source <("$0" completions BASH); COMP_WORDS=(ozone admin cont); COMP_CWORD=2
        _ozone ozone cont admin; echo "${COMPREPLY[@]}""#;
    let output =
        std::process::Command::new("bash").args(["-c", script]).arg(ozone_e2e::ozone_binary()).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "container\n", "{output:?}");
}
