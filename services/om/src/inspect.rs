//! The read-only service for Recon and the missing-key scan.

use ozone_consensus::Fault;
use ozone_core::limits::{ADMIN_USER, MAX_PAGE_ENTRIES};
use ozone_proto::om_inspect_server::OmInspect;
use ozone_proto::{
    GenerationsRequest, GenerationsResponse, KeyBlocks, KeyBlocksPage, KeyBlocksRequest, ListBucketsRequest,
    ListBucketsResponse, ListSnapshotsResponse, Reason, Target,
};
use ozone_tables::{Database, Source, number_key};
use tonic::Request;

use crate::service::Answer;
use crate::tables::{KEYS, key_key};
use crate::{Om, buckets};

/// A page ends after the key that takes it past this.
const PAGE_BLOCKS: usize = 20_000;

fn key_blocks(database: &Database, request: &KeyBlocksRequest) -> Result<KeyBlocksPage, Fault> {
    let prefix = number_key(buckets::find(database, &request.bucket)?.id);
    let (mut page, mut blocks) = (KeyBlocksPage::default(), 0);
    for entry in database.scan(&KEYS, prefix)?.starting_at([&prefix[..], &request.cursor].concat()) {
        let (place, key) = entry?;
        let name = place.get(prefix.len()..).unwrap_or_default();
        if page.keys.len() == MAX_PAGE_ENTRIES as usize || blocks >= PAGE_BLOCKS {
            page.next = name.to_vec().into();
            break;
        }
        let (content, key, generation) =
            (key.content.unwrap_or_default(), String::from_utf8_lossy(name), key.generation);
        blocks += content.blocks.len();
        page.keys.push(KeyBlocks { key: key.into_owned(), generation, size: content.size, blocks: content.blocks });
    }
    Ok(page)
}

#[tonic::async_trait]
impl OmInspect for Om {
    async fn list_all_buckets(&self, request: Request<ListBucketsRequest>) -> Answer<ListBucketsResponse> {
        let request = ListBucketsRequest { actor: ADMIN_USER.to_owned(), all_owners: true, ..request.into_inner() };
        self.search(move |database| buckets::list(database, &request)).await
    }

    async fn list_snapshots(&self, request: Request<Target>) -> Answer<ListSnapshotsResponse> {
        self.search(move |database| buckets::find(database, &request.get_ref().bucket).map(|_| Default::default()))
            .await
    }

    async fn list_key_blocks(&self, request: Request<KeyBlocksRequest>) -> Answer<KeyBlocksPage> {
        self.search(move |database| key_blocks(database, request.get_ref())).await
    }

    async fn get_generations(&self, request: Request<GenerationsRequest>) -> Answer<GenerationsResponse> {
        let GenerationsRequest { bucket, keys } = request.into_inner();
        if keys.len() > MAX_PAGE_ENTRIES as usize {
            return Err(Reason::InvalidArgument.because(format!("one call takes {MAX_PAGE_ENTRIES} keys")).into());
        }
        self.search(move |database| {
            let bucket = buckets::find(database, &bucket)?;
            let generation =
                |name: &String| Ok(database.get(&KEYS, key_key(bucket.id, name))?.map_or(0, |key| key.generation));
            Ok(GenerationsResponse { generations: keys.iter().map(generation).collect::<Result<_, Fault>>()? })
        })
        .await
    }
}
