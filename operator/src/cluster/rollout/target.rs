//! Decides which image the pods should run. An image is asked for by changing it, in a ClusterUpgrade or in the
//! OzoneCluster, so a manifest that is merely applied again asks for nothing.

use kube::ResourceExt;
use ozone_client::ClusterStatus;
use ozone_proto::Role;

use crate::cluster::manifests::{self, TARGET};
use crate::cluster::observed::Observed;
use crate::cluster::observed::image_check::Finding;
use crate::resources::{ClusterUpgrade, FormatVersions, OzoneCluster, RolloutStatus, Target};
use crate::runtime::conditions::Cause;

pub const QUEUED: &str = "Queued";
pub const CHECKING_IMAGE: &str = "CheckingImage";
const MAX_CHECKS: usize = 4;

/// An image that has been asked for, and is not the target yet.
#[derive(Debug)]
pub struct Request {
    /// The ClusterUpgrade's uid, or `None` for `spec.image`.
    pub upgrade: Option<String>,
    pub image: String,
    pub standing: Standing,
    pub cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    Queued,
    Checking,
    Refused,
}

/// The record that the last pass left, or else the best start for one.
pub fn recall(cluster: &OzoneCluster, observed: &Observed) -> RolloutStatus {
    let status = cluster.status.clone().unwrap_or_default();
    let mut record = status.rollout.unwrap_or_else(|| {
        // An OzoneCluster that is deleted and applied again has lost its status, but not its Secret.
        let kept = observed.identity.as_ref().and_then(|secret| secret.annotations().get(TARGET));
        let image = status.image.unwrap_or_else(|| cluster.spec.image.clone());
        let first = Target { spec_image: image.clone(), image, ..Target::default() };
        let target = kept.and_then(|text| serde_json::from_str(text).ok()).unwrap_or(first);
        RolloutStatus { target, ..RolloutStatus::default() }
    });
    if let Ok(store) = &observed.store {
        record.data_versions = Some(data_versions(store, record.data_versions.unwrap_or(FormatVersions::FIRST)));
    }
    record
}

/// A finalization that has only been asked for counts, since it cannot be called off.
fn data_versions(store: &ClusterStatus, known: FormatVersions) -> FormatVersions {
    let asked = store.finalization.unwrap_or_default();
    let apparent = |role| {
        let members = store.nodes.iter().filter(|node| node.role == role);
        members.filter_map(|node| Some(node.versions?.apparent)).max().unwrap_or(0)
    };
    FormatVersions {
        hdds: known.hdds.max(asked.hdds).max(apparent(Role::Scm)),
        om: known.om.max(asked.om).max(apparent(Role::Om)),
    }
}

pub fn driver<'a>(target: &Target, observed: &'a Observed) -> Option<&'a ClusterUpgrade> {
    observed.upgrades.iter().find(|upgrade| target.upgrade.is_some() && upgrade.metadata.uid == target.upgrade)
}

/// Makes the first acceptable request the target, and returns those that are left.
pub fn choose(cluster: &OzoneCluster, observed: &Observed, record: &mut RolloutStatus) -> Vec<Request> {
    let mut left: Vec<Request> = Vec::new();
    for (upgrade, image) in asked(cluster, observed, &mut record.target) {
        if upgrade.is_none() && image == record.target.spec_image {
            continue;
        }
        let busy = driver(&record.target, observed).filter(|_| !record.finalized && upgrade != record.target.upgrade);
        let queued = |behind: String| (Standing::Queued, Cause::new(QUEUED, format!("{image} waits for {behind}")));
        let (standing, cause) = if upgrade.is_none() && image == record.target.image {
            record.target.spec_image = image;
            continue;
        } else if let Some(busy) = busy {
            queued(format!("the ClusterUpgrade {} to complete, or to be deleted", busy.name_any()))
        } else if left.len() >= MAX_CHECKS || left.iter().any(|earlier| earlier.standing == Standing::Checking) {
            queued("the checks of other images".to_owned())
        } else {
            match consider(cluster, observed, record, &image) {
                Ok(()) => {
                    let target = &mut record.target;
                    // Also for a ClusterUpgrade, or a `spec.image` that it overtook would undo it later.
                    target.spec_image.clone_from(&cluster.spec.image);
                    target.upgrade_images.extend(upgrade.clone().map(|uid| (uid, image)));
                    target.upgrade = upgrade;
                    record.paused = false;
                    continue;
                }
                Err(outcome) => outcome,
            }
        };
        left.push(Request { upgrade, image, standing, cause });
    }
    left
}

/// Who asks for which image: the ClusterUpgrade that set the target, the others from the oldest, and the spec.
fn asked(cluster: &OzoneCluster, observed: &Observed, target: &mut Target) -> Vec<(Option<String>, String)> {
    let mut upgrades: Vec<_> = observed.upgrades.iter().collect();
    upgrades.sort_by_key(|upgrade| (upgrade.uid() != target.upgrade, upgrade.creation_timestamp(), upgrade.name_any()));
    let mut asked: Vec<_> = upgrades.into_iter().map(|upgrade| (upgrade.uid(), upgrade.spec.image.clone())).collect();
    target.upgrade_images.retain(|uid, image| asked.contains(&(Some(uid.clone()), image.clone())));
    asked.retain(|(uid, _)| uid.as_ref().is_some_and(|uid| !target.upgrade_images.contains_key(uid)));
    asked.push((None, cluster.spec.image.clone()));
    asked
}

/// Moves the target to `image`, unless that must wait or is refused.
fn consider(
    cluster: &OzoneCluster,
    observed: &Observed,
    record: &mut RolloutStatus,
    image: &str,
) -> Result<(), (Standing, Cause)> {
    if image == record.target.image {
        return Ok(());
    }
    let refused = |cause: Cause| {
        (Standing::Refused, Cause::new(cause.reason, format!("Nothing was changed: {image} {}", cause.message)))
    };
    let versions = match observed.checks.get(&manifests::check_name(cluster, image)) {
        Some(Finding::Versions(versions)) => *versions,
        Some(Finding::Failed(cause)) => return Err(refused(cause.clone())),
        unfinished => {
            let mut message = format!("Running {image} once, to learn its versions");
            if let Some(Finding::NotYet(Some(trouble))) = unfinished {
                message = format!("{message}; the pod {trouble}");
            }
            return Err((Standing::Checking, Cause::new(CHECKING_IMAGE, message)));
        }
    };
    fits(versions, record).map_err(refused)?;
    let in_force = cluster.status.as_ref().and_then(|status| status.image.as_deref());
    let target = &mut record.target;
    target.rollback = match goes_back(versions, target, observed).map_err(refused)? {
        Some(goes_back) => goes_back,
        None if target.previous_image.as_deref() == Some(image) => !target.rollback,
        None => in_force == Some(image),
    };
    target.previous_image = Some(std::mem::replace(&mut target.image, image.to_owned()));
    target.versions = Some(versions);
    record.finalized = false;
    Ok(())
}

pub fn fits(versions: FormatVersions, record: &RolloutStatus) -> Result<(), Cause> {
    let data = record.data_versions.unwrap_or(FormatVersions::FIRST);
    if versions.covers(data) {
        return Ok(());
    }
    let message = format!("has the versions {versions}, and the store is finalized at {data}: there is no way back");
    Err(Cause::new("ImageTooOld", message))
}

/// Whether `new` is older than what runs. `None` if the versions are the same.
fn goes_back(new: FormatVersions, target: &Target, observed: &Observed) -> Result<Option<bool>, Cause> {
    let nodes = observed.store.iter().flat_map(|store| &store.nodes).filter(|node| node.up);
    let running = nodes.filter_map(|node| match node.role {
        Role::Scm | Role::Datanode => Some(new.hdds.cmp(&node.versions?.software)),
        Role::Om => Some(new.om.cmp(&node.versions?.software)),
        _ => None,
    });
    // A pod that crashes on the present target reports no version.
    let aimed_at = target.versions.into_iter().flat_map(|old| [new.hdds.cmp(&old.hdds), new.om.cmp(&old.om)]);
    let steps: Vec<_> = running.chain(aimed_at).collect();
    match (steps.iter().any(|step| step.is_lt()), steps.iter().any(|step| step.is_gt())) {
        // Neither order would keep every server at least as new as its clients.
        (true, true) => Err(Cause::new(
            "VersionsCross",
            format!("has the versions {new}, newer than some pods' and older than others': roll back first"),
        )),
        (false, false) => Ok(None),
        (older, _) => Ok(Some(older)),
    }
}
