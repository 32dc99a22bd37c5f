//! Keeps a second form of each version that has many parts or blocks, from which a read takes only what it needs.
//!
//! The second form is a **head**, which is the row without its lists of parts, runs and blocks, and **pages** of those
//! lists. The row itself stays whole and stays the owner of its blocks, so nothing but a read needs to know of pages. A
//! version without a head is read from its row: it is small, is older than version 102, or lies in a snapshot.

use std::ops::Range;

use ozone_consensus::apparent_version;
use ozone_core::version::Feature;
use ozone_proto::{BucketRow, Content, Empty, KeyHeadRow, KeyPageRow, KeyRow, NULL_VERSION, rank_in};
use ozone_tables::{Source, Table, TableError, number_at, number_key};

use super::history::Version;
use crate::applier::Applier;
use crate::ids::{BucketId, Generation};
use crate::tables::{HasContent, KEY_HEADS, KEY_PAGES, NULL_VERSIONS, name_key, version_key, versions_prefix};

/// The most entries in a page. A version has pages if one of its lists is longer. Every member must use the same number,
/// and a removal relies on it to find the pages, so changing it requires a new version.
const PAGE_ENTRIES: usize = 64;

/// One of a version's lists. The number is part of a page's row key.
#[derive(Clone, Copy)]
pub enum List {
    /// A position in this list counts parts.
    Parts = 1,
    /// A position in this list counts bytes of plaintext.
    Runs = 2,
    /// A position in this list counts stored bytes.
    Blocks = 3,
}

fn needs_pages(row: &KeyRow) -> Result<bool, TableError> {
    let Content { blocks, runs, .. } = row.content()?;
    Ok(row.parts.len().max(runs.len()).max(blocks.len()) > PAGE_ENTRIES)
}

fn head_key(bucket: &BucketRow, name: &str, row: &KeyRow) -> Vec<u8> {
    let id = BucketId::of(bucket);
    if row.is_current() { versions_prefix(id, name) } else { version_key(id, name, row.rank()) }
}

fn list_key(generation: Generation, list: List) -> Vec<u8> {
    [generation.0, list as u64].map(number_key).concat()
}

/// A page is stored under the position at which it ends, so that a seek finds the page of any position.
fn page_key(generation: Generation, list: List, end: u64) -> Vec<u8> {
    [generation.0, list as u64, end].map(number_key).concat()
}

fn head_of(row: &KeyRow) -> Result<KeyHeadRow, TableError> {
    let KeyRow { generation, modified_at_ms, content: _, attributes, parts, upload_id, mark, directory } = row;
    let Content { size, etag, checksum, blocks: _, runs } = row.content()?;
    let key = KeyRow {
        generation: *generation,
        modified_at_ms: *modified_at_ms,
        content: Some(Content { size: *size, etag: etag.clone(), checksum: checksum.clone(), ..Content::default() }),
        attributes: attributes.clone(),
        parts: Vec::new(),
        upload_id: upload_id.clone(),
        mark: mark.clone(),
        directory: *directory,
    };
    Ok(KeyHeadRow { key: Some(key), part_count: parts.len() as u32, has_runs: !runs.is_empty() })
}

/// Finds the head of the object with this version id, or of the current one if the id is empty.
pub fn find_head(
    source: &impl Source,
    bucket: &BucketRow,
    name: &str,
    version_id: &str,
) -> Result<Option<KeyHeadRow>, TableError> {
    let id = BucketId::of(bucket);
    let is_named = |head: &KeyHeadRow| head.key.as_ref().is_some_and(|key| key.id() == version_id);
    let current = source.get(&KEY_HEADS, versions_prefix(id, name))?;
    if version_id.is_empty() || current.as_ref().is_some_and(is_named) {
        return Ok(current);
    }
    let rank = match version_id {
        NULL_VERSION => source.get(&NULL_VERSIONS, name_key(id, name))?.map(|rank| rank.value),
        _ => rank_in(version_id),
    };
    let Some(rank) = rank else { return Ok(None) };
    Ok(source.get(&KEY_HEADS, version_key(id, name, rank))?.filter(is_named))
}

/// Reads the pages that cover these positions of a list, and joins them into one. The range must not be empty.
pub fn read(
    source: &impl Source,
    generation: Generation,
    list: List,
    positions: &Range<u64>,
) -> Result<KeyPageRow, TableError> {
    let first = page_key(generation, list, positions.start.saturating_add(1));
    let mut pages = source.scan(&KEY_PAGES, list_key(generation, list))?.starting_at(first);
    // A gap would shift the entries after it, and so serve other bytes than were asked for.
    let mut next_page = |is_in_place: &dyn Fn(u64) -> bool| match pages.next().transpose()? {
        Some((row_key, page)) if is_in_place(page.start) => Ok((page, number_at(&row_key, 2))),
        _ => Err(KEY_PAGES.lacks("a page of a key")),
    };
    let (mut joined, mut end) = next_page(&|start| start <= positions.start)?;
    while end < positions.end {
        let (page, page_end) = next_page(&|start| start == end)?;
        joined.parts.extend(page.parts);
        joined.runs.extend(page.runs);
        joined.blocks.extend(page.blocks);
        end = page_end;
    }
    Ok(joined)
}

/// How far one entry advances the `start` and the `offset` of the pages after it.
struct Step {
    positions: u64,
    offset: u64,
}

impl Applier<'_, '_> {
    /// Stores the head and the pages of a row that has just been written, if it needs them.
    pub(super) fn write_pages(&mut self, bucket: &BucketRow, name: &str, row: &KeyRow) -> Result<(), TableError> {
        if !needs_pages(row)? || !Feature::PAGED_PARTS.is_on(apparent_version(self.tables)?) {
            return Ok(());
        }
        self.tables.put(&KEY_HEADS, head_key(bucket, name, row), &head_of(row)?);
        let generation = Generation::of(row);
        let Content { runs, blocks, .. } = row.content()?;
        self.write_list(
            generation,
            List::Parts,
            &row.parts,
            |page| &mut page.parts,
            |part| Step { positions: 1, offset: part.content.as_ref().map_or(0, |content| content.size) },
        );
        self.write_list(
            generation,
            List::Runs,
            runs,
            |page| &mut page.runs,
            |run| Step { positions: run.used_length, offset: run.stored_range().map_or(0, |it| it.end - it.start) },
        );
        self.write_list(
            generation,
            List::Blocks,
            blocks,
            |page| &mut page.blocks,
            |block| Step { positions: block.used_length(), offset: 0 },
        );
        Ok(())
    }

    fn write_list<T: Clone>(
        &mut self,
        generation: Generation,
        list: List,
        entries: &[T],
        field: fn(&mut KeyPageRow) -> &mut Vec<T>,
        step_of: fn(&T) -> Step,
    ) {
        let mut position = 0u64;
        let mut offset = 0u64;
        for entries in entries.chunks(PAGE_ENTRIES) {
            let mut page = KeyPageRow { start: position, offset, ..KeyPageRow::default() };
            field(&mut page).extend_from_slice(entries);
            for step in entries.iter().map(step_of) {
                position = position.saturating_add(step.positions);
                offset = offset.saturating_add(step.offset);
            }
            // A page of empty blocks would have the row key of the page before it.
            if position > page.start {
                self.tables.put(&KEY_PAGES, page_key(generation, list, position), &page);
            }
        }
    }

    /// Removes the head and the pages of a row that is being taken out of its table, if it has them.
    pub(super) fn remove_pages(&mut self, bucket: &BucketRow, name: &str, row: &KeyRow) -> Result<(), TableError> {
        if !needs_pages(row)? || !Feature::PAGED_PARTS.is_on(apparent_version(self.tables)?) {
            return Ok(());
        }
        self.tables.delete(&KEY_HEADS, head_key(bucket, name, row));
        for page in self.tables.scan(&Table::<Empty>::new(KEY_PAGES.name), number_key(row.generation))? {
            self.tables.delete(&KEY_PAGES, page?.0);
        }
        Ok(())
    }
}
