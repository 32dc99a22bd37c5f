//! The handle through which the gRPC services and the background tasks read OM's state and propose commands.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use ozone_client::{ANY_MEMBER_HEADER, Scm};
use ozone_consensus::Group;
use ozone_core::audit::Audit;
use ozone_core::settings::Settings;
use ozone_core::telemetry::Counter;
use ozone_core::token::TokenKeys;
use ozone_core::transport::Channels;
use ozone_core::version::Version;
use ozone_proto::om_command::Command;
use ozone_proto::om_command::write::Operation;
use ozone_proto::{OmCommand, Refusal};
use ozone_tables::Database;
use parking_lot::Mutex;
use prost::Message;
use tonic::Request;

use crate::authorization::RuleCache;
use crate::command::needed_feature;
use crate::ids::Generation;
use crate::key_store::held::HeldKeys;
use crate::lifecycle::rewrites::Claims;

tokio::task_local! {
    static FOLLOWER_MAY_READ: bool;
}

/// Whether the caller of a read has said that a follower may answer it.
pub fn allows_follower<T>(request: &Request<T>) -> bool {
    request.metadata().contains_key(ANY_MEMBER_HEADER)
}

/// Runs a read that a follower can answer too, if `is_allowed`. It must depend only on the tables and the wall clock,
/// and not on what the leader keeps in memory: the holds, the claims and the replicated clock.
pub fn on_any_member<F: Future>(is_allowed: bool, read: F) -> impl Future<Output = F::Output> {
    FOLLOWER_MAY_READ.scope(is_allowed, read)
}

/// A handle to the running OM. It is cheap to clone.
#[derive(Clone)]
pub struct Om(pub Arc<Shared>);

/// The state that all clones of [`Om`] share.
pub struct Shared {
    pub group: Group,
    pub scm: Scm,
    /// The client of this member's own group, for questions to each member.
    pub peers: ozone_client::Om,
    pub held_keys: HeldKeys,
    pub channels: Channels,
    pub audit: Audit,
    pub keys: TokenKeys,
    pub settings: Settings,
    /// The version of OM that this binary implements. The cluster may not be finalized to it yet.
    pub software: Version,
    /// For each key generation, when a gateway last reported that it is reading it. Such a hold keeps the generation's
    /// blocks from being deleted. Only the leader has holds, and they are not stored.
    pub holds: Mutex<HashMap<Generation, Instant>>,
    /// The rewrites that gateways are working on. Only the leader has claims, and they are not stored.
    pub claims: Mutex<Claims>,
    pub rules: RuleCache,
    pub stale_decisions: Counter,
    pub reads: Counter,
    pub writes: Counter,
}

impl Om {
    /// Returns the database with every acknowledged write in it. Only the leader can, except within
    /// [`on_any_member`].
    pub async fn read_linearizable(&self) -> Result<Arc<Database>, Refusal> {
        self.0.reads.inc();
        self.current_database().await
    }

    /// Like [`Self::read_linearizable`], for a caller that counts its reads itself.
    pub async fn current_database(&self) -> Result<Arc<Database>, Refusal> {
        if FOLLOWER_MAY_READ.try_with(|may| *may) == Ok(true) {
            self.0.group.read_on_any_member().await
        } else {
            self.0.group.read().await
        }
    }

    /// Sends a command through the Raft log and returns its reply. A repeat with the same `request_id` gets the first
    /// reply. OM's own commands pass an empty id.
    pub async fn propose<R: Message + Default>(&self, request_id: Vec<u8>, command: Command) -> Result<R, Refusal> {
        self.0.writes.inc();
        if adds_data(&command) {
            self.0.group.check_room().await?;
        }
        let needs = needed_feature(&command);
        self.0.group.propose(request_id, &OmCommand { command: Some(command) }, needs).await
    }
}

/// Whether a command grows the metadata, and so is refused while the metadata disks are full. Deletes and changes of
/// access are still allowed then.
fn adds_data(command: &Command) -> bool {
    match command {
        Command::Write(write) => matches!(
            write.operation,
            Some(
                Operation::CreateBucket(_)
                    | Operation::PutKey(_)
                    | Operation::AppendKey(_)
                    | Operation::Rename(_)
                    | Operation::CopyKey(_)
                    | Operation::CopyPart(_)
                    | Operation::SetTags(_)
                    | Operation::Rewind(_)
                    | Operation::CreateUpload(_)
                    | Operation::PutPart(_)
                    | Operation::CompleteUpload(_)
            )
        ),
        Command::CreateUser(create) => !create.admin,
        Command::AddLease(_) | Command::CreateSnapshot(_) | Command::TakeScheduledSnapshot(_) => true,
        _ => false,
    }
}
