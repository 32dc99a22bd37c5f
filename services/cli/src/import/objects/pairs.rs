//! Walks the listings of the source and the target side by side, with one page of each in memory.
//!
//! Both are normally in the order of their keys' bytes. If the source's is not, some objects are not paired. They are
//! then looked up one by one, which is slower and as correct.

use std::collections::VecDeque;

use futures::Stream;
use ozone_s3_client::{Error, Histories, History, ListedObject, Listing};

use crate::import::fault::Fault;

/// An entry of a listing: an object, or the history of a key.
pub trait Keyed {
    fn key(&self) -> &str;
}

impl Keyed for ListedObject {
    fn key(&self) -> &str {
        &self.key
    }
}

impl Keyed for History {
    fn key(&self) -> &str {
        &self.key
    }
}

pub trait Pages {
    type Entry: Keyed;

    async fn next(&mut self) -> Result<Option<Vec<Self::Entry>>, Error>;
}

impl Pages for Listing<'_> {
    type Entry = ListedObject;

    async fn next(&mut self) -> Result<Option<Vec<ListedObject>>, Error> {
        self.next_page().await
    }
}

impl Pages for Histories<'_> {
    type Entry = History;

    async fn next(&mut self) -> Result<Option<Vec<History>>, Error> {
        self.next_page().await
    }
}

pub enum Pair<T> {
    AtSource { source: T, target: Option<T> },
    OnlyAtTarget(T),
}

impl<T: Keyed> Pair<T> {
    pub fn key(&self) -> &str {
        let (Self::AtSource { source: listed, .. } | Self::OnlyAtTarget(listed)) = self;
        listed.key()
    }
}

struct Cursor<P: Pages> {
    listing: Option<P>,
    page: VecDeque<P::Entry>,
}

impl<P: Pages> Cursor<P> {
    /// Afterwards the page is empty only if the listing has ended.
    async fn fill(&mut self) -> Result<(), Error> {
        while let Some(listing) = self.listing.as_mut().filter(|_| self.page.is_empty()) {
            match listing.next().await? {
                Some(page) => self.page = page.into(),
                None => self.listing = None,
            }
        }
        Ok(())
    }
}

fn take_pair<T: Keyed>(source: &mut VecDeque<T>, target: &mut VecDeque<T>) -> Option<Pair<T>> {
    if let Some(only) = target.pop_front_if(|listed| source.front().is_none_or(|next| listed.key() < next.key())) {
        return Some(Pair::OnlyAtTarget(only));
    }
    let source = source.pop_front()?;
    let target = target.pop_front_if(|listed| listed.key() == source.key());
    Some(Pair::AtSource { source, target })
}

pub fn of<P: Pages>(source: P, target: Option<P>) -> impl Stream<Item = Result<Pair<P::Entry>, Fault>> {
    let source = Cursor { listing: Some(source), page: VecDeque::new() };
    let target = Cursor { listing: target, page: VecDeque::new() };
    futures::stream::try_unfold((source, target), |(mut source, mut target)| async move {
        source.fill().await.map_err(Fault::Source)?;
        target.fill().await.map_err(Fault::Target)?;
        Ok(take_pair(&mut source.page, &mut target.page).map(|pair| (pair, (source, target))))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_of_both_listings_comes_once_even_if_the_source_is_out_of_order() {
        let page = |keys: &str| -> VecDeque<_> {
            keys.chars()
                .map(|key| ListedObject { key: key.into(), size: 0, etag: String::new(), modified: None })
                .collect()
        };
        for (source, target, wanted) in [("ace", "bcf", "+a -b =c +e -f"), ("ba", "ab", "-a =b +a"), ("", "", "")] {
            let mut source = page(source);
            let mut target = page(target);
            let word = |pair: Pair<ListedObject>| match &pair {
                Pair::AtSource { target: None, .. } => format!("+{}", pair.key()),
                Pair::AtSource { .. } => format!("={}", pair.key()),
                Pair::OnlyAtTarget(_) => format!("-{}", pair.key()),
            };
            let words: Vec<_> = std::iter::from_fn(|| take_pair(&mut source, &mut target)).map(word).collect();
            assert_eq!(words.join(" "), wanted);
        }
    }
}
