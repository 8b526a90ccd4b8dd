//! An operand that is evaluated once for an index, and whose value the scan's rechecks then use.
//!
//! `cc.keep(slot, value)` gives the value and stores it until its statement ends. `cc.is_kept(slot)` says whether it
//! has, and `cc.kept(slot, NULL::type)` gives it again. Only the planner may call them.

use std::cell::RefCell;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, ANYELEMENTOID, Datum, MemoryContext, TEXTOID};
use rustc_hash::FxHashMap;

use super::boundary::intact;
use super::call::{Call, Returned, export};
use super::expr::Expr;
use super::function::Function;
use super::memory::Memory;
use super::planner::Planner;
use crate::error;

export!(cc_keep, pg_finfo_cc_keep, keep);
export!(cc_is_kept, pg_finfo_cc_is_kept, is_kept);
export!(cc_kept, pg_finfo_cc_kept, kept);

unsafe extern "C-unwind" {
    fn assign_special_exec_param(root: *mut pg_sys::PlannerInfo) -> i32;
    fn datumCopy(value: Datum, by_value: bool, length: i32) -> Datum;
}

/// The memory of one execution, and a number that its plan has only once.
type Slot = (MemoryContext, u64);

thread_local! {
    /// `None` is NULL. A value that is not passed by value lies in the slot's memory.
    static KEPT: RefCell<FxHashMap<Slot, Option<Datum>>> = RefCell::default();
}

/// The two forms of an operand.
pub struct Once<'m> {
    /// Evaluates it, and keeps the value.
    pub first: Expr<'m>,
    /// Gives that value. A concurrently changed row is rechecked in an execution of its own, which evaluates it.
    pub again: Expr<'m>,
}

impl<'m> Once<'m> {
    pub fn new(planner: Planner<'m>, operand: Expr<'m>) -> Self {
        let memory = operand.memory();
        // SAFETY: the query is being planned. This reserves a number, for a parameter that nothing will set or read.
        let number = memory.enter(|| unsafe { intact(|| assign_special_exec_param(planner.raw())) });
        let number = Expr::text(memory, &number.to_string());
        let call = |name, types: &[_], arguments: &[_]| {
            let function = Function::private(name, types);
            Expr::call(memory, function.unwrap_or_else(|| error::bad_check()), arguments)
        };
        let (of_value, witness) = ([TEXTOID, ANYELEMENTOID], Expr::null(memory, operand.of().oid()));
        let kept = call("kept", &of_value, &[number, witness]);
        Self {
            first: call("keep", &of_value, &[number, operand]),
            again: call("is_kept", &[TEXTOID], &[number]).choose(kept, operand.copy()),
        }
    }
}

/// Empties a slot as its memory goes.
struct Release(Slot);

impl Drop for Release {
    fn drop(&mut self) {
        let _ = KEPT.try_with(|kept| kept.borrow_mut().remove(&self.0));
    }
}

fn slot(call: Call<'_, Slot>) -> Slot {
    *call.state(|| {
        let number = call.text(0).filter(|_| call.expression().is_some_and(Expr::is_our_call));
        let number = number.and_then(|number| number.parse().ok());
        // SAFETY: the call is in progress.
        (unsafe { (*(*call.raw()).flinfo).fn_mcxt }, number.unwrap_or_else(|| error::only_for_the_planner()))
    })
}

fn returned<'a>(value: Option<Datum>) -> Returned<'a> {
    value.map_or_else(|| None::<String>.into(), Returned::new)
}

fn keep(call: Call<'_, Slot>) -> Returned<'_> {
    let (slot, mut length, mut by_value) = (slot(call), 0, false);
    let value = call.argument(1).map(|value| value.datum());
    // SAFETY: the value has the type that is looked up, and the slot's memory outlives the call. A value is replaced
    // only as its scan starts again, when no row is being tested.
    unsafe {
        pg_sys::get_typlenbyval(call.argument_type(1).oid(), &mut length, &mut by_value);
        let copy = |value| intact(|| datumCopy(value, by_value, length.into()));
        let copy = Memory::new(slot.0).enter(|| value.map(copy));
        if !KEPT.with_borrow(|kept| kept.contains_key(&slot)) {
            PgMemoryContexts::For(slot.0).leak_and_drop_on_delete(Release(slot));
        }
        if let Some(Some(old)) = KEPT.with_borrow_mut(|kept| kept.insert(slot, copy))
            && !by_value
        {
            pg_sys::pfree(old.cast_mut_ptr());
        }
    }
    returned(value)
}

fn is_kept(call: Call<'_, Slot>) -> bool {
    let slot = slot(call);
    KEPT.with_borrow(|kept| kept.contains_key(&slot))
}

fn kept(call: Call<'_, Slot>) -> Returned<'_> {
    let slot = slot(call);
    returned(KEPT.with_borrow(|kept| kept.get(&slot).copied().flatten()))
}
