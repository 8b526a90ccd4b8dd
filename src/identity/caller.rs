//! The database role on whose behalf the extension's own SQL runs.
//!
//! A `SECURITY DEFINER` function cannot tell who called it, so the gateway notes that here on the way in.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Oid, SubTransactionId};

use crate::citus::ticket;
use crate::pg::heap::Table;
use crate::pg::{self, definers, plan_marks, role, snapshot, statement, system, transaction};

struct Frame {
    subtransaction: SubTransactionId,
    role: Oid,
    search_path: String,
    suspends_identity: bool,
    recipient: Option<String>,
    /// A table whose bound facts may change.
    unguarded: Option<Oid>,
    sees_latest: bool,
    /// Whether a function or a block made the call.
    is_nested: bool,
    /// The [`definers::depth`] of the call.
    definers: usize,
}

thread_local! {
    static FRAMES: RefCell<Vec<Frame>> = const { RefCell::new(Vec::new()) };
}

fn push(role: Oid, suspends_identity: bool, recipient: Option<&str>) {
    let frame = Frame {
        subtransaction: transaction::subtransaction(),
        role,
        search_path: pg::setting(c"search_path").unwrap_or_default(),
        suspends_identity,
        recipient: recipient.map(str::to_owned),
        unguarded: None,
        sees_latest: false,
        is_nested: statement::is_nested(),
        definers: definers::depth(),
    };
    if FRAMES.with_borrow(Vec::is_empty) {
        // A call is one statement, however many it runs.
        snapshot::fix_time(Some(snapshot::statement_start()));
    }
    FRAMES.with_borrow_mut(|frames| frames.push(frame));
}

fn after_popping() {
    if FRAMES.with_borrow(Vec::is_empty) {
        snapshot::fix_time(None);
    }
    if !FRAMES.with_borrow(|frames| frames.iter().any(|frame| frame.sees_latest)) {
        snapshot::latest::end();
    }
}

/// Notes the current role as the caller, until [`leave`] or an error.
pub fn enter() {
    push(role::current(), false, None);
}

/// For the rest of this call, its SQL sees what has committed, as DDL does at any isolation level.
pub fn see_latest() {
    if FRAMES.with_borrow_mut(|frames| frames.last_mut().map(|frame| frame.sees_latest = true)).is_some() {
        snapshot::latest::begin();
    }
}

pub fn leave() {
    FRAMES.with_borrow_mut(Vec::pop);
    after_popping();
}

/// Forgets the calls that an aborted subtransaction cut short.
pub(super) fn unwind_to(subtransaction: SubTransactionId) {
    let was_suspended = is_identity_suspended();
    FRAMES.with_borrow_mut(|frames| frames.retain(|frame| frame.subtransaction < subtransaction));
    after_popping();
    if was_suspended {
        super::changed();
    }
}

/// Outside any call, as in a view, this is the current role.
pub fn role() -> Oid {
    FRAMES.with_borrow(|frames| frames.last().map(|frame| frame.role)).unwrap_or_else(role::current)
}

pub fn is_identity_suspended() -> bool {
    FRAMES.with_borrow(|frames| frames.iter().any(|frame| frame.suspends_identity))
}

/// How many calls of [`as_owner`] are running.
pub fn lifts() -> usize {
    FRAMES.with_borrow(|frames| frames.iter().filter(|frame| frame.suspends_identity).count())
}

/// The role of the innermost of those.
pub fn owner() -> Option<Oid> {
    FRAMES.with_borrow(|frames| frames.iter().rfind(|frame| frame.suspends_identity).map(|frame| frame.role))
}

/// Whether that owner's code has gone on to call a `SECURITY DEFINER` function.
pub fn owner_has_borrowed() -> bool {
    let depth = |frames: &Vec<Frame>| Some(frames.iter().rfind(|frame| frame.suspends_identity)?.definers);
    FRAMES.with_borrow(depth).is_some_and(definers::any_since)
}

/// Whether the user's own function or block has called the extension, and not the client's statement.
pub fn is_nested() -> bool {
    FRAMES
        .with_borrow(|frames| frames.first().map(|frame| frame.is_nested))
        .unwrap_or_else(statement::is_nested)
}

/// The user for whom a row is being copied, and who may therefore own the new one.
pub fn recipient() -> Option<String> {
    FRAMES.with_borrow(|frames| frames.last()?.recipient.clone())
}

/// Runs `work` with the caller's rights and `search_path`, as if it had not entered the extension.
pub fn as_caller<R>(recipient: Option<&str>, work: impl FnOnce() -> R) -> R {
    let path =
        FRAMES.with_borrow(|frames| frames.last().map(|frame| (c"search_path", frame.search_path.clone())));
    push(role(), false, recipient);
    let result = role::run_as(role(), 0, || pg::with_settings(path.as_slice(), work));
    leave();
    result
}

/// Runs `work`, which may run code that a table's owner wrote, with that owner's rights and no more:
/// neither the caller's role nor the end user's identity. Row security does not apply to the owner's tables.
pub fn as_owner<R>(table: Oid, restricted: bool, work: impl FnOnce() -> R) -> R {
    let class = Table::open(table).class();
    let mut path = "pg_catalog, pg_temp".to_owned();
    let mut flags = pg_sys::SECURITY_NOFORCE_RLS | pg_sys::SECURITY_RESTRICTED_OPERATION;
    if !restricted {
        plan_marks::replan_owners();
        // The table's triggers will run, and may name its neighbours without their schema.
        let schema = pg::schema_name(class.relnamespace);
        (path, flags) =
            (format!("pg_catalog, {}, pg_temp", pg::quote_identifier(&schema)), pg_sys::SECURITY_NOFORCE_RLS);
    }
    push(class.relowner, true, None);
    super::changed();
    let result = role::run_as(class.relowner, flags, || pg::with_settings(&[(c"search_path", path)], work));
    leave();
    super::changed();
    result
}

/// As [`as_owner`], unrestricted, and `work` may change the bound facts of the table and its partitions.
pub fn as_owner_unguarded<R>(table: Oid, work: impl FnOnce() -> R) -> R {
    as_owner(table, false, || {
        FRAMES.with_borrow_mut(|frames| frames.last_mut().map(|frame| frame.unguarded = Some(table)));
        work()
    })
}

pub fn is_unguarded() -> bool {
    FRAMES.with_borrow(|frames| frames.last()?.unguarded).is_some()
}

pub fn may_change_facts(table: Oid) -> bool {
    let unguarded = FRAMES.with_borrow(|frames| frames.last()?.unguarded);
    unguarded.is_some_and(|unguarded| system::with_ancestors(table).contains(&unguarded))
        || ticket::as_owner() == Some(true)
}
