//! Imports one object: describes it in both stores, decides, copies, and checks the copy.

use http::Method;
use ozone_core::clock::now_ms;
use ozone_core::limits::IMPORT_MARK;
use ozone_proto::is_cold_class;
use ozone_s3_client::{Error, ListedObject, Request, bare_etag, encode_path};

use super::decision::{Mark, Step, decide, is_settled};
use super::description::{CLASS_HEADER, Description, ENCRYPTION_HEADER, read_tags};
use super::multipart;
use super::parts::{self, MAX_PUT_BYTES};
use super::transfer::Transfer;
use crate::import::acl::{Acl, PublicGrants};
use crate::import::fault::Fault;
use crate::import::report::{Loss, Outcome};
use crate::import::run::Run;
use crate::import::settings::{Wanted, Writer};

/// How often an object is started afresh because it has changed meanwhile.
pub const MAX_ATTEMPTS: usize = 3;

#[derive(Clone, Copy)]
pub struct Object<'a> {
    pub run: &'a Run,
    pub bucket: &'a str,
    pub key: &'a str,
    /// The id of the source's version. Without one, its current version is meant.
    pub version: Option<&'a str>,
    pub wanted: &'a Wanted,
    pub settings: &'a Writer<'a>,
    /// This is false if the target does not even have the bucket.
    pub may_exist: bool,
}

/// How a copy is written.
#[derive(Clone, Copy)]
pub struct Placement<'a> {
    /// The ETag of the target's current object, if it has one. The write is conditional on it.
    pub current_etag: Option<&'a str>,
    /// Whether that object has the right bytes already.
    pub is_update: bool,
    /// What follows the four digests of the copy's mark.
    pub mark_suffix: &'a str,
}

/// Every run reports a copy whose ETag is not its source's, because that can be a sign of damage at the source.
pub fn etag_loss(of_source: &str, of_copy: &str, is_known_random: bool) -> Option<Loss> {
    let cause = match is_known_random {
        true => "the source encrypts it with a KMS key",
        false => "the source does not show its parts, or its ETag is no MD5, or its bytes are damaged there",
    };
    (of_copy != of_source).then(|| Loss::new("etag", format!("its ETag is {of_copy} and not {of_source}: {cause}")))
}

impl Object<'_> {
    /// Returns `None` if the source has deleted the object since it was listed.
    pub async fn import(&self, source: &ListedObject, target: Option<&ListedObject>) -> Result<Option<Outcome>, Fault> {
        if let Some(target) = target.filter(|_| !self.run.options.recheck)
            && self.looks_unchanged(source, target).await?
        {
            etag_loss(&source.etag, &target.etag, false).into_iter().for_each(|loss| self.lose(loss));
            return Ok(Some(Outcome::Unchanged));
        }
        let mut attempts = 1;
        loop {
            match self.attempt().await {
                Err(Fault::Changed | Fault::Inconsistent) if attempts < MAX_ATTEMPTS => attempts += 1,
                result => return result,
            }
        }
    }

    /// Reports an imported object that the source no longer has.
    pub async fn check_deletion(&self) -> Result<(), Fault> {
        let target = self.head_target().await?;
        if target.is_some_and(|target| self.mark_on(&target).is_some()) && !self.is_listed_at_source().await? {
            self.lose(Loss::new("deleted", "it was deleted at the source after it was copied, and stays here"));
        }
        Ok(())
    }

    pub fn lose(&self, loss: Loss) {
        self.run.report.lose(Some(self.key), loss.of_version(self.version));
    }

    pub fn request(&self, method: Method, version: Option<&str>) -> Request {
        Request::new(method, self.bucket, self.key).version(version)
    }

    pub fn mark_on(&self, target: &Description) -> Option<Mark> {
        Mark::on(self.bucket, self.key, target)
    }

    async fn head_target(&self) -> Result<Option<Description>, Fault> {
        match self.may_exist {
            true => Description::head(&self.run.target, &self.request(Method::HEAD, None)).await.map_err(Fault::Target),
            false => Ok(None),
        }
    }

    async fn is_listed_at_source(&self) -> Result<bool, Fault> {
        let page = self.run.source.list(self.bucket, self.key).next_page().await.map_err(Fault::Source)?;
        Ok(page.is_some_and(|page| page.iter().any(|listed| listed.key == self.key)))
    }

    /// Judges by the listings, with at most one request to the target and none to the source.
    async fn looks_unchanged(&self, source: &ListedObject, target: &ListedObject) -> Result<bool, Fault> {
        let is_same = (&source.etag, source.size) == (&target.etag, target.size);
        if is_same && is_settled(source, target) {
            return Ok(true);
        }
        match self.head_target().await {
            // The bucket's policy may deny reading the copy. The listing is then all that there is to go by.
            Err(Fault::Target(error)) if is_same && error.status() == Some(403) => Ok(true),
            head => {
                let mark = head?.and_then(|head| self.mark_on(&head));
                Ok(is_settled(source, target) && mark.is_some_and(|mark| mark.is_of_content(source)))
            }
        }
    }

    async fn attempt(&self) -> Result<Option<Outcome>, Fault> {
        let Some(mut source) = self.describe_source().await? else {
            // A proxy that rewrites odd keys also makes an object look deleted, and that must not pass unnoticed.
            return match self.key.contains('\u{fffd}') || self.is_listed_at_source().await? {
                true => Err(Fault::Other("the source lists it, but does not find it by its key".to_owned())),
                false => Ok(None),
            };
        };
        let mut target = self.head_target().await?;
        if let Some(target) = &mut target {
            self.add_target_labels(target, None).await?;
        }
        let step = decide(self.bucket, self.key, &source, target.as_ref(), self.run.options.overwrite);
        if let Some(target) = &target
            && (step == Step::Nothing || step == Step::Update && self.run.options.dry_run)
        {
            source.losses.extend(etag_loss(&source.etag, &target.etag, source.has_random_etag));
        }
        if step != Step::Keep {
            self.note_if_public(&source);
        }
        let outcome = match step {
            Step::Nothing => Outcome::Unchanged,
            Step::Keep => {
                self.lose(Loss::new("kept", "it was written here and differs; --overwrite replaces it"));
                return Ok(Some(Outcome::Kept));
            }
            Step::Update if self.run.options.dry_run => Outcome::Updated,
            Step::Copy if self.run.options.dry_run => Outcome::Copied { bytes: source.size },
            Step::Update | Step::Copy => {
                let current_etag = target.as_ref().map(|target| &*target.etag);
                let is_update = step == Step::Update && source.size <= MAX_PUT_BYTES;
                self.write(&mut source, Placement { current_etag, is_update, mark_suffix: "" }).await?;
                if is_update { Outcome::Updated } else { Outcome::Copied { bytes: source.size } }
            }
        };
        source.losses.into_iter().for_each(|loss| self.lose(loss));
        Ok(Some(outcome))
    }

    pub fn note_if_public(&self, source: &Description) {
        if !source.grants.is_empty() && !self.wanted.settings.block.ignore_public_acls {
            self.run.report.note_public();
        }
    }

    pub async fn describe_source(&self) -> Result<Option<Description>, Fault> {
        let Self { run, wanted, .. } = *self;
        let get = self.request(Method::GET, self.version);
        let head =
            Description::head(&run.source, &self.request(Method::HEAD, self.version)).await.map_err(Fault::Source)?;
        let Some(mut source) = head else { return Ok(None) };
        let is_denied = |error: &Error| error.status() == Some(403);
        match read_tags(&run.source, get.clone()).await {
            // Without its tags, an object could slip past a Deny that tests them.
            Err(error) if is_denied(&error) && !wanted.relies_on_tags => {
                source.losses.push(Loss::new("tags", "the source's key may not read its tags"));
            }
            tags => source.tags = tags.map_err(Fault::of_source_object)?,
        }
        if wanted.has_object_acls {
            match Acl::read(&run.source, get.clone()).await {
                Err(error) if is_denied(&error) => {
                    source.losses.push(Loss::new("acl", "the source's key may not read its ACL"));
                }
                acl => {
                    let acl = acl.map_err(Fault::of_source_object)?;
                    source.losses.extend(acl.describe_others().map(|detail| Loss::new("acl", detail)));
                    source.grants = acl.public;
                }
            }
        }
        if self.settings.withholds_acls() && !source.grants.is_empty() {
            source.grants = PublicGrants::default();
            let detail = "its public ACL is left out, because the source's restrictions are not in force here";
            source.losses.push(Loss::new("acl", detail));
        }
        if wanted.settings.protection.lock.is_enabled() {
            match source.lock.complete(&run.source, &get).await {
                Err(error) if is_denied(&error) => {
                    source.losses.push(Loss::new("locks", "the source's key may not read its retention or legal hold"));
                }
                completed => completed.map_err(Fault::Source)?,
            }
        }
        let capabilities = self.settings.capabilities();
        if source.lock.is_in_force(now_ms()) && !capabilities.has_lock {
            source
                .losses
                .push(Loss::new("locks", "it is locked at the source, and the bucket here has no object lock"));
        }
        if source.has_random_etag && !capabilities.encrypts_with_kms {
            source
                .losses
                .push(Loss::new("encryption", "it is encrypted with a KMS key at the source, and with AES256 here"));
        }
        Ok(Some(source))
    }

    /// Adds the tags and the grants, which a HEAD does not show, to the description of one of the target's versions.
    pub async fn add_target_labels(&self, target: &mut Description, version: Option<&str>) -> Result<(), Fault> {
        let get = self.request(Method::GET, version);
        let labels = tokio::try_join!(read_tags(&self.run.target, get.clone()), Acl::read(&self.run.target, get));
        let (tags, acl) = labels.map_err(Fault::of_target_object)?;
        target.tags = tags;
        target.grants = acl.public;
        Ok(())
    }

    /// Returns the copy's ETag. Adds to the source's losses whatever the copy turns out to lack.
    pub async fn write(&self, source: &mut Description, placement: Placement<'_>) -> Result<String, Fault> {
        if !source.grants.is_empty() {
            self.settings.before_public_object().await?;
        }
        let mark = format!("{}{}", Mark::of(self.bucket, self.key, source), placement.mark_suffix);
        let etag = loop {
            let is_cold = source.headers.get(CLASS_HEADER).is_some_and(|class| is_cold_class(class));
            if is_cold && self.run.lacks_cold_classes.get() {
                source.headers.remove(CLASS_HEADER);
                let detail = "it is STANDARD here, because the cluster has too few datanodes for a cold class";
                source.losses.push(Loss::new("storage-class", detail));
                break self.store(source, placement, &mark).await?;
            }
            match self.store(source, placement, &mark).await {
                Err(fault) if is_cold && fault.lacks_datanodes() => self.run.lacks_cold_classes.set(true),
                stored => break stored?,
            }
        };
        source.losses.extend(etag_loss(&source.etag, &etag, source.has_random_etag));
        self.verify(source, &etag, &mark).await?;
        Ok(etag)
    }

    async fn store(&self, source: &Description, placement: Placement<'_>, mark: &str) -> Result<String, Fault> {
        let Self { run, bucket, key, version, .. } = *self;
        let capabilities = self.settings.capabilities();
        let mut headers = source.to_headers();
        headers.push((IMPORT_MARK.to_owned(), mark.to_owned()));
        // An upload gets its lock when it starts, so an earlier run's is of use only if the lock is still the same.
        let mut upload_mark = mark.to_owned();
        if capabilities.has_lock {
            // The copy of a bucket without a lock gets the default that was chosen here.
            let escapes_default =
                capabilities.has_default_retention && self.wanted.settings.protection.lock.is_enabled();
            headers.extend(source.lock.to_headers(escapes_default, now_ms()));
            upload_mark += &format!(" {} {escapes_default}", source.lock.fingerprint());
        }
        if source.is_encrypted && !capabilities.encrypts_with_kms {
            headers.push((ENCRYPTION_HEADER.to_owned(), "AES256".to_owned()));
        }
        // The condition spares what an application writes between the look at the target and this write.
        let condition = match placement.current_etag {
            Some(etag) => ("if-match".to_owned(), format!("\"{etag}\"")),
            None => ("if-none-match".to_owned(), "*".to_owned()),
        };
        let transfer = Transfer { run, bucket, key, version, source, headers, condition };
        if let Some(etag) = placement.current_etag.filter(|_| placement.is_update) {
            return self.update(&transfer, etag).await;
        }
        match parts::layout(&transfer).await? {
            Some(parts) => multipart::copy(&transfer, &parts, &upload_mark).await,
            None => transfer.copy_whole().await,
        }
    }

    /// Copies the target's object onto itself with new headers, which moves no bytes. Returns its ETag.
    async fn update(&self, transfer: &Transfer<'_>, current_etag: &str) -> Result<String, Fault> {
        #[derive(serde::Deserialize)]
        struct Copied {
            #[serde(rename = "ETag")]
            etag: String,
        }
        let request = (transfer.put_request())
            .header("x-amz-copy-source", encode_path(&format!("/{}/{}", self.bucket, self.key)))
            .header("x-amz-copy-source-if-match", format!("\"{current_etag}\""))
            .header("x-amz-metadata-directive", "REPLACE")
            .header("x-amz-tagging-directive", "REPLACE");
        let copied: Copied = self.run.target.fetch(&request).await.map_err(Fault::of_target_object)?;
        Ok(bare_etag(&copied.etag))
    }

    /// Reads the copy's headers back. Its bytes have been checked on their way.
    async fn verify(&self, source: &mut Description, etag: &str, mark: &str) -> Result<(), Fault> {
        let copy = match self.head_target().await {
            Err(Fault::Target(error)) if error.status() == Some(403) => None,
            head => head?,
        };
        // An application may already have replaced or deleted the copy.
        let Some(copy) = copy.filter(|copy| copy.etag == etag) else { return Ok(()) };
        if copy.size != source.size {
            return Err(Fault::Other(format!("its copy has {} bytes and not {}", copy.size, source.size)));
        }
        if self.settings.capabilities().has_lock && !source.lock.is_covered_by(&copy.lock, now_ms()) {
            source.losses.push(Loss::new("locks", "its copy does not show the lock that it has at the source"));
        }
        let differing = source.headers.iter().filter(|(name, value)| copy.headers.get(*name) != Some(value));
        let names = differing.map(|(name, _)| name.as_str()).chain((copy.mark != mark).then_some(IMPORT_MARK));
        let names = names.collect::<Vec<_>>().join(", ");
        source.losses.extend((!names.is_empty()).then(|| Loss::new("headers", format!("its copy differs in {names}"))));
        Ok(())
    }
}
