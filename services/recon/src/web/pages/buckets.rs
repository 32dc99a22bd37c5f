//! Usage by bucket, and one bucket's snapshots.

use askama::Template;
use serde::Serialize;

use crate::cluster::buckets::{self, Bucket};
use crate::units::{Count, Moment, Size};
use crate::web::page::{Ask, Page, Pager, Problem};

#[derive(Template, Serialize)]
#[template(path = "buckets.html")]
pub struct List {
    buckets: Vec<Bucket>,
    #[serde(flatten)]
    pager: Pager,
    /// Of all buckets, to show each one's share.
    #[serde(skip)]
    all_bytes: Size,
}

impl Page for List {
    fn title(&self) -> String {
        "Buckets".to_owned()
    }
}

pub async fn list(ask: Ask) -> Result<List, Problem> {
    let (buckets, next) = buckets::page(ask.recon().cluster.om(), ask.query.get("after"), ask.limit()?).await?;
    let listed = Size(buckets.iter().fold(0, |sum, bucket| bucket.bytes.0.saturating_add(sum)));
    let all_bytes = ask.recon().known().usage.map_or(listed, |usage| usage.bytes.max(listed));
    Ok(List { buckets, pager: ask.pager(next), all_bytes })
}

#[derive(Serialize)]
struct Snapshot {
    name: String,
    created_at: Moment,
    keys: Count,
    bytes: Size,
}

#[derive(Template, Serialize)]
#[template(path = "bucket.html")]
pub struct Snapshots {
    bucket: String,
    /// The oldest first.
    snapshots: Vec<Snapshot>,
    #[serde(flatten)]
    pager: Pager,
}

impl Page for Snapshots {
    fn title(&self) -> String {
        format!("Snapshots of {}", self.bucket)
    }
}

pub async fn show(ask: Ask) -> Result<Snapshots, Problem> {
    let (limit, after) = (ask.limit()?, ask.after_number()?);
    let mut rest = ask.recon().cluster.om().snapshots(&ask.subject).await?;
    rest.retain(|snapshot| snapshot.id > after);
    let pager = ask.pager((rest.len() > limit).then(|| rest[limit - 1].id));
    let describe = |snapshot: ozone_proto::Snapshot| Snapshot {
        name: snapshot.name,
        created_at: Moment(snapshot.created_at_ms),
        keys: Count(snapshot.key_count),
        bytes: Size(snapshot.used_bytes),
    };
    Ok(Snapshots { bucket: ask.subject, snapshots: rest.into_iter().take(limit).map(describe).collect(), pager })
}
