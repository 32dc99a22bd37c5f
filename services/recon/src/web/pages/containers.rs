//! The containers, one container's replicas, and the keys in it. Each is asked of the cluster when it is wanted.

use askama::Template;
use ozone_core::ids::ContainerId;
use ozone_scan::{ContainerKey, keys_in_container};
use serde::Serialize;

use crate::cluster::containers::{Condition, Container, Replica, next_page};
use crate::units::{Count, Size, visible, words};
use crate::web::page::{Ask, Page, Pager, Problem};

/// Pages of SCM's list that one request looks through.
const MAX_WALK_PAGES: usize = 50;
const ANY_TROUBLE: &str = "troubled";

#[derive(Template, Serialize)]
#[template(path = "containers.html")]
pub struct List {
    #[serde(skip)]
    show: String,
    /// Why the conditions cannot be relied on.
    unknown: Option<String>,
    containers: Vec<Container>,
    #[serde(flatten)]
    pager: Pager,
    /// Each condition, and how many containers have it.
    #[serde(skip)]
    counts: Vec<(&'static str, Count)>,
}

impl Page for List {
    fn title(&self) -> String {
        "Containers".to_owned()
    }

    fn refresh(&self) -> Option<String> {
        self.pager.go_on(self.containers.len())
    }
}

/// An SCM in safe mode has not heard from every datanode, so a sound container can look missing.
fn doubt(ask: &Ask) -> Option<String> {
    let seen = ask.recon().known().observation;
    seen.blind.clone().filter(|_| seen.containers.is_none())
}

pub async fn list(ask: Ask) -> Result<List, Problem> {
    let (limit, mut after, show) = (ask.limit()?, ask.after_number()?, ask.query.get("show").to_ascii_lowercase());
    let names = Condition::ALL.map(|condition| condition.name());
    if !(show.is_empty() || show == ANY_TROUBLE || names.contains(&show.as_str())) {
        return Err(Problem::bad_request(format!("`show` takes {ANY_TROUBLE}, {}.", names.join(", "))));
    }
    let wanted = |container: &Container| {
        show.is_empty() || container.conditions.iter().any(|condition| show == ANY_TROUBLE || show == condition.name())
    };
    let _turn = ask.console.walks.acquire().await;
    let (mut containers, mut next) = (Vec::new(), None);
    for _ in 0..MAX_WALK_PAGES {
        let page = next_page(ask.recon().cluster.scm(), &mut after).await?;
        next = (!page.is_empty()).then_some(after);
        containers.extend(page.into_iter().filter(wanted));
        if containers.len() > limit {
            containers.truncate(limit);
            next = containers.last().map(|container| container.id);
            break;
        } else if next.is_none() {
            break;
        }
    }
    let known = ask.recon().known();
    let counted = known.observation.containers.unwrap_or_default();
    let counts = Condition::ALL.map(|condition| (condition.name(), Count(known.census.count(condition, &counted))));
    Ok(List { show, unknown: doubt(&ask), containers, pager: ask.pager(next), counts: counts.into() })
}

#[derive(Template, Serialize)]
#[template(path = "container.html")]
pub struct Details {
    #[serde(flatten)]
    container: Container,
    unknown: Option<String>,
}

impl Details {
    /// Whether the replica's checksum is not the one that its writers, or else most replicas, agree on.
    fn is_odd(&self, replica: &Replica) -> bool {
        let roots = self.container.replicas.iter().filter_map(|replica| replica.checksum.as_ref());
        let votes = |root: &String| {
            (self.container.checksum.as_ref() == Some(root), roots.clone().filter(|other| *other == root).count())
        };
        replica.checksum.as_ref().is_some_and(|own| Some(own) != roots.clone().max_by_key(|root| votes(root)))
    }

    fn advice(&self) -> Option<&'static str> {
        let is_coded = self.container.erasure_code.is_some();
        Some(match self.container.conditions.first()? {
            Condition::Missing if is_coded => {
                "Too few indexes are on live datanodes. Bring back those that had the others, or restore its keys."
            }
            Condition::Unrepairable if is_coded => {
                "A stripe is damaged in more indexes than it has parity. Bring back any datanode that had this \
                 container, or write the objects that fail to read again."
            }
            Condition::Unreachable if is_coded => {
                "Too few of its datanodes answer. Its keys cannot be read until more do."
            }
            Condition::Missing => {
                "No live datanode holds this container. Bring back one that did, or restore its keys."
            }
            Condition::Unrepairable => {
                "A chunk is damaged in every replica. Bring back any datanode that had this container, or write the \
                 objects that fail to read again."
            }
            Condition::Unreachable => {
                "No datanode that holds this container answers. Its keys cannot be read until one does."
            }
            Condition::UnderReplicated => "SCM copies this container as soon as another datanode has room for it.",
            Condition::Damaged | Condition::Diverged => {
                "Reads use the good replicas. SCM repairs the others from them, unless scm.auto-reconcile is off."
            }
        })
    }

    fn can_be_reconciled(&self) -> bool {
        matches!(self.container.conditions.first(), Some(Condition::Damaged | Condition::Diverged))
    }
}

impl Page for Details {
    fn title(&self) -> String {
        format!("Container {}", self.container.id)
    }

    /// So that a repair shows when it is done.
    fn refresh(&self) -> Option<String> {
        self.advice().map(|_| "10".to_owned())
    }
}

fn container_id(ask: &Ask) -> Result<u64, Problem> {
    ask.subject.parse().map_err(|_| Problem::not_found("A container's id is a whole number."))
}

pub async fn show(ask: Ask) -> Result<Details, Problem> {
    let info = ask.recon().cluster.scm().container_info(ContainerId(container_id(&ask)?)).await?;
    Ok(Details { container: Container::from(&info), unknown: doubt(&ask) })
}

#[derive(Template, Serialize)]
#[template(path = "container_keys.html")]
pub struct Keys {
    container: u64,
    keys: Vec<ContainerKey>,
    #[serde(flatten)]
    pager: Pager,
}

impl Page for Keys {
    fn title(&self) -> String {
        format!("Keys in container {}", self.container)
    }

    fn refresh(&self) -> Option<String> {
        self.pager.go_on(self.keys.len())
    }
}

/// SCM is not asked: keys can be in a container that it has deleted or forgotten.
pub async fn keys(ask: Ask) -> Result<Keys, Problem> {
    let (container, limit) = (container_id(&ask)?, ask.limit()?);
    let _turn = ask.console.walks.acquire().await;
    let found = keys_in_container(&ask.recon().cluster, container, ask.query.get("after"), limit).await?;
    Ok(Keys { container, keys: found.keys, pager: ask.pager(found.next) })
}
