//! The names of the server's objects, and quoting for SQL.

use pgrx::pg_sys::{self, Oid};

use super::{c_string, string};

pub fn quote_identifier(name: &str) -> String {
    let name = c_string(name);
    // SAFETY: the result is a new C string or the argument, which is still alive.
    unsafe { string(pg_sys::quote_identifier(name.as_ptr())) }
}

pub fn quote_literal(text: &str) -> String {
    // SAFETY: the argument and the result are C strings.
    unsafe { string(pg_sys::quote_literal_cstr(c_string(text).as_ptr())) }
}

pub fn relation_name(relation: Oid) -> String {
    // SAFETY: the server gives NULL or a C string.
    unsafe { string(pg_sys::get_rel_name(relation)) }
}

pub fn schema_name(schema: Oid) -> String {
    // SAFETY: the server gives NULL or a C string.
    unsafe { string(pg_sys::get_namespace_name(schema)) }
}

pub fn column_name(relation: Oid, column: i16) -> String {
    // SAFETY: the server raises an error or gives a C string.
    unsafe { string(pg_sys::get_attname(relation, column, false)) }
}

/// Quoted for SQL, with its schema if the `search_path` needs that.
pub fn collation_name(collation: Oid) -> String {
    // SAFETY: the server raises an error or gives a C string.
    unsafe { string(pg_sys::generate_collation_name(collation)) }
}

/// As a cast to `regclass` finds it.
pub fn relation_named(name: &str) -> Oid {
    let name = c_string(name);
    // SAFETY: the argument is a C string, which the function only reads.
    let regclass = unsafe {
        pg_sys::OidInputFunctionCall(pg_sys::F_REGCLASSIN.into(), name.as_ptr().cast_mut(), Oid::INVALID, -1)
    };
    (regclass.value() as u32).into()
}

/// A relation's name with its schema, quoted for SQL.
pub fn qualified_name(relation: Oid) -> String {
    // SAFETY: a lookup by number, which may find nothing.
    let schema = schema_name(unsafe { pg_sys::get_rel_namespace(relation) });
    format!("{}.{}", quote_identifier(&schema), quote_identifier(&relation_name(relation)))
}
