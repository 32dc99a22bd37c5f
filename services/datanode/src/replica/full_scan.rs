//! Scans a whole replica one step after another, either at full speed or at a limited rate.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ozone_proto::ChunkId;

use super::Replica;

/// Scans the whole replica at full speed. The caller must hold the replica's `maintenance` lock.
pub async fn scan_now(replica: &Arc<Replica>) -> io::Result<()> {
    let _turn = replica.volume.full_scan_permit.acquire().await;
    let mut cursor = None;
    loop {
        cursor = replica.run_blocking(move |replica| replica.scan_step(cursor)).await?.next;
        if cursor.is_none() {
            return replica.run_blocking(|replica| replica.finish_scan(true)).await;
        }
    }
}

/// Scans the replica at a limited rate. It resumes where an earlier scan stopped.
pub async fn scan_throttled(replica: &Arc<Replica>, bytes_per_second: u64) -> io::Result<()> {
    let mut cursor: Option<ChunkId> = replica.record().scan_cursor;
    loop {
        let step = replica.run_blocking(move |replica| {
            let step = replica.scan_step(cursor)?;
            step.next.map_or_else(|| replica.finish_scan(false), |next| replica.save_scan_cursor(next)).map(|()| step)
        });
        let step = step.await?;
        tokio::time::sleep(Duration::from_secs_f64(step.bytes as f64 / bytes_per_second as f64)).await;
        cursor = step.next;
        if cursor.is_none() {
            return Ok(());
        }
    }
}
