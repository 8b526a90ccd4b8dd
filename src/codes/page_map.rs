//! Where the rows that pass one sieve lie, on each page of the cells that a search has read.
//!
//! Cells only lose rows, so a page that had none never has. The rest only says what to load ahead.

use std::cell::RefCell;
use std::ops::Range;

use crate::catalog::memory;
use crate::pg::prefetch::STRETCH;

/// The stretches of a page that a search reads. The first has the list of runs.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Stretches(u32);

impl Stretches {
    pub const UNKNOWN: Self = Self(0);
    pub const NO_ROWS: Self = Self(1 << 31);

    #[inline(always)]
    pub fn with(self, bytes: Range<usize>) -> Self {
        let (first, last) =
            ((bytes.start / STRETCH).min(31), (bytes.end.saturating_sub(1) / STRETCH).min(31));
        Self(self.0 | u32::MAX << first & u32::MAX >> (31 - last))
    }

    /// One for each [`STRETCH`] of bytes.
    #[inline(always)]
    pub fn bits(self) -> u32 {
        self.0
    }
}

#[derive(Default)]
pub struct PageMap(RefCell<Vec<Stretches>>);

impl PageMap {
    #[inline(always)]
    pub fn get(&self, block: u32) -> Stretches {
        self.0.borrow().get(block as usize).copied().unwrap_or(Stretches::UNKNOWN)
    }

    /// Starts to keep so many pages, if there is room.
    pub fn cover(&self, blocks: u32) {
        let pages = &mut *self.0.borrow_mut();
        if pages.is_empty() && blocks as usize * size_of::<Stretches>() <= memory::small_size() {
            pages.resize(blocks as usize, Stretches::UNKNOWN);
        }
    }

    #[inline(always)]
    pub fn put(&self, block: u32, stretches: Stretches) {
        self.0.borrow_mut().get_mut(block as usize).into_iter().for_each(|place| *place = stretches);
    }
}

#[test]
fn stretches_cover_their_bytes() {
    let stretches = Stretches::UNKNOWN.with(0..8).with(250..520).with(1024..1280).with(8000..8168);
    assert_eq!(stretches.bits(), 0b10111 | 1 << 31);
}
