//! `ozone fs`, as a user with the usual AWS variables, in buckets of both layouts.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use http::Method;
use ozone_e2e::{LocalCluster, S3Client, content, ozone_binary, until};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Command;

use crate::{MIB, assert_refused};

/// A user with a home folder, who owns the bucket of its own name.
struct User {
    name: &'static str,
    keys: Value,
    home: PathBuf,
    s3: S3Client,
}

impl User {
    async fn new(name: &'static str, layout: &str) -> Self {
        let cluster = LocalCluster::shared();
        let keys = cluster.ozone(&["user", "create", name]).await;
        let bucket = cluster.ozone(&["bucket", "create", name, "--owner", name, "--layout", layout]).await;
        assert_eq!(bucket["layout"], layout);
        let home = cluster.scratch().join(name);
        fs::create_dir(&home).unwrap();
        Self { name, s3: cluster.s3_as(&keys, 0), keys, home }
    }

    /// A command without any AWS variable. In `words`, `@` stands for the user's bucket.
    fn bare_command(&self, words: &str) -> Command {
        let mut command = Command::new(ozone_binary());
        command.arg("fs").args(words.replace('@', self.name).split(' ')).current_dir(&self.home);
        command.env_clear().env("HOME", &self.home).kill_on_drop(true);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn command(&self, words: &str) -> Command {
        let mut command = self.bare_command(words);
        command.env("AWS_ENDPOINT_URL", LocalCluster::shared().endpoint());
        command.env("AWS_ACCESS_KEY_ID", self.keys["access_key"].as_str().unwrap());
        command.env("AWS_SECRET_ACCESS_KEY", self.keys["secret_key"].as_str().unwrap());
        command
    }

    async fn attempt(&self, words: &str) -> Output {
        self.command(words).output().await.unwrap()
    }

    /// Runs a command that must succeed without a word on standard error, and returns its output.
    async fn run(&self, words: &str) -> Vec<u8> {
        let Output { status, stdout, stderr } = self.attempt(words).await;
        assert!(status.success() && stderr.is_empty(), "{words}: {}", String::from_utf8_lossy(&stderr));
        stdout
    }

    async fn refused(&self, words: &str, cause: &str) {
        assert_refused(&self.attempt(words).await, 1, cause);
    }

    async fn json(&self, words: &str) -> Vec<Value> {
        let output = self.run(&format!("{words} --json")).await;
        str::from_utf8(&output).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// What `ls` or `du` prints, as `PATH:SIZE` words without the bucket. A directory's path ends in a slash.
    async fn entries(&self, words: &str) -> String {
        let show = |entry: &Value| {
            let path = &entry["path"].as_str().unwrap()[self.name.len() + 1..];
            format!("{path}{}:{}", if entry["directory"] == true { "/" } else { "" }, entry["size"])
        };
        self.json(words).await.iter().map(show).collect::<Vec<_>>().join(" ")
    }

    fn write(&self, path: &str, bytes: impl AsRef<[u8]>) {
        let path = self.home.join(path);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes)).unwrap();
    }

    fn read(&self, path: &str) -> Vec<u8> {
        fs::read(self.home.join(path)).unwrap()
    }

    async fn unfinished_uploads(&self) -> usize {
        self.s3.request(Method::GET, self.name, "").query("uploads", "").send().await.unwrap().all("UploadId").len()
    }
}

fn names_in(folder: &Path) -> Vec<String> {
    let names = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.collect();
    names.sort();
    names
}

async fn copy_move_and_remove_a_tree(user: &User, is_flat: bool) {
    let large = content(1, 11 * MIB);
    user.write("tree/large", &large);
    user.write("tree/sub/a+b%41 ü", "odd");
    user.write("tree/sub/zero", "");
    fs::create_dir(user.home.join("tree/empty")).unwrap();
    let totals = [json!({"files": 3, "bytes": large.len() + 3, "skipped": 0, "failed": 0})];
    assert_eq!(user.json("put --part-size 5MiB tree @").await, totals);
    assert_eq!(user.entries("ls @/tree").await, "tree/empty/:0 tree/large:11534336 tree/sub/:0");
    assert_eq!(user.entries("ls @/tree/large").await, "tree/large:11534336");
    let whole = "tree/:0 tree/empty/:0 tree/large:11534336 tree/sub/:0 tree/sub/a+b%41 ü:3 tree/sub/zero:0";
    assert_eq!(user.entries("ls -R @").await, whole);
    assert_eq!(user.entries("du @/tree").await, "tree/empty/:0 tree/large:11534336 tree/sub/:3 tree/:11534339");
    assert_eq!(user.json("du -s @").await[0]["files"], 3);

    assert_eq!(user.json("get --part-size 5MiB @/tree copy").await, totals);
    assert_eq!(names_in(&user.home.join("copy")), ["empty", "large", "sub"]);
    assert!(user.read("copy/large") == large && user.read("copy/sub/a+b%41 ü") == b"odd");
    assert!(user.run("cat @/tree/large @/tree/sub/zero").await == large);
    user.write("copy/large", "mine");
    assert_eq!(user.json("get -n -T @/tree copy").await[0]["skipped"], 3);
    assert_eq!(user.json("put -n -T copy @/tree").await[0]["skipped"], 3);
    assert_eq!(user.read("copy/large"), b"mine");
    assert_eq!(user.entries("ls -R @").await, whole);

    user.run("mkdir @/done/today").await;
    user.run("mkdir -p @/done").await;
    user.refused("mkdir @/done", "exists already").await;
    user.refused("mkdir @/a/../b", "`..`").await;
    user.refused("mv @/tree @/tree/sub", "into itself").await;
    user.refused("mv @/tree @/tree/large", "cannot replace a file").await;
    user.refused("cat @/tree", "is a directory").await;
    user.refused("ls @/tree/large/", "not a directory").await;
    user.refused("get @/tree// nothing", "no such file").await;
    let moved = user.attempt("mv @/tree @/done/today").await;
    assert!(moved.status.success(), "{moved:?}");
    assert_eq!(String::from_utf8_lossy(&moved.stderr).contains("not atomic"), is_flat);
    user.refused("ls @/tree", "no such file").await;
    user.run("mv @/done/today/tree/large @/done/renamed").await;
    user.run("mv -n @/done/today/tree/sub/zero @/done/renamed").await;
    assert_eq!(user.entries("ls @/done").await, "done/renamed:11534336 done/today/:0");

    user.refused("rm -r @/", "whole bucket").await;
    user.refused("rm @/done/today", "not empty").await;
    user.refused("rm @/missing @/done/renamed", "no such file").await;
    user.run("rm -f @/missing @/done/today/tree/empty").await;
    user.run("rm -r @/done/today").await;
    assert_eq!(user.entries("ls -R @").await, if is_flat { "" } else { "done/:0" });
}

#[tokio::test]
async fn a_tree_is_copied_listed_moved_and_removed_in_both_layouts() {
    copy_move_and_remove_a_tree(&User::new("fs-flat", "flat").await, true).await;
    copy_move_and_remove_a_tree(&User::new("fs-directory", "directory").await, false).await;
}

#[tokio::test]
async fn standard_input_is_stored_whole_or_not_at_all() {
    let user = User::new("fs-streams", "directory").await;
    let start = || user.command("put --part-size 5MiB - @/piped").stdin(Stdio::piped()).spawn().unwrap();
    for length in [0, 100, 5 * MIB, 10 * MIB + 1] {
        let bytes = content(2, length);
        let mut put = start();
        put.stdin.take().unwrap().write_all(&bytes).await.unwrap();
        let output = put.wait_with_output().await.unwrap();
        assert!(output.status.success(), "{output:?}");
        assert!(user.run("get @/piped -").await == bytes, "{length}");
    }
    user.refused("put - @", "must name a file").await;

    let mut put = start();
    let mut input = put.stdin.take().unwrap();
    input.write_all(&content(3, 6 * MIB)).await.unwrap();
    // The first part is sent only once the command knows its upload.
    let uploaded = async || LocalCluster::shared().ozone(&["bucket", "info", user.name]).await["upload_bytes"].clone();
    until("a part is stored", uploaded, |bytes| *bytes != 0).await;
    kill_process(Pid::from_raw(put.id().unwrap() as i32).unwrap(), Signal::INT).unwrap();
    assert_refused(&put.wait_with_output().await.unwrap(), 1, "stopped by a signal");
    assert_eq!(user.unfinished_uploads().await, 0);
    assert_eq!(user.entries("ls @").await, "piped:10485761");

    user.run("put /proc/version @/sizeless").await;
    assert_eq!(user.run("cat @/sizeless").await, fs::read("/proc/version").unwrap());
}

#[tokio::test]
async fn odd_keys_and_links_stay_in_their_folders_and_a_versioned_bucket_says_why_nothing_moves() {
    let user = User::new("fs-odd", "flat").await;
    for key in ["d/../escaped", "d//rooted", "d/link/through", "d/ok", "d/red\u{1b}[31m"] {
        user.s3.put(user.name, key, "x".into()).await.unwrap();
    }
    fs::create_dir_all(user.home.join("out")).unwrap();
    symlink("..", user.home.join("out/link")).unwrap();
    user.refused("get -T @/d out", "3 paths have failed").await;
    assert_eq!(names_in(&user.home), ["out"]);
    assert_eq!(names_in(&user.home.join("out")), ["link", "ok", "red\u{1b}[31m"]);
    for words in ["ls -R @", "du @/d", "ls @/d --json"] {
        let shown = String::from_utf8(user.run(words).await).unwrap();
        assert!(shown.contains("[31m") && !shown.contains('\u{1b}'), "{shown}");
    }

    user.write("loop/file", "x");
    symlink(".", user.home.join("loop/self")).unwrap();
    user.refused("put loop @", "loop/self: the link leads into a loop").await;
    assert_eq!(user.entries("ls -R @/loop").await, "loop/file:1");
    user.refused("put out/ok out/link/out/ok @/twice/", "same name").await;

    user.s3.set_versioning(user.name, "Enabled").await.unwrap();
    user.refused("mv @/loop/file @/moved", "version").await;
    user.refused("mv @/loop @/moved", "version").await;
    assert_eq!(user.entries("ls -R @/loop").await, "loop/file:1");
}

/// A byte that no head of an answer has.
const MARK: u8 = 0xfe;

/// Starts a proxy for the gateway, and returns its URL. In the first answer that has the mark, it either cuts the
/// connection there or changes that byte.
async fn faulty_proxy(cuts: bool) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let is_spent = Arc::new(AtomicBool::new(false));
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let is_spent = is_spent.clone();
            tokio::spawn(async move {
                let mut gateway = TcpStream::connect(LocalCluster::shared().s3().authority()).await.unwrap();
                let (mut requests, mut to_client) = client.split();
                let (mut answers, mut to_gateway) = gateway.split();
                let relay_answers = async {
                    let mut buffer = vec![0; 1 << 16];
                    while let Ok(length @ 1..) = answers.read(&mut buffer).await {
                        let mark = buffer[..length].iter().position(|byte| *byte == MARK);
                        match mark.filter(|_| !is_spent.swap(true, Ordering::Relaxed)) {
                            Some(at) if cuts => return to_client.write_all(&buffer[..at]).await,
                            Some(at) => buffer[at] = 0,
                            None => {}
                        }
                        to_client.write_all(&buffer[..length]).await?;
                    }
                    Ok(())
                };
                tokio::select! {
                    _ = relay_answers => {}
                    _ = tokio::io::copy(&mut requests, &mut to_gateway) => {}
                }
            });
        }
    });
    url
}

#[tokio::test]
async fn a_download_goes_on_after_a_cut_and_damaged_bytes_never_get_the_files_name() {
    let user = User::new("fs-damage", "directory").await;
    let mut bytes = vec![b'a'; 6 * MIB];
    bytes[5 * MIB + 1000] = MARK;
    user.s3.put(user.name, "crc", bytes.clone().into()).await.unwrap();
    user.s3.append(user.name, "appended", 0, bytes[..5 * MIB].to_vec()).await.unwrap();
    user.s3.append(user.name, "appended", 5 * MIB as u64, bytes[5 * MIB..].to_vec()).await.unwrap();
    // This upload gets a checksum of its parts' checksums, so it is verified part by part.
    let create = user.s3.request(Method::POST, user.name, "composite").query("uploads", "");
    let id = create.header("x-amz-checksum-algorithm", "SHA256").send().await.unwrap().first("UploadId").unwrap();
    let of_upload = |method| user.s3.request(method, user.name, "composite").query("uploadId", &id);
    let mut parts = Vec::new();
    for (number, range) in [(1, "0-5242879"), (2, "5242880-6291455")] {
        let copy = of_upload(Method::PUT).query("partNumber", number).header("x-amz-copy-source", "/fs-damage/crc");
        let copied = copy.header("x-amz-copy-source-range", format!("bytes={range}")).send().await.unwrap();
        parts.push((number, copied.first("ETag").unwrap()));
    }
    of_upload(Method::POST).body(ozone_e2e::s3::completion(&parts)).send().await.unwrap();

    for (key, part_size) in [("crc", "16MiB"), ("crc", "5MiB"), ("appended", "5MiB"), ("composite", "16MiB")] {
        let get = async |cuts| {
            let url = faulty_proxy(cuts).await;
            user.attempt(&format!("get --endpoint-url {url} --part-size {part_size} @/{key} file")).await
        };
        user.write("file", "old");
        assert_refused(&get(false).await, 1, "do not match its checksum");
        assert_eq!((names_in(&user.home), user.read("file")), (vec!["file".to_owned()], b"old".to_vec()));
        let resumed = get(true).await;
        assert!(resumed.status.success() && user.read("file") == bytes, "{key}: {resumed:?}");
    }
}

#[tokio::test]
async fn the_caller_is_a_profile_the_variables_or_the_local_admin() {
    let cluster = LocalCluster::shared();
    let user = User::new("fs-profile", "flat").await;
    let bare = async |words: &str| user.bare_command(words).output().await.unwrap();
    assert_refused(&bare("ls").await, 2, "AWS_ACCESS_KEY_ID");
    let [access_key, secret_key] = ["access_key", "secret_key"].map(|field| user.keys[field].as_str().unwrap());
    let keys = format!("[work]\naws_access_key_id = {access_key}\naws_secret_access_key = {secret_key}\n");
    user.write(".aws/credentials", keys);
    assert_refused(&bare("ls --profile work").await, 2, "AWS_ENDPOINT_URL");
    assert!(bare("token --profile work --expires 1h").await.stdout.starts_with(b"ozw1."));
    assert_eq!(bare("token --profile work --expires 8d").await.status.code(), Some(2));
    user.write(".aws/config", format!("[profile work]\nendpoint_url = {}\n", cluster.endpoint()));
    let listed: Value = serde_json::from_slice(&bare("ls --profile work --json").await.stdout).unwrap();
    assert_eq!(listed["path"], user.name);

    cluster.ozone(&["bucket", "create", "fs-admins"]).await;
    assert_eq!(cluster.ozone(&["fs", "mkdir", "fs-admins/private"]).await["path"], "fs-admins/private");
    user.refused("ls fs-admins", "AccessDenied").await;
    user.refused("ls fs-no-such-bucket", "NoSuchBucket").await;
}
