//! The extension as PostgreSQL records it in this database.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use super::heap::Table;
use super::{datum, role};
use crate::error;

/// Releases that differ only in their last number have the same tables and native functions, so they share this.
const SERIES: &str = concat!(env!("CARGO_PKG_VERSION_MAJOR"), ".", env!("CARGO_PKG_VERSION_MINOR"), ".");

thread_local! {
    static IS_CURRENT: Cell<bool> = const { Cell::new(false) };
    /// Relations in schema `cc`, by the address of their name, and how often the list has been emptied.
    static RELATIONS: RefCell<(Vec<(&'static CStr, Oid)>, u64)> = const { RefCell::new((Vec::new(), 0)) };
}

/// An update replaces functions, and so does its rollback, so the version is read again after any function changes.
pub fn install_hook() {
    extern "C-unwind" fn forget(_argument: Datum, _cache: i32, _hash: u32) {
        IS_CURRENT.set(false);
    }
    extern "C-unwind" fn forget_relations(_argument: Datum, _cache: i32, _hash: u32) {
        let _ = RELATIONS.try_with(|known| known.replace_with(|(_, emptied)| (Vec::new(), *emptied + 1)));
    }
    use pg_sys::SysCacheIdentifier::{NAMESPACENAME, PROCOID, RELNAMENSP};
    // SAFETY: the callbacks ignore their arguments, cannot fail, and live as long as the process.
    unsafe {
        pg_sys::CacheRegisterSyscacheCallback(PROCOID as i32, Some(forget), Datum::null());
        for cache in [RELNAMENSP, NAMESPACENAME] {
            pg_sys::CacheRegisterSyscacheCallback(cache as i32, Some(forget_relations), Datum::null());
        }
    }
}

/// Has `note` told of each relation whose definition may have changed, or of `None` if any may have.
/// It is called at any moment, so it must neither fail nor read a catalog.
pub fn on_relation_change(note: fn(Option<Oid>)) {
    unsafe extern "C-unwind" fn callback(argument: Datum, relation: Oid) {
        // SAFETY: the argument is the function that was registered with it.
        let note = unsafe { std::mem::transmute::<*mut (), fn(Option<Oid>)>(argument.cast_mut_ptr()) };
        note(Some(relation).filter(|relation| *relation != Oid::INVALID));
    }
    // SAFETY: the callback and its argument live as long as the process.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(callback), (note as *mut ()).into()) };
}

/// Learns of the changes of definitions that have committed, as taking a new lock would.
pub fn catch_up() {
    // SAFETY: the server allows it wherever a lock may be taken.
    unsafe { pg_sys::AcceptInvalidationMessages() };
}

/// A table or an index in schema `cc`.
pub(super) fn private_relation(name: &'static CStr) -> Oid {
    require_current();
    let (known, before) = RELATIONS.with_borrow(|(known, emptied)| {
        (known.iter().find(|(other, _)| std::ptr::eq(*other, name)).map(|(_, oid)| *oid), *emptied)
    });
    known.unwrap_or_else(|| {
        // SAFETY: lookups by name, which find nothing or raise an error.
        let found = unsafe {
            pg_sys::get_relname_relid(name.as_ptr(), pg_sys::get_namespace_oid(c"cc".as_ptr(), false))
        };
        if found == Oid::INVALID {
            error::damaged_catalog(&format!("cc.{} is missing", name.to_string_lossy()))
        }
        // A lookup may itself learn of a change.
        RELATIONS
            .with_borrow_mut(|(known, emptied)| known.extend((*emptied == before).then_some((name, found))));
        found
    })
}

/// Refuses to go on if the database has another release's catalog than this library reads.
#[inline]
pub fn require_current() {
    if !IS_CURRENT.get() {
        match installed_version() {
            Some(version) if version.starts_with(SERIES) => IS_CURRENT.set(true),
            Some(version) => error::other_version(&version, SERIES),
            None => error::damaged_catalog("the extension is not in this database"),
        }
    }
}

/// Whether [`require_current`] would let us go on.
pub fn is_current() -> bool {
    if !IS_CURRENT.get() {
        IS_CURRENT.set(installed_version().is_some_and(|version| version.starts_with(SERIES)));
    }
    IS_CURRENT.get()
}

#[cold]
fn installed_version() -> Option<String> {
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    let mut version = None;
    // SAFETY: pg_extension is open throughout the scan, and each tuple is read before the next is fetched.
    // Its columns extname and extversion are a name and a text, and neither is ever NULL.
    unsafe {
        let table = pg_sys::table_open(pg_sys::ExtensionRelationId, lock);
        let scan = pg_sys::systable_beginscan(table, Oid::INVALID, false, null_mut(), 0, null_mut());
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            let mut column =
                |number: u32| pg_sys::heap_getattr(tuple, number as i32, (*table).rd_att, &mut false);
            if super::string(column(pg_sys::Anum_pg_extension_extname).cast_mut_ptr()) == "chunk_clearance" {
                let text = datum::bytes(column(pg_sys::Anum_pg_extension_extversion));
                version = Some(String::from_utf8_lossy(text).into_owned());
            }
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, lock);
    }
    version
}

/// Runs `work` as the role that owns the extension's tables, where no name of a user's can be found.
pub fn with_its_rights<R>(work: impl FnOnce() -> R) -> R {
    let (owner, path) = (Table::private(c"generation").class().relowner, "pg_catalog, pg_temp".to_owned());
    role::run_as(owner, 0, || super::with_settings(&[(c"search_path", path)], work))
}

/// Runs part of an extension's script as if it were the user's own statement.
///
/// After an error the flag stays off, so the script must fail too.
pub fn outside_script(work: impl FnOnce()) {
    // SAFETY: a backend has one thread, and either value is valid while a script runs.
    let was_creating = unsafe { (&raw mut pg_sys::creating_extension).replace(false) };
    work();
    // SAFETY: as above.
    unsafe { pg_sys::creating_extension = was_creating };
}
