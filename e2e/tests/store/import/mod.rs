//! `ozone import` from one local cluster into another. The tests of clients also import from MinIO.

mod versions;

use std::collections::VecDeque;
use std::process::{Output, Stdio};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::Method;
use ozone_e2e::s3::Request;
use ozone_e2e::{LocalCluster, S3Client, content, ozone_binary, until};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};
use tokio::sync::watch;

use crate::{MIB, assert_refused};

const BUCKET: &str = "data";
/// A [`Tap`] acts on these two bytes, which no head of an answer has.
const HOLD: u8 = 0xfe;
const DISTORT: u8 = 0xfd;

struct Stores {
    source: LocalCluster,
    target: LocalCluster,
}

impl Stores {
    /// Starts both clusters. The source has the bucket [`BUCKET`].
    async fn start() -> Self {
        Self::of(LocalCluster::quick(1, "").await, LocalCluster::quick(1, "").await).await
    }

    async fn of(source: LocalCluster, target: LocalCluster) -> Self {
        let stores = Self { source, target };
        stores.source.s3().create_bucket(BUCKET).await.unwrap();
        stores
    }

    /// An import from `endpoint` with the source's keys, and as yet without a target.
    fn command(&self, endpoint: &str) -> Command {
        let summary = self.source.summary();
        let mut command = Command::new(ozone_binary());
        command.args(["import", "--json", endpoint]).env_clear().kill_on_drop(true);
        command.env("AWS_ACCESS_KEY_ID", summary["access_key"].as_str().unwrap());
        command.env("AWS_SECRET_ACCESS_KEY", summary["secret_key"].as_str().unwrap());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn spawn(&self, endpoint: &str, arguments: &[&str]) -> Child {
        self.command(endpoint).arg("--cluster").arg(self.target.dir()).args(arguments).spawn().unwrap()
    }

    /// Runs an import that must end with this exit code, and returns its report.
    async fn import(&self, arguments: &[&str], code: i32) -> Value {
        report_of(self.spawn(self.source.endpoint(), arguments), code).await
    }

    /// Checks that both stores give the same answer to a GET, with or without a subresource.
    async fn assert_same(&self, key: &str, subresource: Option<&str>) {
        let mut answers = Vec::new();
        for s3 in [self.source.s3(), self.target.s3()] {
            let request = s3.request(Method::GET, BUCKET, key);
            let request = subresource.iter().fold(request, |request, name| request.query(name, ""));
            let mut answer = request.send().await.unwrap_or_else(|error| panic!("{key:?} {subresource:?}: {error}"));
            for name in ["date", "last-modified", "x-amz-request-id", "x-amz-id-2", "x-ozone-imported"] {
                answer.headers.remove(name);
            }
            answers.push(answer);
        }
        assert_eq!(answers[0].headers, answers[1].headers, "{key:?} {subresource:?}");
        assert!(answers[0].body == answers[1].body, "{key:?} {subresource:?} has another body");
    }

    async fn received_bytes(&self) -> usize {
        self.target.metric("s3g-0", "ozone_s3_received_bytes").await as usize
    }
}

async fn report_of(import: Child, code: i32) -> Value {
    let Output { status, stdout, stderr } = import.wait_with_output().await.unwrap();
    let [text, errors] = [&stdout, &stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert_eq!(status.code(), Some(code), "{text}{errors}");
    serde_json::from_slice(&stdout).unwrap()
}

/// The first bucket's numbers of objects: copied, updated, unchanged, kept and failed.
fn counts(report: &Value) -> [u64; 5] {
    ["copied", "updated", "unchanged", "kept", "failed"].map(|field| report["buckets"][0][field].as_u64().unwrap())
}

/// Each kind of loss, with the keys that it names.
fn losses(report: &Value) -> Vec<String> {
    let line = |entry: &Value| {
        let keys = entry["objects"].as_array().unwrap().iter().map(|object| object["key"].as_str().unwrap());
        let mut keys: Vec<_> = keys.collect();
        keys.sort_unstable();
        [&[entry["kind"].as_str().unwrap()], &keys[..]].concat().join(" ")
    };
    let mut lines: Vec<_> = report["not_carried"].as_array().unwrap().iter().map(line).collect();
    lines.sort();
    lines
}

fn put(s3: &S3Client, key: &str) -> Request {
    s3.request(Method::PUT, BUCKET, key)
}

async fn configure(s3: &S3Client, key: &str, subresource: &str, body: impl ToString) {
    put(s3, key).query(subresource, "").body(body.to_string()).send().await.unwrap();
}

fn tags(value: &str) -> String {
    format!("<Tagging><TagSet><Tag><Key>the tag</Key><Value>{value}</Value></Tag></TagSet></Tagging>")
}

async fn put_parts(s3: &S3Client, key: &str, parts: &[Bytes]) {
    s3.upload_parts(BUCKET, key, parts).await.unwrap().send().await.unwrap();
}

async fn anonymous_status(s3: &S3Client, key: &str) -> u16 {
    s3.request(Method::GET, BUCKET, key).anonymous().exchange().await.unwrap().status
}

async fn unfinished_uploads(s3: &S3Client) -> usize {
    s3.request(Method::GET, BUCKET, "").query("uploads", "").send().await.unwrap().all("UploadId").len()
}

/// A part of `length` equal bytes, but for the last.
fn part(length: usize, byte: u8, last: u8) -> Bytes {
    std::iter::repeat_n(byte, length - 1).chain([last]).collect()
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flow {
    Open,
    /// The next [`HOLD`] stops its answer.
    Armed,
    Held,
}

/// A proxy in front of the source, which can stop or distort its answers at chosen bytes.
#[derive(Clone)]
struct Tap {
    endpoint: String,
    flow: watch::Sender<Flow>,
    /// What the next bytes [`DISTORT`] are replaced with.
    replacements: Arc<Mutex<VecDeque<u8>>>,
}

impl Tap {
    async fn start(source: &LocalCluster) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let tap = Self { endpoint, flow: watch::Sender::new(Flow::Open), replacements: Arc::default() };
        let address = source.s3().authority().to_owned();
        let accepting = tap.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(accepting.clone().relay(client, TcpStream::connect(&address).await.unwrap()));
            }
        });
        tap
    }

    async fn relay(self, mut client: TcpStream, mut source: TcpStream) {
        let (mut requests, mut to_client) = client.split();
        let (mut answers, mut to_source) = source.split();
        let pass_answers = async {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(length @ 1..) = answers.read(&mut buffer).await {
                let piece = &mut buffer[..length];
                if piece.contains(&HOLD) && *self.flow.borrow() == Flow::Armed {
                    self.flow.send_replace(Flow::Held);
                    self.flow.subscribe().wait_for(|flow| *flow != Flow::Held).await.map(drop).unwrap();
                }
                for byte in piece.iter_mut().filter(|byte| **byte == DISTORT) {
                    *byte = self.replacements.lock().unwrap().pop_front().unwrap_or(DISTORT);
                }
                if to_client.write_all(piece).await.is_err() {
                    break;
                }
            }
        };
        tokio::select! {
            _ = tokio::io::copy(&mut requests, &mut to_source) => {}
            () = pass_answers => {}
        }
    }

    /// Starts an import of one part at a time, and returns once it waits for a byte [`HOLD`].
    async fn hold_import(&self, stores: &Stores) -> Child {
        self.flow.send_replace(Flow::Armed);
        let import = stores.spawn(&self.endpoint, &["--jobs", "1"]);
        until("the import is held", async || *self.flow.borrow(), |flow| *flow == Flow::Held).await;
        import
    }

    fn release(&self) {
        self.flow.send_replace(Flow::Open);
    }
}

#[tokio::test]
async fn objects_and_settings_arrive_as_they_are_and_a_second_run_copies_only_changes() {
    let stores = Stores::start().await;
    let [source, target] = [stores.source.s3(), stores.target.s3()];
    let odd_keys = ["a+b", "a b", "a//b", "%41", "/x", "folder/", "../up", "line\r\n\u{1}", "한 & <x> ", "?#"];
    for (seed, key) in (0..).zip(odd_keys) {
        source.put(BUCKET, key, content(seed, 10 * seed as usize)).await.unwrap();
    }
    let headers = [
        ("cache-control", "max-age=60"),
        ("content-disposition", "attachment; filename=\"a b\""),
        ("content-encoding", "gzip"),
        ("content-type", "text/plain"),
        ("x-amz-acl", "public-read"),
        ("x-amz-meta-note", "é"),
        ("x-amz-storage-class", "REDUCED_REDUNDANCY"),
        ("x-amz-tagging", "a%2Bb=c%20d&empty="),
    ];
    let rich = put(&source, "rich").body("text");
    let rich = headers.iter().fold(rich, |request, (name, value)| request.header(name, value));
    rich.clone().send().await.unwrap();
    put_parts(&source, "parts\u{1}", &[content(1, 5 * MIB), content(2, 6 * MIB), content(3, 7)]).await;
    let statement = |effect, action, keys| json!({"Effect": effect, "Principal": "*", "Action": action, "Resource": format!("arn:aws:s3:::data/{keys}")});
    let statements = [statement("Allow", "s3:GetObject", "a*"), statement("Deny", "s3:DeleteObject", "rich")];
    let cors = "<CORSRule><AllowedMethod>GET</AllowedMethod><AllowedOrigin>*</AllowedOrigin></CORSRule>";
    let ownership = "<Rule><ObjectOwnership>BucketOwnerPreferred</ObjectOwnership></Rule>";
    let block = "<BlockPublicAcls>false</BlockPublicAcls><BlockPublicPolicy>true</BlockPublicPolicy>\
                 <IgnorePublicAcls>false</IgnorePublicAcls><RestrictPublicBuckets>false</RestrictPublicBuckets>";
    let settings = [
        ("policy", json!({"Version": "2012-10-17", "Statement": statements}).to_string()),
        ("cors", format!("<CORSConfiguration>{cors}</CORSConfiguration>")),
        ("tagging", tags("of the bucket")),
        ("ownershipControls", format!("<OwnershipControls>{ownership}</OwnershipControls>")),
        ("publicAccessBlock", format!("<PublicAccessBlockConfiguration>{block}</PublicAccessBlockConfiguration>")),
    ];
    for (subresource, body) in &settings {
        configure(&source, "", subresource, body).await;
    }

    assert_eq!(counts(&stores.import(&["--dry-run"], 0).await), [12, 0, 0, 0, 0]);
    assert_eq!(stores.target.ozone(&["bucket", "list"]).await, json!([]));
    assert_eq!(counts(&stores.import(&["--prefix", "a"], 0).await), [3, 0, 0, 0, 0]);
    let report = stores.import(&[], 0).await;
    assert_eq!((counts(&report), &report["complete"]), ([9, 0, 3, 0, 0], &json!(true)));
    for key in odd_keys.into_iter().chain(["rich", "parts\u{1}"]) {
        stores.assert_same(key, None).await;
        stores.assert_same(key, Some("tagging")).await;
    }
    for (subresource, _) in &settings {
        stores.assert_same("", Some(subresource)).await;
    }
    for (key, status) in [("rich", 200), ("a+b", 200), ("%41", 403)] {
        assert_eq!(anonymous_status(&target, key).await, status, "{key}");
    }

    source.put(BUCKET, "a b", "new bytes".into()).await.unwrap();
    configure(&source, "parts\u{1}", "tagging", tags("new")).await;
    rich.header("x-amz-meta-note", "new").header("x-amz-acl", "private").send().await.unwrap();
    let received = stores.received_bytes().await;
    assert_eq!(counts(&stores.import(&["--recheck"], 0).await), [1, 2, 9, 0, 0]);
    assert_eq!(stores.received_bytes().await - received, "new bytes".len());
    for key in ["a b", "rich", "parts\u{1}"] {
        stores.assert_same(key, None).await;
        stores.assert_same(key, Some("tagging")).await;
    }
    assert_eq!(anonymous_status(&target, "rich").await, 403);
}

#[tokio::test]
async fn what_was_written_after_the_switch_over_is_replaced_only_if_asked_and_nothing_is_deleted() {
    let stores = Stores::start().await;
    let [source, target] = [stores.source.s3(), stores.target.s3()];
    for key in ["both", "deleted", "here", "tagged"] {
        source.put(BUCKET, key, "first".into()).await.unwrap();
    }
    stores.import(&[BUCKET], 0).await;
    for key in ["both", "here", "new"] {
        target.put(BUCKET, key, "an application's".into()).await.unwrap();
    }
    configure(&target, "tagged", "tagging", tags("here")).await;
    for key in ["both", "tagged"] {
        source.put(BUCKET, key, "a straggler's".into()).await.unwrap();
    }
    source.delete(BUCKET, "deleted").await.unwrap();

    let file = stores.target.scratch().join("report");
    let report = stores.import(&["--report", file.to_str().unwrap()], 4).await;
    assert_eq!(losses(&report), ["deleted deleted", "kept both here tagged"]);
    assert_eq!(std::fs::read_to_string(file).unwrap().lines().count(), 4);
    assert_eq!(target.get(BUCKET, "both").await.unwrap(), "an application's");

    // An object must not be copied into a bucket that is more open than its source.
    stores.target.ozone(&["bucket", "public", BUCKET, "on"]).await;
    let report = stores.import(&["--overwrite"], 1).await;
    assert_eq!(counts(&report), [0; 5]);
    assert!(report["not_carried"][0]["detail"].as_str().unwrap().contains("differs from the source in its ACL"));
    assert_eq!(counts(&stores.import(&["--settings", "skip"], 4).await), [0, 0, 0, 3, 0]);
    assert_eq!(anonymous_status(&target, "new").await, 200);

    assert_eq!(counts(&stores.import(&["--overwrite", "--settings", "replace"], 4).await), [3, 0, 0, 0, 0]);
    assert_eq!(anonymous_status(&target, "new").await, 403);
    assert_eq!(target.get(BUCKET, "both").await.unwrap(), "a straggler's");
    assert_eq!(target.list(BUCKET).await.unwrap(), ["both", "deleted", "here", "new", "tagged"]);
}

#[tokio::test]
async fn keys_that_cannot_be_paths_in_a_directory_bucket_are_listed_and_the_others_are_copied() {
    let stores = Stores::start().await;
    stores.target.s3().create_directory_bucket(BUCKET).await.unwrap();
    for (key, body) in
        [("a", "x"), ("a/b", "x"), ("c/../d", "x"), ("e//f", "x"), ("full/", "x"), ("g/", ""), ("g/h", "x")]
    {
        stores.source.s3().put(BUCKET, key, body.into()).await.unwrap();
    }
    let report = stores.import(&["--jobs", "1"], 4).await;
    assert_eq!(losses(&report), ["paths a/b c/../d e//f full/"]);
    assert_eq!(counts(&report), [3, 0, 0, 0, 0]);
    assert_eq!(stores.target.s3().list(BUCKET).await.unwrap(), ["a", "g/", "g/h"]);
}

#[tokio::test]
async fn a_killed_import_resumes_within_an_object_and_never_mixes_two_versions() {
    let stores = Stores::start().await;
    let [source, target] = [stores.source.s3(), stores.target.s3()];
    let tap = Tap::start(&stores.source).await;
    let version = |byte| [part(5 * MIB, byte, byte), part(5 * MIB, byte, HOLD), part(100, byte, byte)];

    put_parts(&source, "large", &version(1)).await;
    tap.hold_import(&stores).await.kill().await.unwrap();
    tap.release();
    assert_eq!((target.list(BUCKET).await.unwrap().len(), unfinished_uploads(&target).await), (0, 1));
    drop(target.upload_parts(BUCKET, "large", &["an application's".into()]).await.unwrap());
    let sent = stores.source.metric("s3g-0", "ozone_s3_sent_bytes").await;
    assert_eq!(counts(&stores.import(&[], 0).await), [1, 0, 0, 0, 0]);
    assert_eq!(stores.source.metric("s3g-0", "ozone_s3_sent_bytes").await - sent, 5 * MIB as u64 + 100);
    stores.assert_same("large", None).await;

    // The source changes while no import runs, so the killed one's upload is of no use.
    put_parts(&source, "large", &version(2)).await;
    tap.hold_import(&stores).await.kill().await.unwrap();
    tap.release();
    put_parts(&source, "large", &version(3)).await;
    // The source changes again between two parts.
    let import = tap.hold_import(&stores).await;
    put_parts(&source, "large", &version(4)).await;
    tap.release();
    assert_eq!(counts(&report_of(import, 0).await), [1, 0, 0, 0, 0]);
    stores.assert_same("large", None).await;

    // An application writes the key here while it is being copied.
    put_parts(&source, "large", &version(5)).await;
    let import = tap.hold_import(&stores).await;
    target.put(BUCKET, "large", "an application's".into()).await.unwrap();
    tap.release();
    assert_eq!(losses(&report_of(import, 4).await), ["kept large"]);
    assert_eq!(target.get(BUCKET, "large").await.unwrap(), "an application's");
    assert_eq!(unfinished_uploads(&target).await, 1, "only the application's upload is left");
}

#[tokio::test]
async fn bytes_are_stored_only_if_the_etag_or_a_second_read_confirms_them() {
    let stores = Stores::start().await;
    let [source, target] = [stores.source.s3(), stores.target.s3()];
    let tap = Tap::start(&stores.source).await;
    let import = async |key, replacements: Vec<u8>, code| {
        *tap.replacements.lock().unwrap() = replacements.into();
        report_of(stores.spawn(&tap.endpoint, &["--prefix", key]), code).await
    };
    for (key, is_multipart) in [("whole", false), ("parts", true)] {
        let store = async |byte| match is_multipart {
            true => put_parts(&source, key, &[part(100, byte, DISTORT)]).await,
            false => source.put(BUCKET, key, part(100, byte, DISTORT)).await.unwrap(),
        };
        store(1).await;
        assert_eq!(losses(&import(key, (0..100).collect(), 1).await), [format!("failed {key}")]);
        assert_eq!(target.get(BUCKET, key).await.unwrap_err().status, 404);
        assert_eq!(counts(&import(key, vec![0], 0).await), [1, 0, 0, 0, 0]);
        stores.assert_same(key, None).await;

        // Bytes that always differ from the ETag in the same way are what a store gives whose ETags are no MD5s.
        store(2).await;
        assert_eq!(losses(&import(key, vec![7; 100], 4).await), [format!("etag {key}")]);
        assert_eq!(target.get(BUCKET, key).await.unwrap(), part(100, 2, 7));
        let again = import(key, vec![7; 100], 4).await;
        assert_eq!((counts(&again), losses(&again)), ([0, 0, 1, 0, 0], vec![format!("etag {key}")]));
    }
    assert_eq!(unfinished_uploads(&target).await, 0);
}

#[tokio::test]
async fn an_import_names_its_target_and_owner_and_says_what_is_wrong() {
    let stores = Stores::start().await;
    let source = stores.source.s3();
    let endpoint = stores.source.endpoint();
    stores.source.ozone(&["bucket", "plain-snapshot-keys", BUCKET, "on"]).await;
    for key in [".snapshot/a", "b"] {
        source.put(BUCKET, key, "text".into()).await.unwrap();
    }
    source.create_bucket("other").await.unwrap();
    let ann = stores.target.ozone(&["user", "create", "ann"]).await;

    let to = ["--to", stores.target.endpoint()];
    let as_ann = |endpoint: &str, arguments: &[&str]| {
        let mut command = stores.command(endpoint);
        command.args(arguments).env("OZONE_ACCESS_KEY_ID", ann["access_key"].as_str().unwrap());
        command.env("OZONE_SECRET_ACCESS_KEY", ann["secret_key"].as_str().unwrap());
        command
    };
    let refused =
        async |command: &mut Command, code, words| assert_refused(&command.output().await.unwrap(), code, words);
    refused(&mut as_ann(endpoint, &[]), 2, "--to URL").await;
    refused(&mut as_ann(&format!("{endpoint}/data"), &to), 2, "with no user, bucket or query").await;
    refused(as_ann(endpoint, &to).env_remove("AWS_ACCESS_KEY_ID"), 2, "needs AWS_ACCESS_KEY_ID").await;
    refused(as_ann(endpoint, &to).env("AWS_SECRET_ACCESS_KEY", "wrong"), 1, "SignatureDoesNotMatch").await;
    refused(as_ann(endpoint, &to).env("OZONE_ACCESS_KEY_ID", "wrong"), 1, "cannot use the target").await;
    let for_bob = report_of(as_ann(endpoint, &to).args(["--owner", "bob"]).spawn().unwrap(), 1).await;
    assert!(for_bob.to_string().contains("S3 cannot create a bucket for bob"), "{for_bob}");
    let unknown_owner = stores.spawn(endpoint, &["--owner", "nobody"]).wait_with_output().await.unwrap();
    assert_refused(&unknown_owner, 1, "nobody cannot own the buckets");

    let report = report_of(as_ann(endpoint, &to).args(["missing", "other"]).spawn().unwrap(), 1).await;
    assert_eq!(losses(&report), ["failed"]);
    assert_eq!(report["not_carried"][0]["detail"], "at the source, the S3 store answers 404 NoSuchBucket");
    let report = stores.import(&["--owner", "ann"], 1).await;
    assert_eq!(losses(&report), ["failed .snapshot/a"]);
    assert!(report.to_string().contains("ozone bucket plain-snapshot-keys data on"), "{report}");
    for bucket in [BUCKET, "other"] {
        assert_eq!(stores.target.ozone(&["bucket", "info", bucket]).await["owner"], "ann");
    }
    stores.target.ozone(&["bucket", "plain-snapshot-keys", BUCKET, "on"]).await;
    assert_eq!(counts(&stores.import(&["--owner", "ann"], 0).await), [1, 0, 1, 0, 0]);
    let as_admin = stores.import(&[], 1).await;
    assert_eq!(as_admin["not_carried"][0]["detail"], "the bucket here belongs to ann; to fill it, give --owner ann");
}

#[tokio::test]
async fn a_deny_does_not_stop_the_first_copy_and_a_public_acl_opens_no_private_object() {
    let stores = Stores::start().await;
    let [source, target] = [stores.source.s3(), stores.target.s3()];
    let set_policy = async || {
        let deny =
            json!({"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject", "Resource": "arn:aws:s3:::data/*"});
        configure(&source, "", "policy", json!({"Statement": deny})).await;
    };
    let delete_policy = async |s3: &S3Client| s3.request(Method::DELETE, BUCKET, "").query("policy", "").send().await;
    source.put(BUCKET, "private", "text".into()).await.unwrap();
    stores.source.ozone(&["user", "create", "bob"]).await;
    stores.source.ozone(&["bucket", "grant", BUCKET, "bob", "read"]).await;
    stores.source.ozone(&["bucket", "public", BUCKET, "on"]).await;
    set_policy().await;

    target.create_bucket(BUCKET).await.unwrap();
    target.put(BUCKET, "earlier", "text".into()).await.unwrap();
    assert!(stores.import(&[], 1).await.to_string().contains("objects of its own, such as earlier"));
    target.delete(BUCKET, "earlier").await.unwrap();

    let report = stores.import(&[], 4).await;
    assert_eq!(losses(&report), ["acl", "ownership"]);
    assert_eq!(report["buckets"][0]["public"], true);
    assert_eq!((anonymous_status(&target, "").await, anonymous_status(&target, "private").await), (200, 403));
    stores.assert_same("", Some("policy")).await;

    // The target refuses this object before it has read it, and the report must still give the reason.
    delete_policy(&source).await.unwrap();
    source.put(BUCKET, "large", content(1, 20 * MIB)).await.unwrap();
    set_policy().await;
    let report = stores.import(&[], 1).await;
    assert!(report.to_string().contains("at the target, the S3 store answers 403 AccessDenied"), "{report}");
    delete_policy(&target).await.unwrap();
    assert_eq!(counts(&stores.import(&["--settings", "skip"], 4).await), [1, 0, 1, 0, 0]);
}
