//! Keeps the planner's guesses of size from costing the extension's own queries much.
//!
//! The tables of schema `cc`, and PostgreSQL's catalogs in those queries, are taken to be large, however small they are.
//! On a table that the planner knows to be empty, all indexes cost the same, and it may read the whole of one to find
//! a row. A connection keeps such a plan, and a load goes on using it as the table grows.
//!
//! Their hash tables start small, and grow. The executor would make each as large as its estimate, which for a
//! recursive query is millions of rows where there are none.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, IndexOptInfo, NodeTag, Oid, Plan, PlannedStmt, PlannerInfo, RelOptInfo};

use super::hooks::Chain;
use super::nodes;

const FEWEST_ROWS: f64 = 10_000.0;
const FEWEST_PAGES: u32 = 200;
const FEWEST_INDEX_PAGES: u32 = 80;
const MOST_HASHED_AT_FIRST: u16 = 1024;

type PlannerHook = unsafe extern "C-unwind" fn(
    *mut pg_sys::Query,
    *const c_char,
    i32,
    pg_sys::ParamListInfo,
) -> *mut PlannedStmt;
type Hook = unsafe extern "C-unwind" fn(*mut PlannerInfo, Oid, bool, *mut RelOptInfo);
type Handler = unsafe fn(Oid, *mut RelOptInfo);

unsafe extern "C" {
    static mut jit_enabled: bool;
}

thread_local! {
    static SIZED: Chain<Handler, Hook> = const { Chain::new() };
    static PLANNED: Chain<unsafe fn(*mut PlannedStmt), PlannerHook> = const { Chain::new() };
}

/// Whether the settings are those under which the extension's own SQL runs.
fn is_our_query() -> bool {
    // SAFETY: the path is a C string, and a backend has one thread.
    unsafe { !jit_enabled && CStr::from_ptr(pg_sys::namespace_search_path) == c"pg_catalog, pg_temp" }
}

fn is_private(table: Oid) -> bool {
    // SAFETY: lookups that may find nothing.
    unsafe { pg_sys::get_rel_namespace(table) == pg_sys::get_namespace_oid(c"cc".as_ptr(), true) }
}

fn is_catalog(table: Oid) -> bool {
    table.to_u32() < pg_sys::FirstNormalObjectId
}

pub fn install_hook() {
    unsafe extern "C-unwind" {
        fn standard_planner(
            query: *mut pg_sys::Query,
            text: *const c_char,
            options: i32,
            values: pg_sys::ParamListInfo,
        ) -> *mut PlannedStmt;
    }
    unsafe extern "C-unwind" fn planner(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: i32,
        values: pg_sys::ParamListInfo,
    ) -> *mut PlannedStmt {
        // SAFETY: the server's arguments are passed on, and nothing else holds the plan yet.
        unsafe {
            let plan = Chain::next(&PLANNED).unwrap_or(standard_planner)(query, text, options, values);
            if is_our_query() {
                Chain::run(&PLANNED, |handler| handler(plan));
            }
            plan
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&PLANNED, start_small, || unsafe { (&raw mut pg_sys::planner_hook).replace(Some(planner)) });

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
            if ((*rel).tuples < FEWEST_ROWS || is_catalog(table)) && !(*rel).indexlist.is_null() {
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
        let rows = (*rel).tuples.max(FEWEST_ROWS);
        let pages = if is_catalog(table) && is_our_query() {
            // Statistics from when there were few tables say that each has a large part of a catalog.
            (*rel).rel_parallel_workers = 0;
            rows as u32
        } else if is_private(table) && (is_our_query() || super::relation_name(table) != "tenant") {
            // Views go from the tenants to their rows, which is right only while the tenants seem few.
            FEWEST_PAGES
        } else {
            return;
        };
        ((*rel).tuples, (*rel).pages) = (rows, (*rel).pages.max(pages));
        for index in nodes::items::<IndexOptInfo>((*rel).indexlist) {
            ((*index).tuples, (*index).pages) = (rows, (*index).pages.max(FEWEST_INDEX_PAGES));
        }
    }
}

/// Lowers the estimates by which the executor sizes hash tables, in a plan that reads only the two catalogs.
///
/// # Safety
/// The planner has just made the plan.
unsafe fn start_small(statement: *mut PlannedStmt) {
    // SAFETY: the caller's promise. Each list holds what its name says, and each node is cast by its tag.
    unsafe {
        let mut tables =
            nodes::iter::<pg_sys::RangeTblEntry>((*statement).rtable).map(|entry| (*entry).relid);
        if !tables.all(|table| is_catalog(table) || is_private(table)) {
            return;
        }
        // A subquery's hash table is sized by its rows, and so is a join's.
        let few_rows = |plan: *mut Plan| {
            if let Some(plan) = plan.as_mut() {
                lower(&mut plan.plan_rows);
            }
        };
        let mut pending = nodes::items::<Plan>((*statement).subplans);
        pending.iter().copied().for_each(few_rows);
        pending.push((*statement).planTree);
        while let Some(plan) = pending.pop() {
            let Some(&Plan { type_, lefttree, righttree, parallel_aware, .. }) = plan.as_ref() else {
                continue;
            };
            pending.extend([lefttree, righttree]);
            match type_ {
                NodeTag::T_RecursiveUnion => lower(&mut (*plan.cast::<pg_sys::RecursiveUnion>()).numGroups),
                NodeTag::T_SetOp => lower(&mut (*plan.cast::<pg_sys::SetOp>()).numGroups),
                NodeTag::T_Agg => lower(&mut (*plan.cast::<pg_sys::Agg>()).numGroups),
                NodeTag::T_Memoize => lower(&mut (*plan.cast::<pg_sys::Memoize>()).est_entries),
                NodeTag::T_Hash if !parallel_aware => few_rows(lefttree),
                NodeTag::T_Append => {
                    pending.extend(nodes::iter((*plan.cast::<pg_sys::Append>()).appendplans))
                }
                NodeTag::T_MergeAppend => {
                    pending.extend(nodes::iter((*plan.cast::<pg_sys::MergeAppend>()).mergeplans))
                }
                NodeTag::T_SubqueryScan => pending.push((*plan.cast::<pg_sys::SubqueryScan>()).subplan),
                _ => {}
            }
        }
    }
}

fn lower<T: From<u16> + PartialOrd>(estimate: &mut T) {
    if *estimate > MOST_HASHED_AT_FIRST.into() {
        *estimate = MOST_HASHED_AT_FIRST.into();
    }
}
