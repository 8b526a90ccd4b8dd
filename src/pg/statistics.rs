//! What the planner learns of a column from `ANALYZE`.

use std::cell::Cell;

use pgrx::pg_sys::{self, AttrNumber, Datum, Oid, PlannerInfo, RangeTblEntry, VariableStatData};

use super::boundary::guard;
use super::hooks::Chain;
use super::planner::Planner;

type ColumnHook = unsafe extern "C-unwind" fn(
    *mut PlannerInfo,
    *mut RangeTblEntry,
    AttrNumber,
    *mut VariableStatData,
) -> bool;
type IndexHook =
    unsafe extern "C-unwind" fn(*mut PlannerInfo, Oid, AttrNumber, *mut VariableStatData) -> bool;

/// Whether the planner is to know none of a column's values.
type Hides = fn(Analyzed<'_>) -> bool;

thread_local! {
    static COLUMN: Chain<Hides, ColumnHook> = const { Chain::new() };
    static INDEX: Chain<Hides, IndexHook> = const { Chain::new() };
}

/// A column of a user's table, or an expression that one of its indexes holds.
#[derive(Clone, Copy)]
pub struct Analyzed<'m> {
    pub planner: Planner<'m>,
    pub table: Oid,
    column: Option<AttrNumber>,
}

impl Analyzed<'_> {
    /// Whether it is a key of one of the table's B-trees.
    pub fn is_key(self) -> bool {
        let scans = self.planner.relations().filter(|scan| scan.table() == self.table);
        scans.flat_map(|scan| scan.indexes()).filter(|index| index.is_btree()).any(|index| {
            let mut keys = index.keys().into_iter().take(index.columns());
            keys.any(|key| key.as_column().is_some_and(|key| Some(key.number) == self.column))
        })
    }

    /// Whether its table is one of the extension's.
    pub fn is_private(self) -> bool {
        // SAFETY: lookups by number and by name, which may find nothing.
        unsafe { pg_sys::get_rel_namespace(self.table) == pg_sys::get_namespace_oid(c"cc".as_ptr(), true) }
    }
}

/// Where `hides` says so, the planner gets the statistics without their common values, bounds and elements.
/// It still has the share of NULLs, the number of distinct values, and how well they are ordered on disk.
pub fn hide_values(hides: Hides) {
    unsafe extern "C-unwind" fn of_column(
        root: *mut PlannerInfo,
        entry: *mut RangeTblEntry,
        column: AttrNumber,
        out: *mut VariableStatData,
    ) -> bool {
        // SAFETY: the server's arguments are passed on, and the planner outlives the handlers.
        unsafe {
            let (table, has_children) = ((*entry).relid, (*entry).inh);
            let is_hidden = Cell::new(false);
            if table.to_u32() >= pg_sys::FirstNormalObjectId
                && (*entry).rtekind == pg_sys::RTEKind::RTE_RELATION
            {
                let analyzed = Analyzed { planner: Planner::new(root), table, column: Some(column) };
                Chain::run(&COLUMN, |hides| is_hidden.set(is_hidden.get() || hides(analyzed)));
            }
            if is_hidden.get() {
                guard(|| give_without_values(table, column, has_children, &mut *out));
            }
            is_hidden.get() || Chain::next(&COLUMN).is_some_and(|next| next(root, entry, column, out))
        }
    }
    unsafe extern "C-unwind" fn of_index(
        root: *mut PlannerInfo,
        index: Oid,
        column: AttrNumber,
        out: *mut VariableStatData,
    ) -> bool {
        // SAFETY: the same.
        unsafe {
            let is_hidden = Cell::new(false);
            Chain::run(&INDEX, |hides| {
                let (planner, table) = (Planner::new(root), pg_sys::IndexGetRelation(index, true));
                is_hidden.set(is_hidden.get() || hides(Analyzed { planner, table, column: None }));
            });
            if is_hidden.get() {
                guard(|| give_without_values(index, column, false, &mut *out));
            }
            is_hidden.get() || Chain::next(&INDEX).is_some_and(|next| next(root, index, column, out))
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&COLUMN, hides, || unsafe {
        (&raw mut pg_sys::get_relation_stats_hook).replace(Some(of_column))
    });
    // SAFETY: the same.
    Chain::join(&INDEX, hides, || unsafe { (&raw mut pg_sys::get_index_stats_hook).replace(Some(of_index)) });
}

fn give_without_values(relation: Oid, column: AttrNumber, has_children: bool, out: &mut VariableStatData) {
    unsafe extern "C-unwind" {
        fn heap_freetuple(tuple: pg_sys::HeapTuple);
    }
    let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
    // SAFETY: these are the cache's keys, and the row is a copy. Its five kinds lie side by side, before any column that
    // can be NULL, and a slot of kind 0 is never read.
    unsafe {
        let row = pg_sys::SearchSysCacheCopy(
            cache,
            relation.into(),
            column.into(),
            has_children.into(),
            Datum::null(),
        );
        if let Some(row) = row.as_ref() {
            let form =
                row.t_data.byte_add((*row.t_data).t_hoff.into()).cast::<pg_sys::FormData_pg_statistic>();
            let kinds =
                &mut *(&raw mut (*form).stakind1).cast::<[i16; pg_sys::STATISTIC_NUM_SLOTS as usize]>();
            kinds
                .iter_mut()
                .filter(|kind| **kind != pg_sys::STATISTIC_KIND_CORRELATION as i16)
                .for_each(|kind| *kind = 0);
        }
        (out.statsTuple, out.acl_ok) = (row, false);
        out.freefunc = Some(heap_freetuple);
    }
}
