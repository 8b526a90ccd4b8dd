//! `cc.candidates(spec, fact, NULL::type[])`: the values of one fact that the current reader's rows can have.
//!
//! Index scans call it as they start. It may give too many, since the check still runs on each row found.

use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, Oid};

use crate::catalog::key::Key;
use crate::catalog::readable;
use crate::catalog::reader::Reader;
use crate::error::{self, OrRaise};
use crate::identity;
use crate::model::DEFAULT_TENANT;
use crate::model::check_spec::{CheckSpec, Fact, Operation};
use crate::model::keyword::Keyword;
use crate::model::permissions::Permissions;
use crate::model::row;
use crate::pg::call::{Call, export};
use crate::pg::spi::Statement;
use crate::pg::{self, datum};
use crate::protect::{index_keys, reads};

export!(cc_candidates, pg_finfo_cc_candidates, candidates);
export!(cc_parent_keys, pg_finfo_cc_parent_keys, parent_keys);

/// `cc.parent_keys(table, column, NULL::type[])`: the same for a table that follows another.
/// It is an ordinary query by the current role, under the parent's own policy.
fn parent_keys(call: Call) -> Datum {
    let text = |position| call.text(position).unwrap_or_else(|| error::bad_check());
    let (table, array) = (pg::qualified_name(pg::relation_named(text(0))), call.argument_type(2));
    let type_name = unsafe { pg::string(pg_sys::format_type_be_qualified(array)) };
    let sql = format!("SELECT ARRAY(SELECT p.{} FROM {table} p)::{type_name}", pg::quote_identifier(text(1)));
    let image = |_, keys| Some(unsafe { datum::image(keys) });
    let keys = reads::unlogged(|| unsafe { Statement::prepare(&sql, &[]).run(&[], true, image) });
    datum::copy(&keys.unwrap_or_else(|| error::internal("a query for keys gave no array")))
}

fn candidates(call: Call) -> Datum {
    let text = |position| call.text(position).unwrap_or_else(|| error::bad_check());
    let (spec, fact) = (CheckSpec::read(text(0)).or_raise(), Fact::parse(text(1)).or_raise());
    if !spec.binds(fact) {
        error::bad_check();
    }
    let element = unsafe { pg_sys::get_element_type(call.argument_type(2)) };
    let array = |reader: Option<&Reader>| -> Rc<[u8]> {
        datum::in_scratch_memory(|| {
            let mut values = Vec::new();
            if let Some(reader) = reader {
                each_name(reader, spec, fact, |name| values.extend(value(element, name)));
            }
            if matches!(element, pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID) {
                // The index sorts them at each scan, and is quickest when they are in order.
                values.sort_unstable_by_key(|value| value.value() as i64);
                values.dedup();
            }
            unsafe { datum::array_image(element, values) }.into()
        })
    };
    datum::copy(&match identity::reader() {
        Some(reader) => reader.candidates.get(&(spec, fact, element), || array(Some(&reader))),
        None => array(None),
    })
}

fn each_name(reader: &Reader, spec: CheckSpec, fact: Fact, mut visit: impl FnMut(&[u8])) {
    let verb = if spec.operation == Operation::List { Permissions::LIST } else { Permissions::READ };
    let mut authorizers = if spec.binds(Fact::Tenant) {
        reader.authorizers()
    } else {
        reader.authorizer(DEFAULT_TENANT).into_iter().collect()
    };
    authorizers.retain(|authorizer| row::capable_of(&authorizer.who, spec).contains(verb));
    if authorizers.is_empty() {
        return;
    }
    match fact {
        Fact::Document | Fact::Collection => {
            let documents = fact == Fact::Document;
            for authorizer in authorizers {
                readable::each(&authorizer, verb, documents, |listed| {
                    if listed.rules.is_document == documents {
                        visit(&listed.name);
                    }
                });
            }
        }
        Fact::Tenant => {
            authorizers.iter().for_each(|authorizer| visit(authorizer.who.tenant.name.as_bytes()))
        }
        Fact::Compartment => {
            let compartments = reader.user.scopes.iter().flat_map(|scope| &scope.compartments);
            compartments
                .filter_map(|id| reader.directory.entity(*id))
                .for_each(|entity| visit(entity.name.as_bytes()));
        }
        Fact::AccessGroups => index_keys::groups_of(reader).iter().for_each(|key| visit(key)),
        Fact::AccessControl => index_keys::sharing_of(reader).iter().for_each(|key| visit(key)),
        Fact::Owner => visit(reader.user.name.as_bytes()),
        Fact::Sensitivity | Fact::Kind => error::bad_check(),
    }
}

/// The value of a type whose text form is `name`, if there is one.
fn value(of: Oid, name: &[u8]) -> Option<Datum> {
    match (of, Key::from_text(name)) {
        (pg_sys::TEXTOID, _) => Some(datum::text(name)),
        (pg_sys::INT2OID, Key::Integer(number)) => i16::try_from(number).ok().map(Datum::from),
        (pg_sys::INT4OID, Key::Integer(number)) => i32::try_from(number).ok().map(Datum::from),
        (pg_sys::INT8OID, Key::Integer(number)) => Some(number.into()),
        (pg_sys::UUIDOID, Key::Uuid(bytes)) => Some(datum::copy(&bytes)),
        _ => None,
    }
}
