//! OM's gRPC services, chiefly `objects` for gateways, `admin` for admins, and `inspect` for Recon and the missing-key
//! scan. A read first makes sure that this member has every acknowledged write, and then sees the tables as of one
//! moment. A write goes through the Raft log.

mod admin;
mod appends;
mod identity;
mod inspect;
mod keyring;
mod lifecycle;
mod objects;
mod path_status;
mod reads;
mod snapshot_reads;
mod writes;

use ozone_consensus::Fault;
use ozone_core::node::blocking;
use ozone_proto::Refusal;
use ozone_tables::View;
use tonic::{Response, Status};

use crate::handle::Om;

type RpcResult<T> = Result<Response<T>, Status>;

impl Om {
    /// Runs a linearizable query on the current task. Use it for a few point reads, which cost less than switching
    /// threads.
    async fn point_read<T>(&self, query: impl FnOnce(&View<'_>) -> Result<T, Fault>) -> RpcResult<T> {
        Ok(Response::new(query(&self.read_linearizable().await?.view()).map_err(Refusal::from)?))
    }

    /// Runs a linearizable query on a blocking thread. Use it for scans.
    async fn scan_read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&View<'_>) -> Result<T, Fault> + Send + 'static,
    ) -> RpcResult<T> {
        let database = self.read_linearizable().await?;
        Ok(Response::new(blocking(move || query(&database.view())).await.map_err(Refusal::from)?))
    }
}
