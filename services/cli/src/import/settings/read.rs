//! Reads a bucket's settings from the source and from the target.

use ozone_s3_client::{Answer, Error, Request, S3Client, parse};
use serde::de::DeserializeOwned;

use super::documents::{Ownership, Settings, Tagging};
use super::lifecycle::{Lifecycle, MINIMUM_SIZE_HEADER};
use super::plan::Wanted;
use super::policy::{self, CarriedPolicy};
use super::protection::Protection;
use super::unsupported::UNSUPPORTED;
use crate::import::acl::Acl;
use crate::import::fault::Fault;
use crate::import::report::Loss;
use crate::import::run::Run;

struct Reader<'a> {
    client: &'a S3Client,
    bucket: &'a str,
}

impl Reader<'_> {
    /// Returns `None` if the bucket does not have the setting, or the store does not know it.
    async fn answer(&self, subresource: &'static str) -> Result<Option<Answer>, Error> {
        match self.client.send(&Request::get(self.bucket, "").query(subresource, "")).await {
            Err(error) if error.is_unsupported() || error.status() == Some(404) => Ok(None),
            answer => answer.map(|answer| Some(answer).filter(|answer| !answer.body().is_empty())),
        }
    }

    async fn text(&self, subresource: &'static str) -> Result<String, Error> {
        let answer = self.answer(subresource).await?;
        Ok(answer.map(|answer| String::from_utf8_lossy(answer.body()).into_owned()).unwrap_or_default())
    }

    async fn document<T: Default + DeserializeOwned>(&self, subresource: &'static str) -> Result<T, Error> {
        self.answer(subresource).await?.map_or_else(|| Ok(T::default()), |answer| parse(&answer))
    }

    async fn lifecycle(&self) -> Result<Lifecycle, Error> {
        let Some(answer) = self.answer("lifecycle").await? else { return Ok(Lifecycle::default()) };
        let minimum_size = answer.headers().get(MINIMUM_SIZE_HEADER).and_then(|value| value.to_str().ok());
        let parse = |document| Lifecycle::parse(document, minimum_size.unwrap_or(""));
        str::from_utf8(answer.body()).ok().and_then(parse).ok_or(Error::Malformed("its XML cannot be read"))
    }

    async fn policy(&self) -> Result<String, Error> {
        // A store that does not know the subresource may answer with a listing.
        Ok(Some(self.text("policy").await?).filter(|text| !text.trim_start().starts_with('<')).unwrap_or_default())
    }
}

pub async fn read_target(run: &Run, bucket: &str) -> Result<Settings, Fault> {
    let reader = Reader { client: &run.target, bucket };
    let read = async {
        let acl = Acl::read(&run.target, Request::get(bucket, "")).await?;
        Ok(Settings {
            policy: reader.policy().await?,
            has_user_grants: !acl.others.is_empty(),
            grants: acl.public,
            ownership: reader.document("ownershipControls").await?,
            block: reader.document("publicAccessBlock").await?,
            cors: reader.document("cors").await?,
            tags: reader.document::<Tagging>("tagging").await?.pairs().into_iter().collect(),
            protection: Protection {
                versioning: reader.document("versioning").await?,
                lock: reader.document("object-lock").await?,
                encryption: reader.document("encryption").await?,
            },
            lifecycle: reader.lifecycle().await?,
        })
    };
    read.await.map_err(Fault::Target)
}

/// Reads what the bucket should get, and reports what it cannot get.
pub async fn read_source(run: &Run, bucket: &str) -> Result<Wanted, Fault> {
    let reader = Reader { client: &run.source, bucket };
    let lose = |loss| run.report.lose(None, loss);

    let text = readable(run, "policy", reader.policy().await)?;
    let carried = match &text {
        Some(text) => policy::carry(text, bucket),
        None => CarriedPolicy { has_deny: true, lacks_deny: true, ..CarriedPolicy::default() },
    };
    carried.losses.into_iter().for_each(lose);
    let block = readable(run, "public-access-block", reader.document("publicAccessBlock").await)?;
    let acl = readable(run, "acl", Acl::read(&run.source, Request::get(bucket, "")).await)?.unwrap_or_default();
    acl.describe_others().into_iter().for_each(|detail| lose(Loss::new("acl", detail)));
    let mut ownership: Ownership =
        readable(run, "ownership", reader.document("ownershipControls").await)?.unwrap_or_default();
    if !acl.public.is_empty() && ownership == Ownership::default() {
        // Without ownership controls, a bucket's READ grant covers its objects here. In other stores it does not.
        ownership = Ownership::object_writer();
        let detail = "the bucket gets the ownership ObjectWriter, so that its public ACL does not open its objects; if \
                      it should, delete its ownership controls";
        lose(Loss::new("ownership", detail));
    }
    let tags: Tagging = readable(run, "tags", reader.document("tagging").await)?.unwrap_or_default();
    let (reserved, tags): (Vec<_>, Vec<_>) = tags.pairs().into_iter().partition(|(key, _)| key.starts_with("aws:"));
    reserved.iter().for_each(|(key, _)| lose(Loss::new("tags", format!("the tag {key} is reserved for AWS"))));
    let cors = readable(run, "cors", reader.document("cors").await)?.unwrap_or_default();

    let versioning = readable(run, "versions", reader.document("versioning").await)?;
    let has_read_versioning = versioning.is_some();
    let protection = Protection {
        versioning: versioning.unwrap_or_default(),
        lock: readable(run, "locks", reader.document("object-lock").await)?.unwrap_or_default(),
        encryption: readable(run, "encryption", reader.document("encryption").await)?.unwrap_or_default(),
    };
    let lifecycle = readable(run, "lifecycle", reader.lifecycle().await)?.unwrap_or_default();
    let shows_versions = protection.versioning.has_versions() && lists_versions(run, bucket).await?;

    for setting in UNSUPPORTED.iter().filter(|setting| has_read_versioning || setting.subresource != "versioning") {
        let text = readable(run, setting.kind, reader.text(setting.subresource).await)?;
        if text.is_some_and(|text| setting.is_set_in(&text)) {
            lose(Loss::new(setting.kind, setting.detail));
        }
    }

    let mut wanted = Wanted {
        has_deny: carried.has_deny,
        is_closed: false,
        has_object_acls: !acl.owner.is_empty() && !ownership.disables_acls(),
        relies_on_tags: text.is_some_and(|text| text.to_ascii_lowercase().contains("existingobjecttag")),
        shows_versions,
        settings: Settings {
            policy: carried.text,
            grants: acl.public,
            has_user_grants: false,
            ownership,
            block: block.unwrap_or_default(),
            cors,
            tags: tags.into_iter().collect(),
            protection,
            lifecycle,
        },
    };
    if carried.lacks_deny || block.is_none() {
        wanted.close();
    }
    Ok(wanted)
}

/// Finds out whether the source lists the bucket's versions, and reports it if not.
async fn lists_versions(run: &Run, bucket: &str) -> Result<bool, Fault> {
    let listing = Request::get(bucket, "").query("versions", "").query("prefix", &run.options.prefix);
    match run.source.send(&listing.query("max-keys", 1).query("encoding-type", "url")).await {
        Ok(_) => Ok(true),
        Err(error) if error.is_unsupported() || error.status() == Some(403) => {
            let cause = Fault::Source(error);
            let detail =
                format!("only each key's current version is copied, because versions cannot be listed: {cause}");
            run.report.lose(None, Loss::new("versions", detail));
            Ok(false)
        }
        Err(error) => Err(Fault::Source(error)),
    }
}

/// Reports a setting that the source does not show, as to a key without the right. A passing failure is a fault.
fn readable<T>(run: &Run, kind: &'static str, read: Result<T, Error>) -> Result<Option<T>, Fault> {
    match read {
        Ok(setting) => Ok(Some(setting)),
        Err(error) if error.is_transient() => Err(Fault::Source(error)),
        Err(error) => {
            run.report.lose(None, Loss::new(kind, format!("the setting cannot be read: {}", Fault::Source(error))));
            Ok(None)
        }
    }
}
