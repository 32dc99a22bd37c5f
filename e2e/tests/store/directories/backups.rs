//! A backup of the metadata holds a directory bucket as it was.

use bytes::Bytes;
use ozone_e2e::{LocalCluster, content, eventually};

use super::await_only_blocks_of;

const BUCKET: &str = "kept";

#[tokio::test]
async fn a_restore_undoes_later_renames_and_appends_and_deleting_orphans_spares_the_files() {
    let cluster = LocalCluster::quick(1, "").await;
    let s3 = cluster.s3();
    s3.create_directory_bucket(BUCKET).await.unwrap();
    let log = content(1, 3000);
    s3.put(BUCKET, "staging/day/log", log.slice(..1000)).await.unwrap();
    s3.append(BUCKET, "staging/day/log", 1000, log.slice(1000..2000)).await.unwrap();
    s3.rename(BUCKET, "staging/", "table/").await.unwrap();
    s3.put(BUCKET, "empty/", Bytes::new()).await.unwrap();
    let file = cluster.scratch().join("backup");
    let file = file.to_str().unwrap();
    cluster.ozone(&["admin", "metadata", "backup", file]).await;

    s3.rename(BUCKET, "table/day/", "later/day/").await.unwrap();
    s3.append(BUCKET, "later/day/log", 2000, content(2, 500)).await.unwrap();
    cluster.kill("om-0").await;
    cluster.empty_folder("om-0");
    cluster.start_node("om-0").await;
    assert_eq!(cluster.ozone(&["admin", "metadata", "restore", file]).await["written_after"]["blocks"], 1);
    assert_eq!(s3.list(BUCKET).await.unwrap(), ["empty/", "table/day/log"]);
    assert_eq!(s3.path_status(BUCKET, "").await.unwrap().layout, "directory");

    assert_eq!(cluster.ozone(&["admin", "metadata", "orphans", "--delete"]).await["blocks"], 1);
    await_only_blocks_of(&cluster, BUCKET, &["table/day/log"]).await;

    // New directories must not get the ids of restored ones, or they would show their entries.
    eventually("a write succeeds", async || s3.put(BUCKET, "a/b/c/new", content(3, 10)).await).await;
    s3.append(BUCKET, "table/day/log", 2000, log.slice(2000..)).await.unwrap();
    s3.rename(BUCKET, "table/", "empty/table/").await.unwrap();
    assert_eq!(s3.list(BUCKET).await.unwrap(), ["a/b/c/new", "empty/", "empty/table/day/log"]);
    assert!(s3.get(BUCKET, "empty/table/day/log").await.unwrap() == log);
}
