//! The read-only service for Recon and the missing-key scan.

use std::collections::BTreeMap;

use ozone_consensus::Fault;
use ozone_core::limits::{ADMIN_USER, MAX_PAGE_ENTRIES};
use ozone_core::node::blocking;
use ozone_proto::om_inspect_server::OmInspect;
use ozone_proto::{
    BucketRow, GenerationsRequest, GenerationsResponse, KeyBlocksPage, KeyBlocksRequest, ListBucketsRequest,
    ListBucketsResponse, ListSnapshotsResponse, Reason, Refusal, Snapshot, Target, VersionRow,
};
use ozone_tables::Source;
use tonic::{Request, Response};

use super::RpcResult;
use crate::handle::Om;
use crate::ids::{BucketId, Generation};
use crate::namespace::{buckets, history, key_blocks};
use crate::snapshots;
use crate::tables::find_bucket;

/// A version to look up: its position in the request, its key's name and its id.
type Wanted = (usize, String, String);

/// Looks up the generation of each version, which is zero for a missing one, and returns it with its position.
fn generations(source: &impl Source, bucket: BucketRow, keys: Vec<Wanted>) -> Result<Vec<(usize, u64)>, Fault> {
    let look_up = |(position, name, version_id): Wanted| {
        let row = history::named::<VersionRow>(source, &bucket, &name, &version_id)?;
        Ok((position, row.map_or(0, |row| row.generation)))
    };
    keys.into_iter().map(look_up).collect()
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
        self.scan_read(move |view| key_blocks::page(view, request.get_ref(), MAX_PAGE_ENTRIES as usize)).await
    }

    async fn get_generations(&self, request: Request<GenerationsRequest>) -> RpcResult<GenerationsResponse> {
        let GenerationsRequest { bucket, keys, listed, version_ids } = request.into_inner();
        if keys.len() > MAX_PAGE_ENTRIES as usize {
            return Err(Reason::InvalidArgument.because(format!("one call takes {MAX_PAGE_ENTRIES} keys")).into());
        }
        let database = self.read_linearizable().await?;
        let bucket = find_bucket(&*database, &bucket).map_err(Refusal::from)?;
        let mut by_snapshot = BTreeMap::<_, Vec<_>>::new();
        for (position, key) in keys.iter().enumerate() {
            let (snapshot, name) =
                snapshots::split_path(&bucket, key).map_or((None, &key[..]), |(name, rest)| (Some(name), rest));
            let version_id = version_ids.get(position).filter(|_| snapshot.is_none()).cloned().unwrap_or_default();
            by_snapshot.entry(snapshot).or_default().push((position, name.to_owned(), version_id));
        }
        let mut response = GenerationsResponse { generations: vec![0; keys.len()], moved_to: Vec::new() };
        for (snapshot, keys) in by_snapshot {
            let found = match snapshot {
                Some(name) => {
                    self.in_snapshot(&*database, &bucket, name, |snapshot, bucket| generations(snapshot, bucket, keys))
                        .await
                }
                None => {
                    let database = database.clone();
                    let bucket = bucket.clone();
                    blocking(move || generations(&database.view(), bucket, keys)).await.map_err(Refusal::from)
                }
            };
            match found {
                Err(refusal) if refusal.reason() == Reason::NoSuchSnapshot => {}
                found => {
                    found?.into_iter().for_each(|(position, generation)| response.generations[position] = generation)
                }
            }
        }
        let add_moved_to = move || {
            let view = database.view();
            let chain = snapshots::chain(&view, BucketId::of(&bucket))?;
            for ((key, listed), current) in keys.iter().zip(listed).zip(&response.generations) {
                let moved = (listed != *current)
                    .then(|| key_blocks::find_moved_version(&view, &bucket, &chain, key, Generation(listed)));
                response.moved_to.push(moved.transpose()?.flatten().unwrap_or_default());
            }
            Ok::<_, Fault>(response)
        };
        Ok(Response::new(blocking(add_moved_to).await.map_err(Refusal::from)?))
    }
}
