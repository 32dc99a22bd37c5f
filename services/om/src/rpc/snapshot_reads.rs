//! Finds a key in its bucket or under `.snapshot/NAME/`, and lists the keys there.

use ozone_consensus::Fault;
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::{BucketRow, KeyRow, ListKeysResponse, ListRequest, ListedKey, NULL_VERSION, Reason, Refusal};
use ozone_tables::{Database, Source, View};

use crate::cached_reads;
use crate::handle::Om;
use crate::namespace::history::Version;
use crate::namespace::keys;
use crate::namespace::listing::{self, common_prefix};
use crate::snapshots::{self, find_id, no_such_snapshot, root, split_path};

impl Om {
    /// Runs `query` on the checkpoint of the bucket's snapshot `name`.
    pub(crate) async fn in_snapshot<T: Send + 'static>(
        &self,
        source: &impl Source,
        bucket: &BucketRow,
        name: &str,
        query: impl FnOnce(&Database, BucketRow) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Refusal> {
        let id = find_id(source, bucket, name)?;
        let owned = bucket.clone();
        let answer = self.0.group.read_retained(id.0, move |snapshot| query(snapshot, owned)).await?;
        Ok(answer.ok_or_else(|| no_such_snapshot(bucket, name))??)
    }

    /// Finds a version of a key in the bucket, or in one of its snapshots if the path starts with `.snapshot/NAME/`.
    pub(crate) async fn find_key(
        &self,
        view: &View<'_>,
        bucket: &BucketRow,
        key: &str,
        version_id: &str,
    ) -> Result<KeyRow, Refusal> {
        let Some((name, rest)) = split_path(bucket, key).filter(|(_, rest)| !rest.is_empty()) else {
            return Ok(self.find_live_key(view, bucket, key, version_id).await?);
        };
        let rest = rest.to_owned();
        let find = move |snapshot: &Database, bucket| keys::find_current(snapshot, &bucket, &rest);
        let row = self.in_snapshot(view, bucket, name, find).await?;
        // A listing shows a snapshot's objects as `null` versions, whatever their ids are.
        if ["", NULL_VERSION, row.id()].contains(&version_id) { Ok(row) } else { Err(keys::no_such_version(key)) }
    }

    /// Finds a version in the bucket itself.
    async fn find_live_key(
        &self,
        view: &View<'_>,
        bucket: &BucketRow,
        key: &str,
        version_id: &str,
    ) -> Result<KeyRow, Fault> {
        let prefetch = || {
            let database = self.0.group.local();
            let (bucket, key, version_id) = (bucket.clone(), key.to_owned(), version_id.to_owned());
            move || keys::find(&*database, &bucket, &key, &version_id)
        };
        cached_reads::read(view, |view| keys::find(view, bucket, key, version_id), prefetch).await
    }

    /// Lists a prefix under `.snapshot/`. The prefix may cover several snapshots, which are listed in order of name.
    pub(crate) async fn list_snapshot_keys(
        &self,
        source: &impl Source,
        bucket: &BucketRow,
        request: &ListRequest,
    ) -> Result<ListKeysResponse, Refusal> {
        let mut names = match split_path(bucket, &request.prefix) {
            Some((name, _)) => vec![name.to_owned()],
            None => snapshots::list(source, bucket)?.into_iter().map(|snapshot| snapshot.name).collect(),
        };
        names.sort_by_cached_key(|name| root(name));
        let mut page = ListKeysResponse { owner: bucket.owner.clone(), ..ListKeysResponse::default() };
        let limit = request.limit.min(MAX_PAGE_ENTRIES);
        for name in names.into_iter().take_while(|_| limit > 0) {
            let root = root(&name);
            let after = request.after.as_str();
            let is_wanted = root.starts_with(&request.prefix) || request.prefix.starts_with(&root);
            if !is_wanted || (root.as_str() < after && !after.starts_with(&root)) {
                continue;
            }
            let entries_left = limit - (page.keys.len() + page.prefixes.len()) as u32;
            let part = match common_prefix(request, &root) {
                Some(prefix) if prefix <= after || prefix == page.last => continue,
                Some(prefix) => ListKeysResponse {
                    prefixes: vec![prefix.to_owned()],
                    last: prefix.to_owned(),
                    ..Default::default()
                },
                // Even when the page is full, ask for one key, to learn whether the listing is truncated.
                None => {
                    self.list_in_snapshot(
                        source,
                        bucket,
                        &name,
                        ListRequest { limit: entries_left.max(1), ..request.clone() },
                    )
                    .await?
                }
            };
            if part.last.is_empty() {
                continue;
            }
            page.truncated = entries_left == 0 || part.truncated;
            if entries_left > 0 {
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

    /// Lists the keys of one snapshot under their full paths. A snapshot that does not exist gives an empty listing,
    /// like any other prefix that matches nothing.
    async fn list_in_snapshot(
        &self,
        source: &impl Source,
        bucket: &BucketRow,
        name: &str,
        request: ListRequest,
    ) -> Result<ListKeysResponse, Refusal> {
        let root = root(name);
        let strip_root = |name: &str| name.strip_prefix(&root).unwrap_or_default().to_owned();
        let request = ListRequest { prefix: strip_root(&request.prefix), after: strip_root(&request.after), ..request };
        let listed =
            self.in_snapshot(source, bucket, name, move |snapshot, bucket| listing::keys(snapshot, bucket, &request));
        let page = match listed.await {
            Err(refusal) if refusal.reason() == Reason::NoSuchSnapshot => ListKeysResponse::default(),
            page => page?,
        };
        let add_root = |name: String| if name.is_empty() { name } else { format!("{root}{name}") };
        Ok(ListKeysResponse {
            keys: page.keys.into_iter().map(|listed| ListedKey { key: add_root(listed.key), ..listed }).collect(),
            prefixes: page.prefixes.into_iter().map(add_root).collect(),
            last: add_root(page.last),
            ..page
        })
    }
}
