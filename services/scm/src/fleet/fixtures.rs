//! Datanodes for tests.

use ozone_core::limits::GIB;
use ozone_proto::{DatanodeAddress, NodeHealth, VolumeReport};

use crate::fleet::Datanode;

/// Healthy nodes with the ids 0, 1, 2 and so on, each given as `zone/host` or as `zone/rack/host`.
pub fn nodes(places: &[&str]) -> Vec<Datanode> {
    let node = |(id, place): (u64, &&str)| {
        let (zone, host) = place.split_once('/').unwrap();
        let (rack, host) = host.split_once('/').unwrap_or(("", host));
        Datanode {
            address: DatanodeAddress { id, name: format!("dn-{id}"), address: String::new() },
            zone: zone.to_owned(),
            rack: rack.to_owned(),
            host: host.to_owned(),
            health: NodeHealth::Healthy,
            reported: true,
            volumes: vec![VolumeReport { capacity: 100 * GIB, room: 50 * GIB - id, ..VolumeReport::default() }],
            ..Datanode::default()
        }
    };
    (0..).zip(places).map(node).collect()
}
