//! A tenant's gate, by which a sync that has lost a race keeps new rivals out. See `sql/locks.sql`.

use std::cell::RefCell;
use std::collections::BTreeSet;

use crate::model::Id;
use crate::pg::commit::{self, Turn};
use crate::pg::heap::Table;
use crate::pg::statement;

/// The next after those of [`super::Subject`].
const PART: u16 = 3;

thread_local! {
    /// A transaction that is past a gate may hold what its keeper needs, so it is not stopped there again.
    static PASSED: RefCell<BTreeSet<Id>> = const { RefCell::new(BTreeSet::new()) };
}

pub fn pass(tenant: Id) {
    // A transaction that cannot write is nobody's rival, and a standby would refuse the lock.
    if !statement::may_write() || PASSED.with_borrow(|passed| passed.contains(&tenant)) {
        return;
    }
    super::install_hooks();
    commit::await_turn(Table::private(c"generation").oid(), tenant as u32, PART);
    PASSED.with_borrow_mut(|passed| passed.insert(tenant));
}

pub fn shut(tenant: Id) {
    commit::lock(Table::private(c"generation").oid(), tenant as u32, PART, Turn::Alone);
}

pub(super) fn forget() {
    PASSED.take();
}
