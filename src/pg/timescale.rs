//! TimescaleDB, through its catalog.

use pgrx::pg_sys::{self, Datum, Oid};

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

/// Calls `handler` when any table's definition may have changed. It may only take note.
pub fn on_any_change(handler: fn()) {
    extern "C-unwind" fn callback(handler: Datum, _table: Oid) {
        // SAFETY: the argument is the function that was registered below.
        unsafe { std::mem::transmute::<usize, fn()>(handler.value())() };
    }
    // SAFETY: the callback and the handler live as long as the process.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(callback), (handler as usize).into()) };
}
