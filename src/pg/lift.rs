//! Leaving the conditions of policies out of a plan.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::boundary::guard;
use super::execution::Execution;
use super::plan_marks::{self, Mark};
use super::row_security::calls;
use super::scanned::{self, Scanned};
use super::{nodes, system};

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
    mark: &'a dyn Fn(Mark),
}

impl Execution<'_> {
    /// Whether its rows go to C code, and not to a function in SQL.
    pub fn is_for_spi(self) -> bool {
        // SAFETY: a query's receiver is NULL or live.
        unsafe { self.0.dest.as_ref() }.is_some_and(|to| to.mydest == pg_sys::CommandDest::DestSPI)
    }
}

impl Restricted<'_> {
    pub fn mark(&self, mark: Mark) {
        (self.mark)(mark);
    }

    /// The two tables of a foreign key, if the query joins just those, and returns just the key. That is how
    /// `ALTER TABLE` looks for the rows that break it.
    pub fn validated_tables(&self) -> Option<[Oid; 2]> {
        // SAFETY: the query is live, its lists hold these types, and any other node is cast by its tag.
        unsafe {
            let [only] = nodes::items::<Node>(self.query.jointree.as_ref()?.fromlist)[..] else {
                return None;
            };
            let join = &*nodes::cast::<pg_sys::JoinExpr>(only, NodeTag::T_JoinExpr)?;
            let table = |side| {
                let position = (*nodes::cast::<pg_sys::RangeTblRef>(side, NodeTag::T_RangeTblRef)?).rtindex;
                let entry =
                    nodes::iter::<pg_sys::RangeTblEntry>(self.query.rtable).nth(position as usize - 1)?;
                ((*entry).rtekind == pg_sys::RTEKind::RTE_RELATION).then_some((position, (*entry).relid))
            };
            let ((position, referencing), (_, referenced)) = (table(join.larg)?, table(join.rarg)?);
            let column = |target: *mut pg_sys::TargetEntry| {
                let column = &*nodes::cast::<pg_sys::Var>((*target).expr.cast(), NodeTag::T_Var)?;
                (column.varno == position).then_some(column.varattno)
            };
            let columns: Vec<_> = nodes::iter(self.query.targetList).map(column).collect::<Option<_>>()?;
            let family = system::with_ancestors(referenced);
            let is_key =
                |key: &system::ForeignKey| key.columns == columns && family.contains(&key.referenced);
            (self.query.commandType == pg_sys::CmdType::CMD_SELECT
                && system::foreign_keys(referencing).iter().any(is_key))
            .then_some([referencing, referenced])
        }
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
    let lift = unsafe { LIFT }(&Restricted {
        table: scan.table,
        query: scan.query(),
        mark: &|mark| scan.mark(mark),
    });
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
            let mark = |mark: Mark| mark.add_to(&mut (*(*root).glob).invalItems);
            let lift = LIFT(&Restricted { table, query, mark: &mark });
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

thread_local! {
    static ON_SETTING: Cell<fn(bool)> = const { Cell::new(|_| ()) };
}

/// Tells `handler` whether the setting is about to have a value, whenever it changes. That cannot raise an error.
pub fn on_setting(handler: fn(bool)) {
    ON_SETTING.set(handler);
}

/// Defines the one text setting that decides what is lifted. Any change of it makes cached plans stale.
pub fn define_setting(name: &'static CStr, description: &'static CStr) {
    unsafe extern "C-unwind" fn assign(value: *const c_char, _extra: *mut c_void) {
        plan_marks::replan_all();
        // SAFETY: the server is calling, with NULL or a C string.
        unsafe { guard(|| ON_SETTING.get()(!value.is_null() && *value != 0)) };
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
