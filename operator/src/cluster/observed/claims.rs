//! What a pass needs to know about a volume claim.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::ResourceExt;

use crate::names::{Names, Role};
use crate::quantity::parse_quantity;

/// A summary of a PersistentVolumeClaim.
#[derive(Clone, Debug, Default)]
pub struct Claim {
    /// The claim's name, which has the form `VOLUME-POD`.
    pub name: String,
    pub terminating: bool,
    pub owners: Vec<OwnerReference>,
    pub requested_bytes: f64,
    /// The actual size, or `None` until the claim is bound.
    pub capacity_bytes: Option<f64>,
}

impl Claim {
    pub fn of(claim: &PersistentVolumeClaim) -> Self {
        let size = |amounts: Option<&BTreeMap<String, Quantity>>| parse_quantity(&amounts?.get("storage")?.0);
        let requests = claim.spec.as_ref().and_then(|spec| spec.resources.as_ref()?.requests.as_ref());
        Self {
            name: claim.name_any(),
            terminating: claim.metadata.deletion_timestamp.is_some(),
            owners: claim.owner_references().to_vec(),
            requested_bytes: size(requests).unwrap_or_default(),
            capacity_bytes: size(claim.status.as_ref().and_then(|status| status.capacity.as_ref())),
        }
    }

    pub fn volume(&self) -> &str {
        self.name.split('-').next().unwrap_or_default()
    }

    /// The ordinal of the claim's pod, or `None` if that pod has another role or the claim is being deleted.
    pub fn ordinal(&self, names: Names<'_>, role: Role) -> Option<u16> {
        names.ordinal(role, self.name.split_once('-')?.1).filter(|_| !self.terminating)
    }
}
