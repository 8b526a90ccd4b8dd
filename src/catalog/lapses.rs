//! Sources that have stopped. What one allows ends like anything else that does: see [`super::expiry`].

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use super::{expiry, records, wholeness};
use crate::error;
use crate::model::Id;
use crate::model::writer::Writer;
use crate::pg::snapshot;

/// What the journal notes for a change to any source. Each sync makes one, and it seldom concerns a cache.
pub const SUBJECT: Id = -1;

thread_local! {
    /// When each source lapses, of those whose rules a cache may hold or lack.
    static ENDS: RefCell<FxHashMap<Writer, i64>> = RefCell::default();
}

/// A source that is not there has lapsed. On a subscriber it has rather not been sent.
fn end_of(source: Writer) -> i64 {
    records::source_end(source).unwrap_or_else(|| {
        if wholeness::uncopied().is_some() {
            error::source_not_sent();
        }
        i64::MIN
    })
}

/// Whether what a writer allows holds for the current statement.
pub fn grants(writer: Writer) -> bool {
    if !writer.is_source() {
        return writer != Writer::DOUBT;
    }
    let end = ENDS.with_borrow(|ends| ends.get(&writer).copied()).unwrap_or_else(|| {
        let end = end_of(writer);
        ENDS.with_borrow_mut(|ends| ends.insert(writer, end));
        end
    });
    expiry::is_in_force(Some(end))
}

/// Catches up with the active snapshot. False if a source has lapsed or come back, after which no cache is fit for use.
pub fn refresh() -> bool {
    let now = snapshot::statement_start();
    let mut ends = ENDS.with_borrow(Clone::clone);
    let are_same = ends.iter_mut().all(|(writer, end)| {
        let before = std::mem::replace(end, end_of(*writer));
        before == *end || (before > now && expiry::is_in_force(Some(*end)))
    });
    ENDS.set(ends);
    are_same
}

/// For whoever has dropped every cache.
pub fn forget() {
    ENDS.take();
}
