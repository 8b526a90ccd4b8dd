//! Which rows the current statement sees, and at what time.
//!
//! The server's own time for a statement is the arrival of the client's message, which may hold many statements and
//! transactions. But it takes a new copy of a snapshot for each statement, and shares that with whatever is a part of
//! it. So a statement's time is kept in that copy, in a field that the server clears and never reads in one.

pub mod latest;

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use pgrx::pg_sys;

use super::boundary::state::{
    ActiveSnapshotSet, GetActiveSnapshot, GetCurrentStatementStartTimestamp, GetTopTransactionIdIfAny,
};

/// The time of every statement that starts, or 0 if each has its own.
static FIXED_TIME: AtomicI64 = AtomicI64::new(0);
/// The time of the last parallel query, which holds for all that it calls, in each of its processes.
static SHARED_TIME: AtomicI64 = AtomicI64::new(0);

/// Equal for two snapshots only if they see the same work of other transactions, and the same commands of this one.
///
/// It lists the running transactions, because their number does not identify them: one that is being prepared
/// is listed twice, and a standby forgets subtransactions that are still running.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SnapshotKey {
    bounds: Bounds,
    running: Box<[pg_sys::TransactionId]>,
    /// Subtransactions; and on a standby, every running transaction.
    running_below: Box<[pg_sys::TransactionId]>,
    has_overflowed: bool,
}

/// All that there is to a snapshot when nothing else is running.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Bounds {
    xmax: u32,
    command: u32,
    lists_any: bool,
}

impl Bounds {
    #[inline(always)]
    fn of(snapshot: &pg_sys::SnapshotData) -> Self {
        let lists_any = snapshot.xcnt | snapshot.subxcnt as u32 != 0;
        Self { xmax: snapshot.xmax.into(), command: snapshot.curcid, lists_any }
    }
}

/// A snapshot's two lists of running transactions.
///
/// # Safety
/// The server made the snapshot.
unsafe fn running(snapshot: &pg_sys::SnapshotData) -> [&[pg_sys::TransactionId]; 2] {
    // A primary neither reads nor copies a list of subtransactions that has overflowed.
    let below = if snapshot.suboverflowed && !snapshot.takenDuringRecovery { 0 } else { snapshot.subxcnt };
    [(snapshot.xip, snapshot.xcnt as usize), (snapshot.subxip, below as usize)].map(|(first, count)| {
        // SAFETY: a list that is not empty has as many items as the snapshot says, and lives as long.
        if count == 0 { &[][..] } else { unsafe { std::slice::from_raw_parts(first, count) } }
    })
}

impl SnapshotKey {
    /// Whether a snapshot is active and has this key, and [`statement_start`] is `time`. It cannot raise an error.
    #[inline(always)]
    pub fn is_active_at(&self, time: i64) -> bool {
        // SAFETY: there is an active snapshot, and nothing here pops it.
        unsafe {
            ActiveSnapshotSet() && {
                let snapshot = &*GetActiveSnapshot();
                Bounds::of(snapshot) == self.bounds
                    && (!self.bounds.lists_any || self.lists_same(snapshot))
                    && time_of(snapshot) == Some(time)
            }
        }
    }

    /// # Safety
    /// The server made the snapshot.
    #[inline(never)]
    unsafe fn lists_same(&self, snapshot: &pg_sys::SnapshotData) -> bool {
        // Without a branch for each item, the compiler compares many at once.
        let same = |left: &[pg_sys::TransactionId], right: &[pg_sys::TransactionId]| {
            let differences =
                left.iter().zip(right).map(|(left, right)| u32::from(*left) ^ u32::from(*right));
            left.len() == right.len() && differences.fold(0, |all, next| all | next) == 0
        };
        // SAFETY: the caller's promise.
        let [running, below] = unsafe { running(snapshot) };
        snapshot.suboverflowed == self.has_overflowed
            && same(running, &self.running)
            && same(below, &self.running_below)
    }
}

#[inline]
pub(super) fn active() -> pg_sys::Snapshot {
    // SAFETY: the active snapshot is asked for only if there is one.
    unsafe { if ActiveSnapshotSet() { GetActiveSnapshot() } else { pg_sys::GetTransactionSnapshot() } }
}

pub fn key() -> SnapshotKey {
    // SAFETY: the server made the snapshot, and it is copied before anything can free it.
    unsafe {
        let snapshot = &*active();
        let [running, below] = running(snapshot);
        SnapshotKey {
            bounds: Bounds::of(snapshot),
            running: running.into(),
            running_below: below.into(),
            has_overflowed: snapshot.suboverflowed,
        }
    }
}

/// Runs `work` seeing all that has committed, whatever the isolation level, as a part of the current statement.
pub fn with_latest<R>(work: impl FnOnce() -> R) -> R {
    // A parallel query cannot take a new snapshot, and changes nothing.
    if super::in_parallel_mode() {
        return work();
    }
    let time = statement_start();
    // SAFETY: it is popped below, or by the abort.
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot());
    }
    set_statement_start(time);
    let result = work();
    // SAFETY: it is the one pushed above.
    unsafe { pg_sys::PopActiveSnapshot() };
    result
}

/// Whether the transaction keeps one snapshot for all its statements.
pub fn is_fixed() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

pub fn transaction_has_written() -> bool {
    GetTopTransactionIdIfAny() != pg_sys::InvalidTransactionId
}

/// `None` until it has been asked for. A cursor that is fetched from in a later message needs a new one.
#[inline(always)]
fn time_of(snapshot: &pg_sys::SnapshotData) -> Option<i64> {
    let time = match snapshot.snapXactCompletionCount {
        0 => FIXED_TIME.load(Relaxed),
        kept => kept as i64,
    };
    (time >= GetCurrentStatementStartTimestamp()).then_some(time)
}

/// The time against which the current statement judges whatever ends.
#[inline]
pub fn statement_start() -> i64 {
    // SAFETY: there is an active snapshot, and nothing here pops it.
    let known = ActiveSnapshotSet().then(|| unsafe { time_of(&*GetActiveSnapshot()) });
    known.flatten().unwrap_or_else(restart_statement)
}

/// Takes the current statement to start now, and gives that time.
pub fn restart_statement() -> i64 {
    let time = match FIXED_TIME.load(Relaxed) {
        0 if super::in_parallel_mode() => SHARED_TIME.load(Relaxed),
        // SAFETY: this reads the clock.
        0 => unsafe { pg_sys::GetCurrentTimestamp() },
        fixed => fixed,
    };
    let time = time.max(GetCurrentStatementStartTimestamp());
    set_statement_start(time);
    time
}

fn set_statement_start(time: i64) {
    // SAFETY: there is an active snapshot. The server reads this field only in those that are not copies.
    unsafe {
        if ActiveSnapshotSet() && (*GetActiveSnapshot()).copied {
            (*GetActiveSnapshot()).snapXactCompletionCount = time as u64;
        }
    }
}

pub fn share_time(time: i64) {
    SHARED_TIME.store(time, Relaxed);
}

/// Gives this time to every statement that starts, until it is called with `None`.
pub fn fix_time(time: Option<i64>) {
    FIXED_TIME.store(time.unwrap_or_default(), Relaxed);
}
