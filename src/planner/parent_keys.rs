//! The keys of the parent rows that a reader sees, for an index scan of a table that follows them.

use std::cell::RefCell;

use crate::catalog::version::CacheVersion;
use crate::error;
use crate::pg::array::Array;
use crate::pg::call::{Call, Returned, export};
use crate::pg::expr::Expr;
use crate::pg::heap::Table;
use crate::pg::memory::Arena;
use crate::pg::{self, spi};
use crate::protect::binding::Binding;

export!(cc_parent_keys_of, pg_finfo_cc_parent_keys_of, parent_keys_of);
export!(cc_parent_keys, pg_finfo_cc_parent_keys, parent_keys);

/// `cc.parent_keys_of(follower, role, NULL::type[])`, which only the planner may call.
///
/// It runs the policy's own subquery with no condition, as the role that the policy runs it as. The statement has
/// been checked and logged for that read already. A scan that starts many times reads the parent once.
fn parent_keys_of(call: Call<'_, RefCell<Option<(CacheVersion, Array)>>>) -> Returned<'_> {
    if !call.expression().is_some_and(Expr::is_our_call) {
        error::only_for_the_planner();
    }
    let read = || {
        let (follower, role, arena) = (call.argument(0)?.oid()?, call.argument(1)?.oid()?, Arena::default());
        let lookup = *Binding::stored(arena.memory(), &Table::open(follower))?.parent?.lookups.first()?;
        Some(lookup.plan(Expr::truth(arena.memory(), true), role).array(call.argument_type(2).element()))
    };
    let mut kept = call.state(RefCell::default).borrow_mut();
    kept.take_if(|(version, _)| !version.holds());
    let (_, keys) = kept.get_or_insert_with(|| {
        let keys = read().unwrap_or_else(|| error::bad_check());
        (CacheVersion::now(), keys)
    });
    keys.returned(call.memory())
}

/// `cc.parent_keys(table, column, NULL::type[])`: the same for anyone to call, and so an ordinary read by name.
fn parent_keys(call: Call<'_>) -> Returned<'_> {
    let text = |position| call.text(position).unwrap_or_else(|| error::bad_check());
    let (table, column) = (pg::qualified_name(pg::relation_named(text(0))), pg::quote_identifier(text(1)));
    let sql = format!("SELECT ARRAY(SELECT p.{column} FROM {table} p)::{}", call.argument_type(2).sql());
    spi::run(&sql, &[], true, Array::of).unwrap_or_else(|| error::bad_check()).returned(call.memory())
}
