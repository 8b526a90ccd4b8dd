//! Tenants, users and what holds them, as one state of the catalog has them.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::lapses;
use super::memory::Memo;
use super::records::{self, ApiKey, Container, Details, Entity, EntityKind, Person};
use super::tokens::Tokens;
use crate::model::acl::PrincipalType;
use crate::model::features::{Kind, Level};
use crate::model::keyword::Keyword;
use crate::model::user::{Principal, Tenant, User};
use crate::model::{Id, MAX_DEPTH, WHOLE_TENANT, alias};

type Levels = Rc<[(Id, Level)]>;

fn by_name(id: Id) -> Container {
    Container { id, grants: true }
}

#[derive(Default)]
pub struct Directory {
    tenants: Memo<Id, Option<Rc<Tenant>>>,
    tenant_ids: Memo<Vec<u8>, Option<Id>>,
    entities: Memo<Id, Option<Rc<Entity>>>,
    entity_ids: Memo<(Id, EntityKind, Vec<u8>), Option<Id>>,
    containers: Memo<Id, Rc<[Container]>>,
    users: Memo<Id, Option<Rc<User>>>,
    user_ids: Memo<Vec<u8>, Option<Id>>,
    keys: Memo<Id, Option<ApiKey>>,
    mappings: Memo<String, Option<Id>>,
    features: Memo<(Id, String), Levels>,
    kinds_in_use: Memo<(Id, EntityKind), bool>,
    pub tokens: Tokens,
    has_mappings: OnceCell<bool>,
    logs_reads: OnceCell<bool>,
    confines_external_groups: OnceCell<bool>,
}

impl Directory {
    /// Forgets some users, to catch up with the active snapshot. False if anything else has changed, which may
    /// concern every user.
    pub fn refresh(&mut self, changed: &[Id]) -> bool {
        self.tokens = Tokens::default();
        self.user_ids.forget_values(|id| id.is_some_and(|id| changed.contains(&id)));
        self.entity_ids.forget_values(|id| id.is_some_and(|id| changed.contains(&id)));
        changed.iter().filter(|id| **id != lapses::SUBJECT).all(|id| {
            let Some((tenant, name)) = records::user_name(*id) else { return false };
            self.entities.forget(id);
            self.containers.forget(id);
            self.users.forget(id);
            self.user_ids.forget(&name);
            self.entity_ids.forget(&(tenant, EntityKind::User, name));
            self.kinds_in_use.forget(&(tenant, EntityKind::User));
            true
        })
    }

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
        self.users.get(&id, || self.load_user(id, &[], &[]).map(Rc::new))
    }

    /// A user who is also in these `groups`, and may be in those that are `doubted`.
    pub fn user_in(&self, id: Id, groups: &[Id], doubted: &[Id]) -> Option<Rc<User>> {
        // Never the cached one, by which answers are carried over: any new deny may add to what is doubted.
        self.load_user(id, groups, doubted).map(Rc::new)
    }

    /// An implicit principal, if any entry or restriction has named it. Most tenants have none, and pay for one lookup.
    pub fn implicit_id(&self, tenant: Id, of: PrincipalType, name: &[u8]) -> Option<Id> {
        let kind = EntityKind::exact(of.word().as_bytes())?;
        self.has_kind(tenant, kind).then(|| self.entity_id(tenant, kind, name))?
    }

    pub fn has_kind(&self, tenant: Id, kind: EntityKind) -> bool {
        self.kinds_in_use.get(&(tenant, kind), || records::has_entities(tenant, kind))
    }

    /// What a person answers to in a tenant by their other names: those names, and the groups and units that list them.
    fn named_as(&self, tenant: Id, person: &Person, is_home: bool) -> Vec<Container> {
        let own = [(PrincipalType::Email, &person.email), (PrincipalType::Subject, &person.subject)];
        let own = own
            .into_iter()
            .filter_map(|(of, name)| Some(format!("{}:{}", of.word(), alias::normalise(of, name.as_ref()?))));
        let mut names: Vec<_> =
            person.aliases.iter().map(|name| String::from_utf8_lossy(name).into_owned()).chain(own).collect();
        names.retain(|name| is_home || !person.local_names.iter().any(|local| **local == *name.as_bytes()));
        self.reached_by(tenant, &names, &person.shared_names)
    }

    /// A name that is `shared` only denies. Its domain still grants, since each of its holders is in that.
    fn reached_by(&self, tenant: Id, names: &[String], shared: &[Box<[u8]>]) -> Vec<Container> {
        let principals = names.iter().flat_map(|name| alias::principals(name)).flat_map(|(of, name)| {
            let reference = format!("{}:{name}", of.word());
            let is_own = !shared.iter().any(|mark| **mark == *format!("{tenant} {reference}").as_bytes());
            let containers = records::containers_of_alias(tenant, &reference);
            let reached =
                self.implicit_id(tenant, of, name.as_bytes()).map(by_name).into_iter().chain(containers);
            reached.map(move |reached| Container { grants: reached.grants && is_own, ..reached })
        });
        principals.collect()
    }

    fn load_user(&self, id: Id, groups: &[Id], doubted: &[Id]) -> Option<User> {
        let entity = self.entity(id)?;
        let Details::User(person) = &entity.details else { return None };
        let mut user = User {
            id,
            name: entity.name.clone(),
            home: self.tenant(entity.tenant)?,
            role: person.seat.role,
            is_guest: person.seat.is_guest,
            admissions: records::admissions(id),
            enabled: person.enabled && !entity.refused,
            refused: entity.refused,
            principals: FxHashMap::default(),
            denying_only: FxHashSet::default(),
            shadowed: FxHashSet::default(),
            scopes: Vec::new(),
            custom_roles: Vec::new(),
        };
        let elsewhere = user.admissions.iter().flat_map(|(tenant, _)| self.named_as(*tenant, person, false));
        let start =
            [by_name(id)].into_iter().chain(self.named_as(entity.tenant, person, true)).chain(elsewhere);
        let groups = groups.iter().copied();
        let start = start.chain(groups.map(by_name)).map(|principal| (principal, id)).collect();
        let mut denying = self.add_principals(&mut user, start, true);
        let former: Vec<_> =
            person.former_names.iter().map(|name| String::from_utf8_lossy(name).into_owned()).collect();
        for tenant in user.admissions.iter().map(|(tenant, _)| *tenant).chain([entity.tenant]) {
            denying
                .extend(self.reached_by(tenant, &former, &[]).into_iter().map(|principal| (principal, id)));
        }
        denying.extend(doubted.iter().map(|group| (by_name(*group), id)));
        self.add_principals(&mut user, denying, false);
        Some(user)
    }

    /// Adds these principals and all that holds them, each given with the member through which it was reached.
    /// While `granting`, it stops at those that a sync refused or whose membership grants nothing, and returns them.
    fn add_principals(
        &self,
        user: &mut User,
        mut queue: VecDeque<(Container, Id)>,
        granting: bool,
    ) -> VecDeque<(Container, Id)> {
        let mut closed = VecDeque::new();
        // Breadth first, so that the path kept for each principal is a shortest one.
        while let Some((reached, through)) = queue.pop_front() {
            let principal = reached.id;
            let Entry::Vacant(unseen) = user.principals.entry(principal) else { continue };
            let Some(entity) = self.entity(principal) else { continue };
            if granting && (!reached.grants || entity.refused && principal != user.id) {
                closed.push_back((reached, through));
                continue;
            }
            match &entity.details {
                Details::Scope(_) | Details::Role(_) if !granting => continue,
                Details::Scope(scope) => user.scopes.push(scope.clone()),
                Details::Role(capabilities) => user.custom_roles.push((entity.tenant, *capabilities)),
                _ => {
                    let containers =
                        self.containers.get(&principal, || records::containers(principal).into());
                    queue.extend(containers.iter().map(|container| (*container, principal)));
                }
            }
            unseen.insert(through);
            user.denying_only.extend((!granting).then_some(principal));
            user.shadowed.extend(entity.shadowed.then_some(principal));
        }
        closed
    }

    /// The tenants whose wall a user passes.
    pub fn walls(&self, user: &User) -> Vec<Id> {
        if !user.role.crosses_tenants() {
            return [user.home.id]
                .into_iter()
                .chain(user.admissions.iter().map(|(tenant, _)| *tenant))
                .collect();
        }
        let passes = |id: &Id| self.tenant(*id).is_some_and(|tenant| user.seat(&tenant).is_some());
        records::tenant_ids().into_iter().filter(passes).collect()
    }

    /// `None` if it is revoked or suspended, or the key or token that it was made through is. It may have expired.
    pub fn api_key(&self, id: Id) -> Option<ApiKey> {
        let stored = |id| self.keys.get(&id, || records::api_key(id));
        // A personal key logs a disabled user in, to nothing. Any other would go on acting for other people.
        let unsuspended = |key_id: Id| {
            let key = stored(key_id)?;
            let Some(user) = key.user else { return Some(key) };
            (self.user(user)?.enabled || key_id == id && !key.is_service).then_some(key)
        };
        let line = std::iter::successors(unsuspended(id), |key| unsuspended(key.parent?));
        let is_trusted = |key: &ApiKey| key.issuer.is_none_or(|issuer| self.tokens.issuer(issuer).is_some());
        line.take(MAX_DEPTH).any(|key| key.parent.is_none() && is_trusted(&key)).then(|| stored(id))?
    }

    pub fn has_mappings(&self) -> bool {
        *self.has_mappings.get_or_init(records::has_mappings)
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
        let of_groups = levels.iter().filter(|(group, _)| *group != WHOLE_TENANT && who.answers_to(*group));
        let default = levels.iter().find(|(principal, _)| *principal == WHOLE_TENANT && !who.is_guest());
        Level::resolve(who.is_admin(), of_groups.map(|(_, level)| *level), default.map(|(_, level)| *level))
    }

    pub fn kind(&self, name: &str) -> Kind {
        Kind::built_in(name).or_else(|| records::kind(name)).unwrap_or(Kind::CLOSED)
    }

    pub fn logs_reads(&self) -> bool {
        *self.logs_reads.get_or_init(|| records::option("log_reads"))
    }

    pub fn confines_external_groups(&self) -> bool {
        *self.confines_external_groups.get_or_init(|| records::option("confine_external_groups"))
    }
}
