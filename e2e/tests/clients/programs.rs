//! Programs that people run from a shell.

use http::Method;
use ozone_e2e::LocalCluster;

use crate::shell::{check, run};

#[tokio::test]
async fn aws_cli() {
    check(
        "export AWS_CA_BUNDLE=$CA
        # A listing has whole seconds, so a file from the second of its upload would look newer than its object.
        find tree -type f -exec touch -d -1minute {} +
        aws s3 sync tree s3://data/tree
        aws s3 sync --exact-timestamps s3://data/tree back
        diff -r tree back
        test -z \"$(aws s3 sync tree s3://data/tree)\"
        test -z \"$(aws s3 sync --exact-timestamps s3://data/tree back)\"
        aws s3 rm --recursive s3://data",
    )
    .await;
}

/// The configuration uses only OpenTofu's built-in provider, so nothing is downloaded.
#[tokio::test]
async fn opentofu_keeps_its_state_encrypted_and_in_versions() {
    // Without a default, only `encrypt = true` can be the reason that the state is encrypted.
    let cluster = LocalCluster::start(&["--metadata-nodes", "1", "--tls", "--set", "om.default-encryption=none"]).await;
    let s3 = cluster.s3();
    s3.create_bucket("data").await.unwrap();
    s3.set_versioning("data", "Enabled").await.unwrap();
    let page = include_str!("../../../docs/clients.md");
    let backend = page.split_once("```hcl\n").unwrap().1.split_once("```").unwrap().0;
    let script = r#"export AWS_CA_BUNDLE=$CA
        sed -i "s|https://HOST:9878|$AWS_ENDPOINT_URL|" main.tf
        cat >>main.tf <<'END'
variable "word" {}
resource "terraform_data" "word" { input = var.word }
output "word" { value = terraform_data.word.output }
END
        tofu init -input=false
        for word in first second; do tofu apply -auto-approve -input=false -var word=$word; done
        rm -r .terraform
        tofu init -input=false
        test "$(tofu output -raw word)" = second"#;
    for scheme in ["http", "https"] {
        run(&cluster, scheme, &format!("cat >main.tf <<'END'\n{backend}END\n{script}")).await;
        assert_eq!(s3.list("data").await.unwrap(), ["network.tfstate"]);
        let state = s3.request(Method::GET, "data", "network.tfstate").send().await.unwrap();
        assert!(state.text().contains("second") && state.header("x-amz-server-side-encryption") == Some("AES256"));
    }
    let versions = s3.list_versions("data", "network.tfstate").await.unwrap();
    assert!(versions.iter().filter(|version| version.key == "network.tfstate").count() >= 4, "{versions:?}");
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

#[tokio::test]
async fn s3cmd() {
    check(
        r#"host=${AWS_ENDPOINT_URL#*//}
        printf '[default]\nhost_base = %s\nhost_bucket = %s\n' $host $host >.s3cfg
        [[ $AWS_ENDPOINT_URL == https* ]] || echo 'use_https = False' >>.s3cfg
        for version in '' --signature-v2; do
            s3cmd() { $CLIENTS/python/bin/s3cmd --ca-certs $CA $version "$@"; }
            s3cmd mb s3://made
            s3cmd ls | grep s3://made
            s3cmd sync tree/ s3://data/tree/
            test -z "$(s3cmd sync tree/ s3://data/tree/)"
            s3cmd cp --recursive s3://data/tree/ s3://made/
            mkdir back
            s3cmd get --recursive s3://made/ back/
            diff -r tree back
            s3cmd setacl --acl-public s3://made/large
            s3cmd info s3://made/large | grep 'anon.*READ'
            curl --cacert $CA --fail --silent $AWS_ENDPOINT_URL/made/large | cmp - tree/large
            curl --cacert $CA --fail --silent "$(s3cmd signurl s3://made/empty +60)"
            s3cmd rb --recursive --force s3://made
            s3cmd del --recursive --force s3://data
            rm -r back
        done"#,
    )
    .await;
}
