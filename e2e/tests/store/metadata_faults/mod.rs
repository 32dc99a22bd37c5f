//! SCM and OM members that stall, whose disks are damaged, old or full, or whose clocks are wrong.

mod stalls;

use ozone_e2e::LocalCluster;

/// Three SCMs, three OMs and one datanode.
async fn start(settings: &str) -> LocalCluster {
    let settings = format!("datanode.heartbeat-interval=200ms,{settings}");
    LocalCluster::start(&["--datanodes", "1", "--set", &settings]).await
}
