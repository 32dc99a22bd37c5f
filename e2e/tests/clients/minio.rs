//! MinIO's client, and the move from a MinIO server.

use std::fs::{self, File};
use std::path::Path;

use ozone_e2e::{eventually, ozone_binary};
use tokio::process::{Child, Command};

use crate::shell::{check, clients, run, start_cluster};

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

    let page = include_str!("../../../docs/leaving-minio.md");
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
