//! SCM's gRPC services, one for each kind of caller, and the answers that they build.

pub mod addresses;
pub mod admin;
pub mod blocks;
pub mod clients;
pub mod heartbeat;
pub mod locate;
pub mod registrar;
pub mod views;

use tonic::{Response, Status};

type Answer<T> = Result<Response<T>, Status>;
