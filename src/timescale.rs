//! Refuses a hypertable or a continuous aggregate that would hold protected rows. sql/timescale.sql decides.
//!
//! TimescaleDB makes both with no event trigger, so its catalog is looked at once a statement has changed a table.

use std::cell::Cell;

use pgrx::pg_sys::Oid;

use crate::pg::{self, commit, hooks, restore, snapshot, timescale, utility};

thread_local! {
    static MAY_HAVE_CHANGED: Cell<bool> = const { Cell::new(true) };
}

pub fn install_hooks() {
    if timescale::is_loaded() {
        pg::citus::on_any_change(|| MAY_HAVE_CHANGED.set(true));
        // What was refused may be older than the savepoint.
        hooks::on_subtransaction_abort(|_| MAY_HAVE_CHANGED.set(true));
        hooks::after_executor_run(|_| check());
        commit::on_commit(check);
    }
}

fn check() {
    if !MAY_HAVE_CHANGED.get() || !snapshot::transaction_has_written() || utility::in_extension_script() {
        return;
    }
    let hypertables = snapshot::with_latest(timescale::own_hypertables);
    MAY_HAVE_CHANGED.set(false);
    if !hypertables.is_empty()
        && !restore::is_restoring()
        && pg::citus::has_our_extension()
        && pg::extension::is_current()
    {
        let ids = Vec::from_iter(hypertables.iter().map(i32::to_string)).join(",");
        snapshot::with_latest(|| utility::call_private("check_hypertables", Oid::INVALID, ["new", &ids]));
    }
}
