//! A row's facts, as the arguments of a check.

use std::rc::Rc;

use pgrx::pg_sys::{NullableDatum, Oid};

use super::facts::{FactType, Value};
use crate::catalog::classes::Class;
use crate::catalog::key::Key;
use crate::catalog::reader::{Authorizer, Reader};
use crate::error;
use crate::model::DEFAULT_TENANT;
use crate::model::check_spec::{CheckSpec, Fact, Flag};
use crate::model::features::Kind;
use crate::model::row::Named;

/// Where each fact is among the arguments, and its type.
#[derive(Clone, Copy)]
pub struct Layout {
    pub spec: CheckSpec,
    places: [Option<(usize, FactType)>; Fact::COUNT],
}

impl Layout {
    pub fn new(spec: CheckSpec, types: &[Oid]) -> Self {
        if !spec.has(Flag::Follows) && spec.facts().count() != types.len() {
            error::bad_check();
        }
        let mut places = [None; Fact::COUNT];
        for (position, (fact, declared)) in spec.facts().zip(types).enumerate() {
            if let Some(place) = places.get_mut(fact as usize) {
                *place = Some((position, FactType::of(fact, *declared)));
            }
        }
        Self { spec, places }
    }

    /// The type of each argument, in order.
    pub fn types(&self) -> impl Iterator<Item = FactType> {
        self.places.iter().flatten().map(|(_, of)| *of)
    }
}

/// One row's arguments.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub layout: &'a Layout,
    arguments: &'a [NullableDatum],
}

impl<'a> Row<'a> {
    /// # Safety
    /// The arguments have the types that the layout was made with.
    pub unsafe fn new(layout: &'a Layout, arguments: &'a [NullableDatum]) -> Self {
        Self { layout, arguments }
    }

    /// `None` if the fact is NULL or not bound.
    #[inline(always)]
    pub fn get(self, fact: Fact) -> Option<Value<'a>> {
        let (position, of) = (*self.layout.places.get(fact as usize)?)?;
        unsafe { Value::new(of, self.arguments.get(position)?) }
    }

    #[inline(always)]
    pub fn resource(self, fact: Fact, authorizer: &Authorizer) -> Named<Class> {
        match self.get(fact) {
            Some(name) => {
                authorizer.content.named(&authorizer.name_index, fact == Fact::Document, name.key())
            }
            None => Named::Unknown,
        }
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
