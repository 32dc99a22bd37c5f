//! Table tests of the plan, the rollout and the statuses, against a simulated Kubernetes and store.

mod clusters;
mod combined;
mod master_key;
mod replacement;
mod rollouts;
mod rotation;
mod scaling;
mod volumes;
mod world;

const NOTHING: [&str; 0] = [];
