//! Cuts an object's record down to the parts, runs and blocks that one read wants.

use std::mem::take;
use std::ops::Range;

use ozone_cipher::{RunsOfRange, runs_of_range};
use ozone_proto::wanted::Bytes;
use ozone_proto::{Block, Excerpt, KeyHeadRow, KeyPageRow, KeyRow, PartRow, Wanted};
use ozone_tables::{Source, TableError};

use super::key_pages::{self, List};
use crate::ids::Generation;
use crate::tables::{HasContent, KEY_HEADS, KEYS};

/// A version that has been found, either whole or by its head.
#[derive(Clone)]
pub struct Found {
    /// The row, without its lists of parts, runs and blocks.
    pub row: KeyRow,
    part_count: u32,
    has_runs: bool,
    /// The three whole lists, or `None` if they are to be read from pages.
    lists: Option<KeyPageRow>,
}

fn size_of_parts(parts: &[PartRow]) -> Result<u64, TableError> {
    parts.iter().try_fold(0u64, |total, part| Ok(total.saturating_add(part.content()?.size)))
}

impl Found {
    pub fn whole(mut row: KeyRow) -> Result<Self, TableError> {
        let content = row.content.as_mut().ok_or_else(|| KEYS.lacks("the content of a key"))?;
        let lists = KeyPageRow {
            parts: take(&mut row.parts),
            runs: take(&mut content.runs),
            blocks: take(&mut content.blocks),
            ..KeyPageRow::default()
        };
        Ok(Self { row, part_count: lists.parts.len() as u32, has_runs: !lists.runs.is_empty(), lists: Some(lists) })
    }

    pub fn by_head(KeyHeadRow { key, part_count, has_runs }: KeyHeadRow) -> Result<Self, TableError> {
        Ok(Self { row: key.ok_or_else(|| KEY_HEADS.lacks("the key of a head"))?, part_count, has_runs, lists: None })
    }

    /// Whether the lists are in memory, so that `cut` reads nothing.
    pub fn is_whole(&self) -> bool {
        self.lists.is_some()
    }

    /// Returns the row with the entries that are wanted, and says where those lie in the object. If `wanted` is `None`,
    /// the row gets all of them, and must have been found whole.
    pub fn cut(
        mut self,
        source: &impl Source,
        wanted: Option<Wanted>,
    ) -> Result<(KeyRow, Option<Excerpt>), TableError> {
        let (lists, excerpt) = match wanted {
            Some(wanted) => self.excerpt(source, wanted).map(|(lists, excerpt)| (lists, Some(excerpt)))?,
            None => (self.lists.ok_or_else(|| KEY_HEADS.lacks("the lists of a key"))?, None),
        };
        let mut row = self.row;
        row.parts = lists.parts;
        if let Some(content) = &mut row.content {
            content.runs = lists.runs;
            content.blocks = lists.blocks;
        }
        Ok((row, excerpt))
    }

    fn excerpt(&mut self, source: &impl Source, wanted: Wanted) -> Result<(KeyPageRow, Excerpt), TableError> {
        let mut lists = KeyPageRow::default();
        let mut excerpt =
            Excerpt { part_count: self.part_count, skipped_parts: wanted.skipped_parts, ..Excerpt::default() };
        let parts_end = wanted.skipped_parts.saturating_add(wanted.parts).min(self.part_count);
        let positions = u64::from(wanted.skipped_parts)..u64::from(parts_end);
        if !positions.is_empty() {
            let KeyPageRow { start, offset, mut parts, .. } = self.covering(source, List::Parts, &positions)?;
            parts.truncate((positions.end - start) as usize);
            lists.parts = parts.split_off(parts.len().min((positions.start - start) as usize));
            excerpt.skipped_part_bytes = offset.saturating_add(size_of_parts(&parts)?);
        }

        let size = self.row.content()?.size;
        let range = match wanted.bytes {
            None => 0..0,
            Some(Bytes::Range(range)) => range.start..range.end.min(size),
            Some(Bytes::Suffix(length)) => size.saturating_sub(length)..size,
            Some(Bytes::OfParts(_)) if self.part_count == 0 && wanted.skipped_parts == 0 => 0..size,
            Some(Bytes::OfParts(_)) => {
                excerpt.skipped_part_bytes..excerpt.skipped_part_bytes.saturating_add(size_of_parts(&lists.parts)?)
            }
        };
        if !range.is_empty() {
            let RunsOfRange { runs, stored } = self.runs(source, &range)?;
            lists.runs = runs;
            lists.blocks = self.blocks(source, &stored)?;
            excerpt.start = range.start;
            excerpt.end = range.end;
        }
        Ok((lists, excerpt))
    }

    fn runs(&mut self, source: &impl Source, range: &Range<u64>) -> Result<RunsOfRange, TableError> {
        if !self.has_runs {
            return Ok(RunsOfRange { runs: Vec::new(), stored: range.clone() });
        }
        let KeyPageRow { start, offset, runs, .. } = self.covering(source, List::Runs, range)?;
        let RunsOfRange { runs, stored } = runs_of_range(&runs, &(range.start - start..range.end - start))
            .map_err(|_| KEYS.lacks("the runs of an object"))?;
        Ok(RunsOfRange { runs, stored: stored.start.saturating_add(offset)..stored.end.saturating_add(offset) })
    }

    fn blocks(&mut self, source: &impl Source, stored: &Range<u64>) -> Result<Vec<Block>, TableError> {
        let KeyPageRow { start, blocks, .. } = self.covering(source, List::Blocks, stored)?;
        let blocks = Block::of_range(&blocks, &(stored.start - start..stored.end - start));
        if Block::total_used_length(&blocks) != stored.end - stored.start {
            return Err(KEYS.lacks("the blocks of an object"));
        }
        Ok(blocks)
    }

    /// Takes a stretch of one list that starts at or before these positions, and covers them.
    fn covering(&mut self, source: &impl Source, list: List, positions: &Range<u64>) -> Result<KeyPageRow, TableError> {
        let Some(lists) = &mut self.lists else {
            return key_pages::read(source, Generation::of(&self.row), list, positions);
        };
        Ok(match list {
            List::Parts => KeyPageRow { parts: take(&mut lists.parts), ..KeyPageRow::default() },
            List::Runs => KeyPageRow { runs: take(&mut lists.runs), ..KeyPageRow::default() },
            List::Blocks => KeyPageRow { blocks: take(&mut lists.blocks), ..KeyPageRow::default() },
        })
    }
}
