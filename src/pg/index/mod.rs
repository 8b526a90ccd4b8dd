//! An index access method whose pages are plain bytes, logged by the server's generic WAL records.
//!
//! Its first column is a vector. It has no operators, so the planner never scans it by itself: a scan gives exactly the
//! places that `ranked_scan` feeds it, one at a time.

mod callbacks;
mod pages;
mod recent;
mod row;

pub(super) use callbacks::feed;
pub use callbacks::routine;
pub(super) use pages::family_name;
pub use pages::{BODY, Pages, token};
pub(super) use row::FactsSlot;
pub use row::{Place, Row};

/// Visits each row of the table that belongs in the index. It can be called again.
pub type TableScan<'a> = &'a mut dyn FnMut(&mut dyn FnMut(Row<'_>));

#[derive(Default)]
pub struct Vacuumed {
    pub kept: usize,
    pub removed: usize,
}

pub trait AccessMethod {
    /// Fills an index that has no pages, and says how many entries it made.
    fn build(pages: Pages<'_>, scan: TableScan<'_>) -> usize;

    fn insert(pages: Pages<'_>, row: Row<'_>);

    /// Asks about every entry, once.
    fn vacuum(pages: Pages<'_>, is_dead: &mut dyn FnMut(Place) -> bool) -> Vacuumed;
}
