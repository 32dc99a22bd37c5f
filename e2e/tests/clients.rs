//! Real S3 clients, over HTTP and HTTPS, with no settings but those in docs/clients.md.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

use std::fs;

use ozone_e2e::{LocalCluster, content};
use tokio::process::Command;

/// Runs a bash script once over HTTP and once over HTTPS, in a folder whose subfolder `tree` has files to store. The
/// script must leave the bucket `data` empty.
async fn check(script: &str) {
    let clients = std::env::var("OZONE_CLIENTS").expect("`make test-clients` installs the clients");
    let cluster = LocalCluster::start(&["--metadata-nodes", "1", "--tls"]).await;
    cluster.s3().create_bucket("data").await.unwrap();
    let summary = cluster.summary();
    let [access_key, secret_key, ca] = ["access_key", "secret_key", "ca_file"].map(|it| summary[it].as_str().unwrap());
    for scheme in ["http", "https"] {
        let dir = cluster.scratch().join(scheme);
        fs::create_dir_all(dir.join("tree/a +b")).unwrap();
        for (name, length) in [("empty", 0), ("a +b/한 %41", 1000), ("large", 60 << 20)] {
            fs::write(dir.join("tree").join(name), content(1, length)).unwrap();
        }
        let mut bash = Command::new("bash");
        bash.args(["-euxo", "pipefail", "-c", script]).current_dir(&dir).kill_on_drop(true).env_clear().envs([
            ("PATH", format!("{clients}/bin:{}", std::env::var("PATH").unwrap()).as_str()),
            ("HOME", dir.to_str().unwrap()),
            ("LANG", "C.UTF-8"),
            ("CLIENTS", &clients),
            ("PROGRAMS", concat!(env!("CARGO_MANIFEST_DIR"), "/clients")),
            ("CA", ca),
            ("AWS_ACCESS_KEY_ID", access_key),
            ("AWS_SECRET_ACCESS_KEY", secret_key),
            ("AWS_REGION", "us-east-1"),
            ("AWS_ENDPOINT_URL", &cluster.endpoint().replace("http", scheme)),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ]);
        let output = bash.output().await.unwrap();
        let [out, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert!(output.status.success(), "over {scheme}: {out}{errors}");
        assert_eq!(cluster.s3().list("data").await.unwrap(), [""; 0], "over {scheme}");
    }
    // Without this check, a script that stored nothing would pass.
    assert!(cluster.metric("s3g-0", "ozone_s3_received_bytes").await > 100 << 20);
}

#[tokio::test]
async fn aws_cli() {
    check(
        "export AWS_CA_BUNDLE=$CA
        aws s3 sync tree s3://data/tree
        aws s3 sync s3://data/tree back && diff -r tree back
        test -z \"$(aws s3 sync tree s3://data/tree)\"
        aws s3 rm --recursive s3://data",
    )
    .await;
}

#[tokio::test]
async fn boto3() {
    check("AWS_CA_BUNDLE=$CA $CLIENTS/python/bin/python $PROGRAMS/with_boto3.py tree/large").await;
}

#[tokio::test]
async fn sdk_for_javascript() {
    check("NODE_EXTRA_CA_CERTS=$CA NODE_PATH=$CLIENTS/node_modules node $PROGRAMS/with_node.cjs tree/large").await;
}

#[tokio::test]
async fn sdk_for_rust() {
    check("SSL_CERT_FILE=$CA $CLIENTS/target/debug/examples/with-rust tree/large").await;
}

#[tokio::test]
async fn rclone() {
    check(
        "export SSL_CERT_FILE=$CA
        rclone config create store s3 provider=Other env_auth=true endpoint=$AWS_ENDPOINT_URL
        rclone sync tree store:data/tree
        rclone move store:data/tree store:data/moved
        rclone check --download tree store:data/moved
        rclone rcat store:data/streamed <tree/large
        rclone cat store:data/streamed | cmp - tree/large
        rclone delete store:data",
    )
    .await;
}

#[tokio::test]
async fn s5cmd() {
    check(
        "export SSL_CERT_FILE=$CA S3_ENDPOINT_URL=$AWS_ENDPOINT_URL
        s5cmd sync tree/ s3://data/tree/
        s5cmd mv 's3://data/tree/*' s3://data/moved/
        s5cmd cp 's3://data/moved/*' back/
        diff -r tree back
        s5cmd rm 's3://data/*'",
    )
    .await;
}

#[tokio::test]
async fn restic() {
    check(
        "export RESTIC_CACERT=$CA RESTIC_REPOSITORY=s3:$AWS_ENDPOINT_URL/data RESTIC_PASSWORD=test
        restic init
        restic backup tree
        restic restore latest --target back
        diff -r tree back/tree
        truncate --size 30M tree/large
        restic backup tree
        restic forget --keep-last 1 --prune
        restic check --read-data
        aws s3 rm --ca-bundle $CA --recursive s3://data",
    )
    .await;
}

#[tokio::test]
async fn duckdb() {
    check(
        r#"ssl=$([[ $AWS_ENDPOINT_URL == https* ]] && echo true || echo false)
        # conda-forge builds the extension itself, so it does not have DuckDB's signature.
        duckdb -unsigned -bail -csv -noheader >answers <<SQL
            SET autoinstall_known_extensions = false;
            LOAD '$(find "$CLIENTS" -name httpfs.duckdb_extension)';
            SET ca_cert_file = '$CA';
            CREATE SECRET (TYPE s3, KEY_ID '$AWS_ACCESS_KEY_ID', SECRET '$AWS_SECRET_ACCESS_KEY',
                ENDPOINT '${AWS_ENDPOINT_URL#*//}', URL_STYLE 'path', USE_SSL $ssl);
            CREATE TABLE t AS SELECT range AS n, range % 3 AS part, md5(range::text) AS text FROM range(1000000);
            COPY t TO 's3://data/all.parquet';
            COPY t TO 's3://data/parts' (FORMAT parquet, PARTITION_BY part);
            SELECT count(*) FROM 's3://data/all.parquet' WHERE text = md5(n::text);
            SELECT sum(n) FROM 's3://data/parts/*/*.parquet' WHERE part = 0;
SQL
        test "$(tail -n 2 answers | xargs)" = '1000000 166666833333'
        aws s3 rm --ca-bundle $CA --recursive s3://data"#,
    )
    .await;
}
