//! Creating, listing and deleting buckets.

use std::net::Ipv4Addr;

use ozone_consensus::{Fault, take_numbers};
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::om_command::write::Target;
use ozone_proto::{BucketRow, ErasureCode, Layout, ListBucketsRequest, ListBucketsResponse, Reason, Refusal};
use ozone_tables::{Source, TableError, number_key};

use super::paths;
use super::users::is_admin;
use crate::applier::Applier;
use crate::ids::BucketId;
use crate::tables::{
    BUCKETS, KEY_SUMMARIES, LIFECYCLE_PROGRESS, PARTS, SNAPSHOT_NAMES, UPLOADS, USERS, VERSIONS, find_bucket, name_key,
};
use crate::tenants;

/// Deleting a bucket aborts its unfinished uploads. This is the most uploads, parts and shared blocks, counted
/// together, that one such deletion handles.
const MAX_ABORTED_RECORDS: usize = 20_000;

fn check_name(name: &str) -> Result<(), Refusal> {
    let is_label = |label: &str| {
        let allowed = label.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-');
        allowed && !label.is_empty() && !label.starts_with('-') && !label.ends_with('-')
    };
    if (3..=63).contains(&name.len()) && name.split('.').all(is_label) && name.parse::<Ipv4Addr>().is_err() {
        return Ok(());
    }
    Err(Reason::InvalidBucketName.because(
        "a bucket name has 3 to 63 lower-case letters, digits, dots and hyphens, starts and ends with a letter or digit, \
         and is not an IP address",
    ))
}

/// Lists the actor's own buckets, or for an admin everyone's.
pub fn list(source: &impl Source, request: &ListBucketsRequest) -> Result<ListBucketsResponse, Fault> {
    if request.all_owners && !is_admin(source, &request.actor)? {
        return Err(Reason::AccessDenied.because("only an admin may list everyone's buckets").into());
    }
    page(source, request, |bucket| Ok(request.all_owners || bucket.owner == request.actor))
}

pub fn page(
    source: &impl Source,
    request: &ListBucketsRequest,
    is_listed: impl Fn(&BucketRow) -> Result<bool, TableError>,
) -> Result<ListBucketsResponse, Fault> {
    let limit = if request.limit == 0 { MAX_PAGE_ENTRIES } else { request.limit.min(10 * MAX_PAGE_ENTRIES) };
    let mut page = ListBucketsResponse::default();
    for bucket in source.scan(&BUCKETS, &request.prefix)?.starting_at(format!("{}\0", request.after)).values() {
        let bucket = bucket?;
        if is_listed(&bucket)? {
            page.truncated = page.buckets.len() == limit as usize;
            if page.truncated {
                break;
            }
            page.buckets.push(bucket.into());
        }
    }
    Ok(page)
}

impl Applier<'_, '_> {
    pub fn create_bucket(
        &mut self,
        target: &Target,
        code: ErasureCode,
        layout: Layout,
        by_admin: bool,
    ) -> Result<(), Fault> {
        let Target { actor, bucket: name, .. } = target;
        check_name(name)?;
        match find_bucket(self.tables, name) {
            Err(Fault::Refused(refusal)) if refusal.reason() == Reason::NoSuchBucket => {}
            Err(fault @ Fault::Storage(_)) => return Err(fault),
            Ok(bucket) if bucket.owner == *actor => {
                return Err(Reason::BucketOwnedByYou.because(format!("{actor} already owns the bucket {name}")).into());
            }
            _ => return Err(Reason::BucketExists.because(format!("another user has a bucket named {name}")).into()),
        }
        let user = self.tables.get(&USERS, actor)?;
        if user.ok_or_else(|| Reason::NoSuchUser.because(format!("there is no user {actor:?}")))?.confined && !by_admin
        {
            return Err(Reason::AccessDenied.because(format!("only an admin makes buckets for {actor}")).into());
        }
        let id = take_numbers(self.tables, "bucket", 1)?;
        let mut bucket = BucketRow {
            id,
            name: name.clone(),
            owner: actor.clone(),
            created_at_ms: self.now_ms,
            ..BucketRow::default()
        };
        bucket.set_code(code);
        bucket.set_layout(layout);
        self.tables.put(&BUCKETS, name.as_str(), &bucket);
        self.charge_tenant(tenants::of_user(self.tables, actor)?, None, Some(&bucket))
    }

    pub fn delete_bucket(&mut self, mut bucket: BucketRow) -> Result<(), Fault> {
        let name = bucket.name.clone();
        // Only the root is looked at. The rows under deleted directories are purged after the bucket has gone.
        if let Some(root) = paths::resolve(self.tables, &bucket, "")?
            && self.tables.scan(&KEY_SUMMARIES, name_key(BucketId::of(&bucket), &root))?.next().transpose()?.is_some()
        {
            return Err(Reason::BucketNotEmpty.because(format!("the bucket {name} still has keys")).into());
        }
        if self.tables.scan(&VERSIONS, number_key(bucket.id))?.next().transpose()?.is_some() {
            let message = format!("the bucket {name} still has noncurrent versions or delete markers");
            return Err(Reason::BucketNotEmpty.because(message).into());
        }
        if self.tables.scan(&SNAPSHOT_NAMES, number_key(bucket.id))?.next().transpose()?.is_some() {
            return Err(Reason::BucketNotEmpty.because(format!("the bucket {name} still has snapshots")).into());
        }
        let mut records = 0;
        for upload in self.tables.scan(&UPLOADS, number_key(bucket.id))?.values() {
            let upload = upload?;
            records += 1 + self.tables.scan(&PARTS, &upload.id)?.count() + upload.copied_blocks as usize;
            if records > MAX_ABORTED_RECORDS {
                let message = format!("the bucket {name} has many unfinished multipart uploads; abort them first");
                return Err(Reason::BucketNotEmpty.because(message).into());
            }
            self.abort_upload(&mut bucket, &upload.key, &upload.id)?;
        }
        self.delete_configs(BucketId::of(&bucket))?;
        // The rewrites that are still queued are withdrawn when a gateway next asks for work.
        self.tables.delete(&LIFECYCLE_PROGRESS, number_key(bucket.id));
        self.tables.delete(&BUCKETS, name);
        Ok(())
    }
}
