//! The calls to OM about versions, lifecycle passes and rewrites.

use ozone_core::ids::request_id;
use ozone_core::version::Feature;
use ozone_proto::om_history_client::OmHistoryClient;
use ozone_proto::om_lifecycle_client::OmLifecycleClient;
use ozone_proto::om_objects_client::OmObjectsClient;
use ozone_proto::om_rewrites_client::OmRewritesClient;
use ozone_proto::{
    ClaimRewritesRequest, FinishRewriteRequest, LifecycleProgress, ListProgressRequest, ListRequest,
    ListVersionsResponse, Refusal, RewindPage, RewindRequest, RewriteTask,
};

use super::followers::ReadKind;
use super::group::{method, on_leader};
use super::om::Om;

impl Om {
    pub async fn list_versions(&self, request: ListRequest) -> Result<ListVersionsResponse, Refusal> {
        self.0.read(ReadKind::Listing.at(&request.prefix), request, method!(OmObjectsClient::list_versions)).await
    }

    /// Rewinds one page of keys.
    pub async fn rewind(&self, request: RewindRequest) -> Result<RewindPage, Refusal> {
        self.require(Feature::VERSIONING).await?;
        on_leader!(self.0, OmHistoryClient::rewind, request)
    }

    /// Lists the background work on one bucket, or on all. A bucket that has never had any is left out. An OM that is
    /// older than version 102 answers `Unsupported`.
    pub async fn lifecycle_progress(&self, bucket: Option<&str>) -> Result<Vec<LifecycleProgress>, Refusal> {
        let mut all = Vec::new();
        let mut cursor = Vec::new();
        loop {
            let request = ListProgressRequest { bucket: bucket.unwrap_or_default().to_owned(), cursor };
            let page = on_leader!(self.0, OmLifecycleClient::list_progress, request)?;
            all.extend(page.buckets);
            if page.next.is_empty() {
                return Ok(all);
            }
            cursor = page.next;
        }
    }

    /// Renews the claims on the tasks in `working_on`, and claims up to `limit` more.
    pub async fn claim_rewrites(&self, working_on: Vec<Vec<u8>>, limit: u32) -> Result<Vec<RewriteTask>, Refusal> {
        Ok(on_leader!(self.0, OmRewritesClient::claim_rewrites, ClaimRewritesRequest { working_on, limit })?.tasks)
    }

    /// Reports the end of a task, and returns whether the version got the new blocks. The request's id is filled in here.
    pub async fn finish_rewrite(&self, request: FinishRewriteRequest) -> Result<bool, Refusal> {
        let request = FinishRewriteRequest { request_id: request_id(), ..request };
        Ok(on_leader!(self.0, OmRewritesClient::finish_rewrite, request)?.rewritten)
    }
}
