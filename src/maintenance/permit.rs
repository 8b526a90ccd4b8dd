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
        Some(Expr::truth(planner.memory(), restricts_every_command(table)))
    })
}

fn restricts_every_command(table: Oid) -> bool {
    let policies = row_security::policies(table, &[PERMITS, ALLOWS]);
    let permitted =
        || policies.iter().filter(|policy| policy.calls == Some(PERMITS)).flat_map(|permit| &permit.roles);
    let binds_the_permitted = |policy: &Policy| {
        policy.roles == [Oid::INVALID] || permitted().all(|role| policy.roles.contains(role))
    };
    let checks = || policies.iter().filter(|policy| !policy.is_permissive && policy.calls == Some(ALLOWS));
    b"rawd"
        .iter()
        .all(|command| checks().any(|check| check.command == *command && binds_the_permitted(check)))
}
