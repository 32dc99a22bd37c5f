//! The console's front page, which answers "is my data safe?" and sums up the cluster.

use std::collections::BTreeMap;
use std::time::Duration;

use askama::Template;
use serde::Serialize;

use super::chart::Chart;
use crate::cluster::buckets::{Bucket, Usage};
use crate::cluster::containers::Container;
use crate::cluster::history::Sample;
use crate::cluster::upgrade::Upgrade;
use crate::scan::report::Summary;
use crate::units::{Count, Size, Span, Timestamp, words};
use crate::verdict::{Level, SafetyVerdict};
use crate::web::page::{Page, PageRequest, Problem};

const SHOWN_BUCKETS: usize = 5;
const REFRESH_SECONDS: u32 = 30;

#[derive(Serialize)]
struct Capacity {
    total_bytes: Size,
    used_bytes: Size,
    free_bytes: Size,
    low_space: bool,
    full_in_seconds: Option<u64>,
}

impl Capacity {
    fn full_in(&self) -> Option<Span> {
        self.full_in_seconds.map(|seconds| Span(Duration::from_secs(seconds)))
    }
}

#[derive(Template, Serialize)]
#[template(path = "overview.html")]
pub struct Overview {
    #[serde(flatten)]
    verdict: SafetyVerdict,
    observed_at: Timestamp,
    healthy: bool,
    writable: bool,
    nodes: Count,
    nodes_up: Count,
    replication_factor: Option<u32>,
    containers: Option<BTreeMap<&'static str, Count>>,
    worst_containers: Vec<Container>,
    capacity: Option<Capacity>,
    capacity_trend: Vec<Sample>,
    usage: Option<Usage>,
    usage_error: Option<String>,
    last_scan: Option<Summary>,
    upgrade: Upgrade,
}

impl Overview {
    fn headline(&self) -> &'static str {
        match self.verdict.level {
            Level::Safe => "Yes, your data is safe",
            Level::Unknown => "Recon cannot tell right now",
            Level::AtRisk => "Your data is at risk",
            Level::Lost => "No, some data cannot be read",
        }
    }

    fn explanation(&self) -> &'static str {
        match self.verdict.level {
            Level::Safe => "Every container has all its replicas, none is known to be damaged, and no key is missing.",
            Level::Unknown => "Nothing is known to be lost, but not everything could be checked.",
            Level::AtRisk => "Nothing is known to be lost, but there are fewer good copies than there should be.",
            Level::Lost => "Bring back any datanode that is down. What is still missing then must be restored.",
        }
    }

    fn chart(&self) -> Option<Chart> {
        Chart::new(&self.capacity_trend)
    }

    fn container_count(&self) -> Option<Count> {
        self.containers.as_ref()?.get("total").copied()
    }

    fn largest(&self) -> Vec<&Bucket> {
        self.usage.iter().flat_map(|usage| &usage.largest).take(SHOWN_BUCKETS).collect()
    }
}

impl Page for Overview {
    fn title(&self) -> String {
        self.headline().to_owned()
    }

    fn refresh(&self) -> Option<String> {
        Some(REFRESH_SECONDS.to_string())
    }
}

pub async fn show(request: PageRequest) -> Result<Overview, Problem> {
    let view = request.recon().current_view();
    let observation = &view.observation;
    Ok(Overview {
        verdict: request.recon().verdict(&view),
        observed_at: observation.at,
        healthy: observation.healthy,
        writable: observation.writable,
        nodes: Count(observation.nodes.len() as u64),
        nodes_up: Count(observation.nodes.iter().filter(|node| node.is_up()).count() as u64),
        replication_factor: Some(observation.replication_factor).filter(|factor| *factor > 0),
        containers: observation
            .containers
            .map(|counts| counts.by_name().map(|(name, count)| (name, Count(count))).into()),
        worst_containers: view.container_health.worst.clone(),
        capacity: observation.capacity.map(|capacity| Capacity {
            total_bytes: Size(capacity.total_bytes),
            used_bytes: Size(capacity.used_bytes),
            free_bytes: Size(capacity.free_bytes),
            low_space: capacity.low_space,
            full_in_seconds: view.history.full_in(Size(capacity.free_bytes)).map(|time| time.as_secs()),
        }),
        capacity_trend: view.history.samples().to_vec(),
        usage: view.usage.as_deref().ok().cloned(),
        usage_error: view.usage.clone().err(),
        last_scan: view.scans.summary(),
        upgrade: observation.upgrade.clone(),
    })
}
