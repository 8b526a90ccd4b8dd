//! Marks on the plans that hold only while an identity is set, or only while none is.
//!
//! The server plans again when a role or a policy changes, and knows of no identity. So such a plan is made to depend
//! on a type that does not exist, and [`replan`] tells this process that the type has changed.

use std::cell::Cell;

use pgrx::pg_sys::{self, List, NodeTag, PlanInvalItem};

use super::memory::Memory;
use super::nodes;

const CACHE: i32 = pg_sys::SysCacheIdentifier::TYPEOID as i32;

thread_local! {
    /// Whether any plan has been marked since the last were made stale.
    static HAS_MARKED: Cell<bool> = const { Cell::new(false) };
}

/// Each value stands for the hash of a type.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mark {
    /// It has conditions that only an identity calls for.
    Filtered = 0x4343_0001,
    /// It reaches rows with no check, as a foreign key's own statement may.
    Excused = 0x4343_0002,
    /// It reaches rows with no check, since there was no identity.
    Open = 0x4343_0003,
    /// It is open only because policies were lifted: for a table's owner, or in maintenance.
    Lifted = 0x4343_0004,
    /// It validates a foreign key over all rows.
    Validating = 0x4343_0005,
    /// It binds a table's owner by the policies. Only [`replan_owners`] makes it stale.
    Owners = 0x4343_0006,
}

impl Mark {
    /// # Safety
    /// The list holds the dependencies of a plan that lies in the current memory.
    pub(super) unsafe fn add_to(self, dependencies: &mut *mut List) {
        let item = PlanInvalItem { type_: NodeTag::T_PlanInvalItem, cacheId: CACHE, hashValue: self as u32 };
        HAS_MARKED.set(HAS_MARKED.get() || self != Self::Owners);
        if self == Self::Lifted {
            // SAFETY: the caller's promise.
            unsafe { Self::Open.add_to(dependencies) };
        }
        // SAFETY: the caller's promise.
        *dependencies = unsafe { pg_sys::lappend(*dependencies, Memory::current().place(item).cast()) };
    }

    /// # Safety
    /// The list is NULL, or holds the dependencies of a live plan.
    pub(super) unsafe fn is_in(self, dependencies: *mut List) -> bool {
        // SAFETY: the caller's promise.
        unsafe {
            nodes::iter::<PlanInvalItem>(dependencies)
                .any(|item| ((*item).cacheId, (*item).hashValue) == (CACHE, self as u32))
        }
    }
}

/// Makes stale every plan that depends on who is asking.
pub fn replan() {
    if HAS_MARKED.replace(false) {
        [Mark::Filtered, Mark::Excused, Mark::Open, Mark::Validating].into_iter().for_each(make_stale);
    }
}

pub fn replan_owners() {
    make_stale(Mark::Owners);
}

fn make_stale(mark: Mark) {
    // SAFETY: the callbacks only mark what they have cached, so this may run at any time.
    unsafe { pg_sys::CallSyscacheCallbacks(CACHE, mark as u32) };
}

/// Makes every cached query stale, and not merely its plan, so that the server adds its policies afresh.
pub fn replan_all() {
    // SAFETY: this only marks what is cached.
    unsafe { pg_sys::ResetPlanCache() };
}
