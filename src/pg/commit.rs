//! The last moment at which a transaction can still fail.

use std::ffi::c_void;

use pgrx::pg_sys::{self, CommandId, Oid};

use super::hooks::Chain;
use super::snapshot;

thread_local! {
    static BEFORE_COMMIT: Chain<fn()> = const { Chain::new() };
}

/// Before a transaction commits or is prepared, and after its deferred triggers. An error aborts it.
pub fn on_commit(handler: fn()) {
    unsafe extern "C-unwind" fn callback(event: pg_sys::XactEvent::Type, _argument: *mut c_void) {
        if matches!(
            event,
            pg_sys::XactEvent::XACT_EVENT_PRE_COMMIT | pg_sys::XactEvent::XACT_EVENT_PRE_PREPARE
        ) {
            // SAFETY: the server is calling.
            unsafe { Chain::run(&BEFORE_COMMIT, |handler| handler()) };
        }
    }
    Chain::join(&BEFORE_COMMIT, handler, || {
        // SAFETY: the callback lives as long as the process, and ignores its argument.
        unsafe { pg_sys::RegisterXactCallback(Some(callback), std::ptr::null_mut()) };
        None
    });
}

/// For a handler that has changed rows.
pub fn fire_deferred_triggers() {
    // SAFETY: the transaction is still in progress, and the server has just done the same.
    unsafe { pg_sys::AfterTriggerFireDeferred() };
}

/// The active snapshot sees what this transaction did before this command.
pub fn active_command() -> CommandId {
    // SAFETY: the server made the snapshot.
    unsafe { (*snapshot::active()).curcid }
}

/// Runs `work` seeing all that others have committed, and only what this transaction did before `command`.
pub fn with_latest_before<R>(command: CommandId, work: impl FnOnce() -> R) -> R {
    // SAFETY: the copy is ours to change. It is popped below, or by the abort.
    unsafe {
        pg_sys::PushCopiedSnapshot(pg_sys::GetLatestSnapshot());
        (*pg_sys::GetActiveSnapshot()).curcid = command;
    }
    let result = work();
    // SAFETY: it is the one pushed above.
    unsafe { pg_sys::PopActiveSnapshot() };
    result
}

/// The active snapshot, as the text of a `pg_snapshot`.
pub fn active_snapshot() -> String {
    // SAFETY: the server made the snapshot, whose list has as many items as it says, and nothing here pops it.
    let (next, bounds, mut running) = unsafe {
        let snapshot = &*snapshot::active();
        let running = (0..snapshot.xcnt as usize).map(|position| *snapshot.xip.add(position));
        (
            pg_sys::ReadNextFullTransactionId().value,
            [snapshot.xmin, snapshot.xmax],
            running.collect::<Vec<_>>(),
        )
    };
    let full = |id: pg_sys::TransactionId| next - u64::from((next as u32).wrapping_sub(id.into()));
    running.sort_unstable_by_key(|id| full(*id));
    let running: Vec<_> = running.into_iter().map(|id| full(id).to_string()).collect();
    format!("{}:{}:{}", full(bounds[0]), full(bounds[1]), running.join(","))
}

/// With whom a lock is shared. Readers and writers wait for each other, and not for their own kind.
#[derive(Clone, Copy)]
pub enum Turn {
    WithReaders,
    WithWriters,
    Alone,
}

/// Locks a part of a number until the transaction ends. Unlike an advisory lock, no SQL can take this one.
pub fn lock(class: Oid, number: u32, part: u16, turn: Turn) {
    let mode = match turn {
        Turn::WithReaders => pg_sys::ShareLock,
        Turn::WithWriters => pg_sys::RowExclusiveLock,
        Turn::Alone => pg_sys::ExclusiveLock,
    };
    // SAFETY: the server takes any class and numbers, and looks up none.
    unsafe { pg_sys::LockDatabaseObject(class, Oid::from(number), part, mode as pg_sys::LOCKMODE) };
}

/// Waits until no other transaction has that lock [`Turn::Alone`], and keeps nothing.
pub fn await_turn(class: Oid, number: u32, part: u16) {
    lock(class, number, part, Turn::WithReaders);
    // SAFETY: it was taken just now, in that mode.
    unsafe {
        pg_sys::UnlockDatabaseObject(class, Oid::from(number), part, pg_sys::ShareLock as pg_sys::LOCKMODE)
    };
}
