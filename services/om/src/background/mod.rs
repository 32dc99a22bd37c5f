//! OM's background workers. Every member runs them, but they act only while it is the leader.
//!
//! One of them, which exchanges ids and the list of datanodes with SCM, is defined in [`crate::scm_recovery`].

mod directory_purging;
mod finalization;
mod lifecycle;
mod maintenance;
pub mod purging;
mod scheduling;
mod sessions;
mod tenant_metrics;
mod tenure;

use ozone_client::Cluster;
use ozone_core::node::Node;
use ozone_proto::AccessKey;

use self::directory_purging::DirectoryPurger;
use self::finalization::Finalizer;
use self::lifecycle::LifecycleWorker;
use self::maintenance::{AdminCreator, GarbageForwarder, HoldExpirer, LeaseExpirer};
use self::purging::SnapshotPurger;
use self::scheduling::SnapshotScheduler;
use self::sessions::SessionSweeper;
use self::tenant_metrics::TenantMetrics;
use crate::handle::Om;
use crate::keyring::KeyringKeeper;
use crate::scm_recovery::ScmComparer;

/// Starts the workers, which run until the node stops.
pub fn start(node: &Node, om: &Om, admin_key: AccessKey) {
    let workers = &node.workers;
    node.spawn(workers.run(AdminCreator::new(om, admin_key)));
    node.spawn(workers.run(KeyringKeeper::new(om, node)));
    node.spawn(workers.run(LeaseExpirer::new(om)));
    node.spawn(workers.run(HoldExpirer::new(om, &node.telemetry)));
    node.spawn(workers.run(GarbageForwarder::new(om, &node.telemetry)));
    node.spawn(workers.run(SnapshotPurger::new(om)));
    node.spawn(workers.run(DirectoryPurger(om.clone())));
    node.spawn(workers.run(SnapshotScheduler::new(om, &node.telemetry)));
    node.spawn(workers.run(LifecycleWorker::new(om, Cluster::of(node), &node.telemetry)));
    node.spawn(workers.run(SessionSweeper::new(om, &node.telemetry)));
    node.spawn(workers.run(TenantMetrics::new(om, &node.telemetry)));
    node.spawn(workers.run(ScmComparer(om.clone())));
    node.spawn(workers.run(Finalizer { om: om.clone(), cluster: Cluster::of(node) }));
}
