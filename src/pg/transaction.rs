//! The transaction in progress.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys::{self, SubTransactionId};

use super::boundary::{self, intact, raw, state};

/// Whether it was started by BEGIN.
pub fn is_block() -> bool {
    state::IsTransactionBlock()
}

pub fn subtransaction() -> SubTransactionId {
    state::GetCurrentSubTransactionId()
}

/// Whether this is the transaction in progress, or a part of it that has not been rolled back.
pub fn is_own(id: pg_sys::TransactionId) -> bool {
    // SAFETY: this reads the backend's own state.
    unsafe { pg_sys::TransactionIdIsCurrentTransactionId(id) }
}

pub fn is_serializable() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

/// Whether the session applies another database's changes.
pub fn is_replica() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::SessionReplicationRole == pg_sys::SESSION_REPLICATION_ROLE_REPLICA as i32 }
}

/// Whether an error tells of the session, as a cancel or a conflict does, and not of what was being computed.
fn is_interruption(sqlstate: i32) -> bool {
    use pgrx::PgSqlErrorCode::*;
    let class = |code: i32| code & 0xfff;
    [ERRCODE_QUERY_CANCELED, ERRCODE_T_R_SERIALIZATION_FAILURE]
        .iter()
        .any(|code| class(*code as i32) == class(sqlstate))
        || sqlstate == ERRCODE_LOCK_NOT_AVAILABLE as i32
}

/// Runs `work` in a subtransaction, with no notice to the client or the log. `None` means that a user's code raised
/// an error in it, or that it could not run because the query is parallel.
pub fn attempt_quietly<R>(work: impl FnOnce() -> R) -> Option<R> {
    if super::in_parallel_mode() {
        return None;
    }
    let quiet = [(c"client_min_messages", "error".to_owned()), (c"log_min_messages", "fatal".to_owned())];
    // SAFETY: these are the steps of a PL/pgSQL block that catches errors. The subtransaction ends on every path,
    // after our frames within it have unwound, and the memory context and the resource owner are put back.
    unsafe {
        let outer = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = outer.0;
        let outcome = catch_unwind(AssertUnwindSafe(|| super::with_settings(&quiet, work)));
        pg_sys::CurrentMemoryContext = outer.0;
        let error = outcome.as_ref().is_err_and(|payload| boundary::is_intact(&**payload)).then(|| {
            let error = pg_sys::CopyErrorData();
            pg_sys::FlushErrorState();
            error
        });
        if outcome.is_ok() {
            pg_sys::ReleaseCurrentSubTransaction();
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = outer;
        match error {
            Some(error) if is_interruption((*error).sqlerrcode) => {
                intact::<()>(|| raw::ReThrowError(error));
                None
            }
            Some(_) => None,
            None => Some(outcome.unwrap_or_else(|payload| resume_unwind(payload))),
        }
    }
}
