//! Lists a directory in batches, in the byte order of its names.
//!
//! OM lists in the order of keys, in which a directory's name is followed by a slash. That puts the directory `a` after
//! the file `a.txt`. A client resumes after a bare name, so the batches must not depend on what kind of entry that was.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use ozone_core::limits::MAX_PAGE_ENTRIES;
use ozone_proto::{ListBucketsRequest, ListKeysResponse};
use serde_json::{Value, json};

use super::exception::{Exception, Result};
use super::json::{self, Entry};
use super::path::{Path, is_name};
use super::request::Request;
use super::session::{Session, file_entry};
use crate::protocol::error::required;
use crate::protocol::operations::Operation;
use crate::protocol::reply::{self, Reply};

struct Batch {
    statuses: Vec<Value>,
    /// The last name of the batch, if more follow.
    resume_after: Option<String>,
}

/// Answers LISTSTATUS. A long listing is streamed, so its memory is that of one batch. If a later batch fails, the body
/// breaks off, and no client can take it for a whole listing.
pub async fn all(session: Session, path: &Path) -> Result<Reply> {
    let first = first_batch(&session, path, "").await?;
    if first.resume_after.is_none() {
        return Ok(json::reply(&json!({ "FileStatuses": { "FileStatus": first.statuses } })));
    }
    let start = format!(r#"{{"FileStatuses":{{"FileStatus":[{}"#, joined(&first.statuses, ""));
    let request_id = session.context.id.clone();
    let rest = stream::try_unfold((session, path.clone(), first.resume_after), |(session, path, after)| async move {
        let Some(after) = after else { return Ok(None) };
        let Batch { statuses, resume_after } = batch_of_directory(&session, &path, &after).await?;
        Ok::<_, Exception>(Some((joined(&statuses, ","), (session, path, resume_after))))
    });
    let rest = rest.inspect_err(move |exception| exception.log(&request_id));
    let pieces = stream::iter([Ok(start)]).chain(rest).chain(stream::iter([Ok("]}}".to_owned())]));
    Ok(json::reply_with(reply::stream(pieces.map_ok(Bytes::from))))
}

/// The statuses with commas between them, and with `separator` before the first if there is one.
fn joined(statuses: &[Value], separator: &str) -> String {
    let separators = std::iter::once(separator).chain(std::iter::repeat(","));
    separators.zip(statuses).map(|(separator, status)| separator.to_owned() + &status.to_string()).collect()
}

/// Answers LISTSTATUS_BATCH. The entries that remain are not counted, so their number is given as 1 or 0.
pub async fn one_batch(session: Session, request: &Request) -> Result<Reply> {
    let batch = first_batch(&session, &request.path, request.parameters.get("startafter").unwrap_or_default()).await?;
    Ok(json::reply(&json!({ "DirectoryListing": {
        "partialListing": { "FileStatuses": { "FileStatus": batch.statuses } },
        "remainingEntries": u8::from(batch.resume_after.is_some()),
    }})))
}

/// The listing of a file is the file itself, with no name.
async fn first_batch(session: &Session, path: &Path, after: &str) -> Result<Batch> {
    let status = session.status(path).await?;
    if status.entry.is_directory() {
        return batch_of_directory(session, path, after).await;
    }
    Ok(Batch { statuses: vec![status.entry.file_status("", &status.owner)], resume_after: None })
}

async fn batch_of_directory(session: &Session, path: &Path, after: &str) -> Result<Batch> {
    if path.is_root() {
        return batch_of_buckets(session, after).await;
    }
    let Names { entries, owner, has_more } = names_after(session, path, after, MAX_PAGE_ENTRIES).await?;
    Ok(Batch {
        statuses: entries.iter().map(|(name, entry)| entry.file_status(name, &owner)).collect(),
        resume_after: entries.into_keys().next_back().filter(|_| has_more),
    })
}

async fn batch_of_buckets(session: &Session, after: &str) -> Result<Batch> {
    let target = session.call(Operation::ListBuckets, String::new(), None)?.target;
    let request = ListBucketsRequest {
        actor: target.actor,
        caller: target.caller,
        after: after.to_owned(),
        limit: MAX_PAGE_ENTRIES,
        ..ListBucketsRequest::default()
    };
    let page = session.gateway.om.list_buckets(request).await?;
    let statuses = page.buckets.iter().map(|bucket| {
        Entry { length: None, modified_at_ms: bucket.created_at_ms }.file_status(&bucket.name, &bucket.owner)
    });
    let resume_after = page.buckets.last().filter(|_| page.truncated).map(|bucket| bucket.name.clone());
    Ok(Batch { statuses: statuses.collect(), resume_after })
}

/// The keys and common prefixes of one directory, in the order of keys.
trait Pages: Sync {
    fn page(&self, prefix: &str, after: String, limit: u32) -> impl Future<Output = Result<ListKeysResponse>> + Send;

    fn check_not_gone(&self, directory: &Path) -> impl Future<Output = Result> + Send;
}

impl Pages for Session {
    async fn page(&self, prefix: &str, after: String, limit: u32) -> Result<ListKeysResponse> {
        self.list(prefix, "/", after, limit).await
    }

    async fn check_not_gone(&self, directory: &Path) -> Result {
        Session::check_not_gone(self, directory).await
    }
}

#[derive(Default)]
struct Names {
    entries: BTreeMap<String, Entry>,
    owner: String,
    has_more: bool,
}

/// Returns the first names after `after`, with none missing between them. If a flat bucket has a file and a directory of
/// one name, the file is listed, as a lookup would find it.
async fn names_after(pages: &impl Pages, directory: &Path, after: &str, page_entries: u32) -> Result<Names> {
    let prefix = &*directory.prefix();
    let is_wanted = |name: &&str| *name > after && is_name(name) && !name.contains('/');
    let mut names = Names { has_more: true, ..Names::default() };
    let mut last_key = format!("{prefix}{after}");
    while names.has_more && names.entries.len() < 2 {
        let page = pages.page(prefix, last_key, page_entries).await?;
        if page.last.is_empty() {
            pages.check_not_gone(directory).await?;
        }
        for listed in &page.keys {
            if let Some(name) = listed.key.strip_prefix(prefix).filter(is_wanted) {
                let entry = file_entry(required(listed.summary.as_ref(), "object's summary")?)?;
                names.entries.insert(name.to_owned(), entry);
            }
        }
        let directories = page.prefixes.iter().filter_map(|key| key.strip_prefix(prefix)?.strip_suffix('/'));
        for name in directories.filter(is_wanted) {
            names.entries.entry(name.to_owned()).or_insert(Entry::UNDATED_DIRECTORY);
        }
        (names.owner, names.has_more, last_key) = (page.owner, page.truncated, page.last);
    }
    if names.has_more {
        // The directory `a` belongs before `a.txt`, but its key `a/` may be on a later page. Its name is then a start of
        // the page's last key, followed there by a byte that sorts before `/`.
        let last = last_key.strip_prefix(prefix).unwrap_or_default();
        for name in last.match_indices(|next| next < '/').map(|(end, _)| &last[..end]).filter(is_wanted) {
            if has_directory(pages, prefix, name).await? {
                names.entries.entry(name.to_owned()).or_insert(Entry::UNDATED_DIRECTORY);
            }
        }
        // One name is held back, because Hadoop's iterator fails if it is promised more and then gets none.
        names.entries.pop_last();
    }
    Ok(names)
}

/// Looks for a directory by listing its parent from just before it, which needs no right that the listing does not.
async fn has_directory(pages: &impl Pages, prefix: &str, name: &str) -> Result<bool> {
    let wanted = format!("{prefix}{name}/");
    let mut after = format!("{prefix}{name}.{}", char::MAX);
    loop {
        let page = pages.page(prefix, after, 1).await?;
        if page.last >= wanted || !page.truncated {
            return Ok(page.prefixes.contains(&wanted));
        }
        after = page.last;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use ozone_proto::{KeySummary, ListedKey, key_summary};
    use rand::rngs::SmallRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::webhdfs::session::not_found;

    /// One directory's own key, the keys of its files, and its common prefixes.
    struct Directory(BTreeSet<String>);

    impl Pages for Directory {
        async fn page(&self, _: &str, after: String, limit: u32) -> Result<ListKeysResponse> {
            let mut keys = self.0.iter().filter(|key| **key > after);
            let mut page = ListKeysResponse::default();
            for key in keys.by_ref().take(limit as usize) {
                page.last.clone_from(key);
                if key.ends_with('/') {
                    page.prefixes.push(key.clone());
                } else {
                    let summary = KeySummary { content: Some(key_summary::Head::default()), ..KeySummary::default() };
                    page.keys.push(ListedKey { key: key.clone(), summary: Some(summary), attributes: None });
                }
            }
            page.truncated = keys.next().is_some();
            Ok(page)
        }

        async fn check_not_gone(&self, directory: &Path) -> Result {
            self.0.contains(&directory.prefix()).then_some(()).ok_or_else(|| not_found(directory))
        }
    }

    #[tokio::test]
    async fn a_directory_that_goes_during_its_listing_does_not_pass_for_a_shorter_one() {
        let path = Path::parse("/b/d").unwrap();
        let mut directory = Directory(["d/", "d/a", "d/b", "d/c"].map(str::to_owned).into());
        assert!(names_after(&directory, &path, "", 2).await.unwrap().has_more);
        directory.0.retain(|key| key == "d/");
        assert!(names_after(&directory, &path, "a", 2).await.unwrap().entries.is_empty());
        directory.0.clear();
        assert!(names_after(&directory, &path, "a", 2).await.is_err());
    }

    #[tokio::test]
    async fn batches_give_each_name_once_and_in_order_even_if_the_client_deletes_what_it_has_seen() {
        let mut random = SmallRng::seed_from_u64(1);
        let path = Path::parse("/b/d").unwrap();
        for case in 0..600 {
            let mut directory = Directory([path.prefix()].into());
            let mut expected = BTreeMap::new();
            for _ in 0..random.random_range(0..30) {
                let length = random.random_range(0..5);
                let name: String =
                    (0..length).map(|_| *['a', 'b', '-', '.', char::MAX].choose(&mut random).unwrap()).collect();
                let is_directory = random.random_bool(0.5);
                directory.0.insert(format!("d/{name}{}", if is_directory { "/" } else { "" }));
                if is_name(&name) {
                    *expected.entry(name).or_insert(true) &= is_directory;
                }
            }
            let mut listed: Vec<(String, bool)> = Vec::new();
            loop {
                let after = listed.last().map(|(name, _)| name.clone()).unwrap_or_default();
                let names = names_after(&directory, &path, &after, 1 + case % 5).await.unwrap();
                assert!(after.is_empty() || !names.entries.is_empty(), "case {case} promised more than it had");
                for (name, entry) in names.entries {
                    if case % 2 == 0 {
                        directory.0.retain(|key| key.trim_end_matches('/') != format!("d/{name}"));
                    }
                    listed.push((name, entry.is_directory()));
                }
                if !names.has_more {
                    break;
                }
            }
            assert_eq!(listed, Vec::from_iter(expected), "case {case}");
        }
    }
}
