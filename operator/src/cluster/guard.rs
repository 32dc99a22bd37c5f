//! Detects the states in which acting on a spec could harm data, or objects that belong to someone else.

use ozone_core::settings::Settings;

use super::manifests::Kind;
use super::observed::ObservedCluster;
use crate::names::CLUSTER_LABEL;
use crate::resources::OzoneCluster;
use crate::runtime::conditions::Cause;
use crate::store::identity::Identity;

pub const AWAITING_RESTORE: &str = "AwaitingRestore";

pub fn settings(cluster: &OzoneCluster) -> Result<Settings, Cause> {
    let invalid = |message: String| Cause::new("InvalidSettings", format!("spec.settings: {message}"));
    let settings = &cluster.spec.settings;
    if let Some(name) = settings.keys().find(|name| name.contains([',', '=', '\n', '\r'])) {
        return Err(invalid(format!("there is no setting `{}`", name.escape_default())));
    }
    // The schema's pattern checks only the values that are strings.
    if let Some((name, _)) = settings.iter().find(|(_, value)| value.starts_with(['[', '{'])) {
        return Err(invalid(format!("the setting {name} takes one value, and not a list or a map")));
    }
    Settings::parse(&cluster.spec.settings_text()).map_err(|error| invalid(error.to_string()))
}

/// Fails if an object that does not belong to this cluster has one of the names that the cluster needs.
pub fn check_names_are_free(cluster: &OzoneCluster, observed: &ObservedCluster) -> Result<(), Cause> {
    let ours = cluster.names().cluster;
    // A route in the way holds up nothing else, so the chores report it.
    let mut needed = observed.objects.iter().filter(|((kind, _), _)| !Kind::ROUTES.contains(kind));
    match needed.find(|(_, live)| live["metadata"]["labels"][CLUSTER_LABEL] != ours) {
        Some(((kind, name), _)) => Err(Cause::new(
            "NameTaken",
            format!("the {kind} {name} exists and is not of this cluster: delete it, or name the cluster otherwise"),
        )),
        None => Ok(()),
    }
}

/// The cluster's identity, or `None` if it is safe to make a new one.
pub fn identity(cluster: &OzoneCluster, observed: &ObservedCluster) -> Result<Option<Identity>, Cause> {
    let names = cluster.names();
    let secret_name = names.identity_secret();
    let has_workloads = observed.objects.keys().any(|(kind, _)| *kind == Kind::StatefulSet);
    let Some(secret) = &observed.identity else {
        if let Some(restore) = &observed.restore {
            let message = format!("waiting for the OzoneRestore {restore} to bring back the Secret {secret_name}");
            return Err(Cause::new(AWAITING_RESTORE, message));
        }
        // Claims that were made by hand may be for a new cluster. A process refuses a volume of another cluster.
        if observed.claims.iter().all(|claim| claim.unlabelled) && !has_workloads {
            return Ok(None);
        }
        let message = format!(
            "the Secret {secret_name} is gone, and the volumes are of no use without it: restore it, or apply an \
             OzoneRestore; or, to start empty, delete this OzoneCluster and the claims labelled {}",
            names.selector()
        );
        return Err(Cause::new("IdentityLost", message));
    };

    let owners = secret.metadata.owner_references.iter().flatten();
    if owners
        .filter(|owner| owner.kind == "OzoneCluster")
        .any(|owner| Some(&owner.uid) != cluster.metadata.uid.as_ref())
    {
        return Err(Cause::new("AwaitingDeletion", "an earlier cluster of this name is still being deleted"));
    }
    let identity = Identity::read(secret).map_err(|error| Cause::new("IdentityInvalid", error.to_string()))?;
    if !identity.bootstrap && observed.claims.is_empty() {
        let message = format!(
            "this cluster has run before, and its volume claims are gone: restore them; or, to start empty, delete \
             this OzoneCluster and the Secret {secret_name}"
        );
        return Err(Cause::new("VolumesLost", message));
    }
    check_volumes_are_kept(cluster, observed)?;
    Ok(Some(identity))
}

/// Fails if no pod of the spec would mount one of the cluster's claims. The schema refuses the changes that lead to
/// this, but cannot catch them when the OzoneCluster is deleted and applied again.
fn check_volumes_are_kept(cluster: &OzoneCluster, observed: &ObservedCluster) -> Result<(), Cause> {
    let mut claims = observed.claims.iter().filter(|claim| !claim.terminating);
    match claims.find(|claim| cluster.pod_sets().all(|set| claim.ordinal(set).is_none())) {
        Some(claim) => Err(Cause::new(
            "VolumesChanged",
            format!(
                "the claim {} may hold data, and no pod would mount it: give the spec its earlier layout, pools and \
                 number of volumes",
                claim.name
            ),
        )),
        None => Ok(()),
    }
}
