//! The read-only service for Recon and the missing-key scan.

use std::collections::BTreeMap;

use ozone_consensus::Fault;
use ozone_core::limits::{ADMIN_USER, MAX_PAGE_ENTRIES};
use ozone_core::node::blocking;
use ozone_proto::om_inspect_server::OmInspect;
use ozone_proto::{
    Bucket, GenerationsRequest, GenerationsResponse, KeyBlocksPage, KeyBlocksRequest, ListBucketsRequest,
    ListBucketsResponse, ListSnapshotsResponse, Reason, Refusal, Target,
};
use ozone_tables::{Database, Source};
use tonic::{Request, Response};

use super::Answer;
use crate::handle::Om;
use crate::namespace::{buckets, key_blocks};
use crate::snapshots;
use crate::tables::{KEYS, find_bucket, key_key};

/// Takes and gives each key's position in the request.
fn generations(database: &Database, bucket: Bucket, keys: Vec<(usize, String)>) -> Result<Vec<(usize, u64)>, Fault> {
    let generation =
        |name: &str| Ok::<_, Fault>(database.get(&KEYS, key_key(bucket.id, name))?.map_or(0, |key| key.generation));
    keys.iter().map(|(at, name)| Ok((*at, generation(name)?))).collect()
}

#[tonic::async_trait]
impl OmInspect for Om {
    async fn list_all_buckets(&self, request: Request<ListBucketsRequest>) -> Answer<ListBucketsResponse> {
        let request = ListBucketsRequest { actor: ADMIN_USER.to_owned(), all_owners: true, ..request.into_inner() };
        self.search(move |database| buckets::list(database, &request)).await
    }

    async fn list_snapshots(&self, request: Request<Target>) -> Answer<ListSnapshotsResponse> {
        self.search(move |database| {
            let bucket = find_bucket(database, &request.get_ref().bucket)?;
            Ok(ListSnapshotsResponse { snapshots: snapshots::list(database, &bucket)? })
        })
        .await
    }

    async fn list_key_blocks(&self, request: Request<KeyBlocksRequest>) -> Answer<KeyBlocksPage> {
        self.search(move |database| key_blocks::page(database, request.get_ref(), MAX_PAGE_ENTRIES as usize)).await
    }

    async fn get_generations(&self, request: Request<GenerationsRequest>) -> Answer<GenerationsResponse> {
        let GenerationsRequest { bucket, keys, listed } = request.into_inner();
        if keys.len() > MAX_PAGE_ENTRIES as usize {
            return Err(Reason::InvalidArgument.because(format!("one call takes {MAX_PAGE_ENTRIES} keys")).into());
        }
        let database = self.current().await?;
        let bucket = find_bucket(&*database, &bucket).map_err(Refusal::from)?;
        let mut places = BTreeMap::<_, Vec<_>>::new();
        for (at, key) in keys.iter().enumerate() {
            let (snapshot, name) = snapshots::split(key).map_or((None, &key[..]), |(name, rest)| (Some(name), rest));
            places.entry(snapshot).or_default().push((at, name.to_owned()));
        }
        let mut response = GenerationsResponse { generations: vec![0; keys.len()], moved_to: Vec::new() };
        for (snapshot, keys) in places {
            let query = move |database: &Database, bucket| generations(database, bucket, keys);
            let found = match snapshot {
                Some(name) => self.in_snapshot(&database, &bucket, name, query).await,
                None => {
                    let (database, bucket) = (database.clone(), bucket.clone());
                    blocking(move || query(&database, bucket)).await.map_err(Refusal::from)
                }
            };
            match found {
                Err(refusal) if refusal.reason() == Reason::NoSuchSnapshot => {}
                found => found?.into_iter().for_each(|(at, generation)| response.generations[at] = generation),
            }
        }
        let follow = move || {
            let chain = snapshots::chain(&database, bucket.id)?;
            for ((key, listed), now) in keys.iter().zip(listed).zip(&response.generations) {
                let moved = (listed != *now).then(|| key_blocks::follow(&database, bucket.id, &chain, key, listed));
                response.moved_to.push(moved.transpose()?.flatten().unwrap_or_default());
            }
            Ok::<_, Fault>(response)
        };
        Ok(Response::new(blocking(follow).await.map_err(Refusal::from)?))
    }
}
