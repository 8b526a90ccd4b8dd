//! What comes before Citus's planner, and before the extensions that keep the texts of statements.

use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid, Query};

use crate::pg::boundary::guard;
use crate::pg::expr::Expr;
use crate::pg::hooks::Chain;
use crate::pg::memory::Memory;
use crate::pg::{self, nodes};

/// With this on, Citus plans a statement on one local shard by itself, and no planner hook meets the shard.
const SHORT_CUT: &CStr = c"citus.enable_local_fast_path_query_optimization";

type PlannerHook = unsafe extern "C-unwind" fn(
    *mut Query,
    *const c_char,
    i32,
    pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt;
type AnalysisHook =
    unsafe extern "C-unwind" fn(*mut pg_sys::ParseState, *mut Query, *mut pg_sys::JumbleState);

thread_local! {
    static PLANNER: Chain<fn(Oid) -> bool, PlannerHook> = const { Chain::new() };
    static ANALYSIS: Chain<fn(&[u8]) -> bool, AnalysisHook> = const { Chain::new() };
}

/// A write to a table that `is_checked` reaches each shard as a statement, which is planned there in the usual way.
pub fn keep_writes_planned(is_checked: fn(Oid) -> bool) {
    unsafe extern "C-unwind" {
        fn standard_planner(
            query: *mut Query,
            text: *const c_char,
            options: i32,
            values: pg_sys::ParamListInfo,
        ) -> *mut pg_sys::PlannedStmt;
    }
    unsafe extern "C-unwind" fn hook(
        query: *mut Query,
        text: *const c_char,
        options: i32,
        values: pg_sys::ParamListInfo,
    ) -> *mut pg_sys::PlannedStmt {
        let next = Chain::next(&PLANNER).unwrap_or(standard_planner);
        let (level, returns) = (Cell::new(None), Cell::new(false));
        // SAFETY: the server's arguments are passed on, and the query is the planner's to change. The level of
        // settings is ended below, or by the abort. Nothing here needs dropping.
        unsafe {
            if (*query).resultRelation > 0 {
                Chain::run(&PLANNER, |is_checked| {
                    if is_checked((*entry(query, (*query).resultRelation)).relid) {
                        level.set(Some(without_short_cut()));
                        returns.set(return_something(query));
                    }
                });
            }
            let plan = next(query, text, options, values);
            if returns.get() {
                ((*query).returningList, (*plan).hasReturning) = (null_mut(), false);
            }
            if let Some(level) = level.get() {
                guard(|| pg_sys::AtEOXact_GUC(true, level));
            }
            plan
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&PLANNER, is_checked, || unsafe { (&raw mut pg_sys::planner_hook).replace(Some(hook)) });
}

/// # Safety
/// The query is live, and its range table has this position.
unsafe fn entry(query: *mut Query, position: i32) -> *mut pg_sys::RangeTblEntry {
    // SAFETY: the caller's promise.
    let entry = unsafe { nodes::iter((*query).rtable) }.nth(position as usize - 1);
    entry.unwrap_or_else(|| crate::error::internal("a query lacks a table that it refers to"))
}

/// Begins a level of settings, which the caller must end.
fn without_short_cut() -> i32 {
    // SAFETY: this counts a level.
    let level = unsafe { pg_sys::NewGUCNestLevel() };
    if pg::setting(SHORT_CUT).is_some() {
        super::set(SHORT_CUT, "off", pg_sys::GucAction::GUC_ACTION_SAVE);
    }
    level
}

/// Citus loads the rows of an `INSERT ... SELECT` that pass through the coordinator by `COPY`, which checks no policy,
/// unless the statement returns something. This has it return a constant, and says whether it did.
///
/// # Safety
/// The query is live, and lies in the current memory.
unsafe fn return_something(query: *mut Query) -> bool {
    // SAFETY: the caller's promise. An INSERT has a join tree, whose references are to its range table.
    unsafe {
        let is_query = |source| {
            nodes::cast::<pg_sys::RangeTblRef>(source, NodeTag::T_RangeTblRef).is_some_and(|source| {
                (*entry(query, (*source).rtindex)).rtekind == pg_sys::RTEKind::RTE_SUBQUERY
            })
        };
        let is_copied = (*query).commandType == pg_sys::CmdType::CMD_INSERT
            && (*query).returningList.is_null()
            && nodes::iter((*(*query).jointree).fromlist).any(is_query);
        if is_copied {
            let (memory, name) = (Memory::current(), pg_sys::pstrdup(c"checked".as_ptr()));
            let column = pg_sys::makeTargetEntry(Expr::truth(memory, true).raw().cast(), 1, name, false);
            (*query).returningList = nodes::list(memory, [column]);
        }
        is_copied
    }
}

/// Gives no id to a `SET` or a `DO` whose text `is_secret`. `pg_stat_statements` then keeps nothing of it.
pub fn keep_from_statistics(is_secret: fn(&[u8]) -> bool) {
    unsafe extern "C-unwind" fn hook(
        parser: *mut pg_sys::ParseState,
        query: *mut Query,
        constants: *mut pg_sys::JumbleState,
    ) {
        // SAFETY: the server's arguments are live and are passed on. The text is NULL or a C string.
        unsafe {
            let is_command = |tag| pgrx::is_a((*query).utilityStmt, tag);
            if [NodeTag::T_VariableSetStmt, NodeTag::T_DoStmt].into_iter().any(is_command)
                && !(*parser).p_sourcetext.is_null()
            {
                Chain::run(&ANALYSIS, |is_secret| {
                    if is_secret(CStr::from_ptr((*parser).p_sourcetext).to_bytes()) {
                        (*query).queryId = 0;
                    }
                });
            }
            if let Some(next) = Chain::next(&ANALYSIS) {
                next(parser, query, constants);
            }
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&ANALYSIS, is_secret, || unsafe {
        (&raw mut pg_sys::post_parse_analyze_hook).replace(Some(hook))
    });
}
