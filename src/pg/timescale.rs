//! TimescaleDB, through its catalog.

use pgrx::pg_sys::{self, Oid};

use super::heap::Table;

/// Its loader can only be preloaded, so this is settled when our library loads.
pub fn is_loaded() -> bool {
    super::citus::is_defined(c"timescaledb.max_background_workers")
}

/// The ids of the hypertables that this transaction has made or changed, as the active snapshot shows them.
pub fn own_hypertables() -> Vec<i32> {
    // SAFETY: lookups by name, which may find nothing.
    let catalog = unsafe {
        let schema = pg_sys::get_namespace_oid(c"_timescaledb_catalog".as_ptr(), true);
        pg_sys::get_relname_relid(c"hypertable".as_ptr(), schema)
    };
    if catalog == Oid::INVALID {
        return Vec::new();
    }
    let ids = Table::open(catalog).all(None, &[], |row| row.integer("id").filter(|_| row.is_ours()));
    ids.into_iter().flatten().collect()
}
