//! The server's hooks and callbacks. Any number of handlers may join each, and they run in the order that they did.
//!
//! Every statement passes through here. Each hook calls the next with no guard, so that errors stay whole, and
//! holds nothing that needs dropping.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_void};
use std::thread::LocalKey;

use pgrx::pg_sys::{self, PlannerInfo, QueryDesc, RelOptInfo, SubTransactionId};

use super::boundary::guard;
use super::execution::Execution;
use super::planner::{Planner, Relation};

/// Our handlers of one hook, and whoever had it before.
pub(super) struct Chain<Handler, Hook = ()> {
    handlers: RefCell<Vec<Handler>>,
    next: Cell<Option<Hook>>,
}

impl<Handler: Copy, Hook: Copy> Chain<Handler, Hook> {
    pub(super) const fn new() -> Self {
        Self { handlers: RefCell::new(Vec::new()), next: Cell::new(None) }
    }

    /// The first to join runs `install`, which gives the hook that it replaces.
    pub(super) fn join(
        chain: &'static LocalKey<Self>,
        handler: Handler,
        install: impl FnOnce() -> Option<Hook>,
    ) {
        chain.with(|chain| {
            if chain.handlers.borrow().is_empty() {
                chain.next.set(install());
            }
            chain.handlers.borrow_mut().push(handler);
        });
    }

    pub(super) fn next(chain: &'static LocalKey<Self>) -> Option<Hook> {
        chain.try_with(|chain| chain.next.get()).ok()?
    }

    /// # Safety
    /// As for [`guard`].
    pub(super) unsafe fn run(chain: &'static LocalKey<Self>, call: impl Fn(Handler)) {
        let handler =
            |position| chain.try_with(|chain| chain.handlers.borrow().get(position).copied()).ok()?;
        // SAFETY: the caller's promise.
        unsafe { guard(|| (0..).map_while(handler).for_each(call)) }
    }
}

type OnExecution = fn(Execution<'_>);
type StartHook = unsafe extern "C-unwind" fn(*mut QueryDesc, i32);
#[cfg(feature = "pg18")]
type RunHook = unsafe extern "C-unwind" fn(*mut QueryDesc, pg_sys::ScanDirection::Type, u64);
#[cfg(not(feature = "pg18"))]
type RunHook = unsafe extern "C-unwind" fn(*mut QueryDesc, pg_sys::ScanDirection::Type, u64, bool);
type LogHook = unsafe extern "C-unwind" fn(*mut pg_sys::ErrorData);
type PathsHook =
    unsafe extern "C-unwind" fn(*mut PlannerInfo, *mut RelOptInfo, pg_sys::Index, *mut pg_sys::RangeTblEntry);
type UpperHook = unsafe extern "C-unwind" fn(
    *mut PlannerInfo,
    pg_sys::UpperRelationKind::Type,
    *mut RelOptInfo,
    *mut RelOptInfo,
    *mut c_void,
);

thread_local! {
    static START: Chain<OnExecution, StartHook> = const { Chain::new() };
    static RUN: Chain<OnExecution, RunHook> = const { Chain::new() };
    static RAN: Chain<OnExecution> = const { Chain::new() };
    static PATHS: Chain<fn(Relation<'_>), PathsHook> = const { Chain::new() };
    static PLANNED: Chain<fn(Planner<'_>), UpperHook> = const { Chain::new() };
    static LOG: Chain<fn(&[u8]) -> bool, LogHook> = const { Chain::new() };
    static TRANSACTION: Chain<fn()> = const { Chain::new() };
    static SUBTRANSACTION: Chain<fn(SubTransactionId)> = const { Chain::new() };
}

/// After the executor has started a statement, and checked its privileges.
pub fn on_executor_start(handler: OnExecution) {
    unsafe extern "C-unwind" {
        fn standard_ExecutorStart(query: *mut QueryDesc, flags: i32);
    }
    unsafe extern "C-unwind" fn hook(query: *mut QueryDesc, flags: i32) {
        // SAFETY: the server's arguments are passed on, and the query has then started.
        unsafe {
            Chain::next(&START).unwrap_or(standard_ExecutorStart)(query, flags);
            Chain::run(&START, |handler| handler(Execution::new(query)));
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&START, handler, || unsafe { (&raw mut pg_sys::ExecutorStart_hook).replace(Some(hook)) });
}

/// Before the executor fetches rows, which for a cursor is many times.
pub fn on_executor_run(handler: OnExecution) {
    unsafe extern "C-unwind" {
        fn standard_ExecutorRun(
            query: *mut QueryDesc,
            direction: pg_sys::ScanDirection::Type,
            count: u64,
            #[cfg(not(feature = "pg18"))] once: bool,
        );
    }
    unsafe extern "C-unwind" fn hook(
        query: *mut QueryDesc,
        direction: pg_sys::ScanDirection::Type,
        count: u64,
        #[cfg(not(feature = "pg18"))] once: bool,
    ) {
        // SAFETY: the query has started, and the server's arguments are passed on.
        unsafe {
            Chain::run(&RUN, |handler| handler(Execution::new(query)));
            Chain::next(&RUN).unwrap_or(standard_ExecutorRun)(
                query,
                direction,
                count,
                #[cfg(not(feature = "pg18"))]
                once,
            );
            Chain::run(&RAN, |handler| handler(Execution::new(query)));
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&RUN, handler, || unsafe { (&raw mut pg_sys::ExecutorRun_hook).replace(Some(hook)) });
}

/// After each such fetch that has not failed, once [`on_executor_run`] has set the hook.
pub fn after_executor_run(handler: OnExecution) {
    Chain::join(&RAN, handler, || None);
}

/// After the planner has found its own ways to scan a table.
pub fn on_table_paths(handler: fn(Relation<'_>)) {
    unsafe extern "C-unwind" fn hook(
        root: *mut PlannerInfo,
        rel: *mut RelOptInfo,
        position: pg_sys::Index,
        entry: *mut pg_sys::RangeTblEntry,
    ) {
        // SAFETY: the server's arguments are passed on, and the planner outlives the handlers.
        unsafe {
            if let Some(next) = Chain::next(&PATHS) {
                next(root, rel, position, entry);
            }
            Chain::run(&PATHS, |handler| {
                Planner::new(root)
                    .relation(position as usize)
                    .filter(|_| !pg_sys::is_dummy_rel(rel))
                    .map(handler);
            });
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&PATHS, handler, || unsafe { (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(hook)) });
}

/// After the planner has found its ways to run a query or a subquery, and before it makes a plan of one.
pub fn on_final_paths(handler: fn(Planner<'_>)) {
    unsafe extern "C-unwind" fn hook(
        root: *mut PlannerInfo,
        stage: pg_sys::UpperRelationKind::Type,
        input: *mut RelOptInfo,
        output: *mut RelOptInfo,
        extra: *mut c_void,
    ) {
        // SAFETY: the server's arguments are passed on, and the planner outlives the handlers.
        unsafe {
            if let Some(next) = Chain::next(&PLANNED) {
                next(root, stage, input, output, extra);
            }
            if stage == pg_sys::UpperRelationKind::UPPERREL_FINAL {
                Chain::run(&PLANNED, |handler| handler(Planner::new(root)));
            }
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&PLANNED, handler, || unsafe {
        (&raw mut pg_sys::create_upper_paths_hook).replace(Some(hook))
    });
}

/// Before each message goes to the server's log. The statement and the context are left out if they are `secret`.
pub fn on_log(is_secret: fn(&[u8]) -> bool) {
    unsafe extern "C-unwind" fn hook(message: *mut pg_sys::ErrorData) {
        // SAFETY: the message is live and not yet written, and each text is NULL or a C string.
        unsafe {
            Chain::run(&LOG, |is_secret| {
                let is_secret =
                    |text: *const c_char| !text.is_null() && is_secret(CStr::from_ptr(text).to_bytes());
                (*message).hide_stmt |= is_secret(pg_sys::debug_query_string);
                (*message).hide_ctx |= is_secret((*message).context);
            });
            if let Some(next) = Chain::next(&LOG) {
                next(message);
            }
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&LOG, is_secret, || unsafe { (&raw mut pg_sys::emit_log_hook).replace(Some(hook)) });
}

/// When a transaction has committed, aborted or been prepared. It is too late for an error.
pub fn on_transaction_end(handler: fn()) {
    unsafe extern "C-unwind" fn callback(event: pg_sys::XactEvent::Type, _argument: *mut c_void) {
        use pg_sys::XactEvent::*;
        if !matches!(event, XACT_EVENT_PRE_COMMIT | XACT_EVENT_PARALLEL_PRE_COMMIT | XACT_EVENT_PRE_PREPARE) {
            // SAFETY: the server is calling.
            unsafe { Chain::run(&TRANSACTION, |handler| handler()) };
        }
    }
    Chain::join(&TRANSACTION, handler, || {
        // SAFETY: the callback lives as long as the process, and ignores its argument.
        unsafe { pg_sys::RegisterXactCallback(Some(callback), std::ptr::null_mut()) };
        None
    });
}

pub fn on_subtransaction_abort(handler: fn(SubTransactionId)) {
    unsafe extern "C-unwind" fn callback(
        event: pg_sys::SubXactEvent::Type,
        aborted: SubTransactionId,
        _parent: SubTransactionId,
        _argument: *mut c_void,
    ) {
        if event == pg_sys::SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
            // SAFETY: the server is calling.
            unsafe { Chain::run(&SUBTRANSACTION, |handler| handler(aborted)) };
        }
    }
    Chain::join(&SUBTRANSACTION, handler, || {
        // SAFETY: the callback lives as long as the process, and ignores its argument.
        unsafe { pg_sys::RegisterSubXactCallback(Some(callback), std::ptr::null_mut()) };
        None
    });
}
