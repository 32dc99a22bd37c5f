//! Converts between the messages of RPCs, the commands in the log, and the stored rows.
//!
//! Each conversion names every field of both sides. A field that is added to one of them therefore does not compile
//! until someone has decided whether the other needs it.

use ozone_proto::scm_command::{NewContainer, RegisterDatanode, SetDuty, StartMove};
use ozone_proto::{
    BlockDeletion, ContainerRecord, ContainerRow, DatanodeRecord, DatanodeRow, DeletionRow, DutyRecord, DutyRow,
    MoveRow,
};

pub fn datanode_command(record: DatanodeRecord, predecessors: Vec<u64>) -> RegisterDatanode {
    let DatanodeRecord { node, zone, host, rack } = record;
    RegisterDatanode { node, zone, host, rack, predecessors }
}

pub fn datanode_row(command: RegisterDatanode) -> DatanodeRow {
    let RegisterDatanode { node, zone, host, rack, predecessors } = command;
    DatanodeRow { node, zone, host, rack, predecessors }
}

pub fn move_command(row: MoveRow) -> StartMove {
    let MoveRow { container, from, to, bytes, started_at_ms: _ } = row;
    StartMove { container, from, to, bytes }
}

pub fn move_row(command: StartMove, started_at_ms: u64) -> MoveRow {
    let StartMove { container, from, to, bytes } = command;
    MoveRow { container, from, to, bytes, started_at_ms }
}

pub fn duty_command(row: DutyRow) -> SetDuty {
    let DutyRow { node_id, duty, until_ms, by_operator } = row;
    SetDuty { node_id, duty, until_ms, by_operator }
}

pub fn duty_row(command: SetDuty) -> DutyRow {
    let SetDuty { node_id, duty, until_ms, by_operator } = command;
    DutyRow { node_id, duty, until_ms, by_operator }
}

pub fn duty_record(row: DutyRow) -> DutyRecord {
    let DutyRow { node_id, duty, until_ms, by_operator } = row;
    DutyRecord { node_id, duty, until_ms, by_operator }
}

pub fn container_command(row: ContainerRow) -> NewContainer {
    let ContainerRow {
        id,
        state,
        replication_factor,
        write_quorum,
        writers,
        size_limit,
        created_at_ms,
        checksum,
        code,
        indexes,
        emptied_root,
        rebuilt,
    } = row;
    NewContainer {
        id,
        state,
        replication_factor,
        write_quorum,
        writers,
        size_limit,
        created_at_ms,
        checksum,
        code,
        indexes,
        emptied_root,
        rebuilt,
    }
}

/// The row for a container that is stored at the time `created_at_ms`.
pub fn container_row(command: NewContainer, created_at_ms: u64) -> ContainerRow {
    let NewContainer {
        id,
        state,
        replication_factor,
        write_quorum,
        writers,
        size_limit,
        created_at_ms: _,
        checksum,
        code,
        indexes,
        emptied_root,
        rebuilt,
    } = command;
    ContainerRow {
        id,
        state,
        replication_factor,
        write_quorum,
        writers,
        size_limit,
        created_at_ms,
        checksum,
        code,
        indexes,
        emptied_root,
        rebuilt,
    }
}

pub fn container_record(row: ContainerRow) -> ContainerRecord {
    let ContainerRow {
        id,
        state,
        replication_factor,
        write_quorum,
        writers,
        size_limit,
        created_at_ms,
        checksum,
        code,
        indexes,
        emptied_root,
        rebuilt,
    } = row;
    ContainerRecord {
        id,
        state,
        replication_factor,
        write_quorum,
        writers,
        size_limit,
        created_at_ms,
        checksum,
        code,
        indexes,
        emptied_root,
        rebuilt,
    }
}

pub fn deletion_row(deletion: BlockDeletion) -> DeletionRow {
    let BlockDeletion { container, local_ids } = deletion;
    DeletionRow { container, local_ids }
}

#[cfg(test)]
mod tests {
    use ozone_proto::DatanodeAddress;
    use prost::Message;

    use super::*;

    /// Versions 100 and 101 used one message type for the RPC, the command and the row.
    #[test]
    fn commands_and_rows_have_the_bytes_that_older_versions_wrote() {
        let container = ContainerRow {
            id: 1,
            state: 2,
            replication_factor: 3,
            write_quorum: 4,
            writers: vec![5],
            size_limit: 6,
            created_at_ms: 7,
            checksum: vec![8],
            code: 9,
            indexes: vec![10],
            emptied_root: vec![11],
            rebuilt: true,
        };
        let old = container_record(container.clone()).encode_to_vec();
        let command = container_command(container);
        assert_eq!(command.encode_to_vec(), old);
        assert_eq!(container_row(command, 7).encode_to_vec(), old);

        let duty = DutyRow { node_id: 1, duty: 2, until_ms: 3, by_operator: true };
        let old = duty_record(duty).encode_to_vec();
        assert_eq!(duty_command(duty).encode_to_vec(), old);
        assert_eq!(duty_row(duty_command(duty)).encode_to_vec(), old);

        let node = DatanodeAddress { id: 1, name: "dn-0".to_owned(), address: "dn-0:1".to_owned() };
        let datanode =
            DatanodeRecord { node: Some(node), zone: "zone".to_owned(), host: "host".to_owned(), rack: String::new() };
        let command = datanode_command(datanode.clone(), Vec::new());
        assert_eq!(command.encode_to_vec(), datanode.encode_to_vec());
        assert_eq!(datanode_row(command).encode_to_vec(), datanode.encode_to_vec());

        let deletion = BlockDeletion { container: 1, local_ids: vec![2, 3] };
        assert_eq!(deletion_row(deletion.clone()).encode_to_vec(), deletion.encode_to_vec());
    }
}
