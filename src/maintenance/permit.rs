//! `cc.permits(tableoid, check)`: the condition of `cc_permit`, the permissive policy that PostgreSQL requires.
//!
//! The planner replaces it with true if the table has a restrictive check for every command, and otherwise with
//! false. So it costs a row nothing, and opens no table whose other policies were lost or copied as permissive.
//! PostgreSQL plans again whenever a policy changes.

use pgrx::pg_sys::Oid;

use crate::pg::call::{Call, Returned, export};
use crate::pg::expr::Expr;
use crate::pg::planner::Request;
use crate::pg::row_security::{self, Policy};
use crate::protect::ALLOWS;

const PERMITS: &str = "cc_permits";

export!(cc_permits, pg_finfo_cc_permits, permits);
export!(cc_permits_support, pg_finfo_cc_permits_support, support);

/// Reached only where the planner could not tell the table.
fn permits(_call: Call) -> bool {
    false
}

fn support(request: Request<'_>) -> Returned<'_> {
    let Request::Simplify(request) = request else { return Returned::nothing() };
    request.answer(|planner, call| {
        let table = planner.table_of(*call.operands().first()?)?;
        Some(Expr::truth(planner.memory(), row_security::ask(table, restricts_every_command)))
    })
}

fn restricts_every_command(policies: &[Policy<'_>]) -> bool {
    let binds_the_permitted = |check: Policy<'_>| {
        let permits = policies.iter().filter(|policy| policy.is_permissive() && policy.calls(PERMITS));
        check.roles() == [Oid::INVALID]
            || permits.flat_map(|permit| permit.roles()).all(|role| check.roles().contains(role))
    };
    b"rawd".iter().all(|command| {
        let mut restrictive =
            policies.iter().filter(|policy| policy.command() == *command && !policy.is_permissive());
        restrictive.any(|check| check.calls(ALLOWS) && binds_the_permitted(*check))
    })
}
