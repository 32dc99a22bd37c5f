//! Imports one bucket: creates it, and copies its settings and its objects in an order that never leaves it too open.

use ozone_proto::{Layout, Target};
use ozone_s3_client::Request;

use super::acl::Acl;
use super::fault::Fault;
use super::objects::{self, Objects};
use super::report::{FAILED, Loss};
use super::run::{Run, SettingsMode};
use super::settings::{self, Settings, Wanted};

/// Records in the report whatever goes wrong.
pub async fn import(run: &Run, name: &str) {
    run.report.begin_bucket(name);
    if let Err(fault) = try_import(run, name).await {
        run.report.lose(None, Loss::failed(fault));
    }
}

async fn try_import(run: &Run, name: &str) -> Result<(), Fault> {
    // Unlike HeadBucket, a listing says why it is refused, and works with a key that is limited to the prefix.
    let listing = Request::get(name, "").query("list-type", 2).query("prefix", &run.options.prefix);
    let listing = listing.query("max-keys", 1).query("encoding-type", "url");
    run.source.send(&listing).await.map_err(Fault::Source)?;
    let wanted = settings::read_source(run, name).await?;

    let existed = exists(run, name).await?;
    let present = if existed { settings::read_target(run, name).await? } else { Settings::default() };
    let writer = settings::Writer::new(run, name, &wanted, &present)?;
    let mode = run.options.settings;
    let is_public = mode != SettingsMode::Skip && wanted.is_public(name);
    let changes_access = (&present.policy, &present.grants) != (&wanted.settings.policy, &wanted.settings.grants);
    let opens_bucket = is_public && changes_access;
    let own_object = match existed && mode == SettingsMode::Add && (opens_bucket || writer.adds_rules()) {
        true => objects::first_not_imported(run, name, &present.protection.versioning).await?,
        false => None,
    };
    if let Some(key) = own_object.as_ref().filter(|_| opens_bucket) {
        return Err(Fault::Other(format!(
            "nothing is copied, because the source is public, and the bucket here has objects of its own, such as \
             {key}; choose --settings replace or --settings skip"
        )));
    }
    if !existed && !run.options.dry_run {
        create(run, name).await?;
    }
    writer.before_objects().await?;
    if is_public {
        run.report.note_public();
    }
    if wanted.is_closed && mode != SettingsMode::Skip {
        let detail = "a restriction of the source's does not carry over, so the bucket is closed to the public: its \
                      public ACLs are left out, and it gets a public access block";
        run.report.lose(None, Loss::new("closed", detail));
    }
    let objects = Objects { run, bucket: name, wanted: &wanted, settings: &writer };
    let copied = objects.copy_all(existed).await;
    let obstacle = obstacle_to_rules(run, &wanted, own_object, copied.is_ok());
    // The objects that did arrive need the policy's Deny statements, even if the others did not.
    if let Err(fault) = writer.after_objects(obstacle).await {
        run.report.lose(None, Loss::failed(fault));
    }
    copied
}

/// Says why the source's lifecycle rules could expire something here that they spare there, if they could.
fn obstacle_to_rules(run: &Run, wanted: &Wanted, own_object: Option<String>, has_walked_all: bool) -> Option<String> {
    if let Some(key) = own_object {
        Some(format!("the bucket here has objects of its own, such as {key}; --settings replace puts them anyway"))
    } else if !has_walked_all || run.report.has_lost(FAILED) {
        Some(
            "not everything was copied, so an old version may be current here; a run without failures puts them".into(),
        )
    } else if run.report.has_lost("locks") {
        Some("a lock differs from the source's, so they could remove a version that is locked there".into())
    } else if wanted.settings.protection.lock.is_enabled() && !(run.options.recheck && run.options.prefix.is_empty()) {
        Some(
            "the source can still lock versions that are copied; a last run with --recheck and no --prefix puts them"
                .into(),
        )
    } else {
        None
    }
}

/// Returns whether the target has the bucket. It is a fault if the bucket is not the expected user's, because the
/// admin could otherwise fill a tenant's bucket that happens to have the same name.
async fn exists(run: &Run, name: &str) -> Result<bool, Fault> {
    match run.target.send(&Request::head(name, "")).await {
        Ok(_) => {}
        Err(error) if error.status() == Some(404) => return Ok(false),
        Err(error) if error.status() == Some(403) => {
            let cause = "the target has this bucket, but it is another user's, or its policy denies the import";
            return Err(Fault::Other(cause.to_owned()));
        }
        Err(error) if error.status() == Some(400) => {
            return Err(Fault::Other("the target does not take this as a bucket's name".to_owned()));
        }
        Err(error) => return Err(Fault::Target(error)),
    }
    let found = Acl::read(&run.target, Request::get(name, "")).await.map_err(Fault::Target)?.owner;
    match run.options.owner.as_ref().or(run.caller.as_ref()) == Some(&found) {
        true => Ok(true),
        false => Err(Fault::Other(format!("the bucket here belongs to {found}; to fill it, give --owner {found}"))),
    }
}

async fn create(run: &Run, name: &str) -> Result<(), Fault> {
    let Some(owner) = run.options.owner.as_ref().filter(|owner| Some(*owner) != run.caller.as_ref()) else {
        return run.target.send(&Request::put(name, "")).await.map(drop).map_err(Fault::Target);
    };
    let Some(cluster) = &run.cluster else {
        let advice = "run the import in one of the store's pods, or create the bucket first with `ozone bucket create`";
        return Err(Fault::Other(format!("S3 cannot create a bucket for {owner}; {advice}")));
    };
    let target = Target { actor: owner.clone(), bucket: name.to_owned(), ..Target::default() };
    let created = cluster.om().create_bucket(target, None, Layout::Flat).await;
    created.map_err(|refusal| Fault::Other(format!("cannot create it for {owner}: {refusal}")))?;
    match exists(run, name).await? {
        true => Ok(()),
        false => Err(Fault::Other("--to is the endpoint of another store than the one that created it".to_owned())),
    }
}
