//! The read-only service for Recon and the missing-key scan.

use std::collections::{BTreeMap, HashSet};

use ozone_consensus::Fault;
use ozone_core::limits::{ADMIN_USER, MAX_PAGE_ENTRIES};
use ozone_core::node::blocking;
use ozone_proto::om_inspect_server::OmInspect;
use ozone_proto::{
    BucketRow, GenerationsRequest, GenerationsResponse, KeyBlocks, KeyBlocksPage, KeyBlocksRequest, ListBucketsRequest,
    ListBucketsResponse, ListSnapshotsResponse, Reason, Refusal, Snapshot, Target, VersionRow,
};
use ozone_tables::{Database, View};
use tonic::{Request, Response};

use super::RpcResult;
use crate::handle::Om;
use crate::ids::{BucketId, Generation};
use crate::namespace::key_blocks::{self, Listed, Listing, Present};
use crate::namespace::{buckets, paths};
use crate::snapshots;
use crate::tables::find_bucket;

/// Gathers what a request says of each version. Its lists may be shorter than that of the keys.
fn listed_in(request: GenerationsRequest) -> Vec<Listed> {
    let GenerationsRequest { bucket: _, keys, listed, version_ids, places, faulty_blocks } = request;
    let gather = |(position, path): (usize, String)| Listed {
        path,
        generation: Generation(listed.get(position).copied().unwrap_or(0)),
        version_id: version_ids.get(position).cloned().unwrap_or_default(),
        place: places.get(position).cloned().unwrap_or_default(),
        faulty_block: faulty_blocks.get(position).copied(),
    };
    keys.into_iter().enumerate().map(gather).collect()
}

impl Om {
    /// Returns the positions of the versions that were listed in a snapshot, and that it still shows.
    async fn unchanged_in_snapshots(
        &self,
        database: &Database,
        bucket: &BucketRow,
        versions: &[Listed],
    ) -> Result<HashSet<usize>, Refusal> {
        let mut by_snapshot = BTreeMap::<_, Vec<_>>::new();
        for (position, listed) in versions.iter().enumerate() {
            if let Some((snapshot, path)) = snapshots::split_path(bucket, &listed.path) {
                by_snapshot.entry(snapshot).or_default().push((position, path.to_owned(), listed.generation));
            }
        }
        let mut unchanged = HashSet::new();
        for (snapshot, wanted) in by_snapshot {
            let look_up = move |checkpoint: &Database, bucket: BucketRow| {
                let mut found = Vec::new();
                for (position, path, generation) in wanted {
                    let entry = paths::entry::<VersionRow>(checkpoint, &bucket, &path)?;
                    found.extend(entry.filter(|(_, row)| Generation(row.generation) == generation).map(|_| position));
                }
                Ok(found)
            };
            match self.in_snapshot(database, bucket, snapshot, look_up).await {
                Err(refusal) if refusal.reason() == Reason::NoSuchSnapshot => {}
                found => unchanged.extend(found?),
            }
        }
        Ok(unchanged)
    }

    async fn generations(&self, bucket: &str, versions: Vec<Listed>) -> Result<GenerationsResponse, Refusal> {
        let database = self.read_linearizable().await?;
        let bucket = find_bucket(&*database, bucket)?;
        let unchanged = self.unchanged_in_snapshots(&database, &bucket, &versions).await?;
        let look_up = move || {
            let view = database.view();
            // The row is read again, because the bucket's first rename or snapshot may have come meanwhile.
            let bucket = find_bucket(&view, &bucket.name)?;
            let chain = snapshots::chain(&view, BucketId::of(&bucket))?;
            let mut response = GenerationsResponse::default();
            let mut sought = Vec::new();
            for (position, listed) in versions.iter().enumerate() {
                let present = match snapshots::split_path(&bucket, &listed.path) {
                    Some(_) if unchanged.contains(&position) => Present::Unchanged(listed.path.clone()),
                    Some(_) => Present::Changed(None),
                    None => listed.present(&view, &bucket)?,
                };
                let (generation, renamed_to) = match present {
                    Present::Unchanged(path) => (listed.generation.0, Some(path).filter(|path| *path != listed.path)),
                    Present::Changed(name) => {
                        let held = listed.in_snapshots(&view, &bucket, &chain, name.as_deref())?;
                        sought.extend(held.map(|held| ((position, listed.path.clone()), held)));
                        (0, None)
                    }
                };
                response.generations.push(generation);
                response.renamed_to.push(renamed_to.unwrap_or_default());
                response.moved_to.push(String::new());
            }
            Ok::<_, Fault>((bucket, chain, response, sought))
        };
        let (bucket, chain, mut response, sought) = blocking(look_up).await?;
        let (changed, sought): (Vec<_>, _) = sought.into_iter().unzip();
        let paths = self.paths_in_snapshots(&bucket, &chain, sought).await?;
        for ((position, listed_path), path) in changed.into_iter().zip(paths) {
            response.moved_to[position] = path.filter(|path| *path != listed_path).unwrap_or_default();
        }
        Ok(response)
    }
}

#[tonic::async_trait]
impl OmInspect for Om {
    async fn list_all_buckets(&self, request: Request<ListBucketsRequest>) -> RpcResult<ListBucketsResponse> {
        let request = ListBucketsRequest { actor: ADMIN_USER.to_owned(), all_owners: true, ..request.into_inner() };
        self.scan_read(move |view| buckets::list(view, &request)).await
    }

    async fn list_snapshots(&self, request: Request<Target>) -> RpcResult<ListSnapshotsResponse> {
        self.scan_read(move |view| {
            let bucket = find_bucket(view, &request.get_ref().bucket)?;
            Ok(ListSnapshotsResponse {
                snapshots: snapshots::list(view, &bucket)?.into_iter().map(Snapshot::from).collect(),
            })
        })
        .await
    }

    async fn list_key_blocks(&self, request: Request<KeyBlocksRequest>) -> RpcResult<KeyBlocksPage> {
        let list = move |view: &View<'_>| {
            let listing = key_blocks::page(view, request.get_ref(), MAX_PAGE_ENTRIES as usize)?;
            let bucket = find_bucket(view, &request.get_ref().bucket)?;
            let needs_chain = !listing.pathless.is_empty();
            let chain = if needs_chain { snapshots::chain(view, BucketId::of(&bucket))? } else { Vec::new() };
            Ok((listing, bucket, chain))
        };
        let (Listing { mut page, pathless }, bucket, chain) = self.scan_read(list).await?.into_inner();
        let (sought, versions): (_, Vec<_>) = pathless.into_iter().unzip();
        let paths = self.paths_in_snapshots(&bucket, &chain, sought).await?;
        let found = paths.into_iter().zip(versions);
        page.keys.extend(found.filter_map(|(path, version)| Some(KeyBlocks { key: path?, ..version })));
        Ok(Response::new(page))
    }

    async fn get_generations(&self, request: Request<GenerationsRequest>) -> RpcResult<GenerationsResponse> {
        let request = request.into_inner();
        if request.keys.len() > MAX_PAGE_ENTRIES as usize {
            return Err(Reason::InvalidArgument.because(format!("one call takes {MAX_PAGE_ENTRIES} keys")).into());
        }
        let bucket = request.bucket.clone();
        Ok(Response::new(self.generations(&bucket, listed_in(request)).await?))
    }
}
