//! The handle through which the gRPC services and the background tasks read OM's state and propose commands.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use ozone_client::Scm;
use ozone_consensus::Group;
use ozone_core::audit::Audit;
use ozone_core::settings::Settings;
use ozone_core::telemetry::Counter;
use ozone_core::token::TokenKeys;
use ozone_core::transport::Channels;
use ozone_core::version::Version;
use ozone_proto::om_command::Command;
use ozone_proto::write_request::Operation;
use ozone_proto::{OmCommand, Refusal};
use ozone_tables::Database;
use parking_lot::Mutex;
use prost::Message;

#[derive(Clone)]
pub struct Om(pub Arc<Shared>);

pub struct Shared {
    pub group: Group,
    pub scm: Scm,
    pub channels: Channels,
    pub audit: Audit,
    pub keys: TokenKeys,
    pub settings: Settings,
    pub software: Version,
    /// When a gateway last said that it is reading each key generation. Only the leader has these.
    pub holds: Mutex<HashMap<u64, Instant>>,
    pub reads: Counter,
    pub writes: Counter,
}

impl Om {
    pub async fn current(&self) -> Result<Arc<Database>, Refusal> {
        self.0.reads.inc();
        self.0.group.read().await
    }

    pub async fn propose<R: Message + Default>(&self, request_id: Vec<u8>, command: Command) -> Result<R, Refusal> {
        self.0.writes.inc();
        if adds_data(&command) {
            self.0.group.check_room().await?;
        }
        self.0.group.propose(request_id, &OmCommand { command: Some(command) }).await
    }
}

/// Whether a command is refused while the metadata disks are full. Deleting and changing who has access are not.
fn adds_data(command: &Command) -> bool {
    match command {
        Command::Write(write) => matches!(
            write.operation,
            Some(
                Operation::CreateBucket(_)
                    | Operation::PutKey(_)
                    | Operation::SetTags(_)
                    | Operation::CreateUpload(_)
                    | Operation::PutPart(_)
                    | Operation::CompleteUpload(_)
            )
        ),
        Command::CreateUser(create) => !create.admin,
        Command::AddLease(_) | Command::CreateSnapshot(_) => true,
        _ => false,
    }
}
