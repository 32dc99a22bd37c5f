//! The AWS CLI with keys that the store does not hold.

use std::fs::{self, File};
use std::path::Path;

use ozone_e2e::{LocalCluster, eventually};
use tokio::process::{Child, Command};

use crate::shell::{clients, run, start_cluster};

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
    let rest = include_str!("../../../docs/encryption.md").split_once(&format!("```{language}\n")).unwrap().1;
    rest.split_once("```").unwrap().0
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
