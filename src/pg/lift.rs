//! Leaving the conditions of policies out of a plan.

use std::ffi::{CStr, c_char, c_void};
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::boundary::guard;
use super::nodes;
use super::row_security::calls;
use super::scanned::{self, Scanned};

/// Which of the conditions that policies put on a table a plan leaves out.
pub enum Lift {
    Nothing,
    /// Those that call any of these C functions.
    Calling(&'static [&'static str]),
    Everything,
}

impl Lift {
    /// # Safety
    /// `condition` is NULL or live.
    unsafe fn covers(&self, condition: *mut Node) -> bool {
        match self {
            Self::Nothing => false,
            // SAFETY: the caller's promise.
            Self::Calling(symbols) => symbols.iter().any(|symbol| unsafe { calls(condition, symbol) }),
            Self::Everything => true,
        }
    }
}

/// A table under row security, in a query that is being planned.
pub struct Restricted<'a> {
    pub table: Oid,
    query: &'a pg_sys::Query,
}

impl Restricted<'_> {
    /// Whether the query has the shape of the one with which `ALTER TABLE` validates a foreign key.
    pub fn is_key_validation(&self) -> bool {
        // SAFETY: a query's range table holds entries, and each has a name.
        let aliases = unsafe { nodes::items::<pg_sys::RangeTblEntry>(self.query.rtable) }
            .into_iter()
            // SAFETY: as above.
            .map(|entry| unsafe { super::string((*(*entry).eref).aliasname) });
        self.query.commandType == pg_sys::CmdType::CMD_SELECT && aliases.take(2).eq(["fk", "pk"])
    }
}

static mut NEXT_UPPER_HOOK: pg_sys::create_upper_paths_hook_type = None;
static mut LIFT: fn(&Restricted<'_>) -> Lift = |_| Lift::Nothing;

/// Asks `lift` about each table under row security that a plan scans or writes.
pub fn on_planning(lift: fn(&Restricted<'_>) -> Lift) {
    // SAFETY: a backend has one thread, and the library is loaded once.
    unsafe {
        (NEXT_UPPER_HOOK, LIFT) = (pg_sys::create_upper_paths_hook, lift);
        pg_sys::create_upper_paths_hook = Some(lift_from_write);
    }
    scanned::on_scan(lift_from_scan);
}

fn lift_from_scan(scan: Scanned<'_>) {
    if !scan.has_conditions() {
        return;
    }
    // SAFETY: a backend has one thread.
    let lift = unsafe { LIFT }(&Restricted { table: scan.table, query: scan.query() });
    if matches!(lift, Lift::Nothing) {
        return;
    }
    for (level, conditions) in scan.conditions().into_iter().enumerate() {
        // SAFETY: each is live.
        if conditions.iter().any(|condition| unsafe { lift.covers(condition.raw()) }) {
            scan.remove_conditions(level);
        }
    }
}

unsafe extern "C-unwind" fn lift_from_write(
    root: *mut pg_sys::PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut pg_sys::RelOptInfo,
    output: *mut pg_sys::RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: the planner passes a live query and its paths. One with check options has a result relation, and a
    // check whose condition is NULL always passes.
    unsafe {
        if let Some(next) = NEXT_UPPER_HOOK {
            next(root, stage, input, output, extra);
        }
        let query = &*(*root).parse;
        if stage != pg_sys::UpperRelationKind::UPPERREL_FINAL || query.withCheckOptions.is_null() {
            return;
        }
        let table = (**(*root).simple_rte_array.add(query.resultRelation as usize)).relid;
        guard(|| {
            let lift = LIFT(&Restricted { table, query });
            // Each partition has a copy.
            let copies = nodes::items::<Node>((*output).pathlist)
                .into_iter()
                .filter_map(|path| nodes::cast::<pg_sys::ModifyTablePath>(path, NodeTag::T_ModifyTablePath))
                .flat_map(|path| nodes::items::<pg_sys::List>((*path).withCheckOptionLists));
            for check in copies
                .chain([query.withCheckOptions])
                .flat_map(|checks| nodes::items::<pg_sys::WithCheckOption>(checks))
            {
                if (*check).kind != pg_sys::WCOKind::WCO_VIEW_CHECK && lift.covers((*check).qual) {
                    (*check).qual = null_mut();
                }
            }
        });
    }
}

static mut SETTING: *mut c_char = null_mut();

/// Defines the one text setting that decides what is lifted. Any change of it makes cached plans stale.
pub fn define_setting(name: &'static CStr, description: &'static CStr) {
    unsafe extern "C-unwind" fn assign(_value: *const c_char, _extra: *mut c_void) {
        // SAFETY: this only marks plans, as the server does for `session_replication_role`.
        unsafe { pg_sys::ResetPlanCache() };
    }
    let context = pg_sys::GucContext::PGC_USERSET;
    // SAFETY: the strings and the variable last as long as the process.
    unsafe {
        pg_sys::DefineCustomStringVariable(
            name.as_ptr(),
            description.as_ptr(),
            null(),
            &raw mut SETTING,
            c"".as_ptr(),
            context,
            0,
            None,
            Some(assign),
            None,
        );
    }
}

/// That setting, unless it is empty.
#[inline]
pub fn setting() -> Option<String> {
    // SAFETY: the server keeps the variable NULL or a C string.
    unsafe { (!SETTING.is_null() && *SETTING != 0).then(|| super::string(SETTING)) }
}
