//! The pages that list the buckets with their usage, and show one bucket with its lifecycle passes and its snapshots.

use askama::Template;
use serde::Serialize;

use crate::cluster::buckets::{self, Bucket};
use crate::cluster::lifecycle::Lifecycle;
use crate::units::{Count, Size, Timestamp, visible, words};
use crate::web::page::{Page, PageRequest, Pager, Problem};

#[derive(Template, Serialize)]
#[template(path = "buckets.html")]
pub struct List {
    buckets: Vec<Bucket>,
    #[serde(flatten)]
    pager: Pager,
    /// The total size of all buckets, from which each bucket's share is computed.
    #[serde(skip)]
    all_bytes: Size,
}

impl Page for List {
    fn title(&self) -> String {
        "Buckets".to_owned()
    }
}

pub async fn list(request: PageRequest) -> Result<List, Problem> {
    let (buckets, next) =
        buckets::page(request.recon().cluster.om(), request.query.get("after"), request.limit()?).await?;
    let listed = Size(buckets.iter().fold(0, |sum, bucket| bucket.bytes.0.saturating_add(sum)));
    let all_bytes = request.recon().current_view().usage.map_or(listed, |usage| usage.bytes.max(listed));
    Ok(List { buckets, pager: request.pager(next), all_bytes })
}

#[derive(Serialize)]
struct Snapshot {
    name: String,
    created_at: Timestamp,
    keys: Count,
    bytes: Size,
}

#[derive(Template, Serialize)]
#[template(path = "bucket.html")]
pub struct Detail {
    bucket: String,
    summary: Bucket,
    lifecycle: Option<Lifecycle>,
    /// Sorted with the oldest snapshot first.
    snapshots: Vec<Snapshot>,
    #[serde(flatten)]
    pager: Pager,
}

impl Page for Detail {
    fn title(&self) -> String {
        format!("Bucket {}", self.bucket)
    }
}

pub async fn show(request: PageRequest) -> Result<Detail, Problem> {
    let limit = request.limit()?;
    let after = request.after_number()?;
    let om = request.recon().cluster.om();
    let mut rest = om.snapshots(&request.path_param).await?;
    let (summary, lifecycle) =
        tokio::try_join!(buckets::find(om, &request.path_param), Lifecycle::of(om, &request.path_param))?;
    rest.retain(|snapshot| snapshot.id > after);
    let pager = request.pager((rest.len() > limit).then(|| rest[limit - 1].id));
    let describe = |snapshot: ozone_proto::Snapshot| Snapshot {
        name: snapshot.name,
        created_at: Timestamp(snapshot.created_at_ms),
        keys: Count(snapshot.key_count),
        bytes: Size(snapshot.used_bytes),
    };
    Ok(Detail {
        bucket: request.path_param,
        summary,
        lifecycle,
        snapshots: rest.into_iter().take(limit).map(describe).collect(),
        pager,
    })
}
