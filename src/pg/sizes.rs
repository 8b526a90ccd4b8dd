//! Has the planner take the tables of schema `cc` to be large, however small they are.
//!
//! On a table that it knows to be empty, all indexes cost the same, and it may read the whole of one to find a row.
//! A connection keeps such a plan, and a load goes on using it as the table grows.

use pgrx::pg_sys::{self, IndexOptInfo, Oid, PlannerInfo, RelOptInfo};

use super::hooks::Chain;
use super::nodes;

const FEWEST_ROWS: f64 = 10_000.0;
const FEWEST_PAGES: u32 = 200;
const FEWEST_INDEX_PAGES: u32 = 80;

type Hook = unsafe extern "C-unwind" fn(*mut PlannerInfo, Oid, bool, *mut RelOptInfo);
type Handler = unsafe fn(Oid, *mut RelOptInfo);

thread_local! {
    static SIZED: Chain<Handler, Hook> = const { Chain::new() };
}

pub fn install_hook() {
    unsafe extern "C-unwind" fn hook(
        root: *mut PlannerInfo,
        table: Oid,
        is_parent: bool,
        rel: *mut RelOptInfo,
    ) {
        // SAFETY: the server's arguments are passed on, and `rel` is that table's.
        unsafe {
            if let Some(next) = Chain::next(&SIZED) {
                next(root, table, is_parent, rel);
            }
            if (*rel).tuples < FEWEST_ROWS && !(*rel).indexlist.is_null() {
                Chain::run(&SIZED, |handler| handler(table, rel));
            }
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&SIZED, enlarge, || unsafe { (&raw mut pg_sys::get_relation_info_hook).replace(Some(hook)) });
}

/// # Safety
/// The planner has just read the table's size and indexes into `rel`.
unsafe fn enlarge(table: Oid, rel: *mut RelOptInfo) {
    // SAFETY: lookups that may find nothing, and the caller's promise.
    unsafe {
        let is_private = pg_sys::get_rel_namespace(table) == pg_sys::get_namespace_oid(c"cc".as_ptr(), true);
        // Views go from the tenants to their rows, which is right only while the tenants seem few.
        if !is_private || super::relation_name(table) == "tenant" {
            return;
        }
        ((*rel).tuples, (*rel).pages) = (FEWEST_ROWS, (*rel).pages.max(FEWEST_PAGES));
        for index in nodes::items::<IndexOptInfo>((*rel).indexlist) {
            ((*index).tuples, (*index).pages) = (FEWEST_ROWS, (*index).pages.max(FEWEST_INDEX_PAGES));
        }
    }
}
