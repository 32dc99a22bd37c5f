//! Support for the tests and benchmarks that run real processes.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod blocks;
mod client;
mod clocks;
mod cluster;
mod containers;
mod disk;
mod extra_datanode;
mod load;
mod metadata;
pub mod s3;
mod stored;

use std::fmt::Debug;
use std::time::{Duration, Instant};

pub use blocks::{BlockIds, ids_of};
use bytes::Bytes;
pub use cluster::{LocalCluster, ozone_binary, previous_binary};
pub use containers::{disk_bytes, has_settled};
pub use disk::{Disk, Frozen, root_launcher};
pub use extra_datanode::ExtraDatanode;
pub use load::{Load, Stutter};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
pub use s3::{S3Client, S3Error};
pub use stored::AtRest;

/// How long a test waits for a condition. It can be generous, since it only bounds how long a failing test takes.
const DEADLINE: Duration = Duration::from_secs(120);

/// Polls until `probe` returns `Ok`. At the deadline it panics with the last `Err`.
pub async fn eventually<T, E: Debug>(what: &str, mut probe: impl AsyncFnMut() -> Result<T, E>) -> T {
    let started = Instant::now();
    loop {
        match probe().await {
            Ok(value) => return value,
            Err(last) => assert!(started.elapsed() < DEADLINE, "waited in vain until {what}; last seen: {last:#?}"),
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// Polls `observe` until `wanted` accepts its result, and returns that result.
pub async fn until<T: Debug>(what: &str, mut observe: impl AsyncFnMut() -> T, wanted: impl Fn(&T) -> bool) -> T {
    eventually(what, async || {
        let seen = observe().await;
        if wanted(&seen) { Ok(seen) } else { Err(seen) }
    })
    .await
}

/// Pseudo-random bytes that are the same for the same seed, and differ between seeds.
pub fn content(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}
