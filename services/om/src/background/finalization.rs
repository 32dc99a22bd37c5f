//! Finalizes OM's upgrade once SCM reports that an admin has asked for it and that the datanodes are finalized.

use std::time::Duration;

use ozone_client::{Cluster, require_software};
use ozone_core::version::Version;
use ozone_proto::{Reason, Refusal};

use crate::handle::Om;

const POLL_INTERVAL: Duration = Duration::from_secs(1);

impl Om {
    pub(crate) async fn await_finalization(self, cluster: Cluster) {
        let mut last_failure = None;
        while self.0.group.apparent_version() != Some(self.0.software) {
            if let (Some(_), Some(apparent)) = (self.0.group.leader_term(), self.0.group.apparent_version()) {
                let failure = self.finalize_if_allowed(&cluster, apparent).await.err();
                if let Some(refusal) = failure.as_ref().filter(|_| failure != last_failure) {
                    tracing::warn!(%refusal, "finalization is put off");
                }
                last_failure = failure;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    async fn finalize_if_allowed(&self, cluster: &Cluster, apparent: Version) -> Result<(), Refusal> {
        let cleared = Version(self.0.scm.poll_finalization().await?);
        if cleared <= apparent {
            return Ok(());
        }
        if cleared > self.0.software {
            return Err(
                Reason::NotFinalized.because(format!("this OM runs version {}, not {cleared}", self.0.software))
            );
        }
        require_software(&cluster.om().members().await, self.0.software)
            .map_err(|why| Reason::NotFinalized.because(why))?;
        tracing::info!(version = %cleared, "finalizing");
        self.0.group.finalize(cleared).await
    }
}
