//! Citus, through its catalog and its SQL functions. Its library exports nothing else.

pub mod planning;

use std::ffi::CStr;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pgrx::pg_sys::{self, Datum, Oid};

use super::boundary::{intact, is_intact};
use super::execution::Execution;
use super::heap::Table;
use super::memory::Arena;
use super::{c_string, datum, nodes, string};

static IS_LOADED: AtomicBool = AtomicBool::new(false);

/// Citus can only be preloaded, and comes first, so this is settled when our library loads.
pub fn detect() {
    IS_LOADED.store(is_defined(c"citus.version"), Relaxed);
}

/// Whether a library has defined this setting. Anyone can set a name that is not defined, which makes a placeholder.
pub(super) fn is_defined(setting: &CStr) -> bool {
    // SAFETY: a lookup by name, which may find nothing.
    let flags = unsafe { pg_sys::GetConfigOptionFlags(setting.as_ptr(), true) } as u32;
    super::setting(setting).is_some() && flags & pg_sys::GUC_CUSTOM_PLACEHOLDER == 0
}

#[inline]
pub fn is_loaded() -> bool {
    IS_LOADED.load(Relaxed)
}

/// One of Citus's relations, if this database has the extension.
fn catalog(name: &CStr) -> Option<Oid> {
    // SAFETY: a lookup by name, which may find nothing.
    let find = || unsafe { pg_sys::get_relname_relid(name.as_ptr(), pg_sys::PG_CATALOG_NAMESPACE.into()) };
    is_loaded().then(find).filter(|found| *found != Oid::INVALID)
}

/// The first column of a row in one of Citus's tables: of any row, or of the one that an index has under an oid.
fn first_column(table: &CStr, index: Option<(&CStr, Oid)>) -> Option<Datum> {
    let (table, lock) = (catalog(table)?, pg_sys::AccessShareLock as pg_sys::LOCKMODE);
    let (index, value) = match index {
        Some((name, value)) => (catalog(name)?, value),
        None => (Oid::INVALID, Oid::INVALID),
    };
    let (mut key, is_keyed) = (pg_sys::ScanKeyData::default(), index != Oid::INVALID);
    // SAFETY: the table is open throughout. Its first column is passed by value, and is an oid where it is the key.
    unsafe {
        pg_sys::ScanKeyInit(
            &mut key,
            1,
            pg_sys::BTEqualStrategyNumber as u16,
            pg_sys::F_OIDEQ.into(),
            value.into(),
        );
        let table = pg_sys::table_open(table, lock);
        let scan = pg_sys::systable_beginscan(table, index, is_keyed, null_mut(), is_keyed.into(), &mut key);
        let found = pg_sys::systable_getnext(scan)
            .as_mut()
            .map(|tuple| pg_sys::heap_getattr(tuple, 1, (*table).rd_att, &mut false));
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, lock);
        found
    }
}

/// Whether Citus keeps a table's rows in shards: a distributed table, a reference table, or a local one that it manages.
pub fn is_distributed(table: Oid) -> bool {
    first_column(c"pg_dist_partition", Some((c"pg_dist_partition_logical_relid_index", table))).is_some()
}

pub fn is_standby() -> bool {
    // SAFETY: it reads shared memory, which every backend has.
    unsafe { pg_sys::RecoveryInProgress() }
}

pub fn is_worker() -> bool {
    first_column(c"pg_dist_local_group", None).is_some_and(|group| group.value() as i32 != 0)
}

/// The process for which Citus opened this connection. `SET application_name` does not change the answer.
pub fn opened_for() -> Option<u64> {
    // A global process id is the node's id, followed by ten digits for the process.
    const NODE: u64 = 10_000_000_000;
    // SAFETY: the server gives NULL or a C string.
    let read = || unsafe { string(pg_sys::GetConfigOptionResetString(c"application_name".as_ptr())) };
    Some(is_loaded().then(read)?.strip_prefix("citus_internal gpid=")?.parse::<u64>().ok()? % NODE)
}

pub fn own_process() -> u64 {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::MyProcPid as u64 }
}

/// One of Citus's functions.
fn function(name: &CStr, types: &[Oid]) -> Option<Oid> {
    let cache = pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as i32;
    // SAFETY: this cache's keys are a name, a vector of types and a schema.
    let found = unsafe {
        pg_sys::GetSysCacheOid(
            cache,
            pg_sys::Anum_pg_proc_oid as i16,
            name.as_ptr().into(),
            pg_sys::buildoidvector(types.as_ptr(), types.len() as i32).into(),
            Oid::from(pg_sys::PG_CATALOG_NAMESPACE).into(),
            Datum::null(),
        )
    };
    (found != Oid::INVALID).then_some(found)
}

/// The number and the start of the distributed transaction that this one is part of.
pub fn transaction() -> Option<(i64, i64)> {
    let function = function(c"get_current_transaction_id", &[])?;
    // SAFETY: it takes no argument, and returns a record whose fourth and fifth fields are a bigint and a timestamp.
    unsafe {
        let record = pg_sys::OidFunctionCall0Coll(function, Oid::INVALID);
        let record = pg_sys::pg_detoast_datum(record.cast_mut_ptr());
        let field = |number| pg_sys::GetAttributeByNum(record.cast(), number, &mut false).value() as i64;
        Some((field(4), field(5))).filter(|(number, _)| *number != 0)
    }
}

/// Starts the distributed transaction. From then on Citus opens a transaction block on each connection that it uses,
/// even for a lone statement.
///
/// Citus has no function for just that. `create_intermediate_result` does it first, and then parses a query and writes
/// a file, which takes far longer. So it is given no query, and its syntax error is dropped.
pub fn begin_transaction() {
    unsafe extern "C-unwind" {
        fn geterrcode() -> i32;
        fn OidFunctionCall2Coll(function: Oid, collation: Oid, first: Datum, second: Datum) -> Datum;
    }
    let Some(function) = function(c"create_intermediate_result", &[pg_sys::TEXTOID; 2]) else { return };
    let arena = Arena::default();
    // SAFETY: the function takes two texts. Up to that error it has taken only memory, which is the arena's, so
    // nothing needs a rollback. Any other error goes on.
    arena.memory().enter(|| unsafe {
        let (name, query) = (datum::text(b"cc"), datum::text(b")"));
        let call = || intact(|| OidFunctionCall2Coll(function, Oid::INVALID, name, query));
        if let Err(payload) = catch_unwind(AssertUnwindSafe(call)) {
            let syntax_error = pgrx::PgSqlErrorCode::ERRCODE_SYNTAX_ERROR as i32;
            if !is_intact(&*payload) || geterrcode() != syntax_error {
                resume_unwind(payload);
            }
            pg_sys::FlushErrorState();
        }
    });
}

/// The library is preloaded on a coordinator, and so may meet a database that no longer has the extension.
pub fn has_our_extension() -> bool {
    // SAFETY: a lookup by name, which may find nothing.
    unsafe { pg_sys::get_extension_oid(c"chunk_clearance".as_ptr(), true) != Oid::INVALID }
}

pub fn now() -> i64 {
    // SAFETY: this reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() }
}

/// Takes the lock that stands for one version of one row of a table, until the transaction ends.
pub fn lock_version(table: Oid, row: i64, version: i64) {
    // SAFETY: any numbers name a lock.
    unsafe {
        pg_sys::LockDatabaseObject(table, (row as u32).into(), version as u16, pg_sys::ExclusiveLock as _)
    };
}

/// Waits for whoever holds that lock.
pub fn wait_for_version(table: Oid, row: i64, version: i64) {
    let (row, lock) = ((row as u32).into(), pg_sys::ShareLock as _);
    // SAFETY: any numbers name a lock, and this one is released once it is held.
    unsafe {
        pg_sys::LockDatabaseObject(table, row, version as u16, lock);
        pg_sys::UnlockDatabaseObject(table, row, version as u16, lock);
    }
}

/// Changes a setting until the transaction ends.
pub fn set_local(name: &CStr, value: &str) {
    set(name, value, pg_sys::GucAction::GUC_ACTION_LOCAL);
}

fn set(name: &CStr, value: &str, action: pg_sys::GucAction::Type) {
    let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
    let value = c_string(value);
    // SAFETY: both texts are C strings, which the server copies.
    unsafe {
        pg_sys::set_config_option(name.as_ptr(), value.as_ptr(), context, source, action, true, 0, false)
    };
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

/// Whether this transaction has distributed a table, or changed how one is.
pub fn has_distributed() -> bool {
    let is_ours = |table| Table::open(table).all(None, &[], |row| row.is_ours()).contains(&true);
    catalog(c"pg_dist_partition").is_some_and(is_ours)
}

/// Has `pg_stat_activity` show this, in place of the client's message.
pub fn show_activity(text: &str) {
    // SAFETY: the server copies the C string.
    unsafe { pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, c_string(text).as_ptr()) };
}

impl Execution<'_> {
    /// Whether Citus takes the whole statement elsewhere, as it does the call of a function that it delegates.
    pub fn is_sent_whole(self) -> bool {
        // SAFETY: the plan is live, and a custom scan has methods with a name.
        unsafe {
            let top = (*self.0.plannedstmt).planTree.cast();
            nodes::cast::<pg_sys::CustomScan>(top, pg_sys::NodeTag::T_CustomScan)
                .is_some_and(|scan| CStr::from_ptr((*(*scan).methods).CustomName) == c"Citus Adaptive")
        }
    }

    /// Whether it looks like the query by which Citus asks if a table has any row.
    pub fn looks_for_any_row(self) -> bool {
        // SAFETY: the receiver is NULL or live, and the text is NULL or a C string.
        unsafe {
            self.0.dest.as_ref().is_some_and(|to| to.mydest == pg_sys::CommandDest::DestSPI)
                && string(self.0.sourceText).starts_with("SELECT TRUE FROM ")
        }
    }
}
