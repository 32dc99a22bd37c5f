//! The leader's worker that exports what each tenant uses, and what it may use.

use std::time::Duration;

use ozone_core::background::{Progress, Step, Worker};
use ozone_core::node::blocking;
use ozone_core::telemetry::{Gauges, Telemetry, set_gauge};
use ozone_proto::{Refusal, TenantRow};

use crate::handle::Om;
use crate::tables::TENANTS;

const PASS_INTERVAL: Duration = Duration::from_secs(5);

/// Reads one number of a tenant. A limit that is not set is `None`, and gets no series.
type Reading = fn(&TenantRow) -> Option<u64>;

const METRICS: [(&str, &str, Reading); 6] = [
    ("om_tenant_bytes", "Bytes that a tenant uses", |tenant| Some(tenant.usage?.bytes)),
    ("om_tenant_keys", "Objects that a tenant has", |tenant| Some(tenant.usage?.keys)),
    ("om_tenant_buckets", "Buckets that a tenant has", |tenant| Some(tenant.usage?.buckets)),
    ("om_tenant_max_bytes", "Bytes that a tenant may use", |tenant| tenant.limits.as_ref()?.bytes),
    ("om_tenant_max_keys", "Objects that a tenant may have", |tenant| tenant.limits.as_ref()?.keys),
    ("om_tenant_max_buckets", "Buckets that a tenant may have", |tenant| tenant.limits.as_ref()?.buckets),
];

pub struct TenantMetrics {
    om: Om,
    families: [(Gauges, Reading); METRICS.len()],
    /// The tenants that the series show now, ordered by name.
    shown: Vec<TenantRow>,
}

impl TenantMetrics {
    pub fn new(om: &Om, telemetry: &Telemetry) -> Self {
        let families = METRICS.map(|(name, help, reading)| (telemetry.gauges(name, help), reading));
        Self { om: om.clone(), families, shown: Vec::new() }
    }

    /// Updates the series one by one. Clearing them first would let a scrape miss some.
    fn show(&mut self, tenants: Vec<TenantRow>) {
        let label = |tenant: &TenantRow| [("tenant", tenant.name.clone())];
        let is_gone = |old: &&TenantRow| tenants.binary_search_by(|tenant| tenant.name.cmp(&old.name)).is_err();
        for (family, reading) in &self.families {
            for old in self.shown.iter().filter(is_gone) {
                family.remove(&label(old));
            }
            for tenant in &tenants {
                match reading(tenant) {
                    Some(value) => set_gauge(&family.get_or_create(&label(tenant)), value),
                    None => _ = family.remove(&label(tenant)),
                }
            }
        }
        self.shown = tenants;
    }
}

impl Worker for TenantMetrics {
    const NAME: &'static str = "tenant-metrics";
    const UNIT: &'static str = "passes";

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        if self.om.0.group.leader_term().is_none() {
            self.show(Vec::new());
            return Ok(Step::Standby);
        }
        let database = self.om.0.group.local();
        let mut tenants =
            blocking(move || database.scan(&TENANTS, [])?.values().collect::<Result<Vec<_>, _>>()).await?;
        tenants.retain(|tenant| tenant.usage.is_some_and(|usage| usage.buckets > 0));
        self.show(tenants);
        progress.add(1);
        Ok(Step::CaughtUp)
    }

    async fn wait(&mut self) {
        tokio::time::sleep(PASS_INTERVAL).await;
    }
}
