//! The types that a fact may have, and how a value of each is read.

use pgrx::pg_sys::{self, Datum, Oid};

use crate::catalog::key::Key;
use crate::error;
use crate::model::check_spec::Fact;
use crate::model::json::{self, Malformed};
use crate::model::sharing::Sharing;
use crate::pg::{self, datum};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FactType {
    Smallint,
    Integer,
    Bigint,
    Uuid,
    Text,
    Enum,
    TextArray,
    Json,
    Jsonb,
}

impl FactType {
    pub fn of(fact: Fact, declared: Oid) -> Self {
        let base = unsafe { pg_sys::getBaseType(declared) };
        let is_name = !matches!(fact, Fact::AccessGroups | Fact::AccessControl);
        match base {
            pg_sys::TEXTOID | pg_sys::VARCHAROID => Self::Text,
            _ if fact == Fact::Sensitivity && unsafe { pg_sys::type_is_enum(base) } => Self::Enum,
            pg_sys::INT2OID if is_name && fact != Fact::Sensitivity => Self::Smallint,
            pg_sys::INT4OID if is_name && fact != Fact::Sensitivity => Self::Integer,
            pg_sys::INT8OID if is_name && fact != Fact::Sensitivity => Self::Bigint,
            pg_sys::UUIDOID if is_name && fact != Fact::Sensitivity => Self::Uuid,
            pg_sys::TEXTARRAYOID | pg_sys::VARCHARARRAYOID if fact == Fact::AccessGroups => Self::TextArray,
            pg_sys::JSONOID if !is_name => Self::Json,
            pg_sys::JSONBOID if !is_name => Self::Jsonb,
            _ => error::bad_fact_type(fact, &unsafe { pg::string(pg_sys::format_type_be(declared)) }),
        }
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Self::Smallint | Self::Integer | Self::Bigint)
    }
}

/// A fact's value on one row.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    of: FactType,
    datum: &'a Datum,
}

impl<'a> Value<'a> {
    /// # Safety
    /// `argument` is of the type `of`. It, and the current memory context, outlive `'a`.
    #[inline(always)]
    pub unsafe fn new(of: FactType, argument: &'a pg_sys::NullableDatum) -> Option<Self> {
        (!argument.isnull).then_some(Self { of, datum: &argument.value })
    }

    #[inline(always)]
    pub fn integer(self) -> Option<i64> {
        match self.of {
            FactType::Smallint => Some((self.datum.value() as i16).into()),
            FactType::Integer => Some((self.datum.value() as i32).into()),
            FactType::Bigint => Some(self.datum.value() as i64),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn key(self) -> Key<'a> {
        match self.integer() {
            Some(number) => Key::Integer(number),
            None if self.of == FactType::Uuid => Key::Uuid(unsafe { *self.datum.cast_mut_ptr() }),
            None => Key::from_text(self.stored().unwrap_or_default()),
        }
    }

    /// Bytes that are the same only for the same value. A value that is stored out of line has none.
    #[inline(always)]
    pub fn image(self) -> Option<&'a [u8]> {
        unsafe {
            match self.of {
                FactType::Smallint | FactType::Integer | FactType::Bigint | FactType::Enum => Some(
                    std::slice::from_raw_parts(std::ptr::from_ref(self.datum).cast(), size_of::<Datum>()),
                ),
                FactType::Uuid => Some(&*self.datum.cast_mut_ptr::<[u8; 16]>()),
                FactType::Text | FactType::TextArray | FactType::Json | FactType::Jsonb => {
                    datum::inline_image(*self.datum)
                }
            }
        }
    }

    /// The stored bytes of a value of variable length.
    #[inline(always)]
    pub fn stored(self) -> Option<&'a [u8]> {
        let is_varlena =
            matches!(self.of, FactType::Text | FactType::TextArray | FactType::Json | FactType::Jsonb);
        is_varlena.then(|| unsafe { datum::bytes(*self.datum) })
    }

    /// The identity of an enum's value.
    pub fn enum_oid(self) -> Option<u32> {
        (self.of == FactType::Enum).then(|| self.datum.value() as u32)
    }

    pub fn enum_label(self) -> String {
        let label =
            |_| unsafe { pg::string(pg_sys::OidOutputFunctionCall(pg_sys::F_ENUM_OUT.into(), *self.datum)) };
        self.enum_oid().map(label).unwrap_or_default()
    }

    pub fn is_array(self) -> bool {
        self.of == FactType::TextArray
    }

    fn json(self) -> &'a str {
        let text = if self.of == FactType::Jsonb {
            Some(unsafe { datum::jsonb_text(*self.datum) })
        } else {
            self.stored()
        };
        text.and_then(|text| std::str::from_utf8(text).ok()).unwrap_or_default()
    }

    /// Folds over the names in an `access_groups` value. `None` means that it is not a list of names.
    pub fn fold_groups<T>(self, start: T, mut add: impl FnMut(T, &[u8]) -> T) -> Option<T> {
        if self.is_array() {
            return Some(unsafe { datum::text_list(*self.datum) }?.fold(start, add));
        }
        let names = json::read::<Option<Vec<String>>>(self.json()).ok()?;
        Some(names.iter().flatten().fold(start, |all, name| add(all, name.as_bytes())))
    }
}

pub fn sharing(access_control: Option<Value<'_>>) -> Result<Sharing, Malformed> {
    Sharing::read(access_control.map(Value::json))
}
