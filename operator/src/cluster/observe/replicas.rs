//! Asks SCM whether the volumes of some datanodes can be given up for good.
//!
//! `ok-to-stop` cannot tell that. It leaves dead datanodes out, though one of them may hold a container's last replica.

use ozone_client::Cluster;
use ozone_core::ids::ContainerId;
use ozone_proto::{ContainerInfo, ContainerState, NodeHealth, Refusal, ReplicaReport, ReplicaState, Verdict, coverage};

/// Whether every container is whole on datanodes that are up and are not among `leaving`.
pub async fn can_give_up(store: &Cluster, leaving: &[String]) -> Result<Verdict, Refusal> {
    let mut after = ContainerId(0);
    loop {
        let page = store.scm().list_containers(after).await?;
        let needy = page.iter().find(|container| !is_whole_without(container, leaving));
        if let Some(record) = needy.and_then(|container| container.record.as_ref()) {
            return Ok(Verdict::no(format!("container {} is not whole on the other datanodes that are up", record.id)));
        }
        match page.last().and_then(|container| container.record.as_ref()) {
            Some(last) => after = ContainerId(last.id),
            None => return Ok(Verdict::yes("every container is whole on other datanodes")),
        }
    }
}

fn is_whole_without(container: &ContainerInfo, leaving: &[String]) -> bool {
    let Some(record) = &container.record else { return true };
    let code = record.code();
    let count = |is_counted: fn(&ReplicaReport) -> bool| {
        let staying = container.replicas.iter().filter(|replica| !leaving.contains(&replica.node));
        let up = staying.filter(|replica| replica.node_health() == NodeHealth::Healthy);
        let reports = up.filter_map(|replica| replica.report.as_ref()).filter(|report| is_counted(report));
        // Two replicas with one index of an erasure code hold the same cells.
        if code.is_coded() { coverage(reports.map(|report| report.index)) } else { reports.count() }
    };
    let is_closed = |report: &ReplicaReport| report.state() == ReplicaState::Closed;
    let is_sound_writer = |report: &ReplicaReport| report.took_writes && report.state() <= ReplicaState::Closed;
    // A writer may lack a chunk, if the write had its quorum without it.
    let may_lack_a_chunk = record.writers.len().saturating_sub(record.write_quorum as usize);
    record.state() >= ContainerState::Deleting
        || count(is_closed) >= code.data()
        || count(is_sound_writer) >= code.data() + may_lack_a_chunk
}

#[cfg(test)]
mod tests {
    use ozone_proto::{ContainerRecord, ErasureCode, ReplicaInfo};

    use super::*;

    #[test]
    fn only_replicas_that_are_up_and_stay_make_a_container_whole() {
        // Each letter is a replica that stays: `c`losed, `o`pen, `u`nhealthy, or closed on a `d`ead node. `L` leaves.
        for (code, replicas, is_whole) in [
            (ErasureCode::None, "Lcd", true),
            (ErasureCode::None, "Loo", true),
            (ErasureCode::None, "Lod", false),
            (ErasureCode::None, "Ldd", false),
            (ErasureCode::None, "Lud", false),
            (ErasureCode::None, "", false),
            (ErasureCode::named("rs-3-2").unwrap(), "Lcccd", true),
            (ErasureCode::named("rs-3-2").unwrap(), "Lccdd", false),
            (ErasureCode::named("rs-3-2").unwrap(), "Loood", false),
        ] {
            let replica = |(letter, index): (char, u32)| {
                let state = match letter {
                    'o' => ReplicaState::Open,
                    'u' => ReplicaState::Unhealthy,
                    _ => ReplicaState::Closed,
                };
                let health = if letter == 'd' { NodeHealth::Dead } else { NodeHealth::Healthy };
                let report =
                    Some(ReplicaReport { state: state.into(), index, took_writes: true, ..ReplicaReport::default() });
                ReplicaInfo { node: letter.to_string(), node_health: health.into(), report }
            };
            let writers = vec![0; if code.is_coded() { 5 } else { 3 }];
            let write_quorum = code.write_quorum(writers.len()) as u32;
            let container = ContainerInfo {
                record: Some(ContainerRecord {
                    code: code.into(),
                    writers,
                    write_quorum,
                    ..ContainerRecord::default()
                }),
                replicas: replicas.chars().zip(1..).map(replica).collect(),
                ..ContainerInfo::default()
            };
            assert_eq!(is_whole_without(&container, &["L".to_owned()]), is_whole, "{replicas}");
        }
    }
}
