//! Tenants, users and what holds them, as one state of the catalog has them.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::memory::Memo;
use super::records::{self, ApiKey, Details, Entity, EntityKind};
use crate::model::features::{Kind, Level};
use crate::model::user::{Principal, Tenant, User};
use crate::model::{Id, WHOLE_TENANT};

type Levels = Rc<[(Id, Level)]>;

#[derive(Default)]
pub struct Directory {
    tenants: Memo<Id, Option<Rc<Tenant>>>,
    tenant_ids: Memo<Vec<u8>, Option<Id>>,
    entities: Memo<Id, Option<Rc<Entity>>>,
    entity_ids: Memo<(Id, EntityKind, Vec<u8>), Option<Id>>,
    containers: Memo<Id, Rc<[Id]>>,
    users: Memo<Id, Option<Rc<User>>>,
    user_ids: Memo<Vec<u8>, Option<Id>>,
    keys: Memo<Id, Option<ApiKey>>,
    mappings: Memo<String, Option<Id>>,
    features: Memo<(Id, String), Levels>,
    logs_reads: OnceCell<bool>,
}

impl Directory {
    pub fn tenant(&self, id: Id) -> Option<Rc<Tenant>> {
        self.tenants.get(&id, || records::tenant(id).map(Rc::new))
    }

    pub fn tenant_id(&self, name: &[u8]) -> Option<Id> {
        self.tenant_ids.get(name, || records::tenant_id(name))
    }

    pub fn entity(&self, id: Id) -> Option<Rc<Entity>> {
        self.entities.get(&id, || records::entity(id).map(Rc::new))
    }

    pub fn entity_id(&self, tenant: Id, kind: EntityKind, name: &[u8]) -> Option<Id> {
        self.entity_ids.get(&(tenant, kind, name.to_vec()), || {
            records::entity_named(tenant, kind, name).map(|found| found.id)
        })
    }

    pub fn user_id(&self, name: &[u8]) -> Option<Id> {
        self.user_ids.get(name, || {
            let found = records::user_named(name)?;
            let id = found.id;
            self.entities.get(&id, || Some(Rc::new(found)));
            Some(id)
        })
    }

    pub fn user(&self, id: Id) -> Option<Rc<User>> {
        self.users.get(&id, || self.load_user(id).map(Rc::new))
    }

    fn load_user(&self, id: Id) -> Option<User> {
        let entity = self.entity(id)?;
        let Details::User { role, enabled, email, subject } = &entity.details else { return None };
        let aliases = [
            email.as_ref().map(|email| format!("email:{}", fold_case(email))),
            subject.as_ref().map(|subject| format!("subject:{subject}")),
        ];
        let units =
            aliases.iter().flatten().flat_map(|alias| records::units_with_alias(entity.tenant, alias));
        let mut user = User {
            id,
            name: entity.name.clone(),
            home: self.tenant(entity.tenant)?,
            role: *role,
            enabled: *enabled,
            principals: FxHashMap::default(),
            scopes: Vec::new(),
            custom_roles: Vec::new(),
        };
        // Breadth first, so that the path kept for each principal is a shortest one.
        let mut queue: VecDeque<_> = [id].into_iter().chain(units).map(|principal| (principal, id)).collect();
        while let Some((principal, through)) = queue.pop_front() {
            let Entry::Vacant(unseen) = user.principals.entry(principal) else { continue };
            let Some(entity) = self.entity(principal) else { continue };
            unseen.insert(through);
            match &entity.details {
                Details::Scope(scope) => user.scopes.push(scope.clone()),
                Details::Role(capabilities) => user.custom_roles.push((entity.tenant, *capabilities)),
                _ => {
                    let containers =
                        self.containers.get(&principal, || records::containers(principal).into());
                    queue.extend(containers.iter().map(|container| (*container, principal)));
                }
            }
        }
        Some(user)
    }

    /// The tenants whose wall a user passes.
    pub fn walls(&self, user: &User) -> Vec<Id> {
        if !user.role.crosses_tenants() {
            return vec![user.home.id];
        }
        let passes = |id: &Id| self.tenant(*id).is_some_and(|tenant| user.passes_wall(&tenant));
        records::tenant_ids().into_iter().filter(passes).collect()
    }

    pub fn api_key(&self, id: Id) -> Option<ApiKey> {
        self.keys.get(&id, || records::api_key(id))
    }

    pub fn mapped_user(&self, db_role: &str) -> Option<Id> {
        self.mappings.get(db_role, || records::mapped_user(db_role))
    }

    pub fn feature_level(&self, who: &Principal, key: &str) -> Level {
        if !who.is_inside() {
            return Level::None;
        }
        let tenant = who.tenant.id;
        let levels =
            self.features.get(&(tenant, key.to_owned()), || records::feature_levels(tenant, key).into());
        let of_groups = levels.iter().filter(|(group, _)| who.user.principals.contains_key(group));
        let default = levels.iter().find(|(principal, _)| *principal == WHOLE_TENANT);
        Level::resolve(who.is_admin(), of_groups.map(|(_, level)| *level), default.map(|(_, level)| *level))
    }

    pub fn kind(&self, name: &str) -> Kind {
        Kind::built_in(name).or_else(|| records::kind(name)).unwrap_or(Kind::CLOSED)
    }

    pub fn logs_reads(&self) -> bool {
        *self.logs_reads.get_or_init(|| records::option("log_reads"))
    }
}

/// How emails are compared, whatever the database's locale.
pub fn fold_case(text: &str) -> String {
    text.to_lowercase()
}
