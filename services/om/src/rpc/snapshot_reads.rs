//! Reads and lists the keys under `.snapshot/NAME/`.

use ozone_consensus::Fault;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::{Bucket, Key, ListKeysResponse, ListRequest, ListedKey, Reason, Refusal};
use ozone_tables::Database;

use crate::handle::Om;
use crate::namespace::keys;
use crate::namespace::listing::{self, common_prefix};
use crate::snapshots::{self, find_id, no_such_snapshot, root, split};

impl Om {
    pub(crate) async fn in_snapshot<T: Send + 'static>(
        &self,
        database: &Database,
        bucket: &Bucket,
        name: &str,
        query: impl FnOnce(&Database, Bucket) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (id, owned) = (find_id(database, bucket, name)?, bucket.clone());
        let answer = self.0.group.read_snapshot(id, move |snapshot| query(snapshot, owned)).await?;
        Ok(answer.ok_or_else(|| no_such_snapshot(bucket, name))??)
    }

    /// In the bucket, or in one of its snapshots.
    pub(crate) async fn find_key(&self, database: &Database, bucket: &Bucket, key: &str) -> Result<Key, Refusal> {
        match split(key).filter(|(_, rest)| !rest.is_empty()) {
            None => Ok(keys::find(database, bucket, key)?),
            Some((name, rest)) => {
                let rest = rest.to_owned();
                self.in_snapshot(database, bucket, name, move |snapshot, bucket| keys::find(snapshot, &bucket, &rest))
                    .await
            }
        }
    }

    /// For a prefix under `.snapshot/`. It may take in several snapshots, which then follow each other by name.
    pub(crate) async fn list_snapshot_keys(
        &self,
        database: &Database,
        bucket: &Bucket,
        request: &ListRequest,
    ) -> Result<ListKeysResponse, Refusal> {
        let mut names = match split(&request.prefix) {
            Some((name, _)) => vec![name.to_owned()],
            None => snapshots::list(database, bucket)?.into_iter().map(|snapshot| snapshot.name).collect(),
        };
        names.sort_by_cached_key(|name| root(name));
        let mut page = ListKeysResponse { owner: bucket.owner.clone(), ..ListKeysResponse::default() };
        let limit = request.limit.min(MAX_PAGE_ENTRIES);
        for name in names.into_iter().take_while(|_| limit > 0) {
            let (root, after) = (root(&name), request.after.as_str());
            let is_wanted = root.starts_with(&request.prefix) || request.prefix.starts_with(&root);
            if !is_wanted || (root.as_str() < after && !after.starts_with(&root)) {
                continue;
            }
            let room = limit - (page.keys.len() + page.prefixes.len()) as u32;
            let part = match common_prefix(request, &root) {
                Some(prefix) if prefix <= after || prefix == page.last => continue,
                Some(prefix) => ListKeysResponse {
                    prefixes: vec![prefix.to_owned()],
                    last: prefix.to_owned(),
                    ..Default::default()
                },
                // With no room left, one key shows whether the page is the last.
                None => {
                    self.list_in(database, bucket, &name, ListRequest { limit: room.max(1), ..request.clone() }).await?
                }
            };
            if part.last.is_empty() {
                continue;
            }
            page.truncated = room == 0 || part.truncated;
            if room > 0 {
                page.keys.extend(part.keys);
                page.prefixes.extend(part.prefixes);
                page.last = part.last;
            }
            if page.truncated {
                break;
            }
        }
        Ok(page)
    }

    /// A snapshot that does not exist has no keys, like any other prefix.
    async fn list_in(
        &self,
        database: &Database,
        bucket: &Bucket,
        name: &str,
        request: ListRequest,
    ) -> Result<ListKeysResponse, Refusal> {
        let root = root(name);
        let inside = |name: &str| name.strip_prefix(&root).unwrap_or_default().to_owned();
        let request = ListRequest { prefix: inside(&request.prefix), after: inside(&request.after), ..request };
        let listed =
            self.in_snapshot(database, bucket, name, move |snapshot, bucket| listing::keys(snapshot, bucket, &request));
        let page = match listed.await {
            Err(refusal) if refusal.reason() == Reason::NoSuchSnapshot => ListKeysResponse::default(),
            page => page?,
        };
        let outside = |name: String| if name.is_empty() { name } else { format!("{root}{name}") };
        Ok(ListKeysResponse {
            keys: page.keys.into_iter().map(|listed| ListedKey { key: outside(listed.key), ..listed }).collect(),
            prefixes: page.prefixes.into_iter().map(outside).collect(),
            last: outside(page.last),
            ..page
        })
    }
}
