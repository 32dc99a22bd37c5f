//! Finds out whether the pods that call a new pod reach it at its new IP address.
//!
//! The operator asks each calling pod to try the new address. Pods of release 0.1.0 cannot be asked: they find other
//! pods, and are found by them, only through DNS. When such a pod is involved, the new pod counts as reached once every
//! cached DNS answer with its old IP address has expired.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use k8s_openapi::jiff::Timestamp;
use ozone_client::ClusterStatus;
use ozone_core::addresses::{MAX_REACH_ADDRESSES, Reach};
use tokio::net::lookup_host;
use tokio::time::timeout;

use super::ops_port::{self, Answer};
use crate::cluster::manifests::Revision;
use crate::cluster::observed::pods::PodView;
use crate::names::{OPS_PORT, Role};
use crate::resources::OzoneCluster;

/// The time that a pod's IP address takes to get from its kubelet to the DNS server.
const PUBLISHING_TIME: Duration = Duration::from_secs(5);
const LOOKUP_LIMIT: Duration = Duration::from_secs(3);

/// A ready SCM, OM or datanode whose IP address is new.
struct NewPod<'a> {
    pod: &'a PodView,
    /// The `HOST:PORT` by which the others know it.
    address: String,
    /// Whether DNS returns the pod's new IP address, and every cached answer with the old one has expired.
    is_in_dns: bool,
}

/// A pod's answer to the question of whether it reaches the new pods.
enum ReachAnswer {
    /// The pod runs a release that cannot be asked, and that relies on DNS alone.
    UsesDns,
    /// The result of the pod's attempt to reach each address.
    Tried(BTreeMap<String, Reach>),
}

/// The new pods that are not known to be reached, by name, each with a sentence that says what is being waited for.
pub async fn unreached(
    cluster: &OzoneCluster,
    pods: &[PodView],
    store: Option<&ClusterStatus>,
    dns_cache_time: Duration,
) -> BTreeMap<String, String> {
    let restarting = cluster.status.iter().flat_map(|status| &status.rollout).flat_map(|record| &record.restarting);
    let is_restarting = |pod: &PodView| restarting.clone().any(|name| *name == pod.name);
    let cached_since = Timestamp::now().checked_sub(dns_cache_time + PUBLISHING_TIME).unwrap_or(Timestamp::MIN);
    let may_be_cached = |pod: &PodView| pod.ip_assigned_at.is_none_or(|at| at > cached_since);
    let has_just_turned_ready = |pod: &PodView| pod.readiness_changed_at.is_some_and(|at| at > cached_since);

    let servers = pods.iter().filter(|pod| pod.ready && pod.role.is_stateful() && !pod.assumed_reached);
    let mut new: Vec<_> =
        servers.filter(|pod| is_restarting(pod) || may_be_cached(pod) || has_just_turned_ready(pod)).collect();
    if new.is_empty() {
        return BTreeMap::new();
    }
    new.sort_by_key(|pod| !is_restarting(pod));
    let unasked = new.split_off(new.len().min(MAX_REACH_ADDRESSES));
    let new = join_all(new.into_iter().map(async |pod| {
        // The pools share a Service, so the first pool's addresses hold for all.
        let address = cluster.pod_set(pod.role).address(&pod.pod_name);
        NewPod { pod, is_in_dns: !may_be_cached(pod) && resolves_to(&address, pod).await, address }
    }))
    .await;

    let callers: Vec<_> = pods.iter().filter(|pod| is_caller(cluster, pod, store)).collect();
    let is_asked = |pod: &&PodView| is_caller(cluster, pod, store) || new.iter().any(|new| new.pod.name == pod.name);
    let path = format!("/reach/{}", new.iter().map(|new| new.address.as_str()).collect::<Vec<_>>().join(","));
    let answers = ops_port::ask_each(pods.iter().filter(is_asked), &path).await;
    let reports = answers.into_iter().filter_map(|(name, answer)| Some((name, report(answer)?))).collect();

    let judged = new.iter().filter_map(|new| Some((new.pod.name.clone(), why_unreached(new, &callers, &reports)?)));
    let queued = unasked.iter().map(|pod| (pod.name.clone(), format!("Waiting to ask who reaches {}", pod.name)));
    judged.chain(queued).collect()
}

async fn resolves_to(address: &str, pod: &PodView) -> bool {
    let Ok(Ok(mut found)) = timeout(LOOKUP_LIMIT, lookup_host(address)).await else { return false };
    found.any(|found| Some(found.ip()) == pod.address)
}

/// Whether a rollout waits for this pod to reach the new pods. It does if S3 requests depend on the pod's calls.
pub(in crate::cluster) fn is_caller(cluster: &OzoneCluster, pod: &PodView, store: Option<&ClusterStatus>) -> bool {
    // A bad spec change may have cut a pod off from the network. Waiting for that pod's answer would block the rollout
    // that reverts the change.
    let may_be_cut_off = cluster.status.iter().flat_map(|status| &status.rollout).any(|record| {
        let wanted =
            cluster.find_pod_set(pod.role, pod.pool.as_deref()).map(|set| Revision::wanted(set, &record.target.image));
        record.restarting.contains(&pod.name) && Some(&pod.revision) != wanted.as_ref()
    });
    let is_up = || store.is_none_or(|store| store.nodes.iter().any(|node| node.name == pod.name && node.up));
    pod.ready && !may_be_cut_off && pod.role != Role::Recon && (pod.role != Role::Datanode || is_up())
}

fn report(answer: Answer) -> Option<ReachAnswer> {
    match answer {
        Answer::Found(json) => serde_json::from_str(&json).ok().map(ReachAnswer::Tried),
        Answer::NotFound => Some(ReachAnswer::UsesDns),
    }
}

/// Why the new pod does not count as reached, or `None` if it does. A caller that does not answer has not reached it.
fn why_unreached(new: &NewPod<'_>, callers: &[&PodView], reports: &BTreeMap<String, ReachAnswer>) -> Option<String> {
    let name = &new.pod.name;
    let silence = |pod: &str| Some(format!("Waiting for {pod} to say, on port {OPS_PORT}, whether it reaches {name}"));
    let waiting_for_dns = |pod: &str| {
        (!new.is_in_dns)
            .then(|| format!("Waiting for DNS caches to get the new address of {name}, as {pod} relies on DNS"))
    };
    match reports.get(name) {
        None => return silence(name),
        Some(ReachAnswer::Tried(_)) if new.pod.advertises_ip => {}
        Some(_) => return waiting_for_dns(name),
    }
    let calls_it = |caller: &&&PodView| new.pod.role != Role::Om || matches!(caller.role, Role::Om | Role::Gateway);
    callers.iter().filter(calls_it).find_map(|caller| {
        let attempt = match reports.get(&caller.name) {
            Some(ReachAnswer::UsesDns) => return waiting_for_dns(&caller.name),
            Some(ReachAnswer::Tried(attempts)) => attempts.get(&new.address),
            None => None,
        };
        let why = match attempt {
            Some(Reach::Ip(ip)) if Some(*ip) == new.pod.address => return None,
            Some(Reach::Ip(ip)) => format!("it still goes to {ip}"),
            Some(Reach::Error(error)) => error.clone(),
            None => return silence(&caller.name),
        };
        Some(format!("Waiting until {} reaches {name}: {why}", caller.name))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::names::ROLE_LABEL;

    fn pod(role: Role) -> PodView {
        let metadata = json!({"name": role.name(), "resourceVersion": "1", "labels": {ROLE_LABEL: role.name()}});
        let pod = serde_json::from_value(json!({"metadata": metadata, "status": {"podIP": "192.0.2.2"}})).unwrap();
        PodView { advertises_ip: true, ..PodView::of(&pod, Timestamp::UNIX_EPOCH).remove(0) }
    }

    #[test]
    fn a_pod_is_reached_once_each_caller_says_so_or_has_had_the_time_to_find_it_in_dns() {
        // `answers` has one letter each for an SCM, a datanode, an OM and a gateway. The caller reaches the pod (r),
        // goes to its previous IP address (p), fails (f), runs the old release (o), or is silent (s).
        for (role, answers, is_in_dns, expected) in [
            (Role::Datanode, "rrrr", false, "reached"),
            (Role::Datanode, "rrrp", true, "until s3g reaches datanode: it still goes to 192.0.2.1"),
            (Role::Datanode, "frrr", true, "until scm reaches datanode: refused"),
            (Role::Datanode, "rrsr", true, "for om to say"),
            (Role::Datanode, "osoo", true, "for datanode to say"),
            (Role::Datanode, "rroo", false, "as om relies on DNS"),
            (Role::Datanode, "rroo", true, "reached"),
            (Role::Datanode, "rrof", true, "until s3g reaches"),
            (Role::Datanode, "foff", false, "as datanode relies on DNS"),
            (Role::Datanode, "foff", true, "reached"),
            (Role::Om, "ofrr", false, "reached"),
            (Role::Scm, "rfrr", false, "until datanode reaches scm"),
        ] {
            let pods = Role::SERVING.map(pod);
            let tried = |reach| Some(ReachAnswer::Tried([("new:1".to_owned(), reach)].into()));
            let reports = pods.iter().zip(answers.chars()).filter_map(|(pod, answer)| {
                let report = match answer {
                    'r' => tried(Reach::Ip([192, 0, 2, 2].into())),
                    'p' => tried(Reach::Ip([192, 0, 2, 1].into())),
                    'f' => tried(Reach::Error("refused".to_owned())),
                    'o' => Some(ReachAnswer::UsesDns),
                    _ => None,
                };
                Some((pod.name.clone(), report?))
            });
            let new = NewPod { pod: &pod(role), address: "new:1".to_owned(), is_in_dns };
            let found = why_unreached(&new, &pods.each_ref(), &reports.collect()).unwrap_or("reached".to_owned());
            assert!(found.contains(expected), "{role} {answers}: {found}");
        }
    }

    #[test]
    fn a_pod_whose_template_is_of_an_earlier_operator_is_found_by_dns_alone() {
        let pod = PodView { advertises_ip: false, ..pod(Role::Om) };
        let reports = [(pod.name.clone(), ReachAnswer::Tried(BTreeMap::new()))].into();
        for is_in_dns in [false, true] {
            let new = NewPod { pod: &pod, address: "new:1".to_owned(), is_in_dns };
            assert_eq!(why_unreached(&new, &[&pod], &reports).is_none(), is_in_dns);
        }
    }
}
