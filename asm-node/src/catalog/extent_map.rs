//! A file's extents, in pages that clones share until one of them changes a page.
//!
//! So a snapshot or an audit takes its own copy of millions of extents in an instant.

use std::sync::Arc;

use ashlar_asm_client::internal::extent::FileExtent;

const PAGE_EXTENTS: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ExtentMap {
    /// All but the last are full, and none is empty.
    pages: Vec<Arc<Vec<FileExtent>>>,
}

impl ExtentMap {
    pub fn len(&self) -> usize {
        let last = self.pages.last();
        last.map_or(0, |last| (self.pages.len() - 1) * PAGE_EXTENTS + last.len())
    }

    pub fn get(&self, number: usize) -> Option<&FileExtent> {
        self.pages
            .get(number / PAGE_EXTENTS)?
            .get(number % PAGE_EXTENTS)
    }

    pub fn get_mut(&mut self, number: usize) -> Option<&mut FileExtent> {
        Arc::make_mut(self.pages.get_mut(number / PAGE_EXTENTS)?).get_mut(number % PAGE_EXTENTS)
    }

    pub fn truncate(&mut self, length: usize) {
        self.pages.truncate(length.div_ceil(PAGE_EXTENTS));
        if let Some(partial) = self.pages.get_mut(length / PAGE_EXTENTS) {
            Arc::make_mut(partial).truncate(length % PAGE_EXTENTS);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &FileExtent> {
        self.starting_at(0)
    }

    pub fn starting_at(&self, first: usize) -> impl Iterator<Item = &FileExtent> {
        let pages = self.pages.iter().skip(first / PAGE_EXTENTS);
        pages
            .flat_map(|page| page.iter())
            .skip(first % PAGE_EXTENTS)
    }
}

impl Extend<FileExtent> for ExtentMap {
    fn extend<T: IntoIterator<Item = FileExtent>>(&mut self, extents: T) {
        for extent in extents {
            match self
                .pages
                .last_mut()
                .filter(|page| page.len() < PAGE_EXTENTS)
            {
                Some(page) => {
                    let page = Arc::make_mut(page);
                    if page.len() == page.capacity() {
                        page.reserve_exact(page.len().min(PAGE_EXTENTS - page.len()));
                    }
                    page.push(extent);
                }
                None => self.pages.push(Arc::new(vec![extent])),
            }
        }
    }
}
