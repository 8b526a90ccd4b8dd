//! Another extension's index method: its indexes, and the calls of its functions.

use std::ffi::{CStr, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use super::function::Function;
use super::heap::Table;
use super::hooks::Chain;
use super::role;

type AccessHook = unsafe extern "C-unwind" fn(pg_sys::ObjectAccessType::Type, Oid, Oid, i32, *mut c_void);

thread_local! {
    static ACCESS: Chain<fn(Function), AccessHook> = const { Chain::new() };
}

#[derive(Clone, Copy)]
pub struct AccessMethod(Oid);

impl AccessMethod {
    pub fn named(name: &CStr) -> Option<Self> {
        // SAFETY: a lookup by name, which may find nothing.
        Some(unsafe { pg_sys::get_am_oid(name.as_ptr(), true) }).filter(|oid| *oid != Oid::INVALID).map(Self)
    }

    /// Whether a function is in the library that implements it.
    pub fn provides(self, function: Function) -> bool {
        let (cache, none) = (pg_sys::SysCacheIdentifier::AMOID as i32, Datum::null());
        let column = pg_sys::Anum_pg_am_amhandler as i16;
        // SAFETY: the cache's key is an oid, and so is the column.
        let handler =
            Function(unsafe { pg_sys::GetSysCacheOid(cache, column, self.0.into(), none, none, none) });
        function.library().is_some_and(|library| handler.library() == Some(library))
    }

    /// Each of its indexes, with its table, where the current role may select any column of that.
    pub fn readable_indexes(self) -> Vec<(Oid, Oid)> {
        let (mut found, classes) = (Vec::new(), Table::open(pg_sys::RelationRelationId));
        // SAFETY: the catalog is open throughout, a row is read before the next is fetched, and each lookup is by
        // number and may find nothing.
        unsafe {
            let scan =
                pg_sys::systable_beginscan(classes.raw(), Oid::INVALID, false, null_mut(), 0, null_mut());
            while let Some(row) = pg_sys::systable_getnext(scan).as_ref() {
                let class =
                    &*row.t_data.byte_add((*row.t_data).t_hoff.into()).cast::<pg_sys::FormData_pg_class>();
                found.extend(
                    (class.relam == self.0).then(|| (class.oid, pg_sys::IndexGetRelation(class.oid, true))),
                );
            }
            pg_sys::systable_endscan(scan);
            let (select, ok) = (pg_sys::AclMode::from(pg_sys::ACL_SELECT), pg_sys::AclResult::ACLCHECK_OK);
            let any = pg_sys::AclMaskHow::ACLMASK_ANY;
            found.retain(|(_, table)| {
                *table != Oid::INVALID
                    && (role::may_select(*table)
                        || pg_sys::pg_attribute_aclcheck_all(*table, role::current(), select, any) == ok)
            });
        }
        found
    }
}

/// As the server makes ready to call a function that is not its own, in a statement or while planning one.
pub fn on_function_use(handler: fn(Function)) {
    unsafe extern "C-unwind" fn hook(
        access: pg_sys::ObjectAccessType::Type,
        class: Oid,
        object: Oid,
        part: i32,
        argument: *mut c_void,
    ) {
        // SAFETY: the server's arguments are passed on.
        unsafe {
            if let Some(next) = Chain::next(&ACCESS) {
                next(access, class, object, part, argument);
            }
            if access == pg_sys::ObjectAccessType::OAT_FUNCTION_EXECUTE && !Function(object).is_built_in() {
                Chain::run(&ACCESS, |handler| handler(Function(object)));
            }
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&ACCESS, handler, || unsafe { (&raw mut pg_sys::object_access_hook).replace(Some(hook)) });
}
