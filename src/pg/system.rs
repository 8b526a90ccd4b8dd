//! Questions for PostgreSQL's own catalogs, which pgrx has no numbers for.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use super::expr::Expr;
use super::heap::Table;
use super::memory::Memory;

const PG_CLASS: u32 = 1259;
const PG_CONSTRAINT: u32 = 2606;
const PG_DEPEND: u32 = 2608;
const PG_INHERITS: u32 = 2611;
const PG_POLICY: u32 = 3256;

/// A column's number, the function that tests it for equality, and its value.
type Key = (i16, u32, Datum);

/// Reads one column, where it is not NULL, of the rows that an index finds.
fn column<T>(catalog: u32, index: u32, keys: &[Key], column: i32, read: impl Fn(Datum) -> T) -> Vec<T> {
    let (catalog, mut found) = (Table::open(catalog.into()), Vec::new());
    let mut scan_keys = vec![pg_sys::ScanKeyData::default(); keys.len()];
    // SAFETY: the catalog is open throughout, each caller gives keys of their columns' types, and a row is read
    // before the next is fetched.
    unsafe {
        for (key, (number, function, value)) in scan_keys.iter_mut().zip(keys) {
            pg_sys::ScanKeyInit(
                key,
                *number,
                pg_sys::BTEqualStrategyNumber as u16,
                (*function).into(),
                *value,
            );
        }
        let count = keys.len() as i32;
        let scan = pg_sys::systable_beginscan(
            catalog.raw(),
            index.into(),
            true,
            null_mut(),
            count,
            scan_keys.as_mut_ptr(),
        );
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            let mut is_null = true;
            let value = pg_sys::heap_getattr(tuple, column, (*catalog.raw()).rd_att, &mut is_null);
            found.extend((!is_null).then(|| read(value)));
        }
        pg_sys::systable_endscan(scan);
    }
    found
}

fn oid_is(column: i16, value: impl Into<Oid>) -> Key {
    (column, pg_sys::F_OIDEQ, value.into().into())
}

fn oid(value: Datum) -> Oid {
    (value.value() as u32).into()
}

/// The `USING` condition of a table's policy. The relation cache has it only while row security is enabled.
pub fn policy_condition<'m>(memory: Memory<'m>, table: Oid, name: &CStr) -> Option<Expr<'m>> {
    let (index, polname, polrelid, polqual) = (3258, 2, 3, 7);
    let keys = [oid_is(polrelid, table), (polname, pg_sys::F_NAMEEQ, name.as_ptr().into())];
    // SAFETY: polqual is the text of an expression, which is read into this memory.
    let read = |tree: Datum| unsafe {
        Expr::new(memory, pg_sys::stringToNode(pg_sys::text_to_cstring(tree.cast_mut_ptr())).cast())
    };
    memory.enter(|| column(PG_POLICY, index, &keys, polqual, read)).pop()?
}

pub struct ForeignKey {
    constraint: Oid,
    pub columns: Vec<i16>,
    pub referenced: Oid,
}

impl ForeignKey {
    /// Whether an action of its own deletes the rows that have the key, or else updates them.
    pub fn acts(&self, by_deleting: bool) -> bool {
        let [on_delete, on_update] = [c"confdeltype", c"confupdtype"].map(|name| {
            // SAFETY: a lookup by number and name.
            let (by_oid, number) = (2667, unsafe { pg_sys::get_attnum(PG_CONSTRAINT.into(), name.as_ptr()) });
            column(PG_CONSTRAINT, by_oid, &[oid_is(1, self.constraint)], number.into(), |letter| {
                letter.value() as u8
            })
            .pop()
        });
        match (on_delete, on_update) {
            _ if by_deleting => on_delete == Some(b'c'),
            (Some(b'n' | b'd'), _) | (_, Some(b'c' | b'n' | b'd')) => true,
            _ => false,
        }
    }
}

/// Those by which a table references others.
pub fn foreign_keys(table: Oid) -> Vec<ForeignKey> {
    let table = Table::open(table);
    // SAFETY: the table is open, and the list is copied before the server can replace it.
    unsafe {
        let keys =
            super::nodes::iter::<pg_sys::ForeignKeyCacheInfo>(pg_sys::RelationGetFKeyList(table.raw()));
        keys.map(|key| &*key)
            .map(|key| ForeignKey {
                constraint: key.conoid,
                columns: key.conkey.into_iter().take(key.nkeys as usize).collect(),
                referenced: key.confrelid,
            })
            .collect()
    }
}

/// Whether a column is part of a unique key that a foreign key could reference.
pub fn is_in_unique_key(table: Oid, column: i16) -> bool {
    let (table, keys) = (Table::open(table), pg_sys::IndexAttrBitmapKind::INDEX_ATTR_BITMAP_KEY);
    let member = i32::from(column) - pg_sys::FirstLowInvalidHeapAttributeNumber;
    // SAFETY: the table is open, and the server gives a copy of the set.
    unsafe { pg_sys::bms_is_member(member, pg_sys::RelationGetIndexAttrBitmap(table.raw(), keys)) }
}

/// Whether a table is a temporary one of another session, which cannot be read from here.
pub fn is_others_temporary(table: Oid) -> bool {
    // SAFETY: a lookup by number, which may find nothing.
    unsafe { pg_sys::isOtherTempNamespace(pg_sys::get_rel_namespace(table)) }
}

/// Whether texts are equal under a collation only if their bytes are. `Oid::INVALID` is that of a type with none.
pub fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: a lookup by number, which raises an error if it finds nothing.
    collation == Oid::INVALID || unsafe { pg_sys::get_collation_isdeterministic(collation) }
}

/// The tables that this one is a partition or a child of.
pub fn parents(table: Oid) -> Vec<Oid> {
    let (index, inhrelid, inhparent) = (2680, 1, 2);
    column(PG_INHERITS, index, &[oid_is(inhrelid, table)], inhparent, oid)
}

/// A table's partitions or children.
pub fn children(table: Oid) -> Vec<Oid> {
    let (index, inhrelid, inhparent) = (2187, 1, 2);
    column(PG_INHERITS, index, &[oid_is(inhparent, table)], inhrelid, oid)
}

/// A partitioned table's partitions, each with whether it is a leaf. Unless `all` are wanted, those that a concurrent
/// detach already hides from queries are left out.
fn partitions(table: &Table, all: bool) -> Vec<(Oid, bool)> {
    // SAFETY: the table is open and partitioned. Both arrays have `nparts` items, and are copied at once.
    unsafe {
        let listed = &*pg_sys::RelationGetPartitionDesc(table.raw(), !all);
        (0..listed.nparts as usize).map(|n| (*listed.oids.add(n), *listed.is_leaf.add(n))).collect()
    }
}

/// Locks a table, and as much below it as keeps its partitions and children from leaving it in this transaction.
/// Returns the partitions that are already on their way out, which a query of the table misses.
pub fn hold_together(table: Oid) -> Vec<Oid> {
    super::check_stack_depth();
    let Some(open) = Table::open_if_there(table) else { return Vec::new() };
    let class = open.class();
    if class.relkind as u8 != pg_sys::RELKIND_PARTITIONED_TABLE {
        let below = if class.relhassubclass { children(table) } else { Vec::new() };
        return below
            .into_iter()
            .filter(|child| !is_others_temporary(*child))
            .flat_map(hold_together)
            .collect();
    }
    let (all, seen) = (partitions(&open, true), partitions(&open, false));
    let leaving =
        all.iter().filter(|one| all.len() != seen.len() && !seen.contains(one)).map(|(oid, _)| *oid);
    leaving
        .chain(all.iter().filter(|(_, is_leaf)| !is_leaf).flat_map(|(oid, _)| hold_together(*oid)))
        .collect()
}

/// A table, and those that it is a partition or a child of, at any depth.
pub fn with_ancestors(table: Oid) -> Vec<Oid> {
    super::check_stack_depth();
    [table].into_iter().chain(parents(table).into_iter().flat_map(with_ancestors)).collect()
}

/// A relation's `relkind`, unless it is gone.
pub fn kind_of(relation: Oid) -> Option<u8> {
    // SAFETY: a lookup by number, which may find nothing.
    Some(unsafe { pg_sys::get_rel_relkind(relation) } as u8).filter(|kind| *kind != 0)
}

/// Whether a table has a column of this name. The table is not locked.
pub fn has_column(table: Oid, name: &str) -> bool {
    // SAFETY: a lookup by number and name, which may find nothing.
    unsafe { pg_sys::get_attnum(table, super::c_string(name).as_ptr()) > 0 }
}

/// The tables that have a policy, in order.
pub fn tables_with_policies() -> Vec<Oid> {
    let (by_table_and_name, polrelid) = (3258, 3);
    let mut tables = column(PG_POLICY, by_table_and_name, &[], polrelid, oid);
    // With `ignore_system_indexes` they come in no order.
    tables.sort_unstable_by_key(|table| table.to_u32());
    tables.dedup();
    tables
}

/// The objects of any kind that a table's policies depend on.
pub fn used_by_policies(table: Oid) -> Vec<Oid> {
    let (by_table_and_name, polrelid, dependers, classid, objid, refobjid) = (3258, 3, 2673, 1, 2, 5);
    let used = |policy: Oid| {
        column(PG_DEPEND, dependers, &[oid_is(classid, PG_POLICY), oid_is(objid, policy)], refobjid, oid)
    };
    let policies = column(PG_POLICY, by_table_and_name, &[oid_is(polrelid, table)], 1, oid);
    policies.into_iter().flat_map(used).collect()
}

/// The tables with a policy that mentions this one, itself included.
pub fn tables_with_policies_on(table: Oid) -> Vec<Oid> {
    let (references, objid, refclassid, refobjid) = (2674, 2, 4, 5);
    let dependents =
        column(PG_DEPEND, references, &[oid_is(refclassid, PG_CLASS), oid_is(refobjid, table)], objid, oid);
    let (by_oid, polrelid) = (3257, 3);
    let table_of = |policy: Oid| column(PG_POLICY, by_oid, &[oid_is(1, policy)], polrelid, oid);
    let mut tables: Vec<_> = dependents.into_iter().flat_map(table_of).collect();
    tables.sort_unstable_by_key(|table| table.to_u32());
    tables.dedup();
    tables
}
