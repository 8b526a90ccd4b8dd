//! What the catalog says of a function.

use std::cell::Cell;
use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use super::expr::Expr;
use super::memory::Arena;
use super::{datum, nodes, role};

const FUNCTIONS: i32 = pg_sys::SysCacheIdentifier::PROCOID as i32;
const INTERNAL_LANGUAGE: u32 = 12;
const C_LANGUAGE: u32 = 13;
const SQL_LANGUAGE: u32 = 14;

thread_local! {
    /// The last matches. Planning a query on a protected table asks about the same two functions many times.
    static LAST: Cell<[Option<(Function, &'static str)>; 2]> = const { Cell::new([None; 2]) };
}

pub fn install_hook() {
    extern "C-unwind" fn forget(_argument: Datum, _cache: i32, _hash: u32) {
        LAST.take();
    }
    // SAFETY: the callback ignores its arguments, cannot fail, and lives as long as the process.
    unsafe { pg_sys::CacheRegisterSyscacheCallback(FUNCTIONS, Some(forget), Datum::null()) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Function(pub Oid);

/// One of a function's input parameters.
pub struct Parameter {
    pub name: String,
    pub defaults_to_null: bool,
}

impl Function {
    /// One of the functions in schema `cc`. The lookup needs no privilege, as a call in a policy needs none on the schema.
    pub fn private(name: &str, types: &[Oid]) -> Option<Self> {
        let (cache, name) = (pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as i32, super::c_string(name));
        // SAFETY: this cache's keys are a name, a vector of types and a schema.
        let found = unsafe {
            let types = pg_sys::buildoidvector(types.as_ptr(), types.len() as i32);
            let schema = pg_sys::get_namespace_oid(c"cc".as_ptr(), true);
            let column = pg_sys::Anum_pg_proc_oid as i16;
            pg_sys::GetSysCacheOid(
                cache,
                column,
                name.as_ptr().into(),
                types.into(),
                schema.into(),
                Datum::null(),
            )
        };
        (found != Oid::INVALID).then_some(Self(found))
    }

    /// Whether it is written in C with this link symbol, which survives a rename and which only a superuser can give.
    #[inline]
    pub fn has_symbol(self, symbol: &'static str) -> bool {
        let known = || LAST.get().into_iter().flatten().find(|(function, _)| *function == self);
        !self.is_built_in() && known().map_or_else(|| self.look_up(symbol), |(_, own)| own == symbol)
    }

    pub fn is_built_in(self) -> bool {
        self.0.to_u32() < pg_sys::FirstNormalObjectId
    }

    /// Lends `read` the function's row of `pg_proc`, and a way to get its columns.
    fn read<R>(self, read: impl FnOnce(pg_sys::HeapTuple, &dyn Fn(u32) -> Option<Datum>) -> R) -> Option<R> {
        // SAFETY: the row is held until `read` returns, and the server checks each column's number.
        unsafe {
            let tuple = pg_sys::SearchSysCache1(FUNCTIONS, self.0.into());
            if tuple.is_null() {
                return None;
            }
            let result = read(tuple, &|number| {
                let mut is_null = false;
                Some(pg_sys::SysCacheGetAttr(FUNCTIONS, tuple, number as i16, &mut is_null))
                    .filter(|_| !is_null)
            });
            pg_sys::ReleaseSysCache(tuple);
            Some(result)
        }
    }

    #[inline(never)]
    fn look_up(self, symbol: &'static str) -> bool {
        let matches = self.read(|_, column| {
            column(pg_sys::Anum_pg_proc_prolang).is_some_and(|language| language.value() as u32 == C_LANGUAGE)
                // SAFETY: prosrc is a text.
                && column(pg_sys::Anum_pg_proc_prosrc).is_some_and(|source| unsafe { datum::bytes(source) } == symbol.as_bytes())
        }) == Some(true);
        if matches {
            let [newest, _] = LAST.get();
            LAST.set([Some((self, symbol)), newest]);
        }
        matches
    }

    /// The name of its C function, in the server or in a library. Only a superuser can give one.
    pub fn symbol(self) -> Option<String> {
        self.read(|_, column| {
            let language = column(pg_sys::Anum_pg_proc_prolang)?.value() as u32;
            // SAFETY: prosrc is a text.
            let source = unsafe { datum::bytes(column(pg_sys::Anum_pg_proc_prosrc)?) };
            [INTERNAL_LANGUAGE, C_LANGUAGE]
                .contains(&language)
                .then(|| String::from_utf8_lossy(source).into())
        })?
    }

    /// The file of its library, if it is written in C.
    pub fn library(self) -> Option<Vec<u8>> {
        // SAFETY: probin is a text.
        self.read(|_, column| Some(unsafe { datum::bytes(column(pg_sys::Anum_pg_proc_probin)?) }.to_vec()))?
    }

    /// Whether it is written in SQL and returns rows, so that the planner may merge it into a query.
    pub fn is_sql_table(self) -> bool {
        self.read(|_, column| {
            column(pg_sys::Anum_pg_proc_prolang)
                .is_some_and(|language| language.value() as u32 == SQL_LANGUAGE)
                && column(pg_sys::Anum_pg_proc_proretset).is_some_and(|is_set| is_set.value() != 0)
        }) == Some(true)
    }

    /// Whether only the current role or a superuser could redefine it.
    pub fn is_trusted(self) -> bool {
        let owner = self.read(|_, column| column(pg_sys::Anum_pg_proc_proowner)).flatten();
        let owner = owner.map(|owner| Oid::from(owner.value() as u32));
        owner.is_some_and(|owner| owner == role::current() || role::is_superuser(owner))
    }

    pub fn is_leakproof(self) -> bool {
        // SAFETY: a lookup by number, which raises an error if it finds nothing.
        unsafe { pg_sys::get_func_leakproof(self.0) }
    }

    pub fn name(self) -> String {
        // SAFETY: the server gives NULL or a C string.
        unsafe { super::string(pg_sys::get_func_name(self.0)) }
    }

    /// Its planner support function, which may be none.
    pub fn support(self) -> Self {
        // SAFETY: a lookup by number, which may find nothing.
        Self(unsafe { pg_sys::get_func_support(self.0) })
    }

    /// Whether the current role may call it.
    pub fn may_execute(self) -> bool {
        let (role, execute) = (role::current(), pg_sys::ACL_EXECUTE as pg_sys::AclMode);
        #[cfg(feature = "pg15")]
        // SAFETY: a lookup by number, which raises an error if it finds nothing.
        let result = unsafe { pg_sys::pg_proc_aclcheck(self.0, role, execute) };
        #[cfg(not(feature = "pg15"))]
        // SAFETY: a lookup by number, which raises an error if it finds nothing.
        let result = unsafe { pg_sys::object_aclcheck(pg_sys::ProcedureRelationId, self.0, role, execute) };
        result == pg_sys::AclResult::ACLCHECK_OK
    }

    /// The types of its arguments, and of its result.
    pub fn signature(self) -> (Vec<Oid>, Oid) {
        let (mut types, mut count) = (null_mut(), 0);
        // SAFETY: the server raises an error, or gives an array of `count` types.
        unsafe {
            let result = pg_sys::get_func_signature(self.0, &mut types, &mut count);
            (std::slice::from_raw_parts(types, count as usize).to_vec(), result)
        }
    }

    pub fn parameters(self) -> Vec<Parameter> {
        let arena = Arena::default();
        // SAFETY: proargdefaults is the text of a list of expressions. `names` and `modes` are NULL, or have an
        // item for each of `count` parameters.
        let read = |tuple, column: &dyn Fn(u32) -> Option<Datum>| unsafe {
            let (mut types, mut names, mut modes) = (null_mut(), null_mut(), null_mut());
            let count = pg_sys::get_func_arg_info(tuple, &mut types, &mut names, &mut modes) as usize;
            let defaults = column(pg_sys::Anum_pg_proc_proargdefaults)
                .map(|tree| pg_sys::stringToNode(pg_sys::text_to_cstring(tree.cast_mut_ptr())));
            let mut defaults = nodes::items(defaults.unwrap_or(null_mut()).cast());
            let is_input =
                |position: &usize| modes.is_null() || b"ibv".contains(&(*modes.add(*position) as u8));
            // The defaults belong to the last parameters.
            let parameter = |position| Parameter {
                name: if names.is_null() {
                    String::new()
                } else {
                    CStr::from_ptr(*names.add(position)).to_string_lossy().into()
                },
                defaults_to_null: defaults
                    .pop()
                    .and_then(|node| Expr::new(arena.memory(), node))
                    .is_some_and(Expr::is_null),
            };
            let mut parameters: Vec<_> = (0..count).filter(is_input).rev().map(parameter).collect();
            parameters.reverse();
            parameters
        };
        arena.memory().enter(|| self.read(read)).unwrap_or_default()
    }
}
