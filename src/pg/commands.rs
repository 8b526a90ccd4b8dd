//! The hook on commands: the statements that do not go through the executor.

mod explained;

use std::cell::Cell;
use std::ffi::c_char;

use pgrx::pg_sys::{self, Oid};

use super::boundary::guard;
use super::copy::{self, Route};
use super::hooks::Chain;
use super::relayed::Relayed;
use super::{citus, nodes, row_security, snapshot, string};

type CommandHook = unsafe extern "C-unwind" fn(
    *mut pg_sys::PlannedStmt,
    *const c_char,
    bool,
    pg_sys::ProcessUtilityContext::Type,
    pg_sys::ParamListInfo,
    *mut pg_sys::QueryEnvironment,
    *mut pg_sys::DestReceiver,
    *mut pg_sys::QueryCompletion,
);

thread_local! {
    static COMMANDS: Chain<fn(&str), CommandHook> = const { Chain::new() };
    static BEFORE: Cell<Option<fn(Relayed<'_>)>> = const { Cell::new(None) };
    static AFTER_UNFORCED: Cell<fn()> = const { Cell::new(|| ()) };
    static ROUTE: Cell<fn(Oid, bool) -> Route> = const { Cell::new(|_, _| Route::Usual) };
}

/// Before each `FETCH` or `MOVE`, with the cursor's name. This sets the hook, which the other two need.
pub fn on_fetch(handler: fn(&str)) {
    // SAFETY: a backend has one thread.
    Chain::join(&COMMANDS, handler, || unsafe {
        (&raw mut pg_sys::ProcessUtility_hook).replace(Some(process_utility))
    });
}

/// Before each command. Citus has its own hook already, and so comes next.
pub fn on_command(handler: fn(Relayed<'_>)) {
    BEFORE.set(Some(handler));
}

/// Asks `route` about each `COPY` of a table, and tells it whether that is a `COPY FROM`.
pub fn on_copy(route: fn(Oid, bool) -> Route) {
    ROUTE.set(route);
}

/// After a `COPY` for which row security did not bind the table's owner.
pub fn after_unforced(handler: fn()) {
    AFTER_UNFORCED.set(handler);
}

// It calls on without a guard, which would strip fields from the statement's errors. Nothing here needs dropping.
#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn process_utility(
    mut statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    receiver: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    unsafe extern "C-unwind" {
        fn standard_ProcessUtility(
            statement: *mut pg_sys::PlannedStmt,
            text: *const c_char,
            is_read_only: bool,
            context: pg_sys::ProcessUtilityContext::Type,
            parameters: pg_sys::ParamListInfo,
            environment: *mut pg_sys::QueryEnvironment,
            receiver: *mut pg_sys::DestReceiver,
            completion: *mut pg_sys::QueryCompletion,
        );
    }
    // SAFETY: the server passes a live statement. An error restores the security context, as it aborts.
    unsafe {
        if let Some(before) = BEFORE.get() {
            guard(|| before(Relayed::new(&*statement, text, context)));
        }
        if let Some(fetch) =
            nodes::cast::<pg_sys::FetchStmt>((*statement).utilityStmt, pg_sys::NodeTag::T_FetchStmt)
        {
            Chain::run(&COMMANDS, |handler| handler(&string((*fetch).portalname)));
        }
        let mut is_spared = false;
        if let Some(command) = copy::of(statement)
            && let Some(table) = guard(|| copy::table(command))
        {
            match guard(|| ROUTE.get()(table, command.is_from)) {
                Route::Usual => {}
                Route::Planned => statement = guard(|| copy::as_query(statement, table)),
                // The server can spare an owner itself, and other extensions then meet the command too.
                Route::Unchecked
                    if guard(|| row_security::is_owner(table) || citus::is_distributed(table)) =>
                {
                    is_spared = true;
                }
                Route::Unchecked => {
                    if let Some(nprocessed) = guard(|| copy::load(command, table, text)) {
                        let done = pg_sys::QueryCompletion {
                            commandTag: pg_sys::CommandTag::CMDTAG_COPY,
                            nprocessed,
                        };
                        if let Some(completion) = completion.as_mut() {
                            *completion = done;
                        }
                        return;
                    }
                }
            }
        }
        let (mut role, mut security) = (Oid::INVALID, 0);
        if is_spared {
            pg_sys::GetUserIdAndSecContext(&mut role, &mut security);
            pg_sys::SetUserIdAndSecContext(role, security | pg_sys::SECURITY_NOFORCE_RLS as i32);
        }
        let next = Chain::next(&COMMANDS).unwrap_or(standard_ProcessUtility);
        let run =
            || next(statement, text, is_read_only, context, parameters, environment, receiver, completion);
        let command = (*statement).utilityStmt;
        let takes_lock = pgrx::is_a(command, pg_sys::NodeTag::T_LockStmt);
        match nodes::cast::<pg_sys::ExplainStmt>(command, pg_sys::NodeTag::T_ExplainStmt)
            .and_then(|explain| guard(|| explained::creation(&*explain)))
        {
            Some(creation) => guard(|| explained::run(creation, run)),
            None => run(),
        }
        if is_spared {
            pg_sys::SetUserIdAndSecContext(role, security);
            guard(AFTER_UNFORCED.get());
        }
        if takes_lock {
            guard(snapshot::latest::renew);
        }
    }
}
