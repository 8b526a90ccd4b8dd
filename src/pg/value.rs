//! Values that know their types, so that none can be read as another.

use pgrx::pg_sys::{self, Datum, NullableDatum, Oid};

use super::datum;

/// The types that can be read. A domain counts as the type under it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Smallint,
    Integer,
    Bigint,
    Uuid,
    Enum,
    /// Or `varchar`.
    Text,
    TextArray,
    Json,
    Jsonb,
    Other,
}

impl Kind {
    pub fn is_integer(self) -> bool {
        matches!(self, Self::Smallint | Self::Integer | Self::Bigint)
    }

    fn built_in(of: Oid) -> Option<Self> {
        Some(match of {
            pg_sys::INT2OID => Self::Smallint,
            pg_sys::INT4OID => Self::Integer,
            pg_sys::INT8OID => Self::Bigint,
            pg_sys::UUIDOID => Self::Uuid,
            pg_sys::TEXTOID | pg_sys::VARCHAROID => Self::Text,
            pg_sys::TEXTARRAYOID | pg_sys::VARCHARARRAYOID => Self::TextArray,
            pg_sys::JSONOID => Self::Json,
            pg_sys::JSONBOID => Self::Jsonb,
            Oid::INVALID | pg_sys::BOOLOID => Self::Other,
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type {
    oid: Oid,
    kind: Kind,
}

impl Type {
    pub fn of(oid: Oid) -> Self {
        let look_up = || {
            let base = Self { oid, kind: Kind::Other }.base();
            Kind::built_in(base).unwrap_or_else(|| {
                // SAFETY: a lookup by number, which may find nothing.
                if unsafe { pg_sys::type_is_enum(base) } { Kind::Enum } else { Kind::Other }
            })
        };
        Self { oid, kind: Kind::built_in(oid).unwrap_or_else(look_up) }
    }

    pub fn oid(self) -> Oid {
        self.oid
    }

    pub fn kind(self) -> Kind {
        self.kind
    }

    /// The type under any domains.
    pub fn base(self) -> Oid {
        // SAFETY: a lookup by number, which raises an error if it finds nothing.
        unsafe { pg_sys::getBaseType(self.oid) }
    }

    /// The type of an array's elements, or `Oid::INVALID`.
    pub fn element(self) -> Oid {
        // SAFETY: a lookup by number, which may find nothing.
        unsafe { pg_sys::get_element_type(self.oid) }
    }

    /// The type of an array of these.
    pub fn array(self) -> Option<Oid> {
        // SAFETY: a lookup by number, which may find nothing.
        Some(unsafe { pg_sys::get_array_type(self.oid) }).filter(|array| *array != Oid::INVALID)
    }

    /// The relation whose rows have this type.
    pub fn relation(self) -> Option<Oid> {
        // SAFETY: a lookup by number, which may find nothing.
        Some(unsafe { pg_sys::get_typ_typrelid(self.base()) }).filter(|table| *table != Oid::INVALID)
    }

    /// The operator that `=` means for two of these.
    pub fn equality(self) -> Oid {
        // SAFETY: the server raises an error or gives an entry, which it never frees.
        unsafe { (*pg_sys::lookup_type_cache(self.oid, pg_sys::TYPECACHE_EQ_OPR as i32)).eq_opr }
    }

    /// For a message.
    pub fn name(self) -> String {
        // SAFETY: the server raises an error or gives a C string.
        unsafe { super::string(pg_sys::format_type_be(self.oid)) }
    }

    /// For a cast that limits no length, which `character` would.
    pub fn sql(self) -> String {
        let flags = pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN | pg_sys::FORMAT_TYPE_FORCE_QUALIFY;
        // SAFETY: the server raises an error or gives a C string.
        unsafe { super::string(pg_sys::format_type_extended(self.oid, -1, flags as u16)) }
    }
}

/// A function's arguments, or the values of some expressions on one row.
#[derive(Clone, Copy)]
pub struct Values<'a> {
    types: &'a [Type],
    datums: &'a [NullableDatum],
}

impl<'a> Values<'a> {
    /// # Safety
    /// Each datum is NULL or has the type in the same position. They, and the current memory context, outlive `'a`.
    #[inline(always)]
    pub(super) unsafe fn new(types: &'a [Type], datums: &'a [NullableDatum]) -> Self {
        Self { types, datums }
    }

    pub fn types(self) -> &'a [Type] {
        self.types
    }

    /// `None` for NULL, and past the end.
    #[inline(always)]
    pub fn get(self, position: usize) -> Option<Value<'a>> {
        Value::new(self.types.get(position)?, self.datums.get(position)?)
    }

    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = Option<Value<'a>>> {
        self.types.iter().zip(self.datums).map(|(of, datum)| Value::new(of, datum))
    }

    /// Without the first few.
    #[inline(always)]
    pub fn skip(self, count: usize) -> Self {
        Self {
            types: self.types.get(count..).unwrap_or_default(),
            datums: self.datums.get(count..).unwrap_or_default(),
        }
    }
}

/// A value that is not NULL. Each getter gives `None` for a type that it does not read.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    of: Type,
    datum: &'a Datum,
}

impl<'a> Value<'a> {
    #[inline(always)]
    fn new(of: &Type, datum: &'a NullableDatum) -> Option<Self> {
        (!datum.isnull).then_some(Self { of: *of, datum: &datum.value })
    }

    pub(super) fn datum(self) -> Datum {
        *self.datum
    }

    #[inline(always)]
    pub fn of(self) -> Type {
        self.of
    }

    pub fn boolean(self) -> Option<bool> {
        (self.of.oid == pg_sys::BOOLOID).then(|| self.datum.value() as u8 != 0)
    }

    /// An `oid`, one of its aliases, or the identity of an enum's value.
    pub fn oid(self) -> Option<Oid> {
        let is_oid = [pg_sys::OIDOID, pg_sys::REGCLASSOID, pg_sys::REGROLEOID].contains(&self.of.oid);
        (is_oid || self.of.kind == Kind::Enum).then(|| (self.datum.value() as u32).into())
    }

    #[inline(always)]
    pub fn integer(self) -> Option<i64> {
        match self.of.kind {
            Kind::Smallint => Some((self.datum.value() as i16).into()),
            Kind::Integer => Some((self.datum.value() as i32).into()),
            Kind::Bigint => Some(self.datum.value() as i64),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn uuid(self) -> Option<&'a [u8; 16]> {
        // SAFETY: a uuid is a pointer to 16 bytes.
        (self.of.kind == Kind::Uuid).then(|| unsafe { &*self.datum.cast_mut_ptr() })
    }

    /// The stored bytes of a text, an array of texts or JSON.
    #[inline(always)]
    pub fn stored(self) -> Option<&'a [u8]> {
        let is_varlena = matches!(self.of.kind, Kind::Text | Kind::TextArray | Kind::Json | Kind::Jsonb);
        // SAFETY: these types are varlenas.
        is_varlena.then(|| unsafe { datum::bytes(*self.datum) })
    }

    /// A text, or JSON as text, if it is valid UTF-8.
    pub fn text(self) -> Option<&'a str> {
        let bytes = match self.of.kind {
            // SAFETY: it is a jsonb.
            Kind::Jsonb => unsafe { datum::jsonb_text(*self.datum) },
            Kind::Text | Kind::Json => self.stored()?,
            _ => return None,
        };
        std::str::from_utf8(bytes).ok()
    }

    /// The elements of an array of texts that has one dimension and no NULL.
    pub fn texts(self) -> Option<impl Iterator<Item = &'a [u8]>> {
        // SAFETY: it is an array of texts.
        (self.of.kind == Kind::TextArray).then(|| unsafe { datum::text_list(*self.datum) })?
    }

    /// The value as its type prints it. No cast is used, so no code of a user's runs.
    pub fn printed(self) -> String {
        let (mut function, mut is_varlena) = (Oid::INVALID, false);
        // SAFETY: the function is the one for the value's type, and gives a C string.
        unsafe {
            pg_sys::getTypeOutputInfo(self.of.oid, &mut function, &mut is_varlena);
            super::string(pg_sys::OidOutputFunctionCall(function, *self.datum))
        }
    }

    pub fn enum_label(self) -> Option<String> {
        // SAFETY: it is an enum's value, and the server gives a C string.
        let label = || unsafe {
            super::string(pg_sys::OidOutputFunctionCall(pg_sys::F_ENUM_OUT.into(), *self.datum))
        };
        (self.of.kind == Kind::Enum).then(label)
    }

    /// Bytes that are the same only for the same value. One that is stored out of line has none.
    /// It cannot raise an error.
    #[inline(always)]
    pub fn image(self) -> Option<&'a [u8]> {
        match self.of.kind {
            Kind::Smallint | Kind::Integer | Kind::Bigint | Kind::Enum => {
                // SAFETY: these are the bytes of the datum itself, which has no padding.
                Some(unsafe {
                    std::slice::from_raw_parts(std::ptr::from_ref(self.datum).cast(), size_of::<Datum>())
                })
            }
            Kind::Uuid => Some(self.uuid()?),
            // SAFETY: these types are varlenas.
            Kind::Text | Kind::TextArray | Kind::Json | Kind::Jsonb => unsafe {
                datum::inline_image(*self.datum)
            },
            Kind::Other => None,
        }
    }

    /// Whether both have one type and the same bytes, however they are stored.
    pub fn is_identical(self, other: Value<'_>) -> bool {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: both have the type whose length and manner of passing are looked up.
        self.of == other.of
            && unsafe {
                pg_sys::get_typlenbyval(self.of.oid, &mut length, &mut by_value);
                datum::are_identical(*self.datum, *other.datum, by_value, length)
            }
    }
}
