//! Decides a rollout's next step, as a pure function of the observed state and of the record in the status.

mod target;
mod turn;

pub use self::target::{CHECKING_IMAGE, ImageRequest, QUEUED, RequestState};
pub use self::turn::{Answers, HALTED, ROLLING_OUT, Replacement, RolloutStep, Turn};
use super::manifests::Revision;
use super::observed::ObservedCluster;
use super::observed::pods::PodView;
use crate::names::Role;
use crate::resources::{Finalize, OzoneCluster, RolloutStatus};
use crate::runtime::conditions::Cause;

pub const PAUSED: &str = "Paused";

/// What one pass has decided about the rollout.
#[derive(Debug)]
pub struct Rollout {
    /// The rollout's record in the status. It must be stored before a pod is stopped.
    pub record: RolloutStatus,
    /// The latest image on which every pod has run, which becomes `status.image`.
    pub in_force: Option<String>,
    pub requests: Vec<ImageRequest>,
    pub stage: Stage,
}

/// How far the rollout has come.
#[derive(Debug)]
pub enum Stage {
    Rolling(Turn),
    /// No pod is left to replace, and the store does not take writes yet.
    Starting,
    AwaitingFinalization,
    /// The store is finalizing, and `waiting_for` lists what it waits for. `ask` is whether the operator should request
    /// the finalization.
    Finalizing {
        ask: bool,
        waiting_for: Vec<String>,
    },
    Settled,
}

pub fn decide(cluster: &OzoneCluster, observed: &ObservedCluster, answers: &Answers) -> Rollout {
    let mut record = target::load_rollout_status(cluster, observed);
    let requests = target::choose(cluster, observed, &mut record);
    let is_ready = |name: &String| observed.pods.iter().any(|pod| pod.name == *name && pod.ready);
    record.restarting.retain(|name| !is_ready(name) || observed.unreached.contains_key(name));
    let is_active = |name: &str| cluster.pod_sets().any(|set| set.active_ordinals().any(|at| set.node(at) == name));
    record.restarting.retain(|name| is_active(name));
    let mut in_force = cluster.status.as_ref().and_then(|status| status.image.clone());
    let image_is_changing = in_force.as_ref().is_some_and(|image| *image != record.target.image);

    let turn = turn::turn(cluster, observed, &record, image_is_changing, answers);
    let owner = target::owning_upgrade(&record.target, observed);
    record.paused = owner.map_or(record.paused && turn.is_some() && !record.finalized, |owner| owner.spec.paused);
    let serving = observed.store.as_ref().ok().filter(|store| store.writable && observed.is_up(cluster, Role::Gateway));
    let stage = match (turn, serving) {
        (Some(mut turn), _) => {
            if let Some(cause) = reason_to_hold(&record, &requests, image_is_changing) {
                turn.next = RolloutStep::Wait(cause);
            }
            keep_waiting_for_new_pods(cluster, observed, &mut record);
            if let RolloutStep::Replace(replacement) = &turn.next {
                let up = replacement.stopped(observed).filter(|pod| pod.ready);
                let new: Vec<_> =
                    up.map(|pod| pod.name.clone()).filter(|name| !record.restarting.contains(name)).collect();
                record.restarting.extend(new);
            }
            Stage::Rolling(turn)
        }
        (None, None) => Stage::Starting,
        (None, Some(store)) => {
            in_force = Some(record.target.image.clone());
            let upgrade = store.upgrade();
            record.finalized |= upgrade.finalized;
            // An upgrade whose image has just been edited must not finalize the previous image.
            let ask = owner.is_some_and(|owner| {
                owner.spec.finalize == Finalize::Automatic
                    && !owner.spec.paused
                    && owner.spec.image == record.target.image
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

/// Adds the rollout's new pods that are not yet reached to `record.restarting`, so that the rollout keeps waiting for
/// them. Reachability is checked only for recently started pods and for those in that list. A pod that was already down
/// when it was replaced is not in the list, so it would otherwise soon be forgotten.
fn keep_waiting_for_new_pods(cluster: &OzoneCluster, observed: &ObservedCluster, record: &mut RolloutStatus) {
    for pod in observed.pods.iter().filter(|pod| observed.unreached.contains_key(&pod.name)) {
        let set = cluster.find_pod_set(pod.role, pod.pool.as_deref());
        let is_current = set.is_some_and(|set| pod.revision == Revision::wanted(set, &record.target.image));
        if is_current && !record.restarting.contains(&pod.name) {
            record.restarting.push(pod.name.clone());
        }
    }
}

/// Why no pod may be replaced now, if there is such a reason.
fn reason_to_hold(record: &RolloutStatus, requests: &[ImageRequest], image_is_changing: bool) -> Option<Cause> {
    if record.paused {
        return Some(Cause::new(
            PAUSED,
            "No pod is replaced until a ClusterUpgrade for this cluster has `paused: false`",
        ));
    }
    // Wait while a request for another image is pending. The request shows that the user no longer wants the current
    // target, even if the new image turns out to be mistyped.
    let undecided = requests.iter().find(|request| match request.state {
        RequestState::Checking => true,
        RequestState::Refused => image_is_changing && request.upgrade == record.target.upgrade,
        RequestState::Queued => false,
    });
    if let Some(request) = undecided {
        return Some(request.cause.clone());
    }
    // Someone may have finalized by hand just as a rollback began.
    let too_old = target::check_can_open_data(record.target.versions?, record).err()?;
    Some(Cause::new(HALTED, format!("{} {}", record.target.image, too_old.message)))
}

impl Rollout {
    pub fn turn(&self) -> Option<&Turn> {
        if let Stage::Rolling(turn) = &self.stage { Some(turn) } else { None }
    }

    pub fn replacement(&self) -> Option<&Replacement> {
        if let RolloutStep::Replace(replacement) = &self.turn()?.next { Some(replacement) } else { None }
    }

    /// The request of the ClusterUpgrade with this uid. `None` selects the request of `spec.image`.
    pub fn request(&self, upgrade: Option<&str>) -> Option<&ImageRequest> {
        self.requests.iter().find(|request| request.upgrade.as_deref() == upgrade)
    }

    /// The images whose check pods should exist.
    pub fn checks(&self) -> impl Iterator<Item = &str> {
        self.requests.iter().filter(|request| request.state != RequestState::Queued).map(|request| &*request.image)
    }

    /// Whether the next step may be waiting for the store, whose changes only polling can detect.
    pub fn is_busy(&self) -> bool {
        matches!(self.stage, Stage::Rolling(_) | Stage::Finalizing { .. })
    }
}

impl Turn {
    pub fn cause(&self) -> Cause {
        match &self.next {
            RolloutStep::Wait(cause) => cause.clone(),
            RolloutStep::Replace(replacement) => Cause::new(ROLLING_OUT, format!("Replacing {}", replacement.names())),
            RolloutStep::ApplyTemplate | RolloutStep::AskOkToStop(_) => {
                Cause::new(ROLLING_OUT, format!("Starting on the pods of {}", self.role))
            }
        }
    }
}

impl Replacement {
    /// The processes that the replacement stops. Deleting a combined pod stops those of the other roles too.
    fn stopped<'a>(&'a self, observed: &'a ObservedCluster) -> impl Iterator<Item = &'a PodView> {
        self.pods.iter().flat_map(move |replaced| {
            let views = observed.views_of(&replaced.pod_name);
            views.filter(move |view| self.in_place_image.is_none() || view.role == replaced.role)
        })
    }

    pub fn names(&self) -> String {
        self.pods.iter().map(|pod| pod.name.as_str()).collect::<Vec<_>>().join(", ")
    }

    pub fn warning(&self) -> Option<Cause> {
        let reason = self.downtime.as_ref()?;
        Some(Cause::new("Downtime", format!("Replacing {} costs downtime: {reason}", self.names())))
    }
}
