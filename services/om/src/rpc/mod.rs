//! OM's three gRPC services: `objects` for gateways, `admin` for admins, and `inspect` for Recon and the missing-key
//! scan. A read first confirms that this member still leads, and a write goes through the Raft log.

mod admin;
mod inspect;
mod objects;
mod snapshot_reads;

use ozone_consensus::Fault;
use ozone_core::node::blocking;
use ozone_proto::Refusal;
use ozone_tables::Database;
use tonic::{Response, Status};

use crate::handle::Om;

type Answer<T> = Result<Response<T>, Status>;

impl Om {
    /// For a few point reads, which cost less than a change of thread.
    async fn look_up<T>(&self, query: impl FnOnce(&Database) -> Result<T, Fault>) -> Answer<T> {
        Ok(Response::new(query(&*self.current().await?).map_err(Refusal::from)?))
    }

    async fn search<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Database) -> Result<T, Fault> + Send + 'static,
    ) -> Answer<T> {
        let database = self.current().await?;
        Ok(Response::new(blocking(move || query(&database)).await.map_err(Refusal::from)?))
    }
}
