//! The stored rows that a new one would conflict with.

use std::ptr::null_mut;

use pgrx::pg_sys;

use super::boundary::{intact, require};
use super::heap::Table;
use super::tuple::Tuple;
use super::value::Value;

unsafe extern "C-unwind" {
    fn ExecCheckIndexConstraints(
        table: *mut pg_sys::ResultRelInfo,
        row: *mut pg_sys::TupleTableSlot,
        state: *mut pg_sys::EState,
        conflicting: pg_sys::ItemPointer,
        #[cfg(feature = "pg18")] own: pg_sys::ItemPointer,
        indexes: *mut pg_sys::List,
    ) -> bool;
    fn ExecOpenIndices(table: *mut pg_sys::ResultRelInfo, is_speculative: bool);
}

impl Table {
    /// Visits the row that each unique key or exclusion constraint finds for a new one, as `ON CONFLICT` would, once
    /// any transaction that is writing it has ended. The new row may have the type of a table that this is part of.
    pub fn visit_conflicts(&self, row: Value<'_>, mut visit: impl FnMut(Tuple<'_>)) {
        let named = row.of().relation().map(Table::open);
        let Some(named) = named else { return require(false, "a row is of no table") };
        named.with_row(row, |row| {
            // SAFETY: these are the steps of an insert, up to its search for conflicts. Both tables are open
            // throughout, and the server matches their columns by name and type. An error releases the rest.
            unsafe {
                let state = pg_sys::CreateExecutorState();
                let columns = (*self.raw()).rd_att;
                let new = pg_sys::MakeSingleTupleTableSlot(columns, &raw const pg_sys::TTSOpsVirtual);
                let order = pg_sys::build_attrmap_by_name(
                    (*named.raw()).rd_att,
                    columns,
                    #[cfg(not(feature = "pg15"))]
                    false,
                );
                pg_sys::execute_attr_map_slot(order, row.slot(), new);
                let mut info = pg_sys::ResultRelInfo::default();
                let table = &raw mut info;
                pg_sys::InitResultRelInfo(table, self.raw(), 0, null_mut(), 0);
                intact(|| ExecOpenIndices(table, true));
                let stored = pg_sys::table_slot_create(self.raw(), null_mut());
                for position in 0..(*table).ri_NumIndices as usize {
                    let index = &**(*table).ri_IndexRelationDescs.add(position);
                    let kind = &*index.rd_index;
                    if !(kind.indisunique || kind.indisexclusion) || !kind.indimmediate || !kind.indisready {
                        continue;
                    }
                    let mut place = pg_sys::ItemPointerData::default();
                    let (found, only) = (&raw mut place, pg_sys::lappend_oid(null_mut(), index.rd_id));
                    let is_free = intact(|| {
                        ExecCheckIndexConstraints(
                            table,
                            new,
                            state,
                            found,
                            // A row that is not stored yet has no place.
                            #[cfg(feature = "pg18")]
                            &mut pg_sys::ItemPointerData::default(),
                            only,
                        )
                    });
                    let any = &raw mut pg_sys::SnapshotAnyData;
                    if !is_free && pg_sys::table_tuple_fetch_row_version(self.raw(), found, any, stored) {
                        visit(Tuple::new(self.oid(), stored));
                    }
                }
                pg_sys::ExecDropSingleTupleTableSlot(stored);
                pg_sys::ExecDropSingleTupleTableSlot(new);
                pg_sys::ExecCloseIndices(table);
                pg_sys::FreeExecutorState(state);
            }
        });
    }
}
