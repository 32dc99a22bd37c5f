//! The steps that add a version, or change its tags or its lock.

use http::Method;
use ozone_core::clock::millis;
use ozone_core::limits::MIN_PART_BYTES;
use ozone_e2e::content;
use ozone_e2e::s3::{Request, Response, completion};
use ozone_proto::{NULL_VERSION, Versioning};
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::history::{Mode, Name, Object, Retention, Upload};
use super::{KEYS, Model};
use crate::versions::{BYPASS, DAY, DENIED, date_of, outcome, outcome_of, retained};

const NO_LOCK: &str = "400 InvalidRequest";

impl Model<'_> {
    /// Most retentions are in governance mode, so that most versions can be removed again.
    fn any_retention(&mut self) -> Retention {
        let mode = if self.random.random_bool(0.8) { Mode::Governance } else { Mode::Compliance };
        Retention { mode, days: self.random.random_range(2..=4) }
    }

    fn end_of(&self, retention: Retention) -> u64 {
        self.started_at_ms + millis(DAY * retention.days)
    }

    /// Picks an object that is empty, too small to be erasure-coded, or of several segments. It has no ETag yet.
    fn any_object(&mut self) -> Object {
        let (shortest, longest) = self.pick(&[(0, 0), (1, 1000), (1, 1000), (2000, 90_000), (2000, 90_000)]);
        let has_lock = self.bucket().has_lock;
        Object {
            body: content(self.random.random(), self.random.random_range(shortest..=longest)),
            etag: String::new(),
            tier: self.pick(&[None, Some(0), Some(1)]),
            is_cold: self.random.random_bool(0.1),
            retention: (has_lock && self.random.random_bool(0.3)).then(|| self.any_retention()),
            has_hold: has_lock && self.random.random_bool(0.1),
        }
    }

    /// Adds the headers that ask for the object's tag, class and lock.
    fn describe(&self, mut request: Request, object: &Object) -> Request {
        if let Some(tier) = object.tier {
            request = request.header("x-amz-tagging", format!("tier={tier}"));
        }
        if let Some(retention) = object.retention {
            request = retained(request, retention.mode.name(), self.end_of(retention));
        }
        if object.has_hold {
            request = request.header("x-amz-object-lock-legal-hold", "ON");
        }
        request.header("x-amz-storage-class", object.storage_class())
    }

    /// Enters an object that the store has just answered for into the model.
    fn record(&mut self, key: Name, object: Object, response: &Response) {
        assert_eq!(outcome_of(response), "200");
        let etag = response.first("ETag").unwrap_or_else(|| response.header("etag").unwrap().to_owned());
        println!("  {key} is {:?}, with {} bytes", response.version_id(), object.body.len());
        let bucket = self.bucket();
        assert!(bucket.versioning != Versioning::Off || response.version_id().is_none());
        let has_noncurrent_null = bucket.versions_of(key).iter().skip(1).any(|version| version.id == NULL_VERSION);
        if bucket.versioning == Versioning::Suspended && has_noncurrent_null {
            self.cover("a noncurrent null version replaced");
        }
        self.bucket_mut().add(key, Some(Object { etag, ..object }));
        self.learn_id(key, 0, response.version_id().unwrap_or(NULL_VERSION));
    }

    fn put_request(&self, key: Name, object: &Object) -> Request {
        self.describe(self.request(Method::PUT, key), object).body(object.body.clone()).with_md5()
    }

    pub async fn put(&mut self) -> Option<()> {
        let key = self.pick(&KEYS);
        let object = self.any_object();
        let response = self.put_request(key, &object).exchange().await.unwrap();
        self.record(key, object, &response);
        Some(())
    }

    /// Conditions are about the current version alone, and a delete marker counts as no object.
    pub async fn put_on_condition(&mut self) -> Option<()> {
        let key = self.pick(&KEYS);
        let object = self.any_object();
        let request = self.put_request(key, &object);
        let bucket = &self.buckets[self.chosen];
        let earlier = bucket.versions_of(key).iter().filter_map(|version| version.object.as_ref()).take(2);
        let wanted = earlier.choose(&mut self.random).filter(|_| self.random.random()).map(|it| it.etag.clone());
        let expected = match (bucket.current(key), &wanted) {
            (None, None) => "200",
            (None, Some(_)) => "404 NoSuchKey",
            (Some(current), Some(etag)) if current.etag == *etag => "200",
            (Some(_), _) => "412 PreconditionFailed",
        };
        if bucket.current(key).is_none() && !bucket.versions_of(key).is_empty() {
            self.cover("a write over a marker, on condition");
        }
        let request = match &wanted {
            Some(etag) => request.header("if-match", etag),
            None => request.header("if-none-match", "*"),
        };
        let response = request.exchange().await.unwrap();
        assert_eq!(outcome_of(&response), expected, "{key} if it is {wanted:?}");
        if expected == "200" {
            self.record(key, object, &response);
        }
        Some(())
    }

    /// Starts an upload and sends the object's body in parts. Returns the upload's id, and the parts' ETags.
    async fn start_upload(&self, key: Name, object: &Object) -> (String, Vec<(u32, String)>) {
        let create = self.describe(self.request(Method::POST, key).query("uploads", ""), object);
        let id = create.send().await.unwrap().first("UploadId").unwrap();
        let mut parts = Vec::new();
        for (number, start) in (1..).zip((0..=object.body.len()).step_by(MIN_PART_BYTES as usize)) {
            let body = object.body.slice(start..object.body.len().min(start + MIN_PART_BYTES as usize));
            let part = self.request(Method::PUT, key).query("uploadId", &id).query("partNumber", number);
            let sent = part.body(body).with_md5().send().await.unwrap();
            parts.push((number, sent.header("etag").unwrap().to_owned()));
        }
        (id, parts)
    }

    pub async fn put_in_parts(&mut self) -> Option<()> {
        let key = self.pick(&KEYS);
        let mut object = self.any_object();
        if self.random.random_bool(0.25) {
            object.body = content(self.random.random(), MIN_PART_BYTES as usize + 3000);
        }
        let (id, parts) = self.start_upload(key, &object).await;
        let complete = self.request(Method::POST, key).query("uploadId", id).body(completion(&parts));
        let response = complete.clone().exchange().await.unwrap();
        self.record(key, object, &response);
        // A client that has lost the reply completes again. That must not make another version.
        assert_eq!(complete.send().await.unwrap().version_id(), response.version_id());
        Some(())
    }

    pub async fn leave_upload(&mut self) -> Option<()> {
        let key = self.pick(&KEYS);
        let object = self.any_object();
        let (id, _) = self.start_upload(key, &object).await;
        self.bucket_mut().uploads.push(Upload { key, id, bytes: object.body.len() });
        Some(())
    }

    /// Copies a version of any bucket, or an object of a snapshot. A copy takes the tags, and neither class nor lock.
    pub async fn copy(&mut self) -> Option<()> {
        let target = self.pick(&KEYS);
        let from = if self.random.random_bool(0.6) { self.chosen } else { self.pick(&[0, 1, 2]) };
        let from = &self.buckets[from];
        let in_snapshots = from.snapshots.iter().flat_map(|snapshot| {
            snapshot.versions.iter().map(|(key, version)| (format!(".snapshot/{}/{key}", snapshot.name), None, version))
        });
        let in_bucket = from.versions().map(|(key, depth, version)| (key.to_owned(), Some(depth), version));
        let (key, depth, version) = in_bucket.chain(in_snapshots).choose(&mut self.random)?;
        let names_id = from.versioning != Versioning::Off && depth.is_some_and(|at| at > 0 || self.random.random());
        let id = names_id.then(|| version.id.clone());
        let path = percent_encoding::utf8_percent_encode(&key, percent_encoding::CONTROLS).to_string();
        let query = id.as_ref().map_or(String::new(), |id| format!("?versionId={id}"));
        let source = format!("/{}/{}{query}", from.name, path.replace(' ', "%20"));
        println!("  from {source}");
        let mut request = self.request(Method::PUT, target).header("x-amz-copy-source", source);
        if from.name == self.bucket().name && key == target && depth == Some(0) {
            request = request.header("x-amz-metadata-directive", "REPLACE");
        }
        let response = request.exchange().await.unwrap();
        let Some(Object { body, tier, .. }) = version.object.clone() else {
            assert_eq!(outcome_of(&response), if names_id { "400 InvalidRequest" } else { "404 NoSuchKey" });
            return Some(());
        };
        self.record(target, Object { body, tier, ..Object::default() }, &response);
        assert!(id.is_none() || response.header("x-amz-copy-source-version-id") == id.as_deref());
        if depth > Some(0) {
            self.cover("a copy of a noncurrent version");
        }
        Some(())
    }

    /// Begins a request about a subresource of a version. A current version is not always named by its id.
    fn about(&mut self, method: Method, subresource: &str, key: Name, depth: usize) -> Request {
        let request = self.request(method, key).query(subresource, "");
        let names_id = self.bucket().versioning != Versioning::Off && (depth > 0 || self.random.random());
        let id = &self.bucket().versions_of(key)[depth].id;
        println!("  {subresource} of {key} {id}");
        if names_id { request.query("versionId", id) } else { request }
    }

    /// A lock does not protect the tags.
    pub async fn set_tags(&mut self) -> Option<()> {
        let (key, depth, version) = self.any_version(|version| version.object.is_some())?;
        let tier = version.object?.tier.map_or(Some(0), |tier| (tier == 0).then_some(1));
        let request = match tier {
            Some(tier) => {
                let tag = format!("<Tag><Key>tier</Key><Value>{tier}</Value></Tag>");
                self.about(Method::PUT, "tagging", key, depth)
                    .body(format!("<Tagging><TagSet>{tag}</TagSet></Tagging>"))
            }
            None => self.about(Method::DELETE, "tagging", key, depth),
        };
        request.send().await.unwrap();
        let version = self.bucket_mut().version_mut(key, depth);
        version.taggings += 1;
        version.object.as_mut()?.tier = tier;
        Some(())
    }

    pub async fn set_retention(&mut self) -> Option<()> {
        let (key, depth, version) = self.any_version(|version| version.object.is_some())?;
        let object = version.object?;
        let removes = object.retention.is_some() && self.random.random_bool(0.2);
        let retention = (!removes).then(|| self.any_retention());
        let bypasses = self.random.random_bool(0.4);
        let fields = retention.map_or(String::new(), |retention| {
            let date = date_of(self.end_of(retention));
            format!("<Mode>{}</Mode><RetainUntilDate>{date}</RetainUntilDate>", retention.mode.name())
        });
        let request = self.about(Method::PUT, "retention", key, depth).header(BYPASS, bypasses);
        let expected = match object.allows_retention(retention, bypasses) {
            _ if !self.bucket().has_lock => NO_LOCK,
            true => "200",
            false => DENIED,
        };
        let seen = outcome(request.body(format!("<Retention>{fields}</Retention>")).with_md5()).await;
        assert_eq!(seen, expected, "from {:?} to {retention:?}, bypass {bypasses}", object.retention);
        if expected == DENIED {
            self.cover("a retention refused");
        } else if expected == "200" {
            let version = self.bucket_mut().version_mut(key, depth);
            version.other_changes += 1;
            version.object.as_mut()?.retention = retention;
        }
        Some(())
    }

    pub async fn set_hold(&mut self) -> Option<()> {
        let (key, depth, version) = self.any_version(|version| version.object.is_some())?;
        self.put_hold(key, depth, !version.object?.has_hold).await;
        Some(())
    }

    pub async fn put_hold(&mut self, key: Name, depth: usize, has_hold: bool) {
        let document = format!("<LegalHold><Status>{}</Status></LegalHold>", if has_hold { "ON" } else { "OFF" });
        let seen = outcome(self.about(Method::PUT, "legal-hold", key, depth).body(document).with_md5()).await;
        assert_eq!(seen, if self.bucket().has_lock { "200" } else { NO_LOCK });
        if self.bucket().has_lock {
            let version = self.bucket_mut().version_mut(key, depth);
            version.other_changes += 1;
            version.object.as_mut().unwrap().has_hold = has_hold;
        }
    }
}
