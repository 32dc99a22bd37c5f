//! Scans a whole replica one step after another, either at full speed or at a limited rate.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ozone_proto::ChunkId;

use super::Replica;

/// Reads the whole replica at full speed. The caller holds its `maintenance` lock.
pub async fn scan_now(replica: &Arc<Replica>) -> io::Result<()> {
    let _turn = replica.volume.scan_turn.acquire().await;
    let mut cursor = None;
    loop {
        cursor = replica.on_disk(move |replica| replica.scan_step(cursor)).await?.next;
        if cursor.is_none() {
            return replica.on_disk(|replica| replica.finish_scan(true)).await;
        }
    }
}

/// Goes on from where an earlier run stopped.
pub async fn scan_slowly(replica: &Arc<Replica>, bytes_per_second: u64) -> io::Result<()> {
    let mut cursor: Option<ChunkId> = replica.record().scan_cursor;
    loop {
        let step = replica.on_disk(move |replica| {
            let step = replica.scan_step(cursor)?;
            step.next.map_or_else(|| replica.finish_scan(false), |next| replica.remember_cursor(next)).map(|()| step)
        });
        let step = step.await?;
        tokio::time::sleep(Duration::from_secs_f64(step.bytes as f64 / bytes_per_second as f64)).await;
        cursor = step.next;
        if cursor.is_none() {
            return Ok(());
        }
    }
}
