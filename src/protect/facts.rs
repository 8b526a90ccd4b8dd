//! The types that a fact may have, and how a value of each is read.

use crate::catalog::key::Key;
use crate::error;
use crate::model::check_spec::Fact;
use crate::model::json::{self, Malformed};
use crate::model::sharing::Sharing;
use crate::pg::may_stop;
use crate::pg::value::{self, Kind, Type};

pub fn may_have(fact: Fact, of: Type) -> bool {
    match (fact, of.kind()) {
        (_, Kind::Text) => true,
        (Fact::Sensitivity, kind) => kind == Kind::Enum,
        (Fact::AccessGroups, kind) => matches!(kind, Kind::TextArray | Kind::Json | Kind::Jsonb),
        (Fact::AccessControl, kind) => matches!(kind, Kind::Json | Kind::Jsonb),
        (_, kind) => kind.is_integer() || kind == Kind::Uuid,
    }
}

pub fn require_type(fact: Fact, of: Type) {
    if !may_have(fact, of) {
        error::bad_fact_type(fact, &of.name());
    }
}

/// A fact's value on one row.
#[derive(Clone, Copy)]
pub struct Value<'a>(pub value::Value<'a>);

impl<'a> Value<'a> {
    #[inline(always)]
    pub fn key(self) -> Key<'a> {
        match (self.0.integer(), self.0.uuid()) {
            (Some(number), _) => Key::Integer(number),
            (_, Some(bytes)) => Key::Uuid(*bytes),
            _ => Key::from_text(self.stored().unwrap_or_default()),
        }
    }

    /// The stored bytes of a value of variable length.
    #[inline(always)]
    pub fn stored(self) -> Option<&'a [u8]> {
        self.0.stored()
    }

    /// The identity of an enum's value.
    pub fn enum_oid(self) -> Option<u32> {
        self.0.oid().map(u32::from)
    }

    pub fn enum_label(self) -> String {
        self.0.enum_label().unwrap_or_default()
    }

    pub fn is_array(self) -> bool {
        self.0.of().kind() == Kind::TextArray
    }

    fn json(self) -> &'a str {
        self.0.text().unwrap_or_default()
    }

    /// Folds over the names in an `access_groups` value. `None` means that it is not a list of names.
    pub fn fold_groups<T>(self, start: T, mut add: impl FnMut(T, &[u8]) -> T) -> Option<T> {
        if self.is_array() {
            return Some(self.0.texts()?.fold(start, add));
        }
        let names = json::read::<Option<Vec<json::Any>>>(self.json()).ok()?;
        names.iter().flatten().try_fold(start, |all, name| {
            may_stop();
            Some(add(all, name.0.as_str()?.as_bytes()))
        })
    }
}

pub fn sharing(access_control: Option<Value<'_>>) -> Result<Sharing, Malformed> {
    Sharing::read(access_control.map(Value::json))
}
