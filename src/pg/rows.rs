//! Arrays of rows, made from JSON.
//!
//! `json_populate_recordset` builds a hash table for each object, which costs more than storing the row does.

use std::collections::BTreeMap;

use pgrx::pg_sys::{self, Datum, Oid};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::call::Returned;
use super::datum;
use super::memory::Memory;
use super::value::Type;
use crate::error;
use crate::model::json::Part;

/// How a value of one type is made.
enum Layout {
    Text,
    Boolean,
    /// By the type's input function. A JSON type is given the JSON itself, and any other a string's content.
    Input {
        function: Oid,
        parameter: Oid,
        is_json: bool,
    },
    Array {
        element: Box<Self>,
        of: Oid,
        length: i16,
        by_value: bool,
        alignment: std::ffi::c_char,
    },
    Row {
        descriptor: pg_sys::TupleDesc,
        fields: Vec<(String, Self)>,
    },
}

/// A value of type `of`. A key that names no field is ignored, and a field with no key is NULL.
pub fn from_json<'m>(memory: Memory<'m>, of: Type, json: &str) -> Returned<'m> {
    let value = memory.enter(|| Layout::of(of).make(parse(json)));
    Returned::new(value.unwrap_or_else(|| misfit()))
}

fn misfit() -> ! {
    error::internal("JSON does not fit the type of its rows")
}

fn parse<'a, T: Deserialize<'a>>(json: &'a str) -> T {
    serde_json::from_str(json).unwrap_or_else(|_| misfit())
}

impl Layout {
    fn of(of: Type) -> Self {
        let (oid, element) = (of.oid(), of.element());
        // SAFETY: lookups by number, which raise an error if they find nothing. The descriptor is a copy in the
        // current memory context, and a layout is not kept beyond the call that made it.
        unsafe {
            if oid == pg_sys::TEXTOID {
                Self::Text
            } else if oid == pg_sys::BOOLOID {
                Self::Boolean
            } else if element != Oid::INVALID && Type::of(element).array() == Some(oid) {
                let (mut length, mut by_value, mut alignment) = (0, false, 0);
                pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut alignment);
                Self::Array {
                    element: Self::of(Type::of(element)).into(),
                    of: element,
                    length,
                    by_value,
                    alignment,
                }
            } else if of.relation().is_some() {
                let descriptor = pg_sys::lookup_rowtype_tupdesc_copy(oid, -1);
                let columns = pgrx::PgTupleDesc::from_pg_unchecked(descriptor);
                let field = |column: &pg_sys::FormData_pg_attribute| {
                    (column.name().to_owned(), Self::of(Type::of(column.atttypid)))
                };
                Self::Row { descriptor, fields: columns.iter().map(field).collect() }
            } else {
                let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
                pg_sys::getTypeInputInfo(oid, &mut function, &mut parameter);
                Self::Input {
                    function,
                    parameter,
                    is_json: [pg_sys::JSONOID, pg_sys::JSONBOID].contains(&oid),
                }
            }
        }
    }

    /// `None` for NULL.
    fn make(&self, json: &RawValue) -> Option<Datum> {
        super::may_stop();
        let json = Some(json.get()).filter(|json| *json != "null")?;
        Some(match self {
            Self::Text if json.contains('\\') => datum::text(parse::<String>(json).as_bytes()),
            Self::Text => datum::text(parse::<&str>(json).as_bytes()),
            Self::Boolean => parse::<bool>(json).into(),
            Self::Input { function, parameter, is_json } => {
                let text =
                    if *is_json { super::c_string(json) } else { super::c_string(&parse::<String>(json)) };
                // SAFETY: this is the type's input function, which reads a C string.
                unsafe { pg_sys::OidInputFunctionCall(*function, text.as_ptr().cast_mut(), *parameter, -1) }
            }
            Self::Array { element, of, length, by_value, alignment } => {
                let make = |Part(json)| element.make(json).unwrap_or_else(|| misfit());
                let mut values: Vec<Datum> = parse::<Vec<Part<'_>>>(json).into_iter().map(make).collect();
                let (count, first) = (values.len() as i32, values.as_mut_ptr());
                // SAFETY: each value has the element type, which these describe.
                unsafe { pg_sys::construct_array(first, count, *of, (*length).into(), *by_value, *alignment) }
                    .into()
            }
            Self::Row { descriptor, fields } => {
                let (mut values, mut nulls) = (vec![Datum::null(); fields.len()], vec![true; fields.len()]);
                for (key, json) in parse::<BTreeMap<&str, &RawValue>>(json) {
                    let mut slots = fields.iter().zip(values.iter_mut().zip(&mut nulls));
                    if let Some(((_, layout), (value, is_null))) = slots.find(|((name, _), _)| name == key)
                        && let Some(made) = layout.make(json)
                    {
                        (*value, *is_null) = (made, false);
                    }
                }
                // SAFETY: there is a value of its own type, or a NULL, for each column of the descriptor.
                unsafe {
                    let tuple = pg_sys::heap_form_tuple(*descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
                    pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)
                }
            }
        })
    }
}
