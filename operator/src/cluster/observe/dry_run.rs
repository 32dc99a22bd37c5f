//! Asks the API server whether it would accept a pod. It checks a pod against limits, quotas and policies that it does
//! not apply to the pod's workload.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Pod;
use kube::api::{Patch, PatchParams};
use serde_json::Value;

use crate::cluster::manifests;
use crate::cluster::observed::ObservedCluster;
use crate::cluster::observed::pods::PodView;
use crate::names::MANAGER;
use crate::quantity::parse_quantity;
use crate::resources::{OzoneCluster, PodSet};
use crate::runtime::context::{Context, api_message};

/// Why the API server refuses the pod of this template, or `None` if it accepts it. `replaced` is the pod that would be
/// deleted first.
pub async fn pod_refusal(
    context: &Context,
    set: PodSet<'_>,
    template: &Value,
    replaced: Option<&PodView>,
) -> Option<String> {
    let name = format!("{}-trial", set.workload());
    let pod = manifests::pod_from_template(set, template, &name);
    let params = PatchParams::apply(MANAGER).validation_strict().dry_run();
    let pods = context.api::<Pod>(set.cluster.names().namespace);
    let message = api_message(pods.patch(&name, &params, &Patch::Apply(pod)).await.err()?);
    let fits_in_its_place = replaced.is_some_and(|old| fits_quota_without(&message, &old.resources) == Some(true));
    (!fits_in_its_place).then_some(message)
}

/// The refusal of each workload that has fewer pods than it should, by the workload's name.
pub async fn refusals_of_missing_pods(
    context: &Context,
    cluster: &OzoneCluster,
    observed: &ObservedCluster,
) -> BTreeMap<String, String> {
    let mut refusals = BTreeMap::new();
    for set in cluster.workloads().filter(|set| observed.pods_in(*set).count() < set.active_ordinals().count()) {
        if let Some(template) = observed.workload(set).and_then(manifests::applied_template)
            && let Some(why) = pod_refusal(context, set, &template, None).await
        {
            refusals.insert(set.workload(), why);
        }
    }
    refusals
}

/// Whether a pod that a quota refused would fit once `freed` is given back. The dry run counts the old pod too. Returns
/// `None` if the message is not a quota's.
fn fits_quota_without(message: &str, freed: &BTreeMap<String, f64>) -> Option<bool> {
    let (requested, rest) =
        message.split_once("exceeded quota: ")?.1.split_once("requested: ")?.1.split_once(", used: ")?;
    let (used, limited) = rest.split_once(", limited: ")?;
    let amounts = |list: &str| -> Option<BTreeMap<String, f64>> {
        let pairs = list.split(',').map(|pair| pair.split_once('='));
        pairs.map(|pair| pair.and_then(|(name, amount)| Some((name.to_owned(), parse_quantity(amount)?)))).collect()
    };
    let used = amounts(used)?;
    let limited = amounts(limited)?;
    for (name, requested) in amounts(requested)? {
        let freed = match name.as_str() {
            "pods" | "count/pods" => Some(&1.0),
            _ => freed.get(&name).or_else(|| freed.get(&format!("requests.{name}"))),
        };
        // The tolerance absorbs the rounding of fractions of a core.
        if used.get(&name)? - freed.unwrap_or(&0.0) + requested > limited.get(&name)? + 1e-6 {
            return Some(false);
        }
    }
    Some(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_must_have_room_for_the_new_pod_only_once_the_old_one_is_gone() {
        let freed = [("limits.memory".to_owned(), 2f64.powi(30)), ("requests.cpu".to_owned(), 0.1)].into();
        for (requested, used, limited, fits) in [
            ("limits.memory=1Gi", "limits.memory=3Gi", "limits.memory=3Gi", true),
            ("limits.memory=2Gi", "limits.memory=3Gi", "limits.memory=3Gi", false),
            ("cpu=100m,pods=1", "cpu=300m,pods=9", "cpu=300m,pods=9", true),
            ("cpu=200m,pods=1", "cpu=300m,pods=9", "cpu=300m,pods=9", false),
            ("pods=1", "pods=9", "pods=0", false),
        ] {
            let message = format!(
                "pods \"a\" is forbidden: exceeded quota: team, requested: {requested}, used: {used}, limited: {limited}"
            );
            assert_eq!(fits_quota_without(&message, &freed), Some(fits), "{message}");
        }
        assert_eq!(fits_quota_without("maximum memory usage per Container is 1Gi", &freed), None);
    }
}
