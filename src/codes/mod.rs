//! The index `cc_nearest`: for each row, a one-bit code of its vector beside a copy of its facts.
//!
//! It holds nothing about who may read. A search asks the policy about the facts, passes over the rows that fail, and
//! ranks the rest by their codes. `layout.rs` describes the pages.

mod build;
mod cells;
mod layout;
mod page;
mod page_map;
mod quantize;
mod rotation;
mod search;
mod write;

pub use page_map::PageMap;
pub use quantize::Metric;
#[cfg(test)]
pub use rotation::Random;
pub use search::{Effort, Searcher, Sieve};

use crate::pg::call::{Call, Returned, export};
use crate::pg::index::{self, AccessMethod, Pages, Place, Row, TableScan, Vacuumed};

pub const HANDLER: &str = "cc_nearest_handler";

export!(cc_nearest_handler, pg_finfo_cc_nearest_handler, handler);

fn handler(call: Call<'_>) -> Returned<'_> {
    index::routine::<Codes>(call.memory())
}

/// How many pages the cells have, and how many the tail.
pub fn page_counts(pages: Pages<'_>) -> [u32; 2] {
    let meta = layout::Meta::read(pages);
    [meta.cell_pages().len() as u32, pages.count() - meta.tail]
}

struct Codes;

impl AccessMethod for Codes {
    fn build(pages: Pages<'_>, scan: TableScan<'_>) -> usize {
        build::build(pages, scan)
    }

    fn insert(pages: Pages<'_>, row: Row<'_>) {
        write::insert(pages, row);
    }

    fn vacuum(pages: Pages<'_>, is_dead: &mut dyn FnMut(Place) -> bool) -> Vacuumed {
        write::vacuum(pages, is_dead)
    }
}
