//! One reconciliation of all of a container's replicas. Whoever asks while it runs shares its outcome.

use std::collections::{BTreeSet, HashMap};

use futures::FutureExt;
use futures::future::{BoxFuture, Shared, join_all};
use ozone_core::ids::ContainerId;
use ozone_proto::datanode_command::Action;
use ozone_proto::reconciliation::Replica;
use ozone_proto::{ContainerRecord, Empty, Reason, Reconciliation, Refusal};
use parking_lot::Mutex;

use crate::Scm;
use crate::fleet::{Holder, covered};

/// One round levels the replicas. Another is needed only if a round comes upon new damage.
const MAX_ROUNDS: usize = 3;

type Run = Shared<BoxFuture<'static, Result<Reconciliation, Refusal>>>;

/// The runs under way, and whether each began with a scan.
#[derive(Default)]
pub struct Runs(Mutex<HashMap<ContainerId, (Run, bool)>>);

impl Runs {
    pub fn includes(&self, id: ContainerId) -> bool {
        self.0.lock().contains_key(&id)
    }
}

fn takes_part(holder: &&Holder<'_>) -> bool {
    holder.is_reachable() && holder.counts()
}

fn is_readable(container: &ContainerRecord, holders: &[Holder<'_>]) -> bool {
    covered(holders.iter().filter(|holder| holder.counts())) >= container.code().data()
}

fn have_converged(container: &ContainerRecord, holders: &[Holder<'_>]) -> bool {
    let copies = || holders.iter().filter(|holder| holder.counts());
    is_readable(container, holders)
        && copies().next().is_some_and(|first| copies().all(|holder| holder.is_sound() && holder.matches(first)))
}

impl Scm {
    /// With `scan`, every replica is read first, so that damage which nobody has noticed yet is repaired too.
    pub(crate) async fn reconcile(&self, id: ContainerId, scan: bool) -> Result<Reconciliation, Refusal> {
        loop {
            let start = || {
                let scm = self.clone();
                // A task of its own, so that it goes on if the caller goes away.
                let task = tokio::spawn(async move {
                    let outcome = scm.run_reconciliation(id, scan).await;
                    scm.0.reconciliations.0.lock().remove(&id);
                    scm.look_at([id]);
                    outcome
                });
                (task.map(|joined| joined.map_err(|error| Reason::Unavailable.because(error))?).boxed().shared(), scan)
            };
            let (run, scanned) = self.0.reconciliations.0.lock().entry(id).or_insert_with(start).clone();
            let outcome = run.await;
            if scanned || !scan {
                return outcome;
            }
        }
    }

    async fn run_reconciliation(&self, id: ContainerId, scan: bool) -> Result<Reconciliation, Refusal> {
        let (container, fleet) = self.find(id).await?;
        let holders = self.holders(&fleet, id);
        // A replica for which these fail shows that in its result below.
        let open = holders.iter().filter(takes_part).filter(|holder| holder.is_open()).collect::<Vec<_>>();
        let _ = self.command_each(id, open.into_iter(), |_| Action::Seal(Empty {})).await;
        if scan {
            let present = holders.iter().filter(takes_part).collect::<Vec<_>>();
            let _ = self.command_each(id, present.into_iter(), |_| Action::Scan(Empty {})).await;
        }

        let mut holders = self.holders(&fleet, id);
        let describe = |holder: &Holder<'_>| Replica {
            node: holder.node.address.name.clone(),
            checksum_before: holder.report.checksum.clone(),
            error: if holder.is_reachable() { String::new() } else { "the datanode does not answer".to_owned() },
            ..Replica::default()
        };
        let mut replicas: Vec<_> = holders.iter().filter(|holder| holder.counts()).map(describe).collect();
        for _ in 0..MAX_ROUNDS {
            let progressed = self.run_round(&container, &holders, &mut replicas).await;
            let before = std::mem::replace(&mut holders, self.holders(&fleet, id));
            let changed = before.iter().zip(&holders).any(|(before, after)| !before.matches(after));
            if have_converged(&container, &holders) || !(progressed || changed) {
                break;
            }
        }
        // A member that lost the lead has no outcome, and the caller asks the new leader.
        self.0.group.read().await?;

        for replica in &mut replicas {
            let now = holders.iter().find(|holder| holder.node.address.name == replica.node);
            replica.checksum_after = now.map(|holder| holder.report.checksum.clone()).unwrap_or_default();
        }
        let converged = have_converged(&container, &holders);
        let errors: BTreeSet<_> =
            replicas.iter().map(|replica| replica.error.as_str()).filter(|error| !error.is_empty()).collect();
        let cause = match (converged, replicas.is_empty(), errors.is_empty()) {
            (true, ..) => String::new(),
            (_, true, _) => "no replica is on a live datanode".to_owned(),
            _ if !is_readable(&container, &holders) => "too few indexes are on live datanodes".to_owned(),
            (_, _, true) => "the replicas still differ".to_owned(),
            _ => errors.into_iter().collect::<Vec<_>>().join("; "),
        };
        Ok(Reconciliation {
            converged,
            bytes_fetched: replicas.iter().map(|replica| replica.bytes_fetched).sum(),
            replicas,
            cause,
        })
    }

    /// Each replica pulls from all the others, at once. Says whether any fetched something.
    async fn run_round(&self, container: &ContainerRecord, holders: &[Holder<'_>], replicas: &mut [Replica]) -> bool {
        let id = ContainerId(container.id);
        let (mut names, mut commands) = (Vec::new(), Vec::new());
        for holder in holders.iter().filter(takes_part) {
            names.push(&holder.node.address.name);
            commands.push(self.command(
                holder.node,
                id,
                Action::ReconcileContainer(self.sources(container, holders, holder.node)),
            ));
        }
        let mut progressed = false;
        for (name, result) in names.into_iter().zip(join_all(commands).await) {
            progressed |= result.bytes_fetched > 0;
            if let Some(replica) = replicas.iter_mut().find(|replica| replica.node == *name) {
                replica.bytes_fetched += result.bytes_fetched;
                replica.error = result.error;
            }
        }
        progressed
    }
}
