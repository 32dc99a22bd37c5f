//! Measures the machine's own limits, which no store on it can exceed.

use std::io::Write;
use std::time::{Duration, Instant};

use md5::{Digest, Md5};
use ozone_e2e::content;

use crate::MIB;

fn per_second(mut step: impl FnMut()) -> f64 {
    let started = Instant::now();
    let steps = (0..).take_while(|_| started.elapsed() < Duration::from_secs(1)).map(|_| step()).count();
    steps as f64 / started.elapsed().as_secs_f64()
}

fn synced_appends(bytes: usize) -> f64 {
    let mut file = tempfile::tempfile().unwrap();
    let data = content(0, bytes);
    per_second(|| file.write_all(&data).and_then(|()| file.sync_data()).unwrap())
}

/// Returns three rates per second: synced appends of 4 KiB, MiB written and synced, and MiB hashed with MD5 on one
/// core.
pub fn limits() -> [f64; 3] {
    let data = content(0, MIB);
    let hash = || {
        std::hint::black_box(Md5::digest(&data));
    };
    [synced_appends(4096), 16.0 * synced_appends(16 * MIB), per_second(hash)]
}
