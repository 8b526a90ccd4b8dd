//! Letting SQL see the latest commits for a while, in a transaction that keeps one snapshot.
//!
//! DDL works on the latest catalog at any isolation level, and the SQL that decides on it must see the same. Each
//! statement copies the transaction's snapshot as it starts, so that one is made to list other transactions meanwhile.
//! Its `xmin` stays, which is true of any later snapshot too.

use std::cell::RefCell;

use pgrx::pg_sys::{self, SnapshotData, TransactionId};

struct Replaced {
    snapshot: pg_sys::Snapshot,
    was: SnapshotData,
    /// What the snapshot points to meanwhile.
    _lists: [Vec<TransactionId>; 2],
}

thread_local! {
    static REPLACED: RefCell<Option<Replaced>> = const { RefCell::new(None) };
}

/// Statements that start from now on see all that has committed by now. [`end`] must come before the transaction's.
pub fn begin() {
    if !super::is_fixed() || crate::pg::in_parallel_mode() {
        return;
    }
    end();
    // SAFETY: at these isolation levels the server gives the one snapshot that lasts until the transaction has ended.
    // The lists last until it is put back, and whatever copies it copies them.
    unsafe {
        let snapshot = pg_sys::GetTransactionSnapshot();
        let latest = *pg_sys::GetLatestSnapshot();
        let mut lists = super::running(&latest).map(<[_]>::to_vec);
        let [running, below] = &mut lists;
        let (xip, subxip, subxcnt) = (running.as_mut_ptr(), below.as_mut_ptr(), below.len() as i32);
        REPLACED.set(Some(Replaced { snapshot, was: *snapshot, _lists: lists }));
        see_as(&mut *snapshot, &SnapshotData { xip, subxip, subxcnt, ..latest });
    }
}

/// Takes in what has committed since [`begin`], if that is in force.
pub(in crate::pg) fn renew() {
    if REPLACED.with_borrow(Option::is_some) {
        begin();
    }
}

/// It cannot raise an error.
pub fn end() {
    if let Some(replaced) = REPLACED.take() {
        // SAFETY: the transaction's memory is still there, even while it aborts.
        see_as(unsafe { &mut *replaced.snapshot }, &replaced.was);
    }
}

fn see_as(snapshot: &mut SnapshotData, other: &SnapshotData) {
    let SnapshotData { xmax, xip, xcnt, subxip, subxcnt, suboverflowed, takenDuringRecovery, .. } = *other;
    *snapshot =
        SnapshotData { xmax, xip, xcnt, subxip, subxcnt, suboverflowed, takenDuringRecovery, ..*snapshot };
}
