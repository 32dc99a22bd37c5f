//! The balancer's metrics.

use ozone_core::telemetry::{Counter, Gauge, Gauges, Telemetry, set_gauge};
use ozone_proto::{BalanceStatus, BalancerState};

pub struct Metrics {
    pub moved_bytes: Counter,
    pub abandoned_moves: Counter,
    state: Gauges,
    unbalanced_datanodes: Gauge,
    moves: Gauge,
}

impl Metrics {
    pub fn register(telemetry: &Telemetry) -> Self {
        Self {
            moved_bytes: telemetry.counter("scm_moved_bytes", "Bytes of the replicas that moved to another datanode"),
            abandoned_moves: telemetry.counter("scm_abandoned_moves", "Moves that ended with the source still there"),
            state: telemetry.gauges("scm_balancer_state", "1 for the state that the balancer is in, on the leader"),
            unbalanced_datanodes: telemetry
                .gauge("scm_unbalanced_datanodes", "Datanodes whose use lies beyond the threshold, on the leader"),
            moves: telemetry.gauge("scm_moves", "Moves between datanodes that are under way, on the leader"),
        }
    }

    /// Sets the gauges. A member that does not lead has no status, and shows zeros.
    pub fn export(&self, status: Option<&BalanceStatus>) {
        for state in BalancerState::ALL {
            let is_current = status.is_some_and(|status| status.state() == state);
            set_gauge(&self.state.get_or_create(&[("state", state.name().to_lowercase())]), is_current.into());
        }
        let outliers = status.iter().flat_map(|status| &status.nodes).filter(|node| !node.within_threshold);
        set_gauge(&self.unbalanced_datanodes, outliers.count() as u64);
        set_gauge(&self.moves, status.map_or(0, |status| status.moves.len() as u64));
    }
}
