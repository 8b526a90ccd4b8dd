//! Entries and memberships that end. One that has ended is left out as it is read, so the decision knows no time.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use crate::pg::snapshot;

/// The earliest end of anything that a cache may hold.
static NEXT: AtomicI64 = AtomicI64::new(i64::MAX);
/// The latest end of anything that a cache may lack. A statement goes on after later ones that it has called.
static LAST: AtomicI64 = AtomicI64::new(i64::MIN);

/// Whether something that ends at this time still holds for the current statement.
pub fn is_in_force(end: Option<i64>) -> bool {
    let Some(end) = end.filter(|end| *end != i64::MAX) else { return true };
    let holds = end > snapshot::statement_start();
    if holds {
        NEXT.fetch_min(end, Relaxed);
    } else {
        LAST.fetch_max(end, Relaxed);
    }
    holds
}

/// Whether the caches were filled for a time at which other things were in force. The caller must then drop them all.
pub fn take_lapse() -> bool {
    let has_lapsed = !(LAST.load(Relaxed)..NEXT.load(Relaxed)).contains(&snapshot::statement_start());
    if has_lapsed {
        NEXT.store(i64::MAX, Relaxed);
        LAST.store(i64::MIN, Relaxed);
    }
    has_lapsed
}
