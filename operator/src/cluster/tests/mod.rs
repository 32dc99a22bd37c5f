//! The plan, the rollout and the statuses, as tables over a made-up world.

mod clusters;
mod rollouts;
mod rotation;
mod scaling;
mod world;

const NOTHING: [&str; 0] = [];
