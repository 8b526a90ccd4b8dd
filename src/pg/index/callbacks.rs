//! The access method's callbacks. The server calls each with an open index of this method.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, Datum, IndexBulkDeleteResult, IndexInfo, IndexScanDesc, IndexVacuumInfo, ItemPointer, Relation,
};

use super::{AccessMethod, Pages, Place, Row};
use crate::error;
use crate::pg::boundary::{guard, intact, require};
use crate::pg::call::Returned;
use crate::pg::memory::{Arena, Memory};
use crate::pg::{may_stop, nodes};

/// What the access method's handler returns.
pub fn routine<M: AccessMethod>(memory: Memory<'_>) -> Returned<'_> {
    let routine = pg_sys::IndexAmRoutine {
        type_: pg_sys::NodeTag::T_IndexAmRoutine,
        amcanmulticol: true,
        // With no operators, this keeps the planner from ever making a path.
        amoptionalkey: false,
        ambuild: Some(build::<M>),
        ambuildempty: Some(build_initial::<M>),
        aminsert: Some(insert::<M>),
        ambulkdelete: Some(delete::<M>),
        amvacuumcleanup: Some(clean_up),
        amcostestimate: Some(estimate),
        amoptions: Some(options),
        amvalidate: Some(validate),
        ambeginscan: Some(begin),
        amrescan: Some(rescan),
        amgettuple: Some(next),
        amendscan: Some(end),
        ..Default::default()
    };
    Returned::new(memory.place(routine).into())
}

type Visit<'a> = &'a mut dyn FnMut(ItemPointer, *mut Datum, *mut bool);

unsafe extern "C-unwind" fn build<M: AccessMethod>(
    table: Relation,
    index: Relation,
    info: *mut IndexInfo,
) -> *mut pg_sys::IndexBuildResult {
    unsafe extern "C-unwind" fn on_row(
        _: Relation,
        place: ItemPointer,
        values: *mut Datum,
        nulls: *mut bool,
        _: bool,
        visit: *mut c_void,
    ) {
        // SAFETY: the state is the closure below. This frame holds nothing to drop.
        unsafe { guard(|| (*visit.cast::<Visit<'_>>())(place, values, nulls)) }
    }
    // SAFETY: the server is calling. This is table_index_build_scan, which gives each row's values for this index.
    unsafe {
        guard(|| {
            let (pages, arena, mut heap_tuples) = (Pages::new(index), Arena::default(), 0.0);
            let (of, memory) = ((index, pages.vector_type()), arena.memory());
            let scan = (*(*table).rd_tableam)
                .index_build_range_scan
                .unwrap_or_else(|| error::internal("a table cannot be indexed"));
            let entries = M::build(pages, &mut |visit| {
                let mut visit: Visit<'_> = &mut |place, values, nulls| {
                    may_stop();
                    visit(Row::new(memory, of, place, values, nulls));
                    pg_sys::MemoryContextReset(memory.raw());
                };
                let (visit, end) = ((&raw mut visit).cast(), pg_sys::InvalidBlockNumber);
                heap_tuples = intact(|| {
                    scan(table, index, info, false, false, true, 0, end, Some(on_row), visit, null_mut())
                });
            });
            Memory::current().place(pg_sys::IndexBuildResult { heap_tuples, index_tuples: entries as f64 })
        })
    }
}

unsafe extern "C-unwind" fn build_initial<M: AccessMethod>(index: Relation) {
    // SAFETY: the server is calling, and has made the fork. Changes to an unlogged index are not logged by themselves.
    unsafe {
        guard(|| {
            let pages = Pages::new(index).initial();
            M::build(pages, &mut |_| {});
            pg_sys::log_newpage_range(index, pg_sys::ForkNumber::INIT_FORKNUM, 0, pages.count(), true);
        });
    }
}

unsafe extern "C-unwind" fn insert<M: AccessMethod>(
    index: Relation,
    values: *mut Datum,
    nulls: *mut bool,
    place: ItemPointer,
    _table: Relation,
    _unique: pg_sys::IndexUniqueCheck::Type,
    _is_unchanged: bool,
    _info: *mut IndexInfo,
) -> bool {
    // SAFETY: the server is calling, with a row of the index.
    unsafe {
        guard(|| {
            may_stop();
            let (pages, arena) = (Pages::new(index), Arena::default());
            M::insert(pages, Row::new(arena.memory(), (index, pages.vector_type()), place, values, nulls));
            false
        })
    }
}

unsafe extern "C-unwind" fn delete<M: AccessMethod>(
    info: *mut IndexVacuumInfo,
    earlier: *mut IndexBulkDeleteResult,
    is_dead: pg_sys::IndexBulkDeleteCallback,
    state: *mut c_void,
) -> *mut IndexBulkDeleteResult {
    // SAFETY: the server is calling, with a callback that takes this state, and NULL or the last pass's figures.
    unsafe {
        guard(|| {
            let pages = Pages::new((*info).index).in_vacuum((*info).strategy);
            let vacuumed = M::vacuum(pages, &mut |place| {
                let mut pointer = place.pointer();
                let pointer = &raw mut pointer;
                is_dead.is_some_and(|is_dead| intact(|| is_dead(pointer, state)))
            });
            pg_sys::FreeSpaceMapVacuum((*info).index);
            let figures =
                if earlier.is_null() { Memory::current().place(Default::default()) } else { earlier };
            (*figures).tuples_removed += vacuumed.removed as f64;
            ((*figures).num_index_tuples, (*figures).num_pages) = (vacuumed.kept as f64, pages.count());
            figures
        })
    }
}

unsafe extern "C-unwind" fn clean_up(
    _: *mut IndexVacuumInfo,
    figures: *mut IndexBulkDeleteResult,
) -> *mut IndexBulkDeleteResult {
    figures
}

/// A scan is only ever the child of a node that has costs of its own.
unsafe extern "C-unwind" fn estimate(
    _root: *mut pg_sys::PlannerInfo,
    _path: *mut pg_sys::IndexPath,
    _loops: f64,
    startup: *mut f64,
    total: *mut f64,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: the server is calling, with somewhere to put each.
    unsafe { (*startup, *total, *selectivity, *correlation, *pages) = (0.0, 0.0, 0.0, 0.0, 1.0) };
}

unsafe extern "C-unwind" fn options(given: Datum, is_checked: bool) -> *mut pg_sys::bytea {
    // SAFETY: the server is calling, with NULL or an array of options.
    unsafe {
        guard(|| {
            if is_checked && !nodes::items::<c_void>(pg_sys::untransformRelOptions(given)).is_empty() {
                error::index_has_no_options();
            }
            null_mut()
        })
    }
}

unsafe extern "C-unwind" fn validate(_class: pg_sys::Oid) -> bool {
    true
}

unsafe extern "C-unwind" fn begin(index: Relation, keys: i32, orders: i32) -> IndexScanDesc {
    // SAFETY: the server is calling.
    unsafe {
        guard(|| {
            require(keys == 0 && orders == 0, "a vector index is asked for what it cannot do");
            let scan = pg_sys::RelationGetIndexScan(index, keys, orders);
            // It holds the place that has been fed, whose line is never 0.
            (*scan).opaque = Memory::current().place(pg_sys::ItemPointerData::default()).cast();
            scan
        })
    }
}

unsafe extern "C-unwind" fn rescan(
    scan: IndexScanDesc,
    _: pg_sys::ScanKey,
    _: i32,
    _: pg_sys::ScanKey,
    _: i32,
) {
    // SAFETY: the server is calling, with a scan that has begun. This is pgstat_count_index_scan.
    unsafe {
        guard(|| {
            #[cfg(feature = "pg18")]
            if let Some(counters) = (*scan).instrument.as_mut() {
                counters.nsearches += 1;
            }
            let index = (*scan).indexRelation;
            if (*index).pgstat_info.is_null() && (*index).pgstat_enabled {
                pg_sys::pgstat_assoc_relation(index);
            }
            if let Some(statistics) = (*index).pgstat_info.as_mut() {
                #[cfg(feature = "pg15")]
                let scans = &mut statistics.t_counts.t_numscans;
                #[cfg(not(feature = "pg15"))]
                let scans = &mut statistics.counts.numscans;
                *scans += 1;
            }
        });
    }
}

/// Makes `place` the scan's next row, and its last until it is fed again.
///
/// # Safety
/// The scan has begun, and is of this access method.
pub(in crate::pg) unsafe fn feed(scan: IndexScanDesc, place: Place) {
    // SAFETY: the caller's promise.
    unsafe { *(*scan).opaque.cast() = place.pointer() };
}

unsafe extern "C-unwind" fn next(scan: IndexScanDesc, _direction: pg_sys::ScanDirection::Type) -> bool {
    // SAFETY: the server is calling, with a scan that has begun.
    unsafe {
        (*scan).xs_heaptid = (*scan).opaque.cast::<pg_sys::ItemPointerData>().replace(Default::default());
        (*scan).xs_recheck = false;
        (*scan).xs_heaptid.ip_posid != 0
    }
}

unsafe extern "C-unwind" fn end(scan: IndexScanDesc) {
    // SAFETY: the server is calling, with a scan that has begun.
    unsafe { guard(|| pg_sys::pfree((*scan).opaque)) }
}
