//! A row's facts, as the arguments of a check.

use std::rc::Rc;

use super::facts::{self, Value};
use crate::catalog::authorizer::Authorizer;
use crate::catalog::key::Key;
use crate::catalog::reader::Reader;
use crate::error;
use crate::model::DEFAULT_TENANT;
use crate::model::check_spec::{CheckSpec, Fact, Flag};
use crate::model::features::Kind;
use crate::pg::value::{Type, Values};

/// Where each fact is among the arguments.
#[derive(Clone, Copy)]
pub struct Layout {
    pub spec: CheckSpec,
    places: [Option<usize>; Fact::COUNT],
}

impl Layout {
    pub fn new(spec: CheckSpec, types: &[Type]) -> Self {
        if !spec.has(Flag::Follows) && spec.facts().count() != types.len() {
            error::bad_check();
        }
        let mut places = [None; Fact::COUNT];
        for (position, (fact, declared)) in spec.facts().zip(types).enumerate() {
            if let Some(place) = places.get_mut(fact as usize) {
                facts::require_type(fact, *declared);
                *place = Some(position);
            }
        }
        Self { spec, places }
    }
}

/// One row's arguments.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub layout: &'a Layout,
    arguments: Values<'a>,
}

impl<'a> Row<'a> {
    pub fn new(layout: &'a Layout, arguments: Values<'a>) -> Self {
        Self { layout, arguments }
    }

    /// `None` if the fact is NULL or not bound.
    #[inline(always)]
    pub fn get(self, fact: Fact) -> Option<Value<'a>> {
        self.arguments.get((*self.layout.places.get(fact as usize)?)?).map(Value)
    }

    #[inline(always)]
    pub fn key(self, fact: Fact) -> Option<Key<'a>> {
        self.get(fact).map(Value::key)
    }

    pub fn is_owned_by(self, user: &str) -> bool {
        self.get(Fact::Owner).is_some_and(|owner| owner.key() == Key::from_text(user.as_bytes()))
    }

    pub fn kind(self, authorizer: &Authorizer) -> Kind {
        let name = self.get(Fact::Kind).map(|name| name.key().text());
        name.map_or(Kind::OPEN, |name| authorizer.directory.kind(&String::from_utf8_lossy(&name)))
    }

    /// The reader's authorizer in this row's tenant.
    pub fn authorizer(self, reader: &Reader) -> Option<Rc<Authorizer>> {
        if !self.layout.spec.binds(Fact::Tenant) {
            return reader.authorizer(DEFAULT_TENANT);
        }
        reader.authorizer(reader.directory.tenant_id(&self.get(Fact::Tenant)?.key().text())?)
    }
}
