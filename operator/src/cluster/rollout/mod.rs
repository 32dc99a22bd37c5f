//! The rollout engine: a pure function from what was observed, and the record in the status, to the next move.

mod target;
mod turn;

pub use self::target::{CHECKING_IMAGE, QUEUED, Request, Standing};
pub use self::turn::{HALTED, Move, ROLLING_OUT, Replacement, Turn, Verdicts};
use super::manifests;
use super::observed::Observed;
use crate::names::Role;
use crate::resources::{Finalize, OzoneCluster, RolloutStatus};
use crate::runtime::conditions::Cause;

pub const PAUSED: &str = "Paused";

#[derive(Debug)]
pub struct Rollout {
    /// For the status. It must be stored before a pod is stopped.
    pub record: RolloutStatus,
    pub in_force: Option<String>,
    pub requests: Vec<Request>,
    pub stage: Stage,
}

#[derive(Debug)]
pub enum Stage {
    Rolling(Turn),
    /// No pod is left to replace, and the store does not take writes yet.
    Starting,
    AwaitingFinalization,
    /// With what the store waits for. `ask` is whether the operator is the one to ask for it.
    Finalizing {
        ask: bool,
        waiting_for: Vec<String>,
    },
    Settled,
}

pub fn decide(cluster: &OzoneCluster, observed: &Observed, verdicts: &Verdicts) -> Rollout {
    let mut record = target::recall(cluster, observed);
    let requests = target::choose(cluster, observed, &mut record);
    let is_ready = |name: &String| observed.pods.iter().any(|pod| pod.name == *name && pod.ready);
    record.restarting.retain(|name| !is_ready(name) || observed.unreached.contains_key(name));
    let mut in_force = cluster.status.as_ref().and_then(|status| status.image.clone());
    let moving = in_force.as_ref().is_some_and(|image| *image != record.target.image);

    let turn = turn::turn(cluster, observed, &record, moving, verdicts);
    let driver = target::driver(&record.target, observed);
    record.paused = driver.map_or(record.paused && turn.is_some() && !record.finalized, |driver| driver.spec.paused);
    let serving = observed.store.as_ref().ok().filter(|store| store.writable && observed.is_up(cluster, Role::Gateway));
    let stage = match (turn, serving) {
        (Some(mut turn), _) => {
            if let Some(cause) = hold(&record, &requests, moving) {
                turn.next = Move::Wait(cause);
            }
            keep_waiting_for_new_pods(cluster, observed, &mut record);
            if let Move::Replace(replacement) = &turn.next {
                let up = replacement.pods.iter().filter(|pod| pod.ready);
                record.restarting.extend(up.map(|pod| pod.name.clone()));
            }
            Stage::Rolling(turn)
        }
        (None, None) => Stage::Starting,
        (None, Some(store)) => {
            in_force = Some(record.target.image.clone());
            let upgrade = store.upgrade();
            record.finalized |= upgrade.finalized;
            // Someone who has just asked for another image does not want this one made final.
            let ask = driver.is_some_and(|driver| {
                driver.spec.finalize == Finalize::Automatic
                    && !driver.spec.paused
                    && driver.spec.image == record.target.image
            });
            match record.finalized {
                true => Stage::Settled,
                false if ask || upgrade.requested => Stage::Finalizing { ask, waiting_for: upgrade.waiting_for },
                false => Stage::AwaitingFinalization,
            }
        }
    };
    Rollout { record, in_force, requests, stage }
}

/// A pod is asked about only while it is new or in the record. One that was down before it was replaced is not in the
/// record yet.
fn keep_waiting_for_new_pods(cluster: &OzoneCluster, observed: &Observed, record: &mut RolloutStatus) {
    for pod in observed.pods.iter().filter(|pod| observed.unreached.contains_key(&pod.name)) {
        let is_current = pod.revision == manifests::revision(cluster, pod.role, &record.target.image);
        if is_current && !record.restarting.contains(&pod.name) {
            record.restarting.push(pod.name.clone());
        }
    }
}

/// Why no pod may be touched now.
fn hold(record: &RolloutStatus, requests: &[Request], moving: bool) -> Option<Cause> {
    if record.paused {
        return Some(Cause::new(
            PAUSED,
            "No pod is replaced until a ClusterUpgrade for this cluster has `paused: false`",
        ));
    }
    // Whoever asked for the target no longer wants it, even if what they ask for now is mistyped.
    let undecided = requests.iter().find(|request| match request.standing {
        Standing::Checking => true,
        Standing::Refused => moving && request.upgrade == record.target.upgrade,
        Standing::Queued => false,
    });
    if let Some(request) = undecided {
        return Some(request.cause.clone());
    }
    // Someone may have finalized by hand just as a rollback began.
    let too_old = target::fits(record.target.versions?, record).err()?;
    Some(Cause::new(HALTED, format!("{} {}", record.target.image, too_old.message)))
}

impl Rollout {
    pub fn turn(&self) -> Option<&Turn> {
        if let Stage::Rolling(turn) = &self.stage { Some(turn) } else { None }
    }

    pub fn replacement(&self) -> Option<&Replacement> {
        if let Move::Replace(replacement) = &self.turn()?.next { Some(replacement) } else { None }
    }

    /// The request of the ClusterUpgrade with this uid, or with `None` of `spec.image`.
    pub fn request(&self, upgrade: Option<&str>) -> Option<&Request> {
        self.requests.iter().find(|request| request.upgrade.as_deref() == upgrade)
    }

    /// The images whose check pods should exist.
    pub fn checks(&self) -> impl Iterator<Item = &str> {
        self.requests.iter().filter(|request| request.standing != Standing::Queued).map(|request| &*request.image)
    }

    /// Whether the next step may wait for the store, of which no watch tells.
    pub fn is_busy(&self) -> bool {
        matches!(self.stage, Stage::Rolling(_) | Stage::Finalizing { .. })
    }
}

impl Turn {
    pub fn cause(&self) -> Cause {
        match &self.next {
            Move::Wait(cause) => cause.clone(),
            Move::Replace(replacement) => Cause::new(ROLLING_OUT, format!("Replacing {}", replacement.names())),
            Move::Template | Move::Ask(_) => Cause::new(ROLLING_OUT, format!("Starting on the pods of {}", self.role)),
        }
    }
}

impl Replacement {
    pub fn names(&self) -> String {
        self.pods.iter().map(|pod| pod.name.as_str()).collect::<Vec<_>>().join(", ")
    }

    pub fn warning(&self) -> Option<Cause> {
        let reason = self.downtime.as_ref()?;
        Some(Cause::new("Downtime", format!("Replacing {} costs downtime: {reason}", self.names())))
    }
}
