//! Finds a key in its bucket or under `.snapshot/NAME/`, lists the keys there, and makes the other queries that
//! need the checkpoints of snapshots.

use ozone_consensus::Fault;
use ozone_core::limits::{MAX_PAGE_ENTRIES, SNAPSHOT_PREFIX};
use ozone_core::node::blocking;
use ozone_proto::om_command::Write;
use ozone_proto::om_command::write::{CopyKey, CopyPart, Operation};
use ozone_proto::{
    BucketRow, DiffPage, DiffRequest, KeyRow, ListKeysResponse, ListRequest, ListedKey, NULL_VERSION, Reason, Refusal,
    SnapshotRow,
};
use ozone_tables::{Database, Source, View};

use crate::cached_reads;
use crate::handle::Om;
use crate::namespace::history::Version;
use crate::namespace::listing::{self, common_prefix};
use crate::namespace::snapshot_comparison::{Comparison, needs_comparison};
use crate::namespace::snapshot_search::{Search, Sought};
use crate::namespace::{keys, paths};
use crate::snapshots::{self, find_id, no_such_snapshot, root, split_path};
use crate::tables::{BUCKETS, find_bucket};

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

    /// Returns one page of the difference between two snapshots.
    pub(super) async fn diff_page(&self, request: DiffRequest) -> Result<DiffPage, Refusal> {
        let limit = MAX_PAGE_ENTRIES as usize;
        let database = self.read_linearizable().await?;
        let bucket = find_bucket(&*database, &request.bucket)?;
        if !needs_comparison(&bucket) {
            // Both snapshots are older than this reading of the bucket, so a later rename cannot lie between them.
            return Ok(blocking(move || snapshots::diff(&database.view(), &request, limit)).await?);
        }
        let ids = [request.from, request.to];
        let comparison = blocking(move || Comparison::plan(&database.view(), bucket, &request, limit)).await?;
        let page = self.0.group.read_retained_pair(ids, move |[from, to]| comparison.run(from, to)).await?;
        Ok(page.ok_or_else(snapshots::snapshot_deleted)??)
    }

    /// Returns for each version its path under `.snapshot/`, if a snapshot of this chain may show it.
    pub(super) async fn paths_in_snapshots(
        &self,
        bucket: &BucketRow,
        chain: &[SnapshotRow],
        sought: Vec<Sought>,
    ) -> Result<Vec<Option<String>>, Refusal> {
        if !bucket.has_directories() {
            let path = |sought: Sought| {
                let holder = chain.iter().rfind(|snapshot| !snapshot.deleted && snapshot.id <= sought.newest.0)?;
                Some(root(&holder.name) + &sought.stored_name)
            };
            return Ok(sought.into_iter().map(path).collect());
        }
        let mut search = Search::new(sought);
        for snapshot in chain.iter().rev() {
            if !search.wants(snapshot) {
                continue;
            }
            let look = {
                let (search, bucket, snapshot) = (search.clone(), bucket.clone(), snapshot.clone());
                move |checkpoint: &Database| search.look_in(checkpoint, &bucket, &snapshot)
            };
            // If the snapshot has been deleted meanwhile, the search goes on in the older ones.
            if let Some(advanced) = self.0.group.read_retained(snapshot.id, look).await? {
                search = advanced?;
            }
        }
        Ok(search.paths)
    }

    /// Gives a copy the stored name of its source, if that is in a snapshot of a directory bucket. Applying reads no
    /// checkpoint, and the path may lead elsewhere in the bucket by now. Without the name, the copy cannot share blocks.
    pub(super) async fn place_snapshot_source(&self, write: &mut Write) -> Result<(), Refusal> {
        let source = match &mut write.operation {
            Some(Operation::CopyKey(CopyKey { source, .. }) | Operation::CopyPart(CopyPart { source, .. })) => {
                source.as_mut()
            }
            _ => None,
        };
        let Some(source) = source.filter(|source| source.key.starts_with(SNAPSHOT_PREFIX)) else { return Ok(()) };
        let database = self.read_linearizable().await?;
        let Some(bucket) = database.get(&BUCKETS, &source.bucket)?.filter(BucketRow::has_directories) else {
            return Ok(());
        };
        let Some((snapshot, path)) = split_path(&bucket, &source.key) else { return Ok(()) };
        let path = path.to_owned();
        let resolve = move |checkpoint: &Database, bucket| Ok(paths::resolve(checkpoint, &bucket, &path)?);
        match self.in_snapshot(&*database, &bucket, snapshot, resolve).await {
            Ok(Some(name)) => source.stored_name = (*name).to_owned(),
            Err(refusal) if refusal.reason() != Reason::NoSuchSnapshot => return Err(refusal),
            // The refusal is left to applying, which comes after the check of access.
            _ => {}
        }
        Ok(())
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
