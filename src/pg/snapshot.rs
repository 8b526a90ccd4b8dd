//! Which rows the current statement sees.

use pgrx::pg_sys;

// These cannot fail, so they skip pgrx's guard, which would double the cost of checking a row.
unsafe extern "C" {
    fn ActiveSnapshotSet() -> bool;
    fn GetActiveSnapshot() -> pg_sys::Snapshot;
}

/// Equal for two snapshots only if they see the same work of other transactions.
///
/// Below a given `xmax` the set of running transactions only shrinks, so its size identifies it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SnapshotKey {
    xmax: u32,
    running: u32,
    running_on_standby: i32,
    command: u32,
}

impl SnapshotKey {
    #[inline(always)]
    fn of(snapshot: &pg_sys::SnapshotData) -> Self {
        Self {
            xmax: snapshot.xmax.into(),
            running: snapshot.xcnt,
            running_on_standby: snapshot.subxcnt,
            command: snapshot.curcid,
        }
    }
}

#[inline]
pub fn active() -> pg_sys::Snapshot {
    unsafe { if ActiveSnapshotSet() { GetActiveSnapshot() } else { pg_sys::GetTransactionSnapshot() } }
}

#[inline]
pub fn key() -> SnapshotKey {
    SnapshotKey::of(unsafe { &*active() })
}

#[inline(always)]
pub fn active_key() -> Option<SnapshotKey> {
    unsafe { ActiveSnapshotSet().then(|| SnapshotKey::of(&*GetActiveSnapshot())) }
}

/// Runs `work` seeing all that has committed, whatever the isolation level.
pub fn with_latest<R>(work: impl FnOnce() -> R) -> R {
    // A parallel query cannot take a new snapshot, and changes nothing.
    if super::in_parallel_mode() {
        return work();
    }
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot());
    }
    let result = work();
    unsafe { pg_sys::PopActiveSnapshot() };
    result
}

/// Whether the transaction keeps one snapshot for all its statements.
pub fn is_fixed() -> bool {
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

pub fn transaction_has_written() -> bool {
    unsafe { pg_sys::GetTopTransactionIdIfAny() != pg_sys::InvalidTransactionId }
}

pub fn statement_start() -> i64 {
    unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
}
