//! The steps, each of which changes the store and the model alike.

use bytes::Bytes;
use http::Method;
use ozone_e2e::content;
use ozone_e2e::s3::{Request, Response, completion, xml};
use rand::RngExt;

use super::tree::{Object, PRECONDITION_FAILED, Refusal};
use super::{LABEL, Model, Snapshot, Upload};
use crate::directories::{blocks_of_all, outcome_of};

const MOST_SNAPSHOTS: usize = 3;
/// An object with this many more parts has its lists in pages.
const MANY_APPENDS: usize = 66;

impl Model<'_> {
    fn request(&self, method: Method, key: &str) -> Request {
        self.s3.request(method, self.bucket().name, key)
    }

    fn next_write(&mut self) -> u64 {
        self.writes += 1;
        self.writes
    }

    /// Most bodies are small. Some have several segments of encryption.
    fn body(&mut self) -> Bytes {
        let most = self.pick(&[10, 300, 300, 40_000]);
        content(self.next_write(), self.random.random_range(1..=most))
    }

    /// Sends a request, which must get one of the refusals, or succeed if there is none.
    async fn send(&mut self, what: &str, request: Request, refusals: &[Refusal]) -> Option<Response> {
        let response = request.exchange().await.unwrap();
        let outcome = outcome_of(&response);
        let is_right = if refusals.is_empty() { response.status < 300 } else { refusals.contains(&outcome.as_str()) };
        assert!(is_right, "{what} of {:?} got {outcome}, and not {refusals:?}: {}", self.named_keys, response.text());
        self.cover(&format!("{what} {outcome}"));
        refusals.is_empty().then_some(response)
    }

    async fn put_at(&mut self, key: String, body: Bytes) -> Option<()> {
        let write = self.next_write();
        let mut refused = self.tree().write_refusals(&key, &body);
        let mut request = self.request(Method::PUT, &key).header(LABEL, write).body(body.clone());
        if self.random.random_bool(0.15) {
            request = request.header("if-none-match", "*");
            refused.extend(self.tree().objects.contains_key(&key).then_some(PRECONDITION_FAILED));
        }
        self.send("put", request, &refused).await?;
        self.tree_mut().objects.insert(key, Object::new(body, Some(write), write));
        Some(())
    }

    pub async fn put(&mut self) -> Option<()> {
        let key = self.target_key();
        let body = if self.random.random_bool(0.05) { Bytes::new() } else { self.body() };
        self.put_at(key, body).await
    }

    pub async fn put_directory(&mut self) -> Option<()> {
        let key = if self.random.random() { self.any_directory() } else { self.new_key() + "/" };
        let key = self.named(key);
        self.put_at(key, Bytes::new()).await
    }

    /// Starts an upload and sends its part. Whatever happens to its directory, the upload keeps its path.
    pub async fn start_upload(&mut self) -> Option<()> {
        let key = self.target_key();
        let body = self.body();
        if !self.tree().write_refusals(&key, &body).is_empty() {
            return None;
        }
        let label = self.next_write();
        let create = self.request(Method::POST, &key).query("uploads", "").header(LABEL, label);
        let id = create.send().await.unwrap().first("UploadId").unwrap();
        let part = self.request(Method::PUT, &key).query("uploadId", &id).query("partNumber", 1).body(body.clone());
        let part_etag = part.send().await.unwrap().header("etag").unwrap().to_owned();
        self.bucket_mut().uploads.push(Upload { key, id, body, label, part_etag });
        Some(())
    }

    /// An upload that cannot be completed stays, and is tried again later.
    pub async fn complete_upload(&mut self) -> Option<()> {
        let position = self.any_position(self.bucket().uploads.len())?;
        let Upload { key, id, body, label, part_etag } = self.bucket().uploads[position].clone();
        let key = self.named(key);
        let request = self.request(Method::POST, &key).query("uploadId", id).body(completion(&[(1, part_etag)]));
        let etag = self.send("completion", request, &self.tree().obstacles(&key)).await?.first("ETag").unwrap();
        self.bucket_mut().uploads.remove(position);
        let object = Object { etag, ..Object::new(body, Some(label), self.next_write()) };
        self.tree_mut().objects.insert(key, object);
        Some(())
    }

    /// Copies from either bucket, or from one of its snapshots.
    pub async fn copy(&mut self) -> Option<()> {
        let target_bucket = self.chosen;
        self.chosen = self.pick(&[target_bucket, 0, 1]);
        let source_bucket = self.bucket().name;
        let snapshot = self.any_snapshot().filter(|_| self.random.random_bool(0.3));
        let (root, tree) = snapshot.map_or_else(|| (String::new(), self.tree().clone()), |it| (it.root(), it.tree));
        self.chosen = target_bucket;
        let position = self.any_position(tree.objects.len())?;
        let (source, object) = tree.objects.into_iter().nth(position)?;
        let key = self.target_key();
        let label = self.next_write();
        let request = self.request(Method::PUT, &key).copy_of(source_bucket, &format!("{root}{source}"));
        let request = request.header("x-amz-metadata-directive", "REPLACE").header(LABEL, label);
        let what = if root.is_empty() { "copy" } else { "copy from a snapshot" };
        let etag =
            self.send(what, request, &self.tree().write_refusals(&key, &object.body)).await?.first("ETag").unwrap();
        // A copy keeps its source's ETag if it shares the blocks, and gets a plain one if it moves the bytes.
        let copy = Object::new(object.body, Some(label), label);
        assert!(etag == object.etag || etag == copy.etag, "a copy of {source} has the ETag {etag}");
        self.tree_mut().objects.insert(key, Object { etag, ..copy });
        Some(())
    }

    /// The key of a delete, which at times names a directory, with or without its slash.
    fn doomed_key(&mut self) -> Option<String> {
        let key = if self.random.random_bool(0.8) { self.any_key() } else { self.any_directory() };
        let key = key.strip_suffix('/').filter(|_| self.random.random_bool(0.2)).unwrap_or(&key).to_owned();
        (!key.is_empty()).then(|| self.named(key))
    }

    /// An S3 delete takes one object away, and never what is in a directory.
    pub async fn delete(&mut self) -> Option<()> {
        let key = self.doomed_key()?;
        self.send("delete", self.request(Method::DELETE, &key), &[]).await;
        if self.tree_mut().objects.remove(&key).is_some() && self.tree().exists(&key) {
            self.cover("a directory that became implicit");
        }
        Some(())
    }

    pub async fn delete_many(&mut self) -> Option<()> {
        // The keys are neighbours, so that one request empties a directory or deletes it with its entries.
        let first = self.doomed_key()?;
        let keys: Vec<_> = self.tree().objects.range(first..).take(4).map(|(key, _)| key.clone()).collect();
        keys.first()?;
        let objects: String =
            keys.iter().map(|key| format!("<Object><Key>{}</Key></Object>", xml::escape(key))).collect();
        let request = self.request(Method::POST, "").query("delete", "").body(format!("<Delete>{objects}</Delete>"));
        assert_eq!(self.send("delete of many", request.with_md5(), &[]).await?.first("Error"), None);
        self.tree_mut().objects.retain(|key, _| !keys.contains(key));
        Some(())
    }

    fn keep_parent(&mut self, key: &str) {
        let write = self.next_write();
        if self.tree_mut().keep_parent(key, write) {
            self.cover("an emptied directory that stayed");
        }
    }

    pub async fn remove_at(&mut self, key: &str, is_recursive: bool) -> Option<()> {
        let request =
            self.request(Method::DELETE, key).query("x-ozone-remove", if is_recursive { "recursive" } else { "" });
        let is_directory = self.tree().names_directory(key);
        let entries: Vec<_> =
            self.tree().keys_under(key).filter(|inner| is_directory && *inner != key).cloned().collect();
        let blocks = blocks_of_all(self.cluster, self.bucket().name, &entries).await;
        self.send("remove", request, &self.tree().remove_refusals(key, is_recursive)).await?;
        self.tree_mut().take(key);
        if !entries.is_empty() {
            self.bucket_mut().freeing.get_or_insert_default().extend(blocks);
            self.cover("a directory removed with its entries");
        }
        self.keep_parent(key);
        Some(())
    }

    pub async fn remove(&mut self) -> Option<()> {
        let key = if self.random.random() { self.doomed_key()? } else { self.any_directory() };
        let key = self.named(key);
        let is_recursive = self.random.random();
        self.remove_at(&key, is_recursive).await
    }

    async fn rename(&mut self, what: &str, source: String, target: String) -> Option<()> {
        let [source, target] = [source, target].map(|key| self.named(key));
        if source == target {
            return None;
        }
        let mut refused = self.tree().rename_refusals(&source, &target);
        let mut request = self.s3.rename_request(self.bucket().name, &source, &target);
        let replaces = self.tree().exists(&target);
        let etag = self.tree().objects.get(&source).map(|object| object.etag.clone());
        match (self.random.random_range(0..8), etag.filter(|_| !self.tree().names_directory(&source))) {
            (0, _) => {
                request = request.header("if-none-match", "*");
                refused.extend(replaces.then_some(PRECONDITION_FAILED));
            }
            (1, Some(etag)) => request = request.header("x-amz-rename-source-if-match", etag),
            (2, Some(etag)) => {
                request = request.header("x-amz-rename-source-if-none-match", etag);
                refused.push(PRECONDITION_FAILED);
            }
            _ => {}
        }
        let keeps_directory = self.tree().has_directories && self.random.random_bool(0.4);
        self.send(what, if keeps_directory { request.keep_directory() } else { request }, &refused).await?;
        self.tree_mut().rename(&source, &target);
        if keeps_directory {
            self.keep_parent(&source);
        }
        if replaces {
            self.cover("a rename that replaced an object");
        }
        Some(())
    }

    pub async fn rename_file(&mut self) -> Option<()> {
        let source = self.any_key();
        let target = if self.random.random_bool(0.3) { self.any_key() } else { self.new_key() };
        self.rename("rename", source, target).await
    }

    pub async fn rename_directory(&mut self) -> Option<()> {
        let source = self.any_directory();
        let target = if self.random.random_bool(0.1) { self.any_directory() } else { self.new_key() + "/" };
        self.rename("rename of a directory", source, target).await
    }

    /// Renames a file, writes its old key anew, and repeats the rename with its token. That must change nothing.
    pub async fn repeat_rename(&mut self) -> Option<()> {
        let [source, target] = [self.any_key(), self.new_key()].map(|key| self.named(key));
        if source == target || !self.tree().rename_refusals(&source, &target).is_empty() {
            return None;
        }
        let token = format!("token-{}", self.next_write());
        let request = self.s3.rename_request(self.bucket().name, &source, &target).header("x-amz-client-token", token);
        self.send("rename", request.clone(), &[]).await;
        self.tree_mut().rename(&source, &target);
        let body = self.body();
        self.put_at(source, body).await;
        self.send("repeated rename", request, &[]).await.map(drop)
    }

    async fn append_at(&mut self, key: &str, offset: usize, body: Bytes) -> Option<()> {
        let request = self.s3.append_request(self.bucket().name, key, offset as u64, body.clone());
        let response = self.send("append", request, &self.tree().append_refusals(key, offset)).await?;
        let write = self.next_write();
        let old = self.tree_mut().objects.remove(key).unwrap_or_else(|| Object::new(Bytes::new(), None, write));
        let etag = response.header("etag").unwrap().to_owned();
        assert_ne!(etag, old.etag, "an append left the ETag of {key} as it was");
        assert_eq!(response.header("x-amz-object-size"), Some((offset + body.len()).to_string().as_str()));
        let longer = Object { body: [&old.body[..], &body].concat().into(), etag, write, ..old };
        self.tree_mut().objects.insert(key.to_owned(), longer);
        Some(())
    }

    fn size_of(&self, key: &str) -> usize {
        self.tree().objects.get(key).map_or(0, |object| object.body.len())
    }

    pub async fn append(&mut self) -> Option<()> {
        let key = self.any_key();
        let key = self.named(key);
        let size = self.size_of(&key);
        let offset = if self.random.random_bool(0.8) { size } else { self.pick(&[0, size / 2, size + 1]) };
        let body = self.body();
        self.append_at(&key, offset, body).await
    }

    /// Gives an object so many parts that OM stores them in pages, which must then follow a rename.
    pub async fn append_often(&mut self) -> Option<()> {
        let [key, target] = ["log", "old/log"].map(|name| format!("{}-{name}", self.writes));
        for _ in 0..MANY_APPENDS {
            let body = content(self.next_write(), 20);
            self.append_at(&key, self.size_of(&key), body).await?;
        }
        self.s3.rename(self.bucket().name, &key, &target).await.unwrap();
        self.tree_mut().rename(&key, &target);
        let target = self.named(target);
        let body = self.body();
        self.append_at(&target, self.size_of(&target), body).await
    }

    pub async fn create_snapshot(&mut self) -> Option<()> {
        if self.bucket().snapshots.len() == MOST_SNAPSHOTS {
            self.delete_snapshot().await;
        }
        let name = format!("s{}", self.next_write());
        let id = self.om.create_snapshot(self.bucket().name, &name).await.unwrap().id;
        let tree = self.tree().clone();
        let hidden = self.bucket().freeing.clone().unwrap_or_default();
        self.bucket_mut().snapshots.push(Snapshot { name, id, tree, hidden });
        self.check_diffs().await;
        Some(())
    }

    pub async fn delete_snapshot(&mut self) -> Option<()> {
        let position = self.any_position(self.bucket().snapshots.len())?;
        let snapshot = self.bucket_mut().snapshots.remove(position);
        self.om.delete_snapshot(self.bucket().name, &snapshot.name).await.unwrap();
        self.check_diffs().await;
        Some(())
    }

    /// A restore brings back each object that nothing is in the way of, and fails if there is another.
    pub async fn restore_snapshot(&mut self) -> Option<()> {
        let snapshot = self.any_snapshot()?;
        let output = self.cluster.try_ozone(&["snapshot", "restore", self.bucket().name, &snapshot.name]).await;
        let mut is_whole = true;
        for (key, object) in snapshot.tree.objects {
            if !self.tree().obstacles(&key).is_empty() {
                is_whole = false;
                continue;
            }
            // The restore may skip an object that looks like the snapshot's, or write it again. A diff may say either.
            let write = self.next_write();
            let alike = self.tree().objects.get(&key).filter(|present| present.looks_like(&object));
            let restored = alike.map_or(Object { origin: write, ..object }, Object::clone);
            self.tree_mut().objects.insert(key, Object { write, ..restored });
        }
        assert_eq!(output.status.success(), is_whole, "{}", String::from_utf8_lossy(&output.stderr));
        self.cover("a restore");
        Some(())
    }
}
