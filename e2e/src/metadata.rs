//! Inspects and grows the metadata that a local cluster's OMs keep on disk.

use std::collections::HashMap;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use futures::{StreamExt, stream};
use ozone_core::limits::ADMIN_USER;
use ozone_proto::write_request::{Operation, PutKey};
use ozone_proto::{Attributes, Content, Pair, Role, Target};

use crate::{LocalCluster, content};

fn add_files(path: &Path, sizes: &mut HashMap<u64, u64>) {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().for_each(|entry| add_files(&entry.path(), sizes)),
        Err(_) => sizes.extend(fs::metadata(path).map(|file| (file.ino(), file.len()))),
    }
}

impl LocalCluster {
    /// Writes an empty object for each number, with `bytes` of metadata that do not compress much.
    pub async fn add_metadata(&self, bucket: &str, numbers: Range<u64>, bytes: usize) {
        let client = self.client(Role::Gateway);
        // OM wants even an empty object to say that it is encrypted, if that is the default.
        let encryption = self.default_encryption(bucket).await;
        let put = |number: u64| {
            let metadata = vec![Pair { name: "padding".to_owned(), value: hex::encode(content(number, bytes / 2)) }];
            let attributes = Some(Attributes { metadata, encryption: encryption.clone(), ..Attributes::default() });
            let put = PutKey { content: Some(Content::default()), attributes, condition: None };
            let target = Target::new(ADMIN_USER, bucket, &format!("m{number:09}"));
            let om = client.om().clone();
            tokio::spawn(async move { om.write(target, Operation::PutKey(put)).await.map(drop).unwrap() })
        };
        stream::iter(numbers)
            .map(put)
            .buffer_unordered(if bytes > 4096 { 8 } else { 256 })
            .for_each(async |done| done.unwrap())
            .await;
    }

    /// The folder of a member's database and snapshots.
    pub fn state_dir(&self, member: &str) -> PathBuf {
        let generation = |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix("state-")?.parse::<u64>().ok();
        let latest = fs::read_dir(self.dir().join(member)).unwrap().flatten().filter_map(generation).max().unwrap();
        self.dir().join(format!("{member}/state-{latest}"))
    }

    /// The size of a member's state folder. A file with several hard links counts once.
    pub fn state_bytes(&self, member: &str) -> u64 {
        let mut sizes = HashMap::new();
        add_files(&self.state_dir(member), &mut sizes);
        sizes.values().sum()
    }

    pub async fn followers(&self, role: &str) -> Vec<String> {
        let leader = self.leader(role).await;
        self.names().into_iter().filter(|name| name.starts_with(role) && *name != leader).collect()
    }

    /// Makes `chosen` the leader, by leaving it as the only running OM with the latest entry. One other OM stays down.
    pub async fn make_om_leader(&self, chosen: &str) {
        self.wait_until_healthy().await;
        let others: Vec<_> =
            self.names().into_iter().filter(|name| name.starts_with("om-") && name != chosen).collect();
        self.kill(&others[0]).await;
        self.s3().create_bucket("latest").await.unwrap();
        self.kill(&others[1]).await;
        self.start_node(&others[0]).await;
        assert_eq!(self.leader("om").await, chosen);
    }
}
