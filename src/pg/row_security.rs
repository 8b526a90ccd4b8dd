//! A table's policies as the planner meets them.

use std::ffi::CStr;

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

/// A command that a policy can be for, by its letter in `pg_policy.polcmd`.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Command {
    Select = b'r',
    ForInsert = b'a',
    ForUpdate = b'w',
    ForDelete = b'd',
}

/// One of a table's policies.
#[derive(Clone, Copy)]
pub struct Policy<'t>(&'t pg_sys::RowSecurityPolicy);

impl<'t> Policy<'t> {
    pub fn name(self) -> &'t CStr {
        // SAFETY: a policy has a name, which lasts as long as it does.
        unsafe { CStr::from_ptr(self.0.policy_name) }
    }

    /// As in `pg_policy.polcmd`.
    pub fn command(self) -> u8 {
        self.0.polcmd as u8
    }

    pub fn covers(self, command: Command) -> bool {
        [command as u8, b'*'].contains(&self.command())
    }

    /// A copy of its `USING` condition.
    pub fn using<'m>(self, memory: Memory<'m>) -> Option<Expr<'m>> {
        // SAFETY: the condition is NULL or live, and is copied into this memory.
        unsafe { Expr::new(memory, nodes::copy(memory, self.0.qual).cast()) }
    }

    /// A copy of its `WITH CHECK` condition.
    pub fn with_check<'m>(self, memory: Memory<'m>) -> Option<Expr<'m>> {
        // SAFETY: as for the other.
        unsafe { Expr::new(memory, nodes::copy(memory, self.0.with_check_qual).cast()) }
    }

    pub fn is_permissive(self) -> bool {
        self.0.permissive
    }

    /// PUBLIC is `Oid::INVALID`, and always stands alone.
    pub fn roles(self) -> &'t [Oid] {
        // SAFETY: they are a detoasted array of one dimension with no NULL, so the header is followed by the length,
        // the lower bound and the elements.
        unsafe {
            let bounds = self.0.roles.add(1).cast::<i32>();
            std::slice::from_raw_parts(bounds.add(2).cast(), *bounds as usize)
        }
    }

    /// Whether its `USING` condition calls the C function `symbol`.
    pub fn reads_by(self, symbol: &'static str) -> bool {
        // SAFETY: the condition is NULL, or lasts as long as the policy.
        unsafe { calls(self.0.qual.cast(), symbol) }
    }

    /// Whether it has a condition, and each of its conditions calls the C function `symbol`.
    pub fn calls(self, symbol: &'static str) -> bool {
        let conditions = [self.0.qual, self.0.with_check_qual];
        let mut conditions = conditions.into_iter().filter(|condition| !condition.is_null()).peekable();
        // SAFETY: they last as long as the policy.
        conditions.peek().is_some() && conditions.all(|condition| unsafe { calls(condition.cast(), symbol) })
    }
}

/// Asks a question about a table's policies. It has none unless row security is enabled on it.
pub fn ask<R>(table: Oid, question: impl FnOnce(&[Policy<'_>]) -> R) -> R {
    let table = Table::open(table);
    // SAFETY: the relation is open and locked, so its policies cannot change, and the relation cache keeps them.
    let policies: Option<Vec<_>> = unsafe {
        let security = (*table.raw()).rd_rsdesc.as_ref();
        security
            .map(|security| nodes::items(security.policies).into_iter().map(|each| Policy(&*each)).collect())
    };
    question(&policies.unwrap_or_default())
}

/// Whether the current role has the rights of a table's owner.
pub fn is_owner(table: Oid) -> bool {
    is_owned_by(table, super::role::current())
}

pub fn is_owned_by(table: Oid, role: Oid) -> bool {
    let owner = Table::open(table).class().relowner;
    // SAFETY: this only looks roles up.
    unsafe { pg_sys::has_privs_of_role(role, owner) }
}
