//! SCM's tables, and the log commands that change them. Repeating a command does no harm.

use ozone_consensus::{COUNTERS, Fault, Machine, Retention, WithoutBackup, apparent_version, take_numbers};
use ozone_core::ids::{ContainerId, LocalId};
use ozone_core::limits::LEASE_IDS;
use ozone_core::version::Feature;
use ozone_proto::scm_command::{Advance, Command, FinishDeletions};
use ozone_proto::{
    ContainerRow, ContainerState, Counter, DatanodeRow, DeletionRow, Duty, DutyRow, Empty, Finalization, MoveRow,
    Reason, Refusal, UsedIds, required,
};
use ozone_tables::{Database, Source, Table, TableError, Transaction, number_at, number_key};
use prost::Message;

use super::conversions::{container_row, datanode_row, deletion_row, duty_row, move_row};
use super::ids::ContainerIds;

use super::command::decode;

/// The registered datanodes. They are keyed by name, so that a datanode whose disks were emptied replaces its old
/// record.
pub const DATANODES: Table<DatanodeRow> = Table::new("datanodes");
/// Maintenance and decommission records, by node id. A datanode that has none is in service.
pub const DUTIES: Table<DutyRow> = Table::new("duties");
/// The containers, by id. A deleted container keeps its record, so that a replica which turns up later can be
/// recognized as garbage.
pub const CONTAINERS: Table<ContainerRow> = Table::new("containers");
/// The ids of the open containers.
const OPEN: Table<Empty> = Table::new("open");
/// The queue of block deletions, by container id and then sequence number.
pub const DELETIONS: Table<DeletionRow> = Table::new("deletions");
/// The moves between datanodes that are under way, by container id.
pub const MOVES: Table<MoveRow> = Table::new("moves");
const CONTAINER_IDS: &str = "container";
const LEASES: &str = "lease";
/// Set when the state came from a backup or started empty, so that its counters may be below the ids in use.
const AWAITS_RECOVERY: &str = "awaits-recovery";
/// Containers up to this id are from before the last recovery.
const RECOVERED_THROUGH: &str = "recovered-through";
/// Counts the commands that have written to `DATANODES` or `DUTIES`.
const FLEET_EPOCH: &str = "fleet-epoch";
const ASKED_HDDS: &str = "finalize-hdds-to";
const ASKED_OM: &str = "finalize-om-to";

pub const MACHINE: Machine = Machine {
    tables: &[DATANODES.name, DUTIES.name, CONTAINERS.name, OPEN.name, DELETIONS.name, MOVES.name],
    apply,
    finalization: &[],
    retention: Retention::NONE,
    restore: |tables, _| mark_for_recovery(tables),
    without_backup: WithoutBackup::StartEmpty(mark_for_recovery),
};

pub fn requested_finalization(source: &impl Source) -> Result<Finalization, TableError> {
    let asked = |key| counter(source, key).map(|version| version as u32);
    Ok(Finalization { hdds: asked(ASKED_HDDS)?, om: asked(ASKED_OM)? })
}

pub fn container(source: &impl Source, id: ContainerId) -> Result<ContainerRow, Fault> {
    let record = source.get(&CONTAINERS, number_key(id.0))?;
    Ok(record.ok_or_else(|| Reason::NoSuchContainer.because(format!("there is no container {id}")))?)
}

pub fn open_containers(database: &Database) -> Result<Vec<ContainerRow>, Fault> {
    database.scan(&OPEN, [])?.map(|entry| container(database, ContainerId(number_at(&entry?.0, 0)))).collect()
}

pub fn moves(database: &Database) -> Result<Vec<MoveRow>, TableError> {
    database.scan(&MOVES, [])?.values().collect()
}

pub fn next_block_id(source: &impl Source) -> Result<LocalId, TableError> {
    Ok(LocalId((counter(source, LEASES)? + 1) * u64::from(LEASE_IDS)))
}

pub fn last_container_id(source: &impl Source) -> Result<ContainerId, TableError> {
    counter(source, CONTAINER_IDS).map(ContainerId)
}

pub fn recovered_through(source: &impl Source) -> Result<ContainerId, TableError> {
    counter(source, RECOVERED_THROUGH).map(ContainerId)
}

pub fn awaits_recovery(source: &impl Source) -> Result<bool, TableError> {
    Ok(counter(source, AWAITS_RECOVERY)? > 0)
}

/// A number that changes whenever the datanodes' records or duties do. Older versions do not keep it, so it is `None`
/// until the upgrade is finalized.
pub fn fleet_epoch(source: &impl Source) -> Result<Option<u64>, TableError> {
    Feature::FLEET_EPOCH.is_on(apparent_version(source)?).then(|| counter(source, FLEET_EPOCH)).transpose()
}

/// A counter that was never written is zero.
fn counter(source: &impl Source, name: &str) -> Result<u64, TableError> {
    Ok(source.get(&COUNTERS, name)?.map_or(0, |counter| counter.value))
}

fn mark_for_recovery(tables: &mut Transaction<'_>) -> Result<(), TableError> {
    tables.put(&COUNTERS, AWAITS_RECOVERY, &Counter { value: 1 });
    Ok(())
}

fn apply(tables: &mut Transaction<'_>, now_ms: u64, command: &[u8]) -> Result<Vec<u8>, Fault> {
    let mut value = 0;
    let command = decode(command)?;
    if matches!(command, Command::RegisterDatanode(_) | Command::SetDuty(_) | Command::RemoveDatanode(_))
        && let Some(epoch) = fleet_epoch(tables)?
    {
        tables.put(&COUNTERS, FLEET_EPOCH, &Counter { value: epoch + 1 });
    }
    match command {
        Command::RegisterDatanode(datanode) => {
            tables.put(&DATANODES, required(datanode.node.clone(), "node")?.name, &datanode_row(datanode))
        }
        Command::ReserveContainerId(_) => value = take_numbers(tables, CONTAINER_IDS, 1)?,
        Command::AddContainer(new) => add_container(tables, container_row(new, now_ms))?,
        Command::Advance(change) => advance(tables, change)?,
        Command::AllocateBlocks(request) => {
            if container(tables, ContainerId(request.container))?.state() != ContainerState::Open {
                return Err(just_closed().into());
            }
            value = take_numbers(tables, LEASES, 1)? * u64::from(LEASE_IDS);
        }
        Command::QueueDeletions(request) => {
            request.deletions.into_iter().try_for_each(|deletion| queue(tables, &deletion_row(deletion)))?
        }
        Command::FinishDeletions(FinishDeletions { container, through }) => {
            drop_deletions(tables, ContainerId(container), through)?
        }
        Command::RebuildContainers(rebuilt) => {
            for record in rebuilt.records {
                let key = number_key(record.id);
                if tables.get(&CONTAINERS, key)?.is_none_or(|stored| stored.state() >= ContainerState::Deleting) {
                    tables.put(&CONTAINERS, key, &container_row(record, now_ms));
                }
            }
        }
        Command::FinishRecovery(used) => finish_recovery(tables, used)?,
        Command::StartMove(new) => start_move(tables, move_row(new, now_ms))?,
        Command::EndMove(ended) => tables.delete(&MOVES, number_key(ended.container)),
        Command::SetDuty(duty) => set_duty(tables, duty_row(duty))?,
        Command::RemoveDatanode(node) => {
            if tables.get(&DATANODES, &node.name)?.and_then(|record| record.node).is_some_and(|it| it.id == node.id) {
                tables.delete(&DATANODES, node.name);
            }
            tables.delete(&DUTIES, number_key(node.id));
        }
        Command::RequestFinalization(asked) => {
            let earlier = requested_finalization(tables)?;
            tables.put(&COUNTERS, ASKED_HDDS, &Counter { value: asked.hdds.max(earlier.hdds).into() });
            tables.put(&COUNTERS, ASKED_OM, &Counter { value: asked.om.max(earlier.om).into() });
        }
    }
    Ok(Counter { value }.encode_to_vec())
}

fn finish_recovery(tables: &mut Transaction<'_>, used: UsedIds) -> Result<(), TableError> {
    let leases = used.block / u64::from(LEASE_IDS);
    for (name, at_least) in [(CONTAINER_IDS, used.container), (RECOVERED_THROUGH, used.container), (LEASES, leases)] {
        tables.put(&COUNTERS, name, &Counter { value: counter(tables, name)?.max(at_least) });
    }
    tables.delete(&COUNTERS, AWAITS_RECOVERY);
    Ok(())
}

fn set_duty(tables: &mut Transaction<'_>, record: DutyRow) -> Result<(), TableError> {
    let key = number_key(record.node_id);
    match record.duty() {
        Duty::InService => tables.delete(&DUTIES, key),
        // The node may have been recommissioned while its remaining containers were being counted.
        Duty::Decommissioned if tables.get(&DUTIES, key)?.is_none_or(|now| now.duty() != Duty::Decommissioning) => {}
        _ => tables.put(&DUTIES, key, &record),
    }
    Ok(())
}

fn start_move(tables: &mut Transaction<'_>, row: MoveRow) -> Result<(), Fault> {
    let id = ContainerId(row.container);
    if container(tables, id)?.state() != ContainerState::Closed || tables.get(&MOVES, number_key(id.0))?.is_some() {
        return Err(Reason::Unavailable.because(format!("container {id} is not closed, or is being moved")).into());
    }
    tables.put(&MOVES, number_key(id.0), &row);
    Ok(())
}

fn just_closed() -> Refusal {
    Reason::Unavailable.because("the container has just been closed")
}

fn add_container(tables: &mut Transaction<'_>, record: ContainerRow) -> Result<(), Fault> {
    let key = number_key(record.id);
    if tables.get(&CONTAINERS, key)?.is_some() {
        return Err(just_closed().into());
    }
    if record.state() == ContainerState::Open {
        tables.put(&OPEN, key, &Empty {});
    }
    tables.put(&CONTAINERS, key, &record);
    Ok(())
}

/// Returns the record moved to the state `to`, or `None` unless that is a later state. `root` is recorded if the new
/// state is CLOSED or DELETING.
pub fn advanced(record: &ContainerRow, to: ContainerState, root: Vec<u8>) -> Option<ContainerRow> {
    let next = ContainerRow { state: to.into(), ..record.clone() };
    (to > record.state()).then_some(match to {
        ContainerState::Closed => ContainerRow { checksum: root, ..next },
        ContainerState::Deleting => ContainerRow { emptied_root: root, ..next },
        _ => next,
    })
}

fn advance(tables: &mut Transaction<'_>, change: Advance) -> Result<(), Fault> {
    let to = change.to();
    let stored = container(tables, ContainerId(change.container))?;
    let Some(record) = advanced(&stored, to, change.checksum) else { return Ok(()) };
    if to == ContainerState::Deleting {
        drop_deletions(tables, record.id(), u64::MAX)?;
        tables.delete(&MOVES, number_key(record.id));
    }
    tables.delete(&OPEN, number_key(record.id));
    tables.put(&CONTAINERS, number_key(record.id), &record);
    Ok(())
}

fn queue(tables: &mut Transaction<'_>, deletion: &DeletionRow) -> Result<(), Fault> {
    let record = tables.get(&CONTAINERS, number_key(deletion.container))?;
    if record.is_some_and(|record| record.state() < ContainerState::Deleting) {
        let sequence = take_numbers(tables, "deletion", 1)?;
        tables.put(&DELETIONS, [deletion.container, sequence].map(number_key).concat(), deletion);
    }
    Ok(())
}

fn drop_deletions(tables: &mut Transaction<'_>, container: ContainerId, through: u64) -> Result<(), Fault> {
    let mut finished = Vec::new();
    for entry in tables.scan(&DELETIONS, number_key(container.0))? {
        let (key, _) = entry?;
        if number_at(&key, 1) > through {
            break;
        }
        finished.push(key);
    }
    finished.into_iter().for_each(|key| tables.delete(&DELETIONS, key));
    Ok(())
}
