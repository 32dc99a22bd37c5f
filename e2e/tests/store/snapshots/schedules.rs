//! OM takes and deletes snapshots on a schedule.

use ozone_e2e::{LocalCluster, until};
use serde_json::Value;

use crate::assert_refused;

#[tokio::test]
async fn a_schedule_outlasts_a_restart_and_replaces_its_own_snapshots_but_not_one_taken_by_hand() {
    let cluster = LocalCluster::quick(1, "").await;
    let s3 = cluster.s3();
    s3.create_bucket("kept").await.unwrap();
    s3.put("kept", "key", "first".into()).await.unwrap();
    cluster.ozone(&["snapshot", "create", "kept", "by-hand"]).await;
    let set = |cron, keep| ["snapshot", "schedule", "kept", "--cron", cron, "--keep", keep];
    for (cron, keep, words) in
        [("daily", "1", "five fields"), ("0 0 30 2 *", "1", "never"), ("@daily", "0", "1 to 1000")]
    {
        assert_refused(&cluster.try_ozone(&set(cron, keep)).await, 1, words);
    }
    assert!(cluster.ozone(&set("* * * * *", "1")).await["next"].is_string());

    let list = async || cluster.ozone(&["snapshot", "list", "kept"]).await;
    let first = until("a snapshot is taken", list, |list| list[1]["scheduled"] == true).await[1]["name"].clone();
    s3.put("kept", "key", "second".into()).await.unwrap();
    cluster.kill("om-0").await;
    cluster.start_node("om-0").await;
    let later = until("the next one replaces it", list, |list| list[1]["name"] != first).await;
    assert!(later[0]["name"] == "by-hand" && later[2].is_null(), "{later}");
    let path = format!("{}key", later[1]["prefix"].as_str().unwrap());
    assert_eq!(s3.get("kept", &path).await.unwrap(), "second");
    assert_eq!(s3.get("kept", ".snapshot/by-hand/key").await.unwrap(), "first");
    assert_eq!(cluster.metric("om-0", "ozone_om_snapshot_schedules").await, 1);

    assert_eq!(cluster.ozone(&["snapshot", "schedule", "kept", "--remove"]).await["cron"], Value::Null);
    assert_eq!(list().await.as_array().unwrap().len(), 2);
}
