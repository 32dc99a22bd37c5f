//! Datanodes and their volumes, the Raft groups, the other nodes, and their versions.

use askama::Template;
use ozone_proto::Role;
use serde::Serialize;

use crate::cluster::nodes::{Node, NodeState};
use crate::cluster::upgrade::Upgrade;
use crate::units::{Count, Moment};
use crate::web::page::{Ask, Page, Pager, Problem};

#[derive(Template, Serialize)]
#[template(path = "nodes.html")]
pub struct Nodes {
    observed_at: Moment,
    /// Why the lists may be incomplete.
    unknown: Option<String>,
    scm: Vec<Node>,
    om: Vec<Node>,
    datanodes: Vec<Node>,
    /// Of the datanodes.
    #[serde(flatten)]
    pager: Pager,
    others: Vec<Node>,
    upgrade: Upgrade,
}

impl Page for Nodes {
    fn title(&self) -> String {
        "Nodes".to_owned()
    }
}

/// `dn-2` comes before `dn-10`.
fn order(name: &str) -> (usize, &str) {
    (name.len(), name)
}

pub async fn show(ask: Ask) -> Result<Nodes, Problem> {
    let (seen, limit, after) = (ask.recon().known().observation, ask.limit()?, order(ask.query.get("after")));
    let mut rest: Vec<_> = seen.of(Role::Datanode).filter(|node| order(&node.name) > after).collect();
    rest.sort_by_key(|node| order(&node.name));
    Ok(Nodes {
        observed_at: seen.at,
        unknown: seen.blind.clone(),
        scm: seen.of(Role::Scm).cloned().collect(),
        om: seen.of(Role::Om).cloned().collect(),
        datanodes: rest.iter().take(limit).copied().cloned().collect(),
        pager: ask.pager((rest.len() > limit).then(|| &rest[limit - 1].name)),
        others: seen.of(Role::Gateway).chain(seen.of(Role::Recon)).cloned().collect(),
        upgrade: seen.upgrade.clone(),
    })
}
