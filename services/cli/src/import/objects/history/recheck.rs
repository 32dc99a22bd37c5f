//! Brings the tags, the ACL and the lock of a copied version up to date. Nothing else of a version can change.

use http::Method;
use ozone_core::clock::now_ms;

use crate::import::fault::Fault;
use crate::import::objects::decision::Mark;
use crate::import::objects::description::Description;
use crate::import::objects::object::{Object, etag_loss};
use crate::import::report::Loss;
use crate::import::settings::Tagging;

/// `object` is the source's version, and `copy` describes the version `copy_id` here. Returns whether that is changed.
pub async fn recheck(object: &Object<'_>, copy_id: &str, mut copy: Description) -> Result<bool, Fault> {
    let Object { run, bucket, key, settings, .. } = *object;
    let mut source = object.describe_source().await?.ok_or(Fault::Changed)?;
    object.add_target_labels(&mut copy, Some(copy_id)).await?;
    source.losses.extend(etag_loss(&source.etag, &copy.etag, source.has_random_etag));
    let put = object.request(Method::PUT, Some(copy_id));
    let mut requests = Vec::new();

    let [wanted, found] = [&source, &copy].map(|version| Mark::of(bucket, key, version));
    let is_as_copied = |labels: &Mark| object.mark_on(&copy).is_some_and(|stored| stored.has_labels_of(labels));
    if is_as_copied(&found) || run.options.overwrite {
        if source.tags != copy.tags {
            let xml = quick_xml::se::to_string(&Tagging::from_iter(source.tags.clone()));
            requests.push(put.clone().query("tagging", "").body(xml.map_err(|error| Fault::Other(error.to_string()))?));
        }
        if source.grants != copy.grants {
            object.note_if_public(&source);
            if !source.grants.is_empty() {
                settings.before_public_object().await?;
            }
            requests.push(source.grants.set_by(put.clone()));
        }
    } else if !wanted.has_labels_of(&found) && !is_as_copied(&wanted) {
        let detail = "its tags or ACL have changed in both stores since it was copied; --overwrite replaces them";
        source.losses.push(Loss::new("kept", detail));
    }

    if settings.capabilities().has_lock && object.wanted.settings.protection.lock.is_enabled() {
        requests.extend(source.lock.strengthen(&copy.lock, &put, now_ms()));
        if source.lock.is_exceeded_by(&copy.lock, now_ms()) {
            source
                .losses
                .push(Loss::new("locks", "its lock differs from the source's, and an import lifts or shortens none"));
        }
    }
    for request in requests.iter().filter(|_| !run.options.dry_run) {
        run.target.send(request).await.map_err(Fault::of_target_object)?;
    }
    source.losses.into_iter().for_each(|loss| object.lose(loss));
    Ok(!requests.is_empty())
}
