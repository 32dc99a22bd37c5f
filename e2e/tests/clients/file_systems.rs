//! The clients that treat a bucket as a file system: Hadoop's and fsspec's.

use std::fs;
use std::path::PathBuf;

use ozone_e2e::LocalCluster;

use crate::shell;

const JOB_OUTPUT: [&str; 3] = ["_SUCCESS", "part-r-00000", "part-r-00001"];

/// Starts a cluster that serves WebHDFS, with the flat bucket `data` and the directory bucket `lake`.
async fn start_cluster() -> LocalCluster {
    let cluster = LocalCluster::start(&["--metadata-nodes", "1", "--tls", "--set", "s3g.webhdfs=true"]).await;
    cluster.s3().create_bucket("data").await.unwrap();
    cluster.s3().create_directory_bucket("lake").await.unwrap();
    cluster
}

/// Runs a script that also has a WebHDFS token, and `$WEBHDFS`, which is Hadoop's URL of the root.
async fn run(cluster: &LocalCluster, scheme: &str, script: &str) -> PathBuf {
    let hadoop = std::env::var("OZONE_HADOOP").expect("`make test-clients` installs Hadoop");
    let hadoop_scheme = if scheme == "https" { "swebhdfs" } else { "webhdfs" };
    let script = format!(
        "WEBHDFS_TOKEN=$($OZONE fs token)
        export WEBHDFS_TOKEN HADOOP='{hadoop}' WEBHDFS={hadoop_scheme}://${{WEBHDFS_URL#*//}}
        {script}"
    );
    shell::run(cluster, scheme, &script).await
}

/// Runs a program over HTTP and HTTPS. Its last argument is a new folder below `parent`, which is the client's name
/// for `bucket`. It must copy `tree` to `back` through the store, and leave only `files` in `table/day=1`.
async fn check(cluster: &LocalCluster, program: &str, parent: &str, bucket: &str, files: &[&str]) {
    for scheme in ["http", "https"] {
        run(cluster, scheme, &format!("{program} {parent}/{scheme}\ndiff -r tree back\nrm -r back")).await;
        let mut keys = cluster.s3().list(bucket).await.unwrap();
        keys.retain(|key| key.starts_with(&format!("{scheme}/")) && !key.ends_with('/'));
        let expected: Vec<_> = files.iter().map(|name| format!("{scheme}/table/day=1/{name}")).collect();
        assert_eq!(keys, expected);
    }
}

/// Runs Hadoop's contract tests, and checks that the manual gives their counts and names each one that fails.
async fn check_contract(url: &str, client: &str, layout: &str) {
    let cluster = start_cluster().await;
    let dir = run(&cluster, "http", &format!("$PROGRAMS/hadoop/run ContractTests {url} >report 2>traces")).await;
    let report = fs::read_to_string(dir.join("report")).unwrap();
    println!("{client} in a {layout} bucket:\n{report}");

    let page = include_str!("../../../docs/clients.md");
    let traces = dir.join("traces");
    for (test, _) in report.lines().filter_map(|line| line.strip_prefix("failed ")?.split_once(':')) {
        assert!(page.contains(&format!("`{test}`")), "the manual does not explain {test}; see {}", traces.display());
    }
    let row = format!("| `{client}` | {layout} | {} |", report.lines().last().unwrap());
    assert!(page.contains(&row), "the manual lacks the row {row}");
}

#[tokio::test]
async fn fsspec_over_webhdfs() {
    let program = "$CLIENTS/python/bin/python $PROGRAMS/with_fsspec.py";
    check(&start_cluster().await, program, "/lake", "lake", &["part-0", "part-1"]).await;
}

#[tokio::test]
async fn hadoop_over_webhdfs() {
    check(&start_cluster().await, "$PROGRAMS/hadoop/run WithHadoop", "$WEBHDFS/lake", "lake", &JOB_OUTPUT).await;
}

#[tokio::test]
async fn hadoop_over_s3a_in_both_layouts() {
    let cluster = start_cluster().await;
    for bucket in ["data", "lake"] {
        check(&cluster, "$PROGRAMS/hadoop/run WithHadoop", &format!("s3a://{bucket}"), bucket, &JOB_OUTPUT).await;
    }
}

#[tokio::test]
async fn hadoops_contract_over_webhdfs() {
    check_contract("$WEBHDFS/lake", "webhdfs://", "directory").await;
}

#[tokio::test]
async fn hadoops_contract_over_s3a_in_a_flat_bucket() {
    check_contract("s3a://data", "s3a://", "flat").await;
}

#[tokio::test]
async fn hadoops_contract_over_s3a_in_a_directory_bucket() {
    check_contract("s3a://lake", "s3a://", "directory").await;
}
