//! Runs openraft's own storage tests against our log and state.

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use ozone_core::version::Version;
use tempfile::TempDir;

use crate::machine::Machine;
use crate::storage::log::Log;
use crate::storage::state::State;
use crate::wire::Types;

struct OnDisk;

impl StoreBuilder<Types, Log, State, TempDir> for OnDisk {
    async fn build(&self) -> Result<(TempDir, Log, State), StorageError<Types>> {
        let dir = tempfile::tempdir().unwrap();
        let log = Log::open(&dir.path().join("log")).unwrap();
        let state = State::open(dir.path(), Machine::IDLE, Version::FIRST, 1).unwrap();
        Ok((dir, log, state))
    }
}

#[tokio::test]
async fn the_stores_pass_the_openraft_suite() {
    Suite::test_all(OnDisk).await.unwrap();
}
