//! The deletion holds that keep backups readable: placing one for a backup, listing them and releasing them.

use std::time::Duration;

use anyhow::{Context, ensure};
use ozone_client::Cluster;
use ozone_core::clock::{millis, now_ms};
use ozone_proto::{DeletionHold, Reason};
use serde_json::{Value, json};

use crate::output::timestamp;

/// The hold of a backup that is being taken.
pub struct Hold<'a> {
    cluster: &'a Cluster,
    name: String,
    duration: Duration,
    /// Whether OM may have the hold. A call that failed can still have placed it.
    was_asked_for: bool,
    until_ms: Option<u64>,
    refusal: Option<String>,
}

impl<'a> Hold<'a> {
    pub fn new(cluster: &'a Cluster, name: String, duration: Duration) -> Self {
        Self { cluster, name, duration, was_asked_for: false, until_ms: None, refusal: None }
    }

    /// Places the hold. A cluster that is not finalized refuses it, and is backed up without one.
    pub async fn place(&mut self) -> anyhow::Result<()> {
        if self.duration.is_zero() {
            return Ok(());
        }
        self.was_asked_for = true;
        let until_ms = now_ms().saturating_add(millis(self.duration));
        match self.cluster.om().hold_deletions(&self.name, self.duration).await {
            Ok(()) => self.until_ms = Some(until_ms),
            Err(refusal) if matches!(refusal.reason(), Reason::NotFinalized | Reason::Unsupported) => {
                eprintln!("warning: deletions are not held back: {refusal}");
                self.was_asked_for = false;
                self.refusal = Some(refusal.to_string());
            }
            Err(refusal) => return Err(refusal).context("cannot hold back deletions"),
        }
        Ok(())
    }

    /// Keeps the hold whatever happens next.
    pub fn keep(&mut self) {
        self.was_asked_for = false;
    }

    /// Releases the hold of a backup that has failed.
    pub async fn abandon(&self) {
        if self.was_asked_for
            && let Err(refusal) = self.cluster.om().release_deletions(&self.name).await
        {
            eprintln!("warning: cannot release the hold {}: {refusal}", self.name);
        }
    }

    /// Adds the hold's fields to a backup's result.
    pub fn describe(&self, outcome: &mut Value) {
        outcome["hold"] = json!(self.until_ms.map(|_| &self.name));
        outcome["held_until"] = json!(self.until_ms.map(timestamp));
        outcome["hold_refusal"] = json!(self.refusal);
    }
}

/// Releases a pruned backup's hold, if it has one. A cluster that is not finalized has none.
pub async fn release_if_held(cluster: &Cluster, name: &str) -> anyhow::Result<()> {
    match cluster.om().release_deletions(name).await {
        Err(refusal) if !matches!(refusal.reason(), Reason::NotFinalized | Reason::Unsupported) => {
            Err(refusal).with_context(|| format!("cannot release the hold {name}"))
        }
        _ => Ok(()),
    }
}

pub async fn list(cluster: &Cluster) -> anyhow::Result<Value> {
    let describe = |hold: DeletionHold| {
        let until = timestamp(now_ms().saturating_add(hold.left_ms));
        json!({"name": hold.name, "since": timestamp(hold.started_at_ms), "until": until})
    };
    Ok(cluster.om().deletion_holds().await?.into_iter().map(describe).collect())
}

pub async fn release(cluster: &Cluster, name: &str) -> anyhow::Result<Value> {
    let is_held = cluster.om().deletion_holds().await?.iter().any(|hold| hold.name == name);
    ensure!(is_held, "there is no hold {name:?}; `admin metadata holds` lists them");
    cluster.om().release_deletions(name).await?;
    Ok(json!({"name": name, "released": true}))
}
