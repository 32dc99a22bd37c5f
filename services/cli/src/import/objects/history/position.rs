//! Decides which of a source's versions and delete markers are still to be added to a key here.
//!
//! A history only grows at its newest end, and a delete marker cannot carry a mark. So an import finds the newest version
//! here whose source it knows, the *anchor*, and counts the markers above it. All lists here have the oldest entry first.

/// The newest version here that is the copy of one that the source still has.
#[derive(Clone, Copy)]
pub struct Anchor {
    pub at_source: usize,
    pub at_target: usize,
}

/// What the key's newest entry here is.
#[derive(Clone, Copy, PartialEq)]
enum Top {
    Marker,
    CopyOf(usize),
    Other,
}

/// One entry to add, by its index in the source's history.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Addition {
    pub index: usize,
    /// The entry was added before. It is added again because it is the source's newest, and is not the newest here.
    pub is_repeat: bool,
}

#[derive(Clone)]
pub struct Position<'a> {
    /// Whether each of the source's entries is a delete marker.
    source: &'a [bool],
    next: usize,
    /// The markers above the anchor that have not been matched with one of the source's.
    spare_markers: usize,
    top: Top,
}

impl<'a> Position<'a> {
    /// Both lists say for each entry whether it is a delete marker.
    pub fn new(source: &'a [bool], target: &[bool], anchor: Option<Anchor>) -> Self {
        let above = target.get(anchor.map_or(0, |anchor| anchor.at_target + 1)..).unwrap_or_default();
        let top = match (above.last(), anchor) {
            (Some(true), _) => Top::Marker,
            (None, Some(anchor)) => Top::CopyOf(anchor.at_source),
            _ => Top::Other,
        };
        let spare_markers = above.iter().filter(|is_marker| **is_marker).count();
        Self { source, next: anchor.map_or(0, |anchor| anchor.at_source + 1), spare_markers, top }
    }

    /// Returns the next entry to add. Unless the caller leaves that out, it then calls [`Self::added`].
    pub fn next_addition(&mut self) -> Option<Addition> {
        while self.spare_markers > 0 && self.source.get(self.next) == Some(&true) {
            self.spare_markers -= 1;
            self.next += 1;
        }
        if self.next < self.source.len() {
            self.next += 1;
            return Some(Addition { index: self.next - 1, is_repeat: false });
        }
        let index = self.source.len().checked_sub(1)?;
        (self.top != self.top_after(index)).then_some(Addition { index, is_repeat: true })
    }

    pub fn added(&mut self, index: usize) {
        self.spare_markers = 0;
        self.top = self.top_after(index);
    }

    fn top_after(&self, index: usize) -> Top {
        if self.source.get(index) == Some(&true) { Top::Marker } else { Top::CopyOf(index) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns what a run adds. A letter is a version, `-` a delete marker, and `?` a version that cannot be read.
    fn additions(source: &str, target: &str) -> String {
        let markers = |history: &str| history.chars().map(|entry| entry == '-').collect::<Vec<_>>();
        let anchor = |(at_target, entry)| Some(Anchor { at_source: source.find(entry)?, at_target });
        let anchor = target.char_indices().rev().filter(|(_, entry)| *entry != '-').find_map(anchor);
        let of_source = markers(source);
        let mut position = Position::new(&of_source, &markers(target), anchor);
        let mut added = String::new();
        while let Some(Addition { index, .. }) = position.next_addition() {
            if &source[index..=index] != "?" {
                added += &source[index..=index];
                position.added(index);
            }
        }
        added
    }

    #[test]
    fn a_run_adds_what_is_new_and_ends_as_the_source_does_and_another_run_adds_nothing() {
        for (case, source, target, wanted) in [
            ("a first run", "-a--b", "", "-a--b"),
            ("killed between two markers", "a--b", "a-", "-b"),
            ("killed before the first version", "--a", "-", "-a"),
            ("the oldest have expired at the source", "cd", "abc", "d"),
            ("all have been replaced at the source", "c-", "ab", "c-"),
            ("the oldest have expired here", "abc", "b", "c"),
            ("the source's marker was removed", "a", "a-", "a"),
            ("the source's newest version was removed", "a", "ab", "a"),
            ("a removed version lay on a marker", "a-", "a-b", "-"),
            ("a removed version lay between markers", "a--", "a-b-", ""),
            ("deleted here, and written at the source", "ab-", "a-", "b-"),
            ("only a marker is left at the source", "-", "a-", ""),
            ("a version is left out", "a?-", "a", "-"),
        ] {
            assert_eq!(additions(source, target), wanted, "{case}");
            assert_eq!(additions(source, &format!("{target}{wanted}")), "", "{case}");
        }
    }
}
