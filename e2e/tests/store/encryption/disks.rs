//! What a thief finds in the nodes' folders, their logs and a backup.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::Method;
use ozone_core::limits::ADMIN_USER;
use ozone_e2e::content;
use ozone_e2e::s3::Form;
use ozone_proto::{Role, Target};

use super::{BUCKET, KINDS, NO_DEFAULT, Sse, Store, customer_key, ok, refusal};
use crate::MIB;

const NEEDLE_BYTES: usize = 16;

/// Pieces of secrets, each with the name of its secret.
#[derive(Default)]
struct Needles(HashMap<[u8; NEEDLE_BYTES], String>);

impl Needles {
    /// Adds a piece from every 4 KiB, so that a chunk or a cell of the bytes would be found by itself.
    fn add(&mut self, name: &str, bytes: &[u8]) {
        let pieces = bytes.chunks(4096).filter_map(|piece| piece.first_chunk());
        self.0.extend(pieces.map(|piece| (*piece, name.to_owned())));
    }

    /// Adds a key in each form in which a program might write it down.
    fn add_key(&mut self, name: &str, key: &[u8]) {
        for text in [hex::encode(key), BASE64_STANDARD.encode(key), format!("{key:?}")] {
            self.add(name, text.as_bytes());
        }
        self.add(name, key);
    }

    /// The names of the secrets that these files hold.
    fn found_in(&self, files: &[PathBuf]) -> BTreeSet<&str> {
        // Looking at three bytes first makes the search fast enough for an unoptimized build.
        let start_of = |bytes: &[u8]| (bytes[0] as usize) << 16 | (bytes[1] as usize) << 8 | bytes[2] as usize;
        let mut is_start = vec![false; 1 << 24];
        self.0.keys().for_each(|needle| is_start[start_of(needle)] = true);
        let mut found = BTreeSet::new();
        for file in files {
            let bytes = fs::read(file).unwrap();
            // The files that only reserve space are all zeros.
            let end = bytes.chunks(4096).rposition(|page| page != [0; 4096]).map_or(0, |page| (page + 2) * 4096);
            for window in
                bytes[..end.min(bytes.len())].windows(NEEDLE_BYTES).filter(|window| is_start[start_of(window)])
            {
                found.extend(self.0.get(window).map(String::as_str));
            }
        }
        found
    }
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.is_file().then(|| path.to_owned())),
    }
}

/// Writes objects of every kind in every way, and returns their names and bytes.
async fn mixed_load(store: &Store) -> Vec<(String, Bytes)> {
    let mut objects = Vec::new();
    for (seed, sse) in (0..).step_by(10).zip(KINDS) {
        let [small, large, part, file] = [100, MIB + 1, 70_000, 5000].map(|size| content(seed + size as u64, size));
        let name = |what: &str| format!("{what}-{seed}");
        // The bucket has a default, so an upload that asks for nothing would be reported as SSE-S3.
        let of_upload = if sse == Sse::Unasked { Sse::Store } else { sse };
        ok(store.put(sse, &name("small"), &small)).await;
        ok(store.put(sse, &name("coded"), &large).header("x-amz-storage-class", "STANDARD_IA")).await;
        store.upload(of_upload, &name("parts"), std::slice::from_ref(&part)).await;
        let form = sse
            .headers()
            .iter()
            .fold(Form::new(&name("form"), file.clone()), |form, (name, value)| form.field(name, value));
        ok(store.request(Method::POST, "").form(form)).await;
        ok(store.copy(sse, &name("parts"), sse, &name("shared"))).await;
        ok(store.copy(sse, &name("parts"), Sse::Kms("second"), &name("moved"))).await;
        let bodies = [small, large, part.clone(), file, part.clone(), part];
        objects.extend(["small", "coded", "parts", "form", "shared", "moved"].map(name).into_iter().zip(bodies));
    }
    // Requests that fail must not leave a key in a log either.
    refusal(store.get(Sse::Customer(2), "small-30")).await;
    refusal(store.get(Sse::Customer(1), "small-30").header("x-amz-date", "never")).await;
    ok(store.get(Sse::Customer(1), "small-30").presigned(60)).await;
    objects
}

#[tokio::test]
async fn no_folder_log_or_backup_has_an_objects_bytes_a_data_key_or_a_secret_key() {
    let mut store = Store::start(5, &format!("{NO_DEFAULT},tracing.log-calls=true")).await;
    let mut needles = Needles::default();
    // These two are stored unencrypted, and show that the search finds what is there.
    let unencrypted = content(99, 5000);
    ok(store.put(Sse::Unasked, "a-name-that-stays-readable", &unencrypted)).await;
    needles.add("an unencrypted object", &unencrypted);
    needles.add("a name", b"a-name-that-stays-readable");

    store.s3.encrypt_by_default(BUCKET).await.unwrap();
    store.s3.set_versioning(BUCKET, "Enabled").await.unwrap();
    let objects = mixed_load(&store).await;
    let cluster = &store.cluster;
    for (key, body) in &objects {
        needles.add(&format!("the bytes of {key}"), body);
        let found = cluster.client(Role::Admin).om().key(Target::new(ADMIN_USER, BUCKET, key)).await.unwrap();
        let [run] = &found.content.unwrap().runs[..] else { panic!("{key} does not have one run") };
        // Under SSE-KMS and SSE-C, this is the end of the wrapped data key, which OM must wrap once more.
        needles.add_key(&format!("the data key of {key}"), run.key.last_chunk::<32>().unwrap());
    }
    cluster.ozone(&["snapshot", "create", BUCKET, "kept"]).await;
    store.s3.delete(BUCKET, "small-0").await.unwrap();

    let user = cluster.ozone(&["user", "create", "team"]).await;
    let sts = cluster.s3_as(&user, 0).request(Method::POST, "", "").service("sts");
    let sts = sts.header("content-type", "application/x-www-form-urlencoded");
    let session = ok(sts.body("Action=GetSessionToken&Version=2011-06-15").sign_body()).await;
    needles.add("a temporary secret key", session.first("SecretAccessKey").unwrap().as_bytes());
    needles.add("a user's secret key", user["secret_key"].as_str().unwrap().as_bytes());
    needles.add("the admin's secret key", cluster.summary()["secret_key"].as_str().unwrap().as_bytes());
    cluster.ozone(&["admin", "encryption", "rotate", "--wait"]).await;
    for line in fs::read_to_string(cluster.dir().join("secrets/master-key")).unwrap().lines() {
        needles.add_key("a master key", &hex::decode(line).unwrap());
    }
    [1, 2].into_iter().for_each(|seed| needles.add_key("a customer's key", &customer_key(seed)));
    store.transit.state().issued.iter().for_each(|key| needles.add_key("an object key", key));
    needles.add("the key service's token", store.transit.state().token.as_bytes());

    let backup = cluster.scratch().join("backup");
    cluster.ozone(&["admin", "metadata", "backup", backup.to_str().unwrap()]).await;
    let folders = cluster.names().into_iter().chain(["logs".to_owned()]).map(|name| cluster.dir().join(name));
    let folders: Vec<_> = folders.chain([backup]).collect();
    store.cluster.stop(rustix::process::Signal::TERM);
    let files: Vec<_> = folders.iter().flat_map(|folder| files_under(folder)).collect();
    assert_eq!(needles.found_in(&files), BTreeSet::from(["a name", "an unencrypted object"]));
}
