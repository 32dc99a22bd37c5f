//! A client that leaves the containers sparse, so that the datanodes compact them during the faults. It writes small
//! objects, deletes every other one, and keeps reading the rest. Its requests are part of the history.

use std::time::Duration;

use rand::RngExt;
use rand::rngs::SmallRng;

use crate::clients::{Client, KEYS_PER_FOLDER};
use crate::values::ABSENT;

/// No lifecycle rule rewrites the objects of this bucket, so they stay in their containers.
pub const BUCKET: &str = "sparse";
const PAUSE: Duration = Duration::from_millis(200);

pub async fn work(client: Client, mut random: SmallRng, end: u64) {
    for folder in (0..).take_while(|_| client.history.now() < end) {
        let path = |folder: u64, number: u64| format!("{BUCKET}/{folder}/{number}");
        for number in 0..KEYS_PER_FOLDER {
            client.write(&path(folder, number), None, client.values.fresh_small()).await;
        }
        for number in (0..KEYS_PER_FOLDER).step_by(2) {
            client.write(&path(folder, number), None, ABSENT).await;
            drop(client.get(&path(random.random_range(0..=folder), number + 1)).await);
        }
        tokio::time::sleep(PAUSE).await;
    }
}
