//! The trigger that stops the rows which another extension takes past a table's policies. See sql/protect/loads.sql.

use crate::pg::call::{Call, Returned, export};
use crate::pg::{self, copy, role, utility};
use crate::{error, identity};

export!(cc_guard_load, pg_finfo_cc_guard_load, guard_load);

/// What holds for a statement's first row holds for all.
fn guard_load(call: Call<'_, ()>) -> Returned<'_> {
    let event = call.trigger().unwrap_or_else(|| error::misplaced_trigger());
    let table = event.table();
    call.state(|| {
        // TimescaleDB gives a chunk its table's triggers, and none of its row security.
        if !role::has_row_security(table) {
            utility::call_private("check_hypertables", table, ["chunk", ""]);
        }
        if copy::is_loading()
            && (role::is_bound(pgrx::pg_sys::Oid::INVALID, table) || identity::is_set())
            && !identity::maintenance::is_on()
        {
            error::copy_under_identity(&pg::relation_name(table));
        }
    });
    event.proceed()
}
