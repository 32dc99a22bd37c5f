//! What a pass needs to know about a volume claim.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use crate::names::CLUSTER_LABEL;
use crate::quantity::parse_quantity;
use crate::resources::PodSet;

/// The annotation that marks a claim whose size the operator has raised. It leaves other expansions alone.
pub const EXPANDED: &str = "ozone-rs.dev/expanded";
/// The annotation that marks a claim that was made by hand.
pub const ADOPTED: &str = "ozone-rs.dev/adopted";

/// A summary of a PersistentVolumeClaim.
#[derive(Clone, Debug, Default)]
pub struct Claim {
    /// The claim's name, which has the form `VOLUME-POD`.
    pub name: String,
    pub uid: String,
    pub created_at: Option<Timestamp>,
    pub terminating: bool,
    /// Whether the claim lacks the cluster's labels, as one that was made by hand does.
    pub unlabelled: bool,
    pub expanded: bool,
    /// Whether a template made the claim and it has no volume yet, so that deleting it loses nothing.
    pub blank: bool,
    /// The PersistentVolume that the claim is or was bound to.
    pub volume: Option<String>,
    pub owners: Vec<OwnerReference>,
    pub requested_bytes: f64,
    /// The actual size, or `None` until the claim is bound.
    pub capacity_bytes: Option<f64>,
}

impl Claim {
    pub fn of(claim: &PersistentVolumeClaim) -> Self {
        let size = |amounts: Option<&BTreeMap<String, Quantity>>| parse_quantity(&amounts?.get("storage")?.0);
        let requests = claim.spec.as_ref().and_then(|spec| spec.resources.as_ref()?.requests.as_ref());
        let spec = claim.spec.clone().unwrap_or_default();
        let has_source = spec.selector.is_some() || spec.data_source.is_some() || spec.data_source_ref.is_some();
        let is_made_by_hand = !claim.labels().contains_key(CLUSTER_LABEL) || claim.annotations().contains_key(ADOPTED);
        let phase = claim.status.as_ref().and_then(|status| status.phase.as_deref());
        Self {
            name: claim.name_any(),
            uid: claim.uid().unwrap_or_default(),
            created_at: claim.creation_timestamp().map(|time| time.0),
            unlabelled: !claim.labels().contains_key(CLUSTER_LABEL),
            expanded: claim.annotations().contains_key(EXPANDED),
            blank: spec.volume_name.is_none() && !has_source && !is_made_by_hand,
            volume: spec.volume_name.filter(|_| matches!(phase, Some("Bound" | "Lost"))),
            terminating: claim.metadata.deletion_timestamp.is_some(),
            owners: claim.owner_references().to_vec(),
            requested_bytes: size(requests).unwrap_or_default(),
            capacity_bytes: size(claim.status.as_ref().and_then(|status| status.capacity.as_ref())),
        }
    }

    pub fn pod_name(&self) -> &str {
        self.name.split_once('-').map_or("", |(_, pod)| pod)
    }

    /// The ordinal of the claim's pod, or `None` if the claim is another set's or is being deleted.
    pub fn ordinal(&self, set: PodSet<'_>) -> Option<u16> {
        set.ordinal_of_claim(&self.name).filter(|_| !self.terminating)
    }
}
