//! Arrays of rows, made from JSON.
//!
//! `json_populate_recordset` builds a hash table for each object, which costs more than storing the row does.

use std::fmt;

use pgrx::pg_sys::{self, Datum, Oid};
use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::call::Returned;
use super::datum;
use super::memory::Memory;
use super::value::Type;
use crate::error;

/// How a value of one type is made.
enum Layout {
    Text,
    Boolean,
    /// The type `json` is stored as text.
    Json,
    /// By the type's input function. `jsonb` is given the JSON itself, and any other a string's content.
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
    let value = memory.enter(|| (&Layout::of(of)).deserialize(&mut serde_json::Deserializer::from_str(json)));
    Returned::new(value.ok().flatten().unwrap_or_else(|| misfit()))
}

fn misfit() -> ! {
    error::internal("JSON does not fit the type of its rows")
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
            } else if oid == pg_sys::JSONOID {
                Self::Json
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
                Self::Input { function, parameter, is_json: oid == pg_sys::JSONBOID }
            }
        }
    }

    fn value_of(&self, text: &str) -> Datum {
        let Self::Input { function, parameter, .. } = self else { return datum::text(text.as_bytes()) };
        let text = super::c_string(text);
        // SAFETY: this is the type's input function, which reads a C string.
        unsafe { pg_sys::OidInputFunctionCall(*function, text.as_ptr().cast_mut(), *parameter, -1) }
    }
}

/// Reads each byte once. `None` is NULL.
impl<'de> DeserializeSeed<'de> for &Layout {
    type Value = Option<Datum>;

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<Self::Value, D::Error> {
        super::may_stop();
        match self {
            Layout::Json | Layout::Input { is_json: true, .. } => {
                Ok(Option::<&RawValue>::deserialize(json)?.map(|raw| self.value_of(raw.get())))
            }
            _ => json.deserialize_any(self),
        }
    }
}

impl<'de> Visitor<'de> for &Layout {
    type Value = Option<Datum>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a value of the column's type")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Self::Value, E> {
        let Layout::Boolean = self else { misfit() };
        Ok(Some(value.into()))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        let (Layout::Text | Layout::Input { .. }) = self else { misfit() };
        Ok(Some(self.value_of(text)))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut json: A) -> Result<Self::Value, A::Error> {
        let Layout::Array { element, of, length, by_value, alignment } = self else { misfit() };
        let mut values = Vec::new();
        while let Some(value) = json.next_element_seed(&**element)? {
            values.push(value.unwrap_or_else(|| misfit()));
        }
        let (count, first) = (values.len() as i32, values.as_mut_ptr());
        // SAFETY: each value has the element type, which these describe.
        let array =
            unsafe { pg_sys::construct_array(first, count, *of, (*length).into(), *by_value, *alignment) };
        Ok(Some(array.into()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut json: A) -> Result<Self::Value, A::Error> {
        let Layout::Row { descriptor, fields } = self else { misfit() };
        let (mut values, mut nulls) = (vec![Datum::null(); fields.len()], vec![true; fields.len()]);
        while let Some(key) = json.next_key::<&str>()? {
            let mut slots = fields.iter().zip(values.iter_mut().zip(&mut nulls));
            let Some(((_, layout), (value, is_null))) = slots.find(|((name, _), _)| name == key) else {
                json.next_value::<IgnoredAny>()?;
                continue;
            };
            if let Some(made) = json.next_value_seed(layout)? {
                (*value, *is_null) = (made, false);
            }
        }
        // SAFETY: there is a value of its own type, or a NULL, for each column of the descriptor.
        unsafe {
            let tuple = pg_sys::heap_form_tuple(*descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
            Ok(Some(pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)))
        }
    }
}
