//! Turns a check of a whole row into one of the bound columns, so that the row, with its embedding, is never built.
//!
//! Whatever is not reduced, or would fail, is left for src/protect/whole_row.rs to answer as the query runs.

use pgrx::pg_sys::{ANYOID, TEXTOID};

use crate::model::check_spec::CheckSpec;
use crate::pg::call::{Returned, export};
use crate::pg::columns::Generated;
use crate::pg::expr::Expr;
use crate::pg::function::Function;
use crate::pg::heap::Table;
use crate::pg::planner::{Planner, Request};
use crate::protect::binding::Binding;
use crate::protect::{CAN_READ, CAN_WRITE, ROW_ALLOWS, whole_row};
use crate::settings;

export!(cc_row_support, pg_finfo_cc_row_support, row_support);

fn row_support(request: Request<'_>) -> Returned<'_> {
    match request {
        Request::Simplify(request) if settings::enable_planner() => request.answer(reduce),
        _ => Returned::nothing(),
    }
}

fn reduce<'m>(planner: Planner<'m>, call: Expr<'m>) -> Option<Expr<'m>> {
    let (memory, arguments) = (planner.memory(), call.operands());
    let row = *arguments.first()?;
    // Anything else would be evaluated once for each fact. A grouping set may leave out the row, and not its columns.
    let is_simple = row.as_column().is_some() || row.is_row() || row.is_converted_row();
    if !is_simple || row.is_volatile() || planner.has_grouping_sets() || !call.function()?.may_execute() {
        return None;
    }
    let table = Table::open(row.of().relation()?);
    let binding = Binding::find(memory, &table).filter(|binding| binding.parent.is_none())?;
    let question = match [CAN_READ, CAN_WRITE, ROW_ALLOWS].into_iter().find(|symbol| call.calls(symbol))? {
        CAN_READ => binding.spec,
        CAN_WRITE => whole_row::write_question(),
        _ => CheckSpec::read(&arguments.get(1)?.constant_text()?).ok()?,
    };
    // A new binding must invalidate the plan.
    planner.depend_on(table.oid());
    let lacking = if is_stored(planner, &table, row) { &[Generated::Virtual] } else { Generated::ALL };
    let facts = binding
        .arguments
        .iter()
        .map(|fact| table.expand_generated(*fact, lacking).rewrite(|column| row.field(column)));
    let spec = Expr::text(memory, &binding.spec.asked(question).to_string());
    let allows = Function::private("allows", &[TEXTOID, ANYOID])?;
    let check = Expr::call(memory, allows, &[spec].into_iter().chain(facts).collect::<Vec<_>>());
    // A missing row is never readable, although NULL is open in some facts.
    let is_always_there = row.is_row() || (is_whole_row(planner, row) && !planner.may_lack_row(row));
    Some(planner.simplify(if is_always_there {
        check
    } else {
        Expr::all(memory, &[row.is_present(), check])
    }))
}

fn is_whole_row(planner: Planner<'_>, row: Expr<'_>) -> bool {
    row.as_column().is_some_and(|column| column.number == 0) && planner.table_of(row).is_some()
}

/// Whether the row is one that the table holds, so that its stored generated columns have their values.
fn is_stored(planner: Planner<'_>, table: &Table, row: Expr<'_>) -> bool {
    // The planner spells out a row that has virtual columns.
    let (fields, mut relation) = (row.operands(), None);
    let is_own = |number: i16| {
        let Some(field) = fields.get(number as usize - 1) else { return false };
        field.as_column().is_some_and(|column| {
            column.number == number && *relation.get_or_insert(column.relation) == column.relation
        }) && planner.table_of(*field) == Some(table.oid())
    };
    let stored = table.attributes().into_iter().filter(|column| column.generated != Generated::Virtual);
    is_whole_row(planner, row) || stored.map(|column| column.number).all(is_own)
}
