//! Running SQL on protected tables with no more rights than is due.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::{Oid, TEXTOID};
use pgrx::prelude::*;

use super::questions;
use crate::catalog::reader::Reader;
use crate::citus::coordinator;
use crate::identity::caller;
use crate::model::Id;
use crate::model::keyword::Keyword;
use crate::model::row::RowGate;
use crate::pg::call::{Call, export};
use crate::pg::{snapshot, spi};
use crate::protect::check::Check;
use crate::protect::guard;

export!(cc_as_owner, pg_finfo_cc_as_owner, as_owner);
export!(cc_as_owner_unguarded, pg_finfo_cc_as_owner_unguarded, as_owner_unguarded);
export!(cc_as_caller, pg_finfo_cc_as_caller, as_caller);
export!(cc_allows_user, pg_finfo_cc_allows_user, allows_user);

/// Runs a statement on the latest rows, and returns its first value if that is text.
fn run(sql: &str) -> Option<String> {
    snapshot::with_latest(|| {
        spi::run(sql, &[], false, |value| {
            Some(
                String::from_utf8_lossy(value.stored().filter(|_| value.of().oid() == TEXTOID)?).into_owned(),
            )
        })
    })
}

fn relation(call: Call<'_>) -> Oid {
    call.argument(0).and_then(|relation| relation.oid()).unwrap_or(Oid::INVALID)
}

/// `cc.as_owner(relation, statement, restricted)` runs a statement on all of a table's rows, hidden ones too, as its owner.
///
/// A statement that evaluates a binding must be `restricted`. One that fires triggers cannot be.
fn as_owner(call: Call<'_>) -> Option<String> {
    let restricted = call.argument(2).and_then(|restricted| restricted.boolean()) != Some(false);
    let result = caller::as_owner(relation(call), restricted, || run(call.required_text(1)));
    coordinator::after_owners_statement();
    result
}

/// `cc.as_owner_unguarded(relation, statement)`: the same, unrestricted, for a statement that changes bound facts.
fn as_owner_unguarded(call: Call<'_>) -> Option<String> {
    let result = caller::as_owner_unguarded(relation(call), || run(call.required_text(1)));
    coordinator::after_owners_statement();
    result
}

/// `cc.as_caller(statement, recipient)` runs a statement under the policies, as the caller. It may insert rows that
/// the recipient owns.
fn as_caller(call: Call<'_>) -> Option<String> {
    caller::as_caller(call.text(1), || run(call.required_text(0)))
}

#[pg_extern(sql = false)]
fn is_guarded(relation: Oid) -> bool {
    guard::is_guarded(relation)
}

/// `cc.allows_user(user, access_groups, spec, facts...)`: the row check for any user. NULL is the current identity, as of
/// the latest state. The access groups must be the same at each call from one place.
fn allows_user(call: Call<'_, RefCell<(Check, Option<Id>)>>) -> bool {
    let user = call.argument(0).and_then(|user| user.integer());
    let allows = || {
        let (check, asked) = &mut *call.state(|| (Check::of_call(call, 2), None).into()).borrow_mut();
        if check.is_stale() || *asked != user {
            check.ask_as(|| asked_reader(call));
            *asked = user;
        }
        check.allows(call.arguments().skip(3))
    };
    if user.is_none() { snapshot::with_latest(allows) } else { allows() }
}

export!(cc_failing_gates, pg_finfo_cc_failing_gates, failing_gates);

/// `cc.failing_gates(user, access_groups, spec, facts...)`: which parts of that check refuse, as words.
fn failing_gates(call: Call<'_>) -> Option<String> {
    let mut check = Check::of_call(call, 2);
    check.ask_as(|| asked_reader(call));
    let failing = RowGate::WORDS.iter().filter(|(_, gate)| !check.passes(*gate, call.arguments().skip(3)));
    Some(failing.map(|(word, _)| *word).collect::<Vec<_>>().join(" "))
}

fn asked_reader<S>(call: Call<'_, S>) -> Option<Rc<Reader>> {
    let groups = call.argument(1).and_then(|groups| groups.texts());
    let groups =
        groups.map(|groups| groups.map(|group| Some(String::from_utf8_lossy(group).into())).collect());
    questions::reader_bringing(call.argument(0).and_then(|user| user.integer()), groups)
}
