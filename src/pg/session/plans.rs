//! Cached plans that suit only the reader of the transaction that made them.
//!
//! The server notes which functions a finished plan calls. So telling this process that a function has changed reaches
//! just the plans that went on to use it.

use std::cell::{OnceCell, RefCell};

use pgrx::pg_sys::{self, Datum};

use crate::pg::function::Function;
use crate::pg::hooks;
use crate::pg::planner::Planner;

const FUNCTIONS: i32 = pg_sys::SysCacheIdentifier::PROCOID as i32;

thread_local! {
    /// The functions' hashes.
    static PASSING: RefCell<Vec<u32>> = const { RefCell::new(Vec::new()) };
    static HOOK: OnceCell<()> = const { OnceCell::new() };
}

/// When this transaction ends, every cached plan that calls `function` becomes stale.
pub fn replan_callers_later(function: Function) {
    HOOK.with(|hook| *hook.get_or_init(|| hooks::on_transaction_end(make_stale)));
    let none = Datum::null();
    // SAFETY: this cache's one key is the function.
    let hash = unsafe { pg_sys::GetSysCacheHashValue(FUNCTIONS, function.0.into(), none, none, none) };
    PASSING.with_borrow_mut(|hashes| {
        if !hashes.contains(&hash) {
            hashes.push(hash);
        }
    });
}

fn make_stale() {
    for hash in PASSING.take() {
        // SAFETY: the callbacks only mark what they have cached, so this may run at any time.
        unsafe { pg_sys::CallSyscacheCallbacks(FUNCTIONS, hash) };
    }
}

/// Has the plan that is being made count as one that calls `function`.
pub fn count_as_caller(planner: Planner<'_>, function: Function) {
    // SAFETY: the query is being planned, in this memory.
    planner.memory().enter(|| unsafe { pg_sys::record_plan_function_dependency(planner.raw(), function.0) });
}
