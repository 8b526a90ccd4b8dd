//! Maintenance: while `cc.maintenance` holds a reason, a loader's statements reach every row.
//!
//! Anyone can set it, so each use checks who is asking. The checks are left out of the plan, and the setting
//! makes cached plans stale whenever it changes.

use std::cell::RefCell;
use std::collections::BTreeSet;

use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

use crate::catalog::test_mode;
use crate::citus::ticket;
use crate::error;
use crate::identity::caller;
use crate::identity::maintenance::{has_identity, is_loader, is_on, reason};
use crate::pg::{self, role, statement, utility};

/// A reason, a role and a table.
type Use = (String, u32, u32);

thread_local! {
    static LOGGED: RefCell<BTreeSet<Use>> = const { RefCell::new(BTreeSet::new()) };
    static AUDITED: RefCell<BTreeSet<Use>> = const { RefCell::new(BTreeSet::new()) };
}

pub fn require_allowed() {
    if !is_on() {
        error::maintenance_refused(has_identity());
    }
}

/// Also records the first use of a table for each reason: in the server log, which a rollback leaves alone, and
/// in the audit log, where the transaction can write. A Citus worker leaves that to the coordinator.
pub fn require_allowed_for(table: Oid) {
    require_allowed();
    if ticket::is_presented() {
        return;
    }
    let reason = reason().unwrap_or_default();
    let used = (reason.clone(), caller::role().to_u32(), table.to_u32());
    if LOGGED.with_borrow_mut(|logged| logged.insert(used.clone())) {
        let (db_role, table) = (role::name(caller::role()), pg::qualified_name(table));
        pg::log(&serde_json::json!({"event": "cc.maintenance", "db_role": db_role, "table": table, "reason": reason}).to_string());
    }
    if statement::may_write() && AUDITED.with_borrow_mut(|audited| audited.insert(used)) {
        role::run_as(caller::role(), 0, || {
            caller::enter();
            utility::call_private("log_maintenance", table, ["table.maintained", &reason]);
            caller::leave();
        });
    }
}

/// A rollback may have taken audit entries with it.
pub fn forget_audit() {
    AUDITED.take();
}

/// Whether the setting is on. If so, the caller must be allowed it, and its use on the table is recorded.
pub fn covers(table: Oid) -> bool {
    reason().inspect(|_| require_allowed_for(table)).is_some()
}

#[pg_extern(sql = false)]
fn in_maintenance(relation: Option<Oid>) -> bool {
    relation.map_or_else(is_on, covers)
}

/// Inside a transaction block it ends with the block, so that it never serves a pool's next client.
#[pg_extern(sql = false)]
fn set_maintenance(reason: &str) {
    if !is_loader() || has_identity() {
        error::not_a_loader(has_identity());
    }
    pg::settings::change(c"cc.maintenance", reason, pg::transaction::is_block());
}

#[pg_extern(sql = false)]
fn in_test_mode() -> bool {
    test_mode::is_on()
}
