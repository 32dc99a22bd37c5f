//! The keyring's background work: every member watches its file of master keys, and the leader acts on it.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ozone_core::background::{Progress, Step, Worker};
use ozone_core::node::{CancellationToken, Node, blocking};
use ozone_core::telemetry::{Gauge, set_gauge};
use ozone_proto::keyring_command::Change;
use ozone_proto::om_command::Command;
use ozone_proto::{Empty, KeyringCommand, Reason, Refusal};

use super::rotation::{self, Move};
use super::secrets;
use crate::handle::Om;
use crate::key_store::rows;

const PASS_INTERVAL: Duration = Duration::from_millis(500);
const SECRETS_PER_STEP: usize = 500;

/// Fails if this member cannot unwrap the cluster keys, and so must not run. A member that is only behind may lack the
/// key of its own copy, if it has the key of a peer's newer one.
pub async fn check_master_key(om: &Om) -> Result<(), Refusal> {
    let held = &om.0.held_keys;
    let unwrap_own = || held.cluster_keys(&om.0.group.local()).map(drop);
    if unwrap_own().is_ok() {
        return Ok(());
    }
    let own = rows::keyring(&*om.0.group.local())?.unwrap_or_default();
    let peers = om.0.peers.master_keys().await.into_iter().filter_map(|(_, answer)| answer.ok());
    let newest = peers.max_by_key(|peer| peer.cluster_keys).filter(|peer| peer.cluster_keys > own.cluster_keys);
    match newest {
        Some(peer) if held.in_file().find(&peer.key_id).is_some() => Ok(()),
        _ => unwrap_own(),
    }
}

/// Reloads this member's file, and stops the member if the keyring needs a key that it has never had.
pub struct MasterKeyWatcher {
    om: Om,
    stop: CancellationToken,
    /// Why this worker has stopped the member.
    pub failure: Arc<OnceLock<Refusal>>,
    missing: Gauge,
    since: Gauge,
}

impl MasterKeyWatcher {
    pub fn new(om: &Om, node: &Node) -> Self {
        let telemetry = &node.telemetry;
        Self {
            om: om.clone(),
            stop: node.stop.clone(),
            failure: Arc::default(),
            missing: telemetry.gauge("om_master_key_missing", "Whether this OM's file lacks the master key in use"),
            since: telemetry.gauge("om_master_key_timestamp_seconds", "When the master key came into use"),
        }
    }
}

impl Worker for MasterKeyWatcher {
    const NAME: &'static str = "master-key-file";
    const UNIT: &'static str = "checks";

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        // The keyring is read before the file. A key is in the file before it is in use, so no rotation looks like a loss.
        let keyring = rows::keyring(&*self.om.0.group.local())?;
        let om = self.om.clone();
        let reloaded = blocking(move || om.0.held_keys.reload()).await;
        if let Err(refusal) = check_master_key(&self.om).await {
            self.failure.get_or_init(|| refusal);
            self.stop.cancel();
            return Ok(Step::Finished);
        }
        progress.add(1);
        let held = &self.om.0.held_keys;
        set_gauge(&self.since, keyring.as_ref().map_or(0, |keyring| keyring.since_ms / 1000));
        let missing = keyring.map(|keyring| keyring.master_key_id).filter(|id| held.in_file().find(id).is_none());
        self.missing.set(missing.is_some().into());
        match missing {
            Some(key_id) => Err(format!("this OM could not start again: {}", held.explain_missing(&key_id))),
            None => reloaded,
        }
        .map_err(|why| Reason::Unavailable.because(why))?;
        Ok(Step::CaughtUp)
    }

    async fn wait(&mut self) {
        tokio::time::sleep(PASS_INTERVAL).await;
    }
}

/// The leader's worker that creates the keyring, rotates its master key, and wraps the secret keys from before it.
pub struct KeyringKeeper {
    om: Om,
    /// No access key up to this id has a plain secret.
    wrapped_through: String,
    pending: Gauge,
}

impl KeyringKeeper {
    pub fn new(om: &Om, node: &Node) -> Self {
        let help = "Whether a new master key waits to come into use, on the leader";
        Self {
            om: om.clone(),
            wrapped_through: String::new(),
            pending: node.telemetry.gauge("om_master_key_pending", help),
        }
    }

    async fn wrap_secrets(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        if !rows::keyring(&*self.om.0.group.local())?.is_some_and(|keyring| keyring.has_plain_secrets) {
            return Ok(Step::CaughtUp);
        }
        let database = self.om.0.group.read().await?;
        let keys = rotation::require_cluster_keys(&self.om).await?;
        let after = self.wrapped_through.clone();
        let (batch, last_id) =
            blocking(move || secrets::wrap_next(&database.view(), &keys, &after, SECRETS_PER_STEP)).await?;
        let count = batch.entries.len() as u64;
        if count > 0 || batch.is_last {
            let command = Command::Keyring(KeyringCommand { change: Some(Change::WrapSecrets(batch)) });
            match self.om.propose::<Empty>(Vec::new(), command).await {
                Err(refusal) if refusal.reason() == Reason::StaleDecision => return Ok(Step::CaughtUp),
                outcome => outcome?,
            };
        }
        progress.add(count);
        self.wrapped_through = last_id;
        Ok(Step::More)
    }
}

impl Worker for KeyringKeeper {
    const NAME: &'static str = "keyring";
    const UNIT: &'static str = "keys";

    fn rate(&self) -> Option<u64> {
        Some(4 * SECRETS_PER_STEP as u64)
    }

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        if self.om.0.group.leader_term().is_none() {
            self.pending.set(0);
            return Ok(Step::Standby);
        }
        let outcome = rotation::move_to_last_key(&self.om).await?;
        self.pending.set(matches!(outcome, Move::Waiting(_)).into());
        progress.add(matches!(outcome, Move::Done).into());
        self.wrap_secrets(progress).await
    }

    async fn wait(&mut self) {
        tokio::time::sleep(PASS_INTERVAL).await;
    }
}
