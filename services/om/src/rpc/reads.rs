//! Answers the reads of gateways and admins, each after its access check.
//!
//! `by_admin` marks a call of an admin's command or of the operator. No policy applies to those.

use ozone_consensus::Fault;
use ozone_core::limits::MIB;
use ozone_policy::Action;
use ozone_proto::{
    AccessControlsRow, Attributes, BucketConfigs, BucketPolicyRow, BucketRow, BucketTagsRow, CorsRow, Excerpt, Key,
    KeyRow, LegalHold, ListBucketsRequest, ListBucketsResponse, ListKeysResponse, ListPartsRequest, ListPartsResponse,
    ListRequest, ListVersionsResponse, ListedVersion, Refusal, Right, Target, VersionRow, Wanted,
};
use ozone_tables::{Database, View};
use prost::Message;

use crate::authorization::{Check, action_of};
use crate::cached_reads;
use crate::handle::Om;
use crate::ids::BucketId;
use crate::lifecycle::rewrites;
use crate::namespace::excerpts::Found;
use crate::namespace::history::Version;
use crate::namespace::keys::is_missing;
use crate::namespace::{access, buckets, configs, keys, listing, lookup, paths, renamed, uploads, version_listing};
use crate::snapshots::split_path;
use crate::tables::{find_bucket, in_snapshots};

/// The most bytes of attributes in one page of a listing.
const MAX_LISTED_ATTRIBUTE_BYTES: usize = 2 * MIB as usize;

/// The attributes of an object that a listing may show to the caller of `check`, if it may read the object at all.
fn listed_attributes(check: &Check<'_>, key: &str, attributes: Attributes) -> Option<Attributes> {
    if !check.allows(Action::GetObject, key, Some(&attributes)) {
        return None;
    }
    let shows_tags = check.allows(Action::GetObjectTagging, key, Some(&attributes));
    let Attributes { headers, metadata, tags, storage_class, .. } = attributes;
    let tags = if shows_tags { tags } else { Vec::new() };
    Some(Attributes { headers, metadata, tags, storage_class, ..Attributes::default() })
}

/// Takes out of an object's attributes the parts of its lock that the caller may not read.
fn hide_lock(check: &Check<'_>, key: &str, attributes: &mut Attributes) {
    if attributes.retention.is_some() && !check.allows(Action::GetObjectRetention, key, Some(attributes)) {
        attributes.retention = None;
    }
    if attributes.legal_hold() != LegalHold::Unset && !check.allows(Action::GetObjectLegalHold, key, Some(attributes)) {
        attributes.set_legal_hold(LegalHold::Unset);
    }
}

impl Om {
    fn check<'a>(&self, view: &View<'_>, target: &'a Target) -> Result<Check<'a>, Fault> {
        Check::new(view, &self.0.rules, target)
    }

    /// Returns the bucket if the caller may take its action. An older gateway names none, and needs `usual`.
    pub(super) fn allowed_bucket(
        &self,
        view: &View<'_>,
        target: &Target,
        usual: Action,
        by_admin: bool,
    ) -> Result<BucketRow, Fault> {
        if by_admin {
            return access::authorize(view, &target.actor, &target.bucket, Right::Own);
        }
        let check = self.check(view, target)?;
        let bucket = check.bucket()?;
        match action_of(target, usual)? {
            Action::ListBucket => check.require_to_see()?,
            Action::PutObject if !target.key.is_empty() => {
                keys::check_writable(bucket, &target.key)?;
                check.require(Action::PutObject, &target.key, None)?;
                paths::check_free(view, bucket, &target.key)?;
            }
            action if action.is_on_object() => {
                let object = paths::object::<KeyRow>(view, bucket, &target.key, &target.version_id)?;
                check.require(action, &target.key, object.and_then(|object| object.attributes).as_ref())?;
            }
            action => check.require(action, "", None)?,
        }
        Ok(bucket.clone())
    }

    pub(super) fn bucket_configs(
        &self,
        view: &View<'_>,
        target: &Target,
        by_admin: bool,
    ) -> Result<BucketConfigs, Fault> {
        let bucket = self.allowed_bucket(view, target, Action::GetBucketPolicy, by_admin)?;
        let id = BucketId::of(&bucket);
        let AccessControlsRow { ownership, block } = configs::get(view, id)?;
        let wants_rules = by_admin || action_of(target, Action::GetBucketPolicy)? == Action::GetLifecycleConfiguration;
        let rules = wants_rules.then(|| self.0.rules.lifecycle(view, &bucket)).transpose()?;
        Ok(BucketConfigs {
            lifecycle: rules.and_then(|rules| rules.lifecycle.clone()),
            versioning: bucket.versioning,
            object_lock: bucket.object_lock,
            encryption: bucket.encryption.clone(),
            effective_encryption: Some(crate::keyring::effective_rule(self, view, &bucket)?),
            policy: configs::get::<BucketPolicyRow>(view, id)?.text,
            is_public: self.0.rules.is_public(view, &bucket)?,
            owner: bucket.owner,
            tags: configs::get::<BucketTagsRow>(view, id)?.tags,
            public_access_block: block,
            ownership,
            cors_rules: configs::get::<CorsRow>(view, id)?.rules,
        })
    }

    async fn cut(
        &self,
        view: &View<'_>,
        found: Found,
        wanted: Option<Wanted>,
    ) -> Result<(KeyRow, Option<Excerpt>), Fault> {
        if found.is_whole() {
            return Ok(found.cut(view, wanted)?);
        }
        let prefetch = || {
            let database = self.0.group.local();
            let found = found.clone();
            move || found.cut(&*database, wanted)
        };
        cached_reads::read(view, |view| Ok(found.clone().cut(view, wanted)?), prefetch).await
    }

    /// Finds the target's version, in the bucket or in one of its snapshots.
    pub(super) async fn find_wanted(
        &self,
        view: &View<'_>,
        bucket: &BucketRow,
        target: &Target,
    ) -> Result<Found, Refusal> {
        if in_snapshots(bucket, &target.key) {
            return Ok(Found::whole(self.find_key(view, bucket, &target.key, &target.version_id).await?)?);
        }
        let prefetch = || {
            let om = self.clone();
            let target = Target { caller: None, ..target.clone() };
            move || {
                let database = om.0.group.local();
                let view = database.view();
                // The cache of directories must get the bucket's row as this later view has it.
                lookup::find(&view, &om.0.rules.directories, &find_bucket(&view, &target.bucket)?, &target)
            }
        };
        let query = |view: &View<'_>| lookup::find(view, &self.0.rules.directories, bucket, target);
        Ok(cached_reads::read(view, query, prefetch).await?)
    }

    /// Describes as much of the target's version as the target wants.
    async fn key_of(&self, view: &View<'_>, bucket: &BucketRow, target: &Target, found: Found) -> Result<Key, Refusal> {
        let (row, excerpt) = self.cut(view, found, target.wanted).await?;
        let mut expiry = None;
        if bucket.has_lifecycle && row.is_latest() && !in_snapshots(bucket, &target.key) {
            let rules = self.0.rules.lifecycle(view, bucket)?;
            expiry = self.schedule(&rules).expiry(&target.key, &VersionRow::from(&row));
        }
        let lockable = bucket.object_lock.is_some();
        Ok(Key { version_id: row.id_in(bucket), expiry, lockable, excerpt, ..row.into() })
    }

    /// Finds in the bucket the version that a snapshot has at `path`, even if it or its directory has been renamed.
    async fn live_version(
        &self,
        view: &View<'_>,
        bucket: &BucketRow,
        snapshot: &str,
        path: &str,
        row: &KeyRow,
    ) -> Result<Option<KeyRow>, Refusal> {
        let first_name = match renamed::former_name(row) {
            Some(name) => name.to_owned(),
            None if bucket.has_directories() => {
                let owned = path.to_owned();
                let resolve = move |checkpoint: &Database, bucket| Ok(paths::resolve(checkpoint, &bucket, &owned)?);
                let name = self.in_snapshot(view, bucket, snapshot, resolve).await?;
                name.ok_or_else(|| keys::no_such_key(path))?.to_string()
            }
            None => path.to_owned(),
        };
        Ok(renamed::locate(view, bucket, &first_name, row.rank())?.map(|(_, live)| live))
    }

    pub(super) async fn readable_key(&self, view: &View<'_>, target: &Target, by_admin: bool) -> Result<Key, Refusal> {
        if by_admin {
            let bucket = access::authorize_read(view, &target.actor, &target.bucket, &target.key)?;
            let found = self.find_wanted(view, &bucket, target).await?;
            return self.key_of(view, &bucket, target, found).await;
        }
        let check = self.check(view, target)?;
        let action = action_of(target, Action::GetObject)?;
        let in_snapshot = split_path(check.bucket()?, &target.key);
        // Opening a snapshot is costly. Only a policy can make the decision depend on what it holds.
        if in_snapshot.is_some() && (check.is_anonymous() || !check.has_policies()) {
            check.require(action, &target.key, None)?;
        }
        let found = self.find_wanted(view, check.bucket()?, target).await;
        if found.as_ref().is_err_and(is_missing) {
            check.require_to_miss(action, &target.key)?;
        }
        let found = found?;
        check.require(action, &target.key, found.row.attributes.as_ref())?;
        // While the bucket still has this very object, its present tags and ACL count too.
        if let Some((snapshot, path)) = in_snapshot
            && let Some(live) = Box::pin(self.live_version(view, check.bucket()?, snapshot, path, &found.row)).await?
        {
            check.require(action, &target.key, live.attributes.as_ref())?;
        }
        let bucket_owner = if action == Action::GetObjectAcl { check.bucket()?.owner.clone() } else { String::new() };
        let mut key = self.key_of(view, check.bucket()?, target, found).await?;
        key.attributes.iter_mut().for_each(|attributes| hide_lock(&check, &target.key, attributes));
        Ok(Key { bucket_owner, ..key })
    }

    pub(super) fn visible_buckets(
        &self,
        view: &View<'_>,
        mut request: ListBucketsRequest,
    ) -> Result<ListBucketsResponse, Fault> {
        let Some(caller) = request.caller.take() else { return buckets::list(view, &request) };
        let target = Target { caller: Some(caller), ..Target::new(&request.actor, "", "") };
        let check = Check::without_bucket(view, &self.0.rules, &target)?;
        check.require(Action::ListAllMyBuckets, "", None)?;
        buckets::page(view, &request, |bucket| check.is_listed(view, &self.0.rules, bucket))
    }

    fn listable_bucket(
        &self,
        view: &View<'_>,
        target: &Target,
        prefix: &str,
        by_admin: bool,
    ) -> Result<BucketRow, Fault> {
        if by_admin {
            return access::authorize_read(view, &target.actor, &target.bucket, prefix);
        }
        let check = self.check(view, target)?;
        check.require_listing(action_of(target, Action::ListBucket)?, prefix)?;
        Ok(check.bucket()?.clone())
    }

    pub(super) async fn listed_versions(
        &self,
        target: Target,
        request: ListRequest,
        by_admin: bool,
    ) -> Result<ListVersionsResponse, Refusal> {
        let om = self.clone();
        let (caller, wanted) = (target.clone(), request.clone());
        let in_bucket = move |view: &View<'_>| {
            let bucket = om.listable_bucket(view, &caller, &wanted.prefix, by_admin)?;
            if bucket.has_directories() || in_snapshots(&bucket, &wanted.prefix) {
                return Ok(None);
            }
            let mut check = wanted.with_attributes.then(|| om.check(view, &caller)).transpose()?;
            let mut bytes = 0;
            let add_attributes = |version: &mut ListedVersion| {
                let (Some(check), Some(listed)) = (&mut check, &mut version.key) else { return Ok(true) };
                let row = keys::find(view, &bucket, &listed.key, &version.version_id)?;
                check.set_version(if version.is_latest { "" } else { &version.version_id });
                listed.attributes = listed_attributes(check, &listed.key, row.attributes.unwrap_or_default());
                bytes += listed.attributes.as_ref().map_or(0, Message::encoded_len);
                Ok(bytes <= MAX_LISTED_ATTRIBUTE_BYTES)
            };
            version_listing::versions(view, &bucket, &wanted, add_attributes).map(Some)
        };
        match self.scan_read(in_bucket).await?.into_inner() {
            Some(page) => Ok(page),
            None => Ok(version_listing::of_keys(self.listed_keys(target, request, by_admin).await?)),
        }
    }

    pub(super) async fn listed_keys(
        &self,
        target: Target,
        request: ListRequest,
        by_admin: bool,
    ) -> Result<ListKeysResponse, Refusal> {
        let with_attributes = request.with_attributes;
        let om = self.clone();
        let caller = target.clone();
        // A snapshot is listed from its own checkpoint, so for a prefix in one this only finds the bucket.
        let in_bucket = move |view: &View<'_>| {
            let bucket = om.listable_bucket(view, &caller, &request.prefix, by_admin)?;
            let is_live = !in_snapshots(&bucket, &request.prefix);
            let page = is_live.then(|| listing::keys(view, bucket.clone(), &request)).transpose()?;
            Ok((bucket, page, request))
        };
        let (bucket, page, request) = self.scan_read(in_bucket).await?.into_inner();
        let database = self.0.group.local();
        let mut page = match page {
            Some(page) => page,
            None => self.list_snapshot_keys(&database.view(), &bucket, &request).await?,
        };
        if with_attributes {
            self.add_attributes(&database.view(), &target, &mut page).await?;
        }
        Ok(page)
    }

    /// Gives each listed key the attributes that the caller could read with a request of its own.
    async fn add_attributes(
        &self,
        view: &View<'_>,
        target: &Target,
        page: &mut ListKeysResponse,
    ) -> Result<(), Refusal> {
        let check = self.check(view, target)?;
        let mut bytes = 0;
        for position in 0..page.keys.len() {
            let listed = &mut page.keys[position];
            let attributes = match self.find_key(view, check.bucket()?, &listed.key, "").await {
                Ok(KeyRow { attributes, .. }) => attributes.unwrap_or_default(),
                Err(refusal) if is_missing(&refusal) => continue,
                Err(refusal) => return Err(refusal),
            };
            listed.attributes = listed_attributes(&check, &listed.key, attributes);
            bytes += listed.attributes.as_ref().map_or(0, Message::encoded_len);
            if bytes > MAX_LISTED_ATTRIBUTE_BYTES {
                page.last = listed.key.clone();
                page.keys.truncate(position + 1);
                page.prefixes.retain(|prefix| *prefix < page.last);
                page.truncated = true;
                break;
            }
            tokio::task::consume_budget().await;
        }
        Ok(())
    }

    pub(super) fn listed_parts(
        &self,
        view: &View<'_>,
        target: &Target,
        request: &ListPartsRequest,
        by_admin: bool,
    ) -> Result<ListPartsResponse, Fault> {
        let bucket = if by_admin {
            access::authorize(view, &target.actor, &target.bucket, Right::Write)?
        } else {
            let mut check = self.check(view, target)?;
            keys::check_writable(check.bucket()?, &target.key)?;
            check.add_facts(uploads::facts_of(view, check.bucket()?, &target.key, &request.upload_id)?);
            check.require(action_of(target, Action::ListMultipartUploadParts)?, &target.key, None)?;
            check.bucket()?.clone()
        };
        let upload = uploads::find(view, &bucket, &target.key, &request.upload_id)?;
        let class = upload.attributes.as_ref().map_or("", |attributes| &attributes.storage_class);
        let code = rewrites::code_of(&bucket, class, self.0.settings.default_code).into();
        let rules = self.0.rules.lifecycle(view, &bucket)?;
        let abort = self.schedule(&rules).abort(&upload);
        Ok(ListPartsResponse { owner: bucket.owner, code, abort, ..uploads::list_parts(view, upload, request)? })
    }
}
