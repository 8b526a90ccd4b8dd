//! `ON CONFLICT DO NOTHING` fails at a hidden row, for which it would drop the user's own in silence.

use std::cell::RefCell;

use pgrx::pg_sys::{ANYOID, OIDOID};

use crate::maintenance::is_protected;
use crate::pg;
use crate::pg::call::{Call, export};
use crate::pg::expr::Expr;
use crate::pg::function::Function;
use crate::pg::heap::Table;
use crate::pg::impose::{Access, Checked, Mention};
use crate::protect::whole_row::RowCheck;
use crate::{error, identity};

export!(cc_sees_conflicts, pg_finfo_cc_sees_conflicts, sees_conflicts);

pub fn prepare(table: Mention<'_>) {
    if table.access == Access::InsertOrSkip
        && is_protected(table.table)
        // Each of its shards gets the check.
        && !pg::citus::is_distributed(table.table)
        && let Some(function) = Function::private("sees_conflicts", &[OIDOID, ANYOID])
        && let Some(row) = table.row()
    {
        table.check(Checked::Inserted, None, Expr::call(table.memory, function, &row));
    }
}

/// `cc.sees_conflicts(tableoid, row)`, which only the planner may call.
fn sees_conflicts(call: Call<'_, RefCell<RowCheck>>) -> bool {
    if !call.expression().is_some_and(Expr::is_our_call) {
        error::only_for_the_planner();
    }
    let (Some(part), Some(row)) = (call.argument(0).and_then(|part| part.oid()), call.argument(1)) else {
        error::bad_check()
    };
    if identity::is_set() {
        let (part, mut check) = (Table::open(part), call.state(RefCell::default).borrow_mut());
        part.visit_conflicts(row, |stored| {
            if !check.allows(&part, stored, || None) {
                error::hidden_conflict(&pg::relation_name(part.oid()));
            }
        });
    }
    true
}
