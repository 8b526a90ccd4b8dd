//! `cc_can_read(row)`, `cc_can_write(row)` and `cc.row_allows(row, question)`.
//!
//! The planner reduces these to the bound columns. What it cannot reduce, such as a row of a table that follows
//! another, is answered here by a query.

use pgrx::pg_sys::{self, Oid};

use super::binding::Binding;
use super::binding_sql::BindingSql;
use super::reads;
use crate::error::{self, OrRaise};
use crate::model::check_spec::{CheckSpec, Operation};
use crate::pg::call::{Call, export};
use crate::pg::heap::Table;
use crate::pg::spi::Statement;
use crate::pg::{self, quote_identifier};

export!(cc_can_read, pg_finfo_cc_can_read, can_read);
export!(cc_can_write, pg_finfo_cc_can_write, can_write);
export!(cc_row_allows, pg_finfo_cc_row_allows, row_allows);

/// What `cc_can_write` asks.
pub fn write_question() -> CheckSpec {
    CheckSpec::new(Operation::Update, [], [])
}

/// The table whose rows have this type.
pub fn table_of(row_type: Oid) -> Table {
    let table = unsafe { pg_sys::get_typ_typrelid(pg_sys::getBaseType(row_type)) };
    if table == Oid::INVALID { error::not_a_row() } else { Table::open(table) }
}

fn can_read(call: Call) -> bool {
    ask(call, None)
}

fn can_write(call: Call) -> bool {
    ask(call, Some(write_question()))
}

fn row_allows(call: Call) -> bool {
    let question = call.text(1).filter(|_| call.is_constant(1)).unwrap_or_else(|| error::bad_check());
    ask(call, Some(CheckSpec::read(question).or_raise()))
}

/// With no question, asks what a SELECT would.
fn ask(call: Call, question: Option<CheckSpec>) -> bool {
    let Some(row) = call.argument(0) else { return false };
    let prepare = || {
        let row_type = call.argument_type(0);
        let table = table_of(row_type);
        let (binding, name) = (Binding::of(&table), pg::relation_name(table.oid()));
        let condition = BindingSql::new(&table, &binding).condition(&name, question.unwrap_or(binding.spec));
        Statement::prepare(
            &format!("SELECT {condition} FROM (SELECT ($1).*) {}", quote_identifier(&name)),
            &[row_type],
        )
    };
    let answer = |_, value: pg_sys::Datum| Some(value.value() != 0);
    reads::unlogged(|| unsafe { call.state(prepare).run(&[Some(row)], true, answer) }).unwrap_or_default()
}
