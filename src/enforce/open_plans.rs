//! A plan that reaches protected rows with no check runs only for a role that may see them all, and for no user.

use std::cell::{Cell, RefCell};

use pgrx::pg_sys::{Oid, SubTransactionId};

use super::bypass::holds_protected_rows;
use super::unforced;
use crate::error;
use crate::identity::{self, caller};
use crate::maintenance::ddl;
use crate::pg::execution::Execution;
use crate::pg::plan_marks::{self, Mark};
use crate::pg::spi::{self, Argument};
use crate::pg::statement::TableUse;
use crate::pg::{self, cursor, definers, hooks, role, row_security, transaction, utility};

thread_local! {
    /// Those that are running, each with its subtransaction.
    static RUNNING: RefCell<Vec<(usize, SubTransactionId)>> = const { RefCell::new(Vec::new()) };
    static RUNS: Cell<u64> = const { Cell::new(0) };
}

pub fn install_hooks() {
    definers::install_hook();
    hooks::on_executor_run(check);
    hooks::after_executor_run(|execution| {
        RUNNING.with_borrow_mut(|running| running.pop_if(|(id, _)| *id == execution.id()));
    });
    hooks::on_subtransaction_abort(|ended| {
        RUNNING.with_borrow_mut(|running| running.retain(|(_, at)| *at < ended))
    });
    hooks::on_transaction_end(|| RUNNING.with_borrow_mut(Vec::clear));
}

/// How often one has run, apart from the extension's own.
pub fn runs() -> u64 {
    RUNS.get()
}

fn is_bypassed(used: &TableUse) -> bool {
    !role::is_bound(used.as_role, used.table) && holds_protected_rows(used.table)
}

/// A plan may have been made with no identity, as that of a cursor, or for a statement that only looks like a foreign
/// key's own.
fn check(execution: Execution<'_>) {
    let is_unseen = || {
        cursor::may_predate_library()
            && !(execution.has_mark(Mark::Filtered) || execution.is_part())
            && execution.tables().iter().any(is_bypassed)
    };
    let has_outlived =
        execution.has_mark(Mark::Validating) && !(ddl::is_alter_tables_query() && execution.is_for_spi());
    if !(has_outlived || execution.has_mark(Mark::Open) || execution.has_mark(Mark::Excused) || is_unseen())
        || execution.is_foreign_keys_own() && !execution.has_mark(Mark::Open)
    {
        return;
    }
    if let Some(owner) = caller::owner() {
        return keep_to_tables_of(owner, execution);
    }
    if identity::is_set() {
        plan_marks::replan();
        error::began_with_no_identity();
    }
    if has_outlived
        || execution.has_mark(Mark::Lifted) && !role::is_owner_unforced() && !identity::maintenance::is_on()
    {
        plan_marks::replan();
        refuse(execution, |_| true);
    }
    if !execution.is_foreign_keys_own() {
        refuse_lent(execution);
    }
    RUNS.set(RUNS.get() + 1);
    RUNNING.with_borrow_mut(|running| running.push((execution.id(), transaction::subtransaction())));
}

/// A function may open a cursor, and leave the reading to its caller.
pub fn check_cursor(execution: Execution<'_>) {
    if execution.has_mark(Mark::Open) && !caller::is_identity_suspended() && !role::is_owner_unforced() {
        refuse_lent(execution);
    }
}

/// The same within [`caller::as_owner`], where an identity may be suspended.
#[inline]
pub fn check_owners_cursor(execution: Execution<'_>) {
    if let Some(owner) = caller::owner()
        && execution.has_mark(Mark::Open)
        && !execution.is_ours()
    {
        keep_to_tables_of(owner, execution);
    }
}

/// Raises the error for no identity, if the plan has such a use of protected rows.
fn refuse(execution: Execution<'_>, is_refused: impl Fn(&TableUse) -> bool) {
    if let Some(used) =
        execution.tables().iter().find(|used| is_refused(used) && holds_protected_rows(used.table))
    {
        error::no_identity(&pg::relation_name(used.table));
    }
}

/// The server lifts the policies for every table's owner at once. So one owner's code would read another's rows,
/// through a view or a `SECURITY DEFINER` function of theirs.
fn keep_to_tables_of(owner: Oid, execution: Execution<'_>) {
    // Without either, it is a cascade that has reached the other owner's table, and fired its triggers.
    let is_own_code = |used: &TableUse| used.as_role == Oid::INVALID && !caller::owner_has_borrowed();
    let is_refused = |used: &&TableUse| {
        !row_security::is_owned_by(used.table, owner)
            && !role::bypasses_row_security(owner)
            && is_bypassed(used)
            && if unforced::is_forced_on(used.as_role) { !is_own_code(used) } else { is_lent() }
    };
    if !execution.is_foreign_keys_own()
        && let Some(used) = execution.tables().iter().find(is_refused)
    {
        utility::call_private("refuse_other_owner", used.table, [&role::name(owner), ""]);
    }
}

/// Refuses a role that row security binds, and that is not in maintenance, if it has been lent a way past it: by a
/// trigger that fires in a cascade, or by a function.
fn refuse_lent(execution: Execution<'_>) {
    if !role::bypasses_row_security(role::outer())
        && !identity::maintenance::is_on()
        && (role::is_owner_unforced() || is_lent())
    {
        refuse(execution, |_| true);
    }
}

/// Whether a `SECURITY DEFINER` function that nobody has accepted bypasses row security, as one may that builds the
/// table's name as it runs.
fn is_lent() -> bool {
    const ACCEPTED: &str = "SELECT true FROM cc.accepted_finding a WHERE a.code = 'definer_function' \
                            AND ($1 = 0 OR a.object = $1::oid::regprocedure::text)";
    let is_accepted = |function: &Oid| {
        let function = [Argument::Bigint(function.to_u32().into())];
        pg::extension::with_its_rights(|| spi::run(ACCEPTED, &function, true, |is| is.boolean())).is_some()
    };
    let mut running = definers::running();
    // One that began before the library was loaded may be any.
    if running.is_empty() && cursor::may_predate_library() {
        running.push(Oid::INVALID);
    }
    role::bypasses_row_security(role::current()) && !running.is_empty() && !running.iter().any(is_accepted)
}

/// Refuses to set an identity in the middle of a statement that reads past the policies.
pub fn refuse_running() {
    let is_unseen = || {
        cursor::may_predate_library()
            && !identity::is_set()
            && cursor::tables_in_use().iter().any(is_bypassed)
    };
    if RUNNING.with_borrow(|running| !running.is_empty()) || is_unseen() {
        error::began_with_no_identity();
    }
}
