//! The leader's worker that frees what was under deleted directories.

use std::time::Duration;

use ozone_core::background::{Progress, Step, Worker};
use ozone_core::node::blocking;
use ozone_proto::om_command::Command;
use ozone_proto::{Counter, Refusal};

use crate::handle::Om;
use crate::namespace::removal;

const IDLE_INTERVAL: Duration = Duration::from_secs(1);
/// Other writes wait while a batch is applied, so the purge is kept to a small part of OM's time.
const ENTRIES_PER_SECOND: u64 = 10_000;

pub struct DirectoryPurger(pub Om);

impl Worker for DirectoryPurger {
    const NAME: &'static str = "directory-purge";
    const UNIT: &'static str = "entries";

    fn rate(&self) -> Option<u64> {
        Some(ENTRIES_PER_SECOND)
    }

    async fn step(&mut self, progress: &Progress) -> Result<Step, Refusal> {
        let Self(om) = self;
        if om.0.group.leader_term().is_none() {
            return Ok(Step::Standby);
        }
        let database = om.0.group.local();
        let Some(purge) = blocking(move || removal::next_purge(&database.view())).await? else {
            return Ok(Step::CaughtUp);
        };
        progress.set_cursor(purge.bucket_id);
        let freed: Counter = om.propose(Vec::new(), Command::PurgeDirectories(purge)).await?;
        progress.add(freed.value);
        Ok(Step::More)
    }

    async fn wait(&mut self) {
        tokio::time::sleep(IDLE_INTERVAL).await;
    }
}
