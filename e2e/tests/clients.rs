//! Real S3 clients, over HTTP and HTTPS, with no settings but those in docs/clients.md.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

#[allow(dead_code, reason = "the tests of the console use the rest")]
#[path = "store/console/browser.rs"]
mod browser;
#[allow(dead_code, reason = "the tests of the console use the rest")]
#[path = "store/console/client.rs"]
mod client;

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use http::Method;
use ozone_e2e::{LocalCluster, content, eventually, ozone_binary};
use tokio::process::{Child, Command};

use crate::browser::Browser;

fn clients() -> String {
    std::env::var("OZONE_CLIENTS").expect("`make test-clients` installs the clients")
}

/// Starts a cluster that has the bucket `data`.
async fn start_cluster() -> LocalCluster {
    let cluster = LocalCluster::start(&["--metadata-nodes", "1", "--tls"]).await;
    cluster.s3().create_bucket("data").await.unwrap();
    cluster
}

/// Runs a bash script with the admin's keys, in a folder whose subfolder `tree` has files to store. Returns the folder.
async fn run(cluster: &LocalCluster, scheme: &str, script: &str) -> PathBuf {
    let clients = clients();
    let summary = cluster.summary();
    let [access_key, secret_key, ca] = ["access_key", "secret_key", "ca_file"].map(|it| summary[it].as_str().unwrap());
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
        ("MC_UPDATE", "off"),
        ("CHECKPOINT_DISABLE", "1"),
    ]);
    let output = bash.output().await.unwrap();
    let [out, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "over {scheme}: {out}{errors}");
    dir
}

/// Runs a script once over HTTP and once over HTTPS. It must store `tree/large`, and leave the bucket `data` empty.
async fn check(script: &str) {
    let cluster = start_cluster().await;
    for scheme in ["http", "https"] {
        run(&cluster, scheme, script).await;
        assert_eq!(cluster.s3().list("data").await.unwrap(), [""; 0], "over {scheme}");
    }
    // Without this check, a script that stored nothing would pass.
    assert!(cluster.metric("s3g-0", "ozone_s3_received_bytes").await > 100 << 20);
}

/// A MinIO server on a free port of 127.0.0.1. Its root user is `minio-root`, with the secret key `minio-secret`.
struct Minio {
    _server: Child,
    url: String,
}

impl Minio {
    /// The server speaks HTTPS if `dir` has a certificate in its subfolder `certs`.
    async fn start(dir: &Path) -> Self {
        let log = dir.join("minio.log");
        let output = File::create(&log).unwrap();
        let mut command = Command::new(format!("{}/bin/minio", clients()));
        command.args(["server", "--address", "127.0.0.1:0", "--certs-dir", "certs", "drive"]).current_dir(dir);
        command.stdout(output.try_clone().unwrap()).stderr(output).kill_on_drop(true).env_clear().envs([
            ("HOME", dir.to_str().unwrap()),
            ("MINIO_ROOT_USER", "minio-root"),
            ("MINIO_ROOT_PASSWORD", "minio-secret"),
            ("MINIO_KMS_SECRET_KEY", &format!("test:{}=", "A".repeat(43))),
            // This lets the drive be a folder of the root file system.
            ("MINIO_CI_CD", "on"),
            ("MINIO_BROWSER", "off"),
            ("MINIO_UPDATE", "off"),
            ("MINIO_CALLHOME_ENABLE", "off"),
        ]);
        let server = command.spawn().unwrap();
        let url = eventually("MinIO listens", async || {
            let text = fs::read_to_string(&log).unwrap();
            let url = text.split_once("API: ").and_then(|(_, rest)| rest.split_once(char::is_whitespace));
            url.map(|(url, _)| url.to_owned()).ok_or(text.clone())
        })
        .await;
        Self { _server: server, url }
    }
}

/// A Vault in development mode on a free port of 127.0.0.1. Its root token is `root`.
struct Vault {
    _server: Child,
    url: String,
}

impl Vault {
    async fn start(dir: &Path) -> Self {
        let log = dir.join("vault.log");
        let output = File::create(&log).unwrap();
        let mut command = Command::new(format!("{}/bin/vault", clients()));
        command.args(["server", "-dev", "-dev-no-store-token", "-dev-root-token-id=root"]);
        command.arg("-dev-listen-address=127.0.0.1:0").stdout(output.try_clone().unwrap()).stderr(output);
        command.kill_on_drop(true).env_clear().envs([("HOME", dir.to_str().unwrap()), ("CHECKPOINT_DISABLE", "1")]);
        let server = command.spawn().unwrap();
        let port = eventually("Vault is unsealed", async || {
            let text = fs::read_to_string(&log).unwrap();
            // Vault prints only the port for its peers, which is the one after that of its API.
            let rest = text.split_once(r#"cluster address: "127.0.0.1:"#).filter(|_| text.contains("Root Token"));
            let port = rest.and_then(|(_, rest)| rest.split_once('"')?.0.parse::<u16>().ok());
            port.map(|port| port - 1).ok_or(text.clone())
        })
        .await;
        Self { _server: server, url: format!("http://127.0.0.1:{port}") }
    }
}

/// The first code block of this language in the manual's page on encryption.
fn encryption_example(language: &str) -> &'static str {
    let rest = include_str!("../../docs/encryption.md").split_once(&format!("```{language}\n")).unwrap().1;
    rest.split_once("```").unwrap().0
}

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

#[tokio::test]
async fn aws_cli_with_a_customers_key() {
    let script = r#"export AWS_CA_BUNDLE=$CA
        head -c 32 /dev/urandom >first.key
        head -c 32 /dev/urandom >second.key
        aws s3 cp tree/large s3://data/large --sse-c --sse-c-key fileb://first.key
        aws s3 cp s3://data/large s3://data/copy --sse-c-copy-source --sse-c-copy-source-key fileb://first.key \
            --sse-c --sse-c-key fileb://second.key
        aws s3 cp s3://data/copy back --sse-c --sse-c-key fileb://second.key
        cmp back tree/large
        if aws s3 cp s3://data/copy back --sse-c --sse-c-key fileb://first.key; then exit 1; fi"#;
    run(&start_cluster().await, "https", script).await;
}

/// Vault is set up with the policy that the manual gives.
#[tokio::test]
async fn aws_cli_with_keys_in_vault() {
    let dir = tempfile::tempdir().unwrap();
    let vault = Vault::start(dir.path()).await;
    let token_file = dir.path().join("token").display().to_string();
    fs::write(dir.path().join("policy.hcl"), encryption_example("hcl")).unwrap();
    let variables = [("OZONE_KMS_ADDRESS", vault.url.as_str()), ("OZONE_KMS_TOKEN_FILE", &token_file)];
    let cluster = LocalCluster::start_with_variables(&variables, &["--metadata-nodes", "1", "--tls"]).await;
    let script = r#"export VAULT_TOKEN=root AWS_MAX_ATTEMPTS=1
        vault secrets enable transit
        vault policy write ozone $(dirname $TOKEN_FILE)/policy.hcl
        new_token() { vault token create -policy=ozone -field=token >$TOKEN_FILE; }
        new_token
        for key in logs doomed; do vault write -f transit/keys/$key; done
        refused() { local words=$1; shift; if "$@" 2>error; then exit 1; fi; grep "$words" error; }
        get() { aws s3api get-object --bucket data --key $1 got; }

        aws s3 mb s3://data
        aws s3 cp tree/empty s3://data/without-vault
        aws s3api put-bucket-encryption --bucket data --server-side-encryption-configuration \
            '{"Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "aws:kms", "KMSMasterKeyID": "logs"}}]}'
        aws s3 cp tree/large s3://data/large
        test "$(aws s3api head-object --bucket data --key large --query SSEKMSKeyId --output text)" = logs
        vault write -f transit/keys/logs/rotate
        aws s3 cp s3://data/large s3://data/doomed --sse aws:kms --sse-kms-key-id doomed
        for key in large doomed; do aws s3 cp s3://data/$key back; cmp back tree/large; done

        vault write transit/keys/doomed/config deletion_allowed=true
        vault delete transit/keys/doomed
        refused KMS.NotFoundException get doomed
        refused KMS.NotFoundException aws s3 cp tree/empty s3://data/new --sse aws:kms --sse-kms-key-id doomed
        test "$(vault list -format=json transit/keys | tr -d '[:space:]')" = '["logs"]'

        vault token revoke $(cat $TOKEN_FILE)
        refused ServiceUnavailable get large
        vault token create -policy=default -field=token >$TOKEN_FILE
        refused AccessDenied get large
        new_token
        get large
        vault operator seal
        refused ServiceUnavailable get large
        get without-vault"#;
    run(&cluster, "http", &format!("export VAULT_ADDR={} TOKEN_FILE={token_file}\n{script}", vault.url)).await;
}

/// The configuration uses only OpenTofu's built-in provider, so nothing is downloaded.
#[tokio::test]
async fn opentofu_keeps_its_state_encrypted_and_in_versions() {
    // Without a default, only `encrypt = true` can be the reason that the state is encrypted.
    let cluster = LocalCluster::start(&["--metadata-nodes", "1", "--tls", "--set", "om.default-encryption=none"]).await;
    let s3 = cluster.s3();
    s3.create_bucket("data").await.unwrap();
    s3.set_versioning("data", "Enabled").await.unwrap();
    let page = include_str!("../../docs/clients.md");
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

#[tokio::test]
async fn mc() {
    let dir = tempfile::tempdir().unwrap();
    let minio = Minio::start(dir.path()).await;
    let script = r#"export SSL_CERT_FILE=$CA
        mc alias set old $MINIO_URL minio-root minio-secret
        mc alias set store $AWS_ENDPOINT_URL $AWS_ACCESS_KEY_ID $AWS_SECRET_ACCESS_KEY
        mc mb old/files
        mc mirror tree old/files/tree
        mc cp --tags 'team=data lake' --attr Mood=calm tree/empty old/files/public/tagged
        mc mirror -a old/files store/data
        test "$(mc tag list --json store/data/public/tagged | jq -r .tagset.team)" = 'data lake'
        test "$(mc stat --json store/data/public/tagged | jq -r '.metadata["X-Amz-Meta-Mood"]')" = calm
        mc mirror store/data/tree back
        diff -r tree back

        status() { curl --cacert $CA --silent --output /dev/null --write-out '%{http_code}' $AWS_ENDPOINT_URL/data/$1; }
        mc anonymous set download store/data/public/
        mc anonymous get store/data/public/ | grep download
        test "$(status public/tagged) $(status tree/empty) $(status '')" = '200 403 403'
        mc anonymous set none store/data/public/
        test "$(status public/tagged)" = 403
        mc rm --recursive --force store/data
        mc rb --force old/files"#;
    check(&format!("MINIO_URL={}\n{script}", minio.url)).await;
}

#[tokio::test]
async fn smart_open() {
    check("AWS_CA_BUNDLE=$CA $CLIENTS/python/bin/python $PROGRAMS/with_smart_open.py tree/large").await;
}

#[tokio::test]
async fn django_storages() {
    check("AWS_CA_BUNDLE=$CA $CLIENTS/python/bin/python $PROGRAMS/with_django.py tree/large").await;
}

#[tokio::test]
async fn a_browser_uploads_with_a_form() {
    let cluster = start_cluster().await;
    let s3 = cluster.s3();
    let dir = run(&cluster, "http", "$CLIENTS/python/bin/python $PROGRAMS/publish_forms.py").await;
    let file = dir.join("a +b %41");
    fs::write(&file, content(1, 1000)).unwrap();
    let larger_than_allowed = dir.join("larger");
    fs::write(&larger_than_allowed, content(2, 5000)).unwrap();
    let browser = Browser::start(cluster.scratch()).await;
    for version in ["s3", "s3v4"] {
        let submit = async |file: &Path| {
            browser.open(&format!("{}/data/{version}.html", cluster.endpoint())).await;
            browser.fill("file", file.to_str().unwrap()).await;
            browser.click("Upload").await;
        };
        submit(&file).await;
        browser.expect("h1", &["Thank you"]).await;
        let stored = s3.request(Method::GET, "data", &format!("uploads/{version}/a +b %41")).send().await.unwrap();
        assert_eq!(stored.header("x-amz-meta-sender"), Some("browser"));
        assert_eq!(stored.body, fs::read(&file).unwrap());

        submit(&larger_than_allowed).await;
        eventually("the browser shows the refusal", async || {
            let text = browser.run("return document.documentElement.textContent").await.to_string();
            if text.contains("EntityTooLarge") { Ok(()) } else { Err(text) }
        })
        .await;
        assert_eq!(s3.get("data", &format!("uploads/{version}/larger")).await.unwrap_err().status, 404);
    }
    browser.quit().await;
}

/// Runs the commands of the manual's steps as they are written. The first block only names the two stores.
#[tokio::test]
async fn leaving_minio_works_as_the_manual_says() {
    let cluster = start_cluster().await;
    let dir = cluster.scratch().join("minio");
    fs::create_dir_all(dir.join("certs")).unwrap();
    for (ours, theirs) in [("tls.crt", "public.crt"), ("tls.key", "private.key")] {
        fs::copy(cluster.dir().join("secrets").join(ours), dir.join("certs").join(theirs)).unwrap();
    }
    let minio = Minio::start(&dir).await;

    let page = include_str!("../../docs/leaving-minio.md");
    let steps = page.split("\n## ").find(|section| section.starts_with("The move")).unwrap();
    let blocks: Vec<_> = steps.split("```sh\n").skip(2).map(|rest| rest.split_once("```").unwrap().0).collect();
    let [users, rehearse, copy, check_access, switch_over] = blocks[..] else { panic!("the steps are {blocks:?}") };
    let script = format!(
        r#"export MINIO_URL={} OZONE_CLUSTER={} SSL_CERT_FILE=$CA AWS_CA_BUNDLE=$CA
        export OZONE_ACCESS_KEY_ID=$AWS_ACCESS_KEY_ID OZONE_SECRET_ACCESS_KEY=$AWS_SECRET_ACCESS_KEY
        export AWS_ACCESS_KEY_ID=minio-root AWS_SECRET_ACCESS_KEY=minio-secret
        binary={}
        # The buckets have things that do not carry over, so every import must end with the exit code 4.
        ozone() {{ local code=0; $binary "$@" || code=$?; [[ $1$code == import4 || $1 != import && $code == 0 ]]; }}
        team() {{ $CLIENTS/python/bin/python $PROGRAMS/minio_team.py $1; }}
        team settles
        {users}{rehearse}{copy}{check_access}
        team works
        {switch_over}
        env -u SSL_CERT_FILE $binary import $MINIO_URL --ca-file $CA --to $AWS_ENDPOINT_URL --to-ca-file $CA \
            --json >last-run.json || [ $? = 4 ]
        team arrives"#,
        minio.url,
        cluster.dir().display(),
        ozone_binary().display(),
    );
    run(&cluster, "https", &script).await;
}
