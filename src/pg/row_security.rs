//! A table's policies as the planner meets them.

use pgrx::pg_sys::{self, Node, Oid};

use super::expr::Expr;
use super::heap::Table;
use super::memory::Memory;
use super::nodes;

/// Whether an expression calls the C function `symbol`, outside its subqueries.
///
/// # Safety
/// `expression` is NULL or live.
pub(super) unsafe fn calls(expression: *mut Node, symbol: &'static str) -> bool {
    // SAFETY: the caller's promise covers every node below.
    unsafe { Expr::new(Memory::current(), expression) }
        .is_some_and(|all| all.contains(|node| node.calls(symbol)))
}

/// One of a table's policies.
pub struct Policy {
    /// As in `pg_policy.polcmd`.
    pub command: u8,
    pub is_permissive: bool,
    /// PUBLIC is `Oid::INVALID`, and always stands alone.
    pub roles: Vec<Oid>,
    /// The first of the symbols asked about that each of its conditions calls.
    pub calls: Option<&'static str>,
}

/// The policies of a table on which row security is enabled.
pub fn policies(table: Oid, symbols: &[&'static str]) -> Vec<Policy> {
    let table = Table::open(table);
    let read = |policy: *mut pg_sys::RowSecurityPolicy| {
        // SAFETY: the policy is live, as below. Its roles are a detoasted array of one dimension with no NULL,
        // so the header is followed by the length, the lower bound and the elements.
        unsafe {
            let (policy, bounds) = (&*policy, (*policy).roles.add(1).cast::<i32>());
            let conditions = [policy.qual, policy.with_check_qual];
            let conditions = || conditions.iter().filter(|condition| !condition.is_null());
            Policy {
                command: policy.polcmd as u8,
                is_permissive: policy.permissive,
                roles: std::slice::from_raw_parts(bounds.add(2).cast(), *bounds as usize).to_vec(),
                calls: symbols.iter().copied().find(|symbol| {
                    conditions().count() > 0 && conditions().all(|condition| calls(condition.cast(), symbol))
                }),
            }
        }
    };
    // SAFETY: the relation is open and locked, so its policies cannot change, and the relation cache keeps them.
    let policies =
        unsafe { (*table.raw()).rd_rsdesc.as_ref().map(|security| nodes::items(security.policies)) };
    policies.unwrap_or_default().into_iter().map(read).collect()
}

/// Whether the current role has the rights of a table's owner.
pub fn is_owner(table: Oid) -> bool {
    let owner = Table::open(table).class().relowner;
    // SAFETY: this only looks roles up.
    unsafe { pg_sys::has_privs_of_role(super::role::current(), owner) }
}
