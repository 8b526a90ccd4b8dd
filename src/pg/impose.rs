//! Adding conditions to a query before it is planned, as the rewriter does for policies.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};
use std::ptr::null_mut;
use std::sync::Once;

use pgrx::pg_sys::{self, CmdType, Node, NodeTag, Oid, Query, WCOKind};

use super::boundary::{guard, intact};
use super::expr::Expr;
use super::function::Function;
use super::hooks::Chain;
use super::memory::Memory;
use super::plan_marks::Mark;
use super::{c_string, nodes, system};

type Walker = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> bool;
type PlannerHook = unsafe extern "C-unwind" fn(
    *mut Query,
    *const c_char,
    i32,
    pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt;
type Handler = fn(Mention<'_>) -> Option<Mark>;

unsafe extern "C-unwind" {
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_walker_impl")]
    fn expression_tree_walker(node: *mut Node, walker: Walker, context: *mut c_void) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "query_tree_walker_impl")]
    fn query_tree_walker(query: *mut Query, walker: Walker, context: *mut c_void, flags: i32) -> bool;
    fn setRuleCheckAsUser(node: *mut Node, role: Oid);
    fn standard_planner(
        query: *mut Query,
        text: *const c_char,
        options: i32,
        values: pg_sys::ParamListInfo,
    ) -> *mut pg_sys::PlannedStmt;
}

thread_local! {
    static PLANNER: Chain<Handler, PlannerHook> = const { Chain::new() };
    static MERGING: Chain<(), unsafe extern "C-unwind" fn(Oid) -> bool> = const { Chain::new() };
    static IS_KEPT_APART: Cell<fn() -> bool> = const { Cell::new(|| false) };
}

/// What a query does with a table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    /// `FOR KEY SHARE`, with which a foreign key looks a row up.
    KeyLock,
    Lock,
    Insert,
    InsertOrSkip,
    InsertOrUpdate,
    Update,
    Delete,
    Merge,
}

impl Access {
    pub fn is_insert(self) -> bool {
        matches!(self, Self::Insert | Self::InsertOrSkip | Self::InsertOrUpdate)
    }

    /// # Safety
    /// The query is live.
    pub(super) unsafe fn of(query: *mut Query, position: i32) -> Self {
        // SAFETY: the caller's promise. Each pointer is NULL or a part of the query.
        unsafe {
            if (*query).resultRelation != position {
                return match pg_sys::get_parse_rowmark(query, position as u32).as_ref() {
                    Some(mark) if mark.strength == pg_sys::LockClauseStrength::LCS_FORKEYSHARE => {
                        Self::KeyLock
                    }
                    Some(_) => Self::Lock,
                    None => Self::Read,
                };
            }
            match ((*query).commandType, (*query).onConflict.as_ref()) {
                (CmdType::CMD_UPDATE, _) => Self::Update,
                (CmdType::CMD_DELETE, _) => Self::Delete,
                (CmdType::CMD_MERGE, _) => Self::Merge,
                (_, None) => Self::Insert,
                (_, Some(upsert)) if upsert.action == pg_sys::OnConflictAction::ONCONFLICT_NOTHING => {
                    Self::InsertOrSkip
                }
                (_, Some(_)) => Self::InsertOrUpdate,
            }
        }
    }
}

/// A row on which the executor tests a condition, and fails if it does not hold.
#[derive(Clone, Copy)]
pub enum Checked {
    Inserted,
    Updated,
    Conflicting,
    MergedByUpdate,
    MergedByDelete,
}

/// One mention of a user's table, in a query that is about to be planned.
#[derive(Clone, Copy)]
pub struct Mention<'m> {
    pub table: Oid,
    /// The role whose rights apply, or `Oid::INVALID` for the current one.
    pub as_role: Oid,
    pub access: Access,
    /// Whether it reads any column, and so is under the policies for `SELECT` too.
    pub selects: bool,
    pub memory: Memory<'m>,
    statement: *mut Query,
    query: *mut Query,
    entry: *mut pg_sys::RangeTblEntry,
    position: i32,
}

impl<'m> Mention<'m> {
    /// # Safety
    /// The query lasts for `'m`, as does the statement that it is part of. The entry is at that position in its range table.
    unsafe fn new(
        query: *mut Query,
        entry: *mut pg_sys::RangeTblEntry,
        position: i32,
        statement: *mut Query,
    ) -> Option<Self> {
        // SAFETY: the caller's promise, and an entry's `perminfoindex` is 0 or a position in `rteperminfos`.
        unsafe {
            let table = (*entry).relid;
            if (*entry).rtekind != pg_sys::RTEKind::RTE_RELATION
                || table.to_u32() < pg_sys::FirstNormalObjectId
                || !b"rpf".contains(&((*entry).relkind as u8))
            {
                return None;
            }
            #[cfg(feature = "pg15")]
            let rights = &*entry;
            #[cfg(not(feature = "pg15"))]
            let rights = &**nodes::items::<pg_sys::RTEPermissionInfo>((*query).rteperminfos)
                .get(((*entry).perminfoindex as usize).checked_sub(1)?)?;
            Some(Self {
                table,
                as_role: rights.checkAsUser,
                access: Access::of(query, position),
                selects: rights.requiredPerms & pg_sys::AclMode::from(pg_sys::ACL_SELECT) != 0,
                memory: Memory::current(),
                statement,
                query,
                entry,
                position,
            })
        }
    }

    /// Whether it does what a foreign key's check or action does, and no more. A check finds rows by a key, and
    /// returns nothing of them. Whether a write is the key's own, only the executor can tell for sure.
    pub fn may_be_foreign_keys_own(self) -> bool {
        if !matches!(self.access, Access::KeyLock | Access::Update | Access::Delete)
            || !super::role::is_owner_unforced()
            || self.as_role != Oid::INVALID
        {
            return false;
        }
        let (searched, keys) = (self.searched_columns(), system::foreign_keys(self.table));
        // SAFETY: the statement is live, and its list holds such entries.
        let (mut targets, returns) = unsafe {
            let targets =
                nodes::iter::<pg_sys::TargetEntry>((*self.statement).targetList).map(|target| &*target);
            (targets.filter(|target| !target.resjunk), !(*self.statement).returningList.is_null())
        };
        if searched.is_empty() || returns {
            false
        } else if self.access == Access::KeyLock {
            let is_key = |column: &i16| {
                keys.iter().any(|key| key.columns.contains(column))
                    || system::is_in_unique_key(self.table, *column)
            };
            // SAFETY: a target's expression is live.
            searched.iter().all(is_key)
                && targets.all(|target| unsafe { pgrx::is_a(target.expr.cast(), NodeTag::T_Const) })
        } else {
            let used: Vec<_> = targets.map(|target| target.resno).chain(searched).collect();
            keys.iter().any(|key| {
                used.iter().all(|column| key.columns.contains(column))
                    && key.acts(self.access == Access::Delete)
            })
        }
    }

    /// Sets apart the tables that its policies read, if those call the C function `symbol`: see `TableUse::is_policys`.
    pub fn set_lookups_apart(self, symbol: &'static str) {
        // SAFETY: the query is live and the planner's to change, and its lists hold these types. The planner and the
        // executor do not read the flag, which says that the statement's author named the table.
        unsafe {
            if !(*self.query).hasSubLinks {
                return;
            }
            let checks = nodes::iter::<pg_sys::WithCheckOption>((*self.query).withCheckOptions)
                .filter(|check| (**check).kind != WCOKind::WCO_VIEW_CHECK);
            for condition in
                nodes::iter::<Node>((*self.entry).securityQuals).chain(checks.map(|check| (*check).qual))
            {
                if super::row_security::calls(condition, symbol) {
                    for subquery in subqueries(|note, found| note(condition, found)) {
                        nodes::iter::<pg_sys::RangeTblEntry>((*subquery).rtable)
                            .for_each(|entry| (*entry).inFromCl = false);
                    }
                }
            }
        }
    }

    /// Whether the rewriter has put any condition on it.
    pub fn has_conditions(self) -> bool {
        // SAFETY: both are live.
        unsafe {
            !if self.access.is_insert() {
                (*self.query).withCheckOptions
            } else {
                (*self.entry).securityQuals
            }
            .is_null()
        }
    }

    /// The numbers of its columns that the query's `WHERE` uses.
    pub fn searched_columns(self) -> Vec<i16> {
        let mut columns = Vec::new();
        // SAFETY: the query is live, and its conditions are NULL or an expression.
        let clause =
            unsafe { (*self.query).jointree.as_ref().and_then(|from| Expr::new(self.memory, from.quals)) };
        clause.map(|clause| {
            clause.contains(|node| {
                let own = node.as_column().filter(|column| column.relation == self.position as usize);
                columns.extend(own.map(|column| column.number));
                false
            })
        });
        columns
    }

    /// Its `tableoid` and its whole row, as a policy would name them.
    pub fn row(self) -> Option<[Expr<'m>; 2]> {
        // SAFETY: the entry is a table's, and the server makes each in the current memory.
        self.memory.enter(|| unsafe {
            let (number, of) = (pg_sys::TableOidAttributeNumber as i16, pg_sys::OIDOID);
            let table = pg_sys::makeVar(1, number, of, -1, Oid::INVALID, 0);
            let row = pg_sys::makeWholeRowVar(self.entry, 1, 0, false);
            Some([Expr::new(self.memory, table.cast())?, Expr::new(self.memory, row.cast())?])
        })
    }

    /// A copy of a policy's condition for this query. Its subqueries get their own tables' policies.
    fn adopt(self, condition: Expr<'m>) -> *mut Node {
        let node = condition.condition().copy().raw();
        // SAFETY: only the copy is changed, and each of its subqueries is a SELECT that has not been rewritten.
        self.memory.enter(|| unsafe {
            pg_sys::ChangeVarNodes(node, 1, self.position, 0);
            intact(|| setRuleCheckAsUser(node, self.as_role));
            for subquery in subqueries(|note, found| note(node, found)) {
                (*self.query).hasSubLinks = true;
                pg_sys::AcquireRewriteLocks(subquery, true, false);
                let [rewritten] = nodes::items::<Query>(pg_sys::QueryRewrite(subquery))[..] else {
                    crate::error::internal("a subquery became several")
                };
                *subquery = *rewritten;
            }
        });
        node
    }

    /// Leaves out the rows that fail a condition, which is tested before any other.
    pub fn filter(self, condition: Expr<'m>) {
        let condition = self.adopt(condition);
        // SAFETY: the list holds conditions, and lies in the memory of the query.
        self.memory.enter(|| unsafe {
            (*self.entry).securityQuals = pg_sys::lcons(condition.cast(), (*self.entry).securityQuals);
        });
    }

    /// Refuses a row that fails a condition, with the error that the server gives for this policy.
    pub fn check(self, row: Checked, policy: Option<&CStr>, condition: Expr<'m>) {
        let kind = match row {
            Checked::Inserted => WCOKind::WCO_RLS_INSERT_CHECK,
            Checked::Updated => WCOKind::WCO_RLS_UPDATE_CHECK,
            Checked::Conflicting => WCOKind::WCO_RLS_CONFLICT_CHECK,
            Checked::MergedByUpdate => WCOKind::WCO_RLS_MERGE_UPDATE_CHECK,
            Checked::MergedByDelete => WCOKind::WCO_RLS_MERGE_DELETE_CHECK,
        };
        let (qual, table) = (self.adopt(condition), c_string(&super::relation_name(self.table)));
        // SAFETY: the names are copied into the memory of the query, whose list holds such checks.
        self.memory.enter(|| unsafe {
            let check = pg_sys::WithCheckOption {
                type_: NodeTag::T_WithCheckOption,
                kind,
                relname: pg_sys::pstrdup(table.as_ptr()),
                polname: policy.map_or(null_mut(), |name| pg_sys::pstrdup(name.as_ptr())),
                qual,
                cascaded: false,
            };
            (*self.query).withCheckOptions =
                pg_sys::lappend((*self.query).withCheckOptions, self.memory.place(check).cast());
        });
    }
}

/// The outermost subqueries that a walk meets.
///
/// # Safety
/// `walk` passes its two arguments to one of the server's walkers, with a live node, and does nothing else.
unsafe fn subqueries(walk: impl FnOnce(Walker, *mut c_void) -> bool + Copy) -> Vec<*mut Query> {
    unsafe extern "C-unwind" fn note(node: *mut Node, found: *mut c_void) -> bool {
        // SAFETY: the node is NULL or live, and the context is the vector below. This frame holds nothing to drop.
        unsafe {
            match nodes::cast::<Query>(node, NodeTag::T_Query) {
                Some(query) => (*found.cast::<Vec<*mut Query>>()).push(query),
                None => return expression_tree_walker(node, note, found),
            }
        }
        false
    }
    let mut found = Vec::new();
    let context = (&raw mut found).cast();
    // SAFETY: the caller's promise.
    unsafe { intact(|| walk(note, context)) };
    found
}

/// Visits each mention of a table, also in the conditions that `visit` adds.
///
/// # Safety
/// The query is live, and is the planner's to change.
unsafe fn visit_mentions(statement: *mut Query, mut visit: impl FnMut(Mention<'_>)) {
    let (mut next, mut pending) = (Some(statement), Vec::new());
    while let Some(query) = next {
        // SAFETY: the caller's promise covers every query below. A range table holds entries.
        unsafe {
            let mut has_subqueries = !(*query).cteList.is_null();
            for (entry, position) in
                nodes::items::<pg_sys::RangeTblEntry>((*query).rtable).into_iter().zip(1..)
            {
                has_subqueries |= !(*entry).subquery.is_null();
                if (*entry).rtekind == pg_sys::RTEKind::RTE_FUNCTION && IS_KEPT_APART.get()() {
                    keep_from_merging();
                }
                Mention::new(query, entry, position, statement).map(&mut visit);
            }
            if has_subqueries || (*query).hasSubLinks {
                pending.extend(subqueries(|note, found| query_tree_walker(query, note, found, 0)));
            }
        }
        next = pending.pop();
    }
}

/// Before the planner starts on a query, for each table that it mentions. The plan gets any mark that is given.
pub fn on_mention(handler: Handler) {
    unsafe extern "C-unwind" fn hook(
        query: *mut Query,
        text: *const c_char,
        options: i32,
        values: pg_sys::ParamListInfo,
    ) -> *mut pg_sys::PlannedStmt {
        let mark = Cell::new(None);
        // SAFETY: the server's arguments are passed on, and it gives a plan in the current memory.
        unsafe {
            Chain::run(&PLANNER, |handler| {
                visit_mentions(query, |table| mark.set(handler(table).max(mark.get())))
            });
            let plan = Chain::next(&PLANNER).unwrap_or(standard_planner)(query, text, options, values);
            if let Some(mark) = mark.get() {
                guard(|| mark.add_to(&mut (*plan).invalItems));
            }
            plan
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&PLANNER, handler, || unsafe { (&raw mut pg_sys::planner_hook).replace(Some(hook)) });
}

/// While `is_needed`, an SQL function that returns rows is planned by itself, so that [`on_mention`] meets its query.
pub fn keep_functions_apart(is_needed: fn() -> bool) {
    IS_KEPT_APART.set(is_needed);
}

/// The server calls this hook for every function that it prepares, so it is set only once it is needed.
fn keep_from_merging() {
    unsafe extern "C-unwind" fn hook(function: Oid) -> bool {
        // SAFETY: the server is calling about a function that exists.
        unsafe {
            guard(|| IS_KEPT_APART.get()() && Function(function).is_sql_table())
                || Chain::next(&MERGING).is_some_and(|next| next(function))
        }
    }
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        // SAFETY: a backend has one thread.
        Chain::join(&MERGING, (), || unsafe { (&raw mut pg_sys::needs_fmgr_hook).replace(Some(hook)) })
    });
}
